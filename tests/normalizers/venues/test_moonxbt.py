"""The samples are those of the spec's two parts, without their comments. The socket's book lacked a bracket."""

from decimal import Decimal as D
from pathlib import Path

import pytest

from normalizers.normalizer import Normalizer
from normalizers.records import Failed, Request, StreamId, Tick, Wanted
from normalizers.times import HOUR, MILLISECOND, MINUTE, SECOND
from normalizers.venues.moonxbt import ALL_TICKERS, BARS, BOOK, CFD_BARS, META, PING, TICKER, TICKS, MoonXbt
from tests.support.feed import START, Feed

_TEXT = Path(__file__).with_name("moonxbt_samples.txt").read_text()
SAMPLES = dict(line.split(" ", 1) for line in _TEXT.splitlines())
PARTS = ("http", "socket")
SYMBOL = "BTC_USDT"
TRADES, DEPTH = StreamId(SYMBOL, "trades"), StreamId(SYMBOL, "book")
OHLCV = ("open", "high", "low", "close", "volume")


def call(method, *streams, **params):
    return Request(method, {"symbol": SYMBOL, **params}, streams=streams)


def decimals(text):
    return tuple(map(D, text.split()))


def ticks(*numbers):
    """Tick n is n milliseconds after START."""
    return {"result": [{"data": [START // MILLISECOND + n, 1, 10, n, 0], "sequenceId": 3 * n} for n in numbers]}


def bars(*minutes):
    return {"result": [[(START // HOUR * HOUR + n * MINUTE) // MILLISECOND, 1, 1, 1, 1, n] for n in minutes]}


@pytest.fixture
def feed():
    return Feed(MoonXbt)


@pytest.mark.parametrize("part", PARTS)
def test_the_meta_sample_lists_the_spot_markets(feed, part):
    feed.reply(META, SAMPLES[f"{part}_meta"])
    assert feed.rows("instruments", "symbol", "kind", "pair", "tick_size", "lot_size", "status") == [
        (SYMBOL, "spot", "BTC-USDT", D("0.01"), D("0.00001"), "trading")
    ]


@pytest.mark.parametrize(
    ("sample", "method", "symbol", "ms", "values"),
    [
        ("http_ticker", TICKER, "ETH_USDT", 1652090424479, "376.9 388.3 354.5 382.9 2196.89"),
        ("socket_ticker", TICKER, "ETH_USDT", 1652090424479, "9100.8 9109.4 9099.7 9109.4 0.2004"),
        ("http_allTicker", ALL_TICKERS, SYMBOL, 1657608114573, "20430.42 20704.04 19797.62 19906.53 22.1553"),
        ("socket_allTicker", ALL_TICKERS, SYMBOL, 1652163323227, "9100.8 9109.4 9099.7 9109.4 0.2004"),
    ],
)
def test_the_ticker_samples_are_timed_by_ts_and_have_no_turnover(feed, sample, method, symbol, ms, values):
    feed.reply(method, SAMPLES[sample])
    assert feed.rows("tickers", "symbol", "ts", "open", "high", "low", "last_price", "volume", "turnover") == [
        (symbol, ms * MILLISECOND, *decimals(values), None)
    ]


@pytest.mark.parametrize(
    ("part", "seq", "bids", "asks"),
    [
        (
            "http",
            28109890,
            ["19895.44 0.06636", "19894.23 0.23152", "19892.77 0.1756"],
            ["19909.45 0.00017", "19914.62 0.18917"],
        ),
        ("socket", 157, ["6704.5 0.9", "6704 1.1", "6703.5 1", "6702.5 0.3"], ["6705.5 0.9", "6706 1.3", "6706.5 0.1"]),
    ],
)
def test_the_book_samples_are_timed_on_receipt_and_lose_their_running_totals(feed, part, seq, bids, asks):
    feed.reply(call(BOOK), SAMPLES[f"{part}_orderBook"])
    levels = [("bid", *decimals(level)) for level in bids] + [("ask", *decimals(level)) for level in asks]
    assert feed.rows("book", "ts", "seq", "side", "price", "size") == [(feed.now, seq, *level) for level in levels]
    assert feed.rejects == []


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        (
            "http",
            {
                1657599300: "19969.28 20023.86 19923.3 20001.42 0.35231",
                1657600200: "20001.45 20036.98 19895.45 20011.13 0.40759",
                1657607400: "19888.96 19924.63 19881.84 19906.43 0.1317",
            },
        ),
        (
            "socket",
            {
                1652089500: "36476.46 36476.46 36476.42 36476.42 0.00002",
                1652091300: "36667.42 36667.42 36667.42 36667.42 0.00002",
            },
        ),
    ],
)
def test_the_bars_samples(feed, part, expected):
    feed.reply(call(BARS, type="MIN15", limit=5), SAMPLES[f"{part}_bars"])
    assert feed.rows("candles", "period", "ts", *OHLCV, "turnover") == [
        ("15m", seconds * SECOND, *decimals(values), None) for seconds, values in expected.items()
    ]


@pytest.mark.parametrize(
    ("part", "ms", "side", "values"),
    [("http", 1657608814025, "buy", "19865.38 0.00015"), ("socket", 1651195258029, "sell", "39885.68 0.00032")],
)
def test_the_ticks_samples_have_no_trade_id(feed, part, ms, side, values):
    feed.reply(call(TICKS), SAMPLES[f"{part}_ticks"])
    assert feed.rows("trades", "ts", "side", "price", "size", "trade_id") == [
        (ms * MILLISECOND, side, *decimals(values), None)
    ]


@pytest.mark.parametrize("part", PARTS)
def test_the_cfd_sample_gives_a_bar_and_confirms_the_instrument(feed, part):
    listing = Request(META, {"cfds": "btcusdt nopeusdt"})
    feed.reply(listing, SAMPLES["http_meta"])
    feed.reply(call(CFD_BARS, symbol="btcusdt", kType=1, size=1), SAMPLES[f"{part}_history"])
    feed.reply(listing, SAMPLES["http_meta"])
    values = decimals("31734.24235294 31861.83 31435.82941177 31728.01882353 1.84740664 16307.12321434")
    assert feed.rows("candles", "symbol", "period", "ts", *OHLCV, "turnover") == [
        ("btcusdt", "1d", 1653955200 * SECOND, *values)
    ]
    assert feed.rows("instruments", "symbol", "kind", "pair")[1:] == [("btcusdt", "cfd", "BTC-USDT")]


@pytest.mark.parametrize("part", PARTS)
def test_the_ping_sample_sets_the_clock_offset(part):
    feed = Feed(MoonXbt, now=1653831316000 * MILLISECOND - MILLISECOND).reply(PING, SAMPLES[f"{part}_ping"])
    assert feed.market.streams.offset == 940 * MILLISECOND


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("spotsList", "it has no time, and allTicker says more"),
        ("orderChanges", "it is one user's orders"),
        ("orderMatches", "it is one user's fills"),
    ],
)
def test_samples_of_other_methods_are_refused(feed, part, name, reason):
    feed.reply(call(f"spotsKline:{name}"), SAMPLES[f"{part}_{name}"])
    assert feed.rejects == [f"spotsKline:{name}: not recorded, because {reason}"]
    assert feed.rows("trades") == feed.rows("tickers") == []


def test_an_old_ticker_does_not_move_a_stated_clock_even_after_a_checkpoint(feed):
    feed.reply(PING, {"result": {"ts": (feed.now + 3 * SECOND) // MILLISECOND + 1}})
    feed.normalizer = Normalizer("venue", MoonXbt, feed.normalizer.checkpoint())
    feed.reply(TICKER, SAMPLES["http_ticker"]).event(Tick())
    assert feed.normalizer.market.streams.offset == 3 * SECOND


@pytest.mark.parametrize("offset", [HOUR, -HOUR])
def test_a_gap_in_the_book_is_on_the_clock_of_its_rows_however_far_off_the_venue_is(feed, offset):
    poll = call(BOOK, DEPTH)
    feed.reply(PING, {"result": {"ts": (START + offset) // MILLISECOND}}).reply(poll, SAMPLES["http_orderBook"])
    last = feed.now
    feed.event(Failed(poll, "timed out"))
    feed.now += 5 * SECOND
    feed.reply(poll, SAMPLES["http_orderBook"])
    assert feed.rows("gaps", "start_ts", "end_ts") == [(last + 1000, feed.now)]


def test_numbers_and_times_may_have_exponents(feed):
    feed.reply(call(TICKS), '{"result":[{"data":[1.6511913E+12,0E-8,4E+4,1E-5,0],"sequenceId":"7"}]}')
    assert feed.rows("trades", "ts", "side", "price", "size") == [(1651191300 * SECOND, "sell", 40000, D("0.00001"))]


@pytest.mark.parametrize("form", ["oldest first", "newest first", "grouped"])
def test_the_fills_of_one_order_all_survive_in_order_in_each_form_of_page(feed, form):
    ms = START // MILLISECOND
    orders = {5: [[ms, 1, 10, 1, 0], [ms, 1, 10, 1, 0], [ms, 1, 11, 2, 0]], 9: [[ms, 0, 9, 3, 0]]}
    flat = [{"data": row, "sequenceId": id} for id, rows in orders.items() for row in rows]
    grouped = [{"data": rows, "sequenceId": str(id)} for id, rows in reversed(orders.items())]
    page = {"result": {"oldest first": flat, "newest first": flat[::-1], "grouped": grouped}[form]}
    feed.reply(call(TICKS), page).reply(call(TICKS), page)
    assert feed.rows("trades", "ord", "size") == [(0, 1), (1, 1), (2, 2), (3, 3)]


def test_overlapping_polls_store_each_trade_once_and_leave_no_gap(feed):
    for first in (1, 300, 300, 1, 700):
        feed.reply(call(TICKS), ticks(*range(first, first + 500)))
    assert [size for (size,) in feed.rows("trades", "size")] == list(range(1, 1200))
    assert feed.rows("gaps") == []


def test_a_full_page_of_ticks_that_does_not_overlap_the_last_is_a_gap(feed):
    feed.reply(call(TICKS), ticks(*range(1, 501))).reply(call(TICKS), ticks(*range(601, 1101)))
    assert feed.rows("gaps", "reason", "start_ts", "end_ts", "is_repaired") == [
        ("overrun", START + 500 * MILLISECOND, START + 601 * MILLISECOND + 1000, False)
    ]
    assert len(feed.rows("trades")) == 1000


def test_a_full_page_of_bars_that_does_not_overlap_the_last_is_a_gap_to_be_fetched(feed):
    poll, hour = call(BARS, type="MIN", limit=3), START // HOUR * HOUR
    feed.reply(poll, bars(1, 2, 3)).reply(poll, bars(3, 5, 6))
    assert feed.rows("gaps") == []
    feed.reply(poll, bars(9, 10, 11))
    assert feed.rows("gaps", "reason", "start_ts", "end_ts") == [
        ("overrun", hour + 6 * MINUTE, hour + 9 * MINUTE + 1000)
    ]
    assert [hole.stream for hole in feed.market.holes.first()] == [StreamId(SYMBOL, "candles", "1m")]


@pytest.mark.parametrize("page", [ticks(), ticks(1), ticks(*range(1, 501))], ids=["none", "one", "full"])
def test_an_hour_without_trades_is_no_gap(feed, page):
    feed.event(Wanted([(TRADES, 300)]))
    for _ in range(60):
        feed.reply(call(TICKS, TRADES), page)
        feed.now += MINUTE
        feed.event(Tick())
    assert feed.rows("gaps") == []
    assert len(feed.rows("trades")) == len(page["result"])


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ({"error": {"code": -32602, "message": "bad symbol"}, "id": 1}, "the venue answered bad symbol (code -32602)"),
        ({"code": "000006", "msg": "banned"}, "the venue answered banned (code 000006)"),
        ({"result": {"code": 1, "data": None, "message": "busy"}}, "the venue answered busy (code 1)"),
        ({"id": 1, "jsonrpc": "2.0"}, "the reply has no result"),
    ],
)
def test_each_form_of_error_is_rejected_and_opens_a_gap_that_the_next_poll_repairs(feed, reply, cause):
    poll = call(TICKS, TRADES)
    feed.now += MINUTE
    feed.reply(poll, ticks(1)).reply(poll, reply).reply(poll, ticks(1, 2))
    assert feed.rejects == [f"{TICKS}: {cause}"]
    assert feed.rows("gaps", "reason", "is_repaired") == [("request_failed", True)]
