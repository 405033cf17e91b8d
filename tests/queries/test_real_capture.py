"""The macros against what Phemex itself said, read from the capture without our normalizer."""

import json
import re
from decimal import Decimal


def frames(captures, key):
    for path in sorted(captures.glob("PHEMEX.ws.*")):
        for line in path.read_text().splitlines():
            if (match := re.match(r"[\d.]+: (\{.*)", line)) and key in (frame := json.loads(match[1])):
                yield frame


def scaled(symbol, price, size):
    """Spot prices and sizes have eight places; these contracts' prices have four."""
    price_places, size_places = (8, 8) if symbol.startswith("s") else (4, 0)
    return Decimal(price).scaleb(-price_places), Decimal(size).scaleb(-size_places)


def test_book_at_equals_the_mid_stream_snapshots(real_phemex, captures):
    seen, later = set(), []
    for frame in frames(captures, "book"):
        if frame["type"] == "snapshot" and frame["symbol"] in seen:
            later.append(frame)
        seen.add(frame["symbol"])
    assert len(later) == 3

    def book_at(symbol, ns):
        sql = "SELECT side, price, size FROM book_at('phemex', ?, make_timestamptz(?), depth := NULL)"
        return db.execute(sql, [symbol, ns // 1000]).fetchall()

    with real_phemex.cursor() as db:
        for is_hidden in (False, True):
            for frame in later:
                symbol, book = frame["symbol"], frame["book"]
                theirs = [(side, *scaled(symbol, *level)) for side in ("bid", "ask") for level in book[f"{side}s"]]
                assert book_at(symbol, frame["timestamp"]) == theirs, (symbol, is_hidden)
            # Again without those snapshots, so that the answer has to come from the changes before them.
            db.execute("""
                CREATE OR REPLACE TEMP MACRO _rows(name) AS TABLE FROM query(if(name = 'book',
                    'FROM (' || ticklake_source(name) || ') QUALIFY NOT is_snapshot
                     OR update_no = min(update_no) OVER (PARTITION BY symbol)', ticklake_source(name)))""")
        snapshots = "SELECT count(DISTINCT update_no) FROM _events('book', 'phemex', ?, 0, epoch_us(now()))"
        snapshots += " WHERE is_snapshot"
        assert [db.execute(snapshots, [frame["symbol"]]).fetchall() for frame in later] == [[(1,)]] * 3


def test_ohlcv_equals_phemex_candles_for_every_closed_minute_that_the_trades_cover(real_phemex, captures):
    theirs = {}
    for frame in frames(captures, "kline"):
        symbol = frame["symbol"]
        for second, _, _, *prices, volume, _ in frame["kline"]:
            theirs[symbol, second] = (*(scaled(symbol, p, 0)[0] for p in prices), scaled(symbol, 0, volume)[1])
    compared = 0
    for symbol in {symbol for symbol, _ in theirs}:
        sql = "SELECT epoch(ts)::BIGINT, open, high, low, close, volume FROM ohlcv('phemex', ?, '1m')"
        ours = real_phemex.execute(sql, [symbol]).fetchall()
        minutes = [second for other, second in theirs if other == symbol]
        # The venue's replay starts within the first minute, and its last candle is still forming.
        start, end = max(ours[0][0] + 60, min(minutes)), max(minutes)
        traded = [(second, *theirs[symbol, second]) for second in sorted(minutes) if theirs[symbol, second][4]]
        expected = [bar for bar in traded if start <= bar[0] < end]
        assert [bar for bar in ours if start <= bar[0] < end] == expected, symbol
        compared += len(expected)
    assert compared > 1000
