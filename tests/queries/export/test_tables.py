from decimal import Decimal

import pyarrow.parquet as pq
import pytest

from normalizers.schema import TRADES
from queries.export.writer import NoDataError
from tests.queries.export.stores import (
    MIDNIGHT,
    NEXT_DAY,
    assert_whole,
    candle,
    export,
    gap,
    manifest,
    path_of,
    put,
    records,
    trade,
)

HUGE = "12345678901234567890123456.000000000001"


def test_values_are_exact_and_plainly_written(store):
    put(store, "trades", trade(1, HUGE, "0.000000000001", ts_sub_ns=789), trade(NEXT_DAY - 1, "40000", "1.50"))
    put(store, "trades", trade(-1), trade(NEXT_DAY))
    put(store, "stats", {"ts": 1, "kind": "funding_rate", "value": "-0.0001"}, {"ts": 2, "kind": "x", "value": 0})
    folder = export(store, "csv", "parquet")

    assert (folder / "csv/trades/phemex_trades_2026-03-29_BTC.csv").read_text().splitlines() == [
        "venue,symbol,ts,recv_ts,ord,side,price,size,trade_id,is_backfill,ts_ns",
        f"phemex,BTC,2026-03-29T00:00:00.000001Z,2026-03-29T00:00:00.000006Z,0,buy,{HUGE},0.000000000001,,false,"
        "1774742400000001789",
        "phemex,BTC,2026-03-29T23:59:59.999999Z,2026-03-30T00:00:00.000004Z,0,buy,40000,1.5,,false,1774828799999999000",
    ]
    assert [row["value"] for row in records(path_of(folder, format="csv", table="stats"))] == ["-0.0001", "0"]
    trades = pq.read_table(path_of(folder, format="parquet", table="trades"))
    assert trades["price"].to_pylist() == [Decimal(HUGE), 40000]
    assert trades["ts_ns"][0].as_py() == MIDNIGHT * 1000 + 1789
    assert str(trades.schema.field("ts").type) == "timestamp[us, tz=UTC]"
    assert [file["rows"] for file in manifest(folder)["files"] if file["table"] == "trades"] == [2, 2]
    assert_whole(folder)
    dictionary = (folder / "dictionary.md").read_text()
    assert all(column.description in dictionary for column in TRADES.columns[:-1])
    assert "`'=1+1`" in dictionary


def test_a_day_gets_the_candles_gaps_and_instruments_that_bear_on_it(store):
    put(store, "candles", candle(-1), candle(0), candle(NEXT_DAY))
    spans = {"ended": (-9, 0), "across": (-5, 5), "open": (-3 * NEXT_DAY, None), "later": (NEXT_DAY, None)}
    put(store, "gaps", *(gap(*span, reason=reason) for reason, span in spans.items()))
    times = (-2 * NEXT_DAY, -NEXT_DAY, 7, NEXT_DAY)
    put(store, "instruments", *({"ts": ts, "tick_size": tick} for tick, ts in enumerate(times, 1)))
    put(store, "rejects", {"recv_ts": 1, "reason": "odd", "excerpt": "=cmd()"})
    folder = export(store, "csv")

    assert [row["ts"] for row in records(path_of(folder, table="candles"))] == ["2026-03-29T00:00:00.000000Z"]
    assert [row["reason"] for row in records(folder / "csv/gaps.csv")] == ["open", "across"]
    assert [(row["reason"], row["end_ts"]) for row in manifest(folder)["gaps"]] == [
        ("open", None),
        ("across", "2026-03-29T00:00:00.000005Z"),
    ]
    assert [row["tick_size"] for row in records(folder / "csv/instruments.csv")] == ["2", "3"]
    assert [row["excerpt"] for row in records(folder / "csv/rejects.csv")] == ["'=cmd()"]


def test_venues_symbols_and_tables_can_be_chosen(store):
    for venue in ("phemex", "jex"):
        put(store, "trades", trade(1, symbol="BTCUSDT"), trade(1, symbol="BTCUSD"), venue=venue)
        put(store, "candles", candle(0, symbol="BTCUSDT"), venue=venue)
        put(store, "gaps", gap(1, 2, symbol="BTCUSDT"), gap(1, 2, symbol="BTCUSD"), venue=venue)
    folder = export(store, "csv", venues=("jex",), symbols=("*USDT",), tables=("trades",))

    assert [path.name for path in folder.rglob("*.csv")] == ["jex_trades_2026-03-29_BTCUSDT.csv"]
    assert [(row["venue"], row["symbol"]) for row in manifest(folder)["gaps"]] == [("jex", "BTCUSDT")]
    with pytest.raises(NoDataError, match="no data of the chosen"):
        export(store, "csv", tables=("book",))


def test_any_symbol_gets_a_safe_and_distinct_file_that_the_manifest_names(odd_export, odd_symbols):
    paths = [file["path"] for file in manifest(odd_export)["files"]]
    assert len({path.casefold() for path in paths}) == len(paths)
    assert all(path.isascii() and ".." not in path and not set(path) & set("<>:\"\\|?* '\n") for path in paths)
    assert "tardis/phemex_trades_2026-03-29_SBTC.csv.gz" in paths
    assert_whole(odd_export)
    for price, symbol in enumerate(odd_symbols, 1):
        [row] = pq.ParquetFile(path_of(odd_export, format="parquet", symbol=symbol)).read().to_pylist()
        assert (row["symbol"], row["price"]) == (symbol, price)


@pytest.mark.parametrize("format", ["csv", "tardis"])
def test_text_that_a_spreadsheet_would_run_is_escaped_reversibly(odd_export, odd_symbols, format):
    written = [records(path_of(odd_export, format=format, symbol=symbol))[0]["symbol"] for symbol in odd_symbols]
    assert written[:7] == ["'=1+1", "'+x", "'-x", "'@x", "' =x", "''x", "a'b"]
    assert [text.removeprefix("'") for text in written] == odd_symbols
