from decimal import Decimal as D

import pytest

from normalizers.records import Closed, Failed, Request, Sent, StreamId, Tick, Wanted
from normalizers.times import MICROSECOND, MILLISECOND, SECOND
from normalizers.venues.binance import Binance
from normalizers.venues.binance_futures import BinanceFutures
from tests.support.feed import START, Feed

NOW = START // MILLISECOND
BOOK, STATS = StreamId("BTCUSDT", "book"), StreamId("BTCUSDT", "stats")
FILTERS = [{"filterType": "PRICE_FILTER", "tickSize": "0.10"}, {"filterType": "LOT_SIZE", "stepSize": "0.001"}]
PRODUCT = {"symbol": "BTCUSDT", "status": "TRADING", "baseAsset": "BTC", "quoteAsset": "USDT", "filters": FILTERS}
GAP = ("reason", "start_ts", "end_ts", "is_repaired")


def listed(decoder, *others):
    margin = {"marginAsset": "USDT"} if decoder is BinanceFutures else {}
    return Feed(decoder).reply("/exchangeInfo", {"symbols": [PRODUCT | margin, *others]})


@pytest.fixture
def spot():
    return listed(Binance)


@pytest.fixture
def futures():
    return listed(BinanceFutures)


@pytest.fixture
def recording(spot):
    return spot.event(Wanted([(BOOK, 0)])).event(Sent(1, [BOOK]))


def event(feed, **data):
    return {"stream": f"btcusdt@{feed}", "data": data}


def change(first, last, size, **more):
    """Sets the best bid's size. The event's time in milliseconds is `NOW` plus its last id."""
    return event("depth@100ms", E=NOW + last, U=first, u=last, b=[["100", str(size)]], a=[], **more)


def snapshot(feed, last, size, **more):
    book = {"lastUpdateId": last, "bids": [["100", str(size)]], "asks": [["101", "1"]], **more}
    return feed.reply(Request("/depth", {"symbol": "BTCUSDT"}), book)


def at(last):
    return (NOW + last) * MILLISECOND


def bid_sizes(feed):
    return [size for (size,) in feed.rows("quotes", "bid_size")]


def test_futures_are_linear_and_an_odd_product_is_skipped():
    settling = PRODUCT | {"symbol": "OLD", "status": "SETTLING", "marginAsset": "USDC", "filters": []}
    feed = listed(BinanceFutures, {"symbol": "ODD"}, settling)
    assert feed.rows("instruments", "symbol", "kind", "settle", "tick_size", "lot_size", "contract_size", "status") == [
        ("BTCUSDT", "linear", "USDT", D("0.1"), D("0.001"), 1, "trading"),
        ("OLD", "linear", "USDC", None, None, 1, "delisted"),
    ]
    assert feed.rejects == ["product skipped: its marginAsset is missing or is not text"]


def test_an_aggregate_trade_has_the_takers_side_and_the_time_of_the_trade(spot):
    spot.frame(event("aggTrade", E=NOW + 9, a=12345, p="0.001", q="100", f=100, l=105, T=NOW, m=True))
    assert spot.rows("trades", "ts", "side", "price", "size", "trade_id") == [(START, "sell", D("0.001"), 100, "12345")]


def test_a_kline_says_itself_whether_it_is_closed(spot):
    bar = {"t": NOW, "i": "1M", "o": "1", "h": "4", "l": "0.5", "c": "2", "v": "10", "q": "25", "n": 7, "x": True}
    spot.frame(event("kline_1M", k=bar))
    columns = ("period", "open", "high", "low", "close", "volume", "turnover", "trade_count", "is_closed")
    assert spot.rows("candles", *columns) == [("1mo", 1, 4, D("0.5"), 2, 10, 25, 7, True)]


def test_a_ticker_without_a_bid_stores_null(spot):
    spot.frame(event("ticker", E=NOW, c="2", o="1", h="4", l="0.5", v="10", q="25", b="0.00000000", a="2.1"))
    columns = ("last_price", "open", "high", "low", "volume", "turnover", "bid_price", "ask_price")
    assert spot.rows("tickers", *columns) == [(2, 1, 4, D("0.5"), 10, 25, None, D("2.1"))]


def test_book_tickers_and_shutdown_notices_are_passed_over_and_unknown_streams_are_rejected(spot):
    spot.frame(event("bookTicker", u=1, b="1", B="1", a="2", A="1"))
    spot.frame({"stream": "!serverShutdown", "data": {"e": "serverShutdown"}}).frame({"e": "serverShutdown"})
    spot.frame(event("depth20@100ms", lastUpdateId=1, bids=[], asks=[]))
    assert spot.rejects == ["'btcusdt@depth20@100ms' is not a stream that is recorded"]


def test_a_mark_price_has_a_funding_rate_only_on_a_perpetual(futures):
    futures.frame(event("markPrice@1s", E=NOW, p="11794.15", i="11784.62", P="1", r="-0.00038167", T=NOW + 9000))
    futures.frame(event("markPrice@1s", E=NOW + 1, p="11795", i="11785", P="1", r="0.00000000", T=0))
    assert futures.rows("stats", "ts", "kind", "value") == [
        (START, "mark_price", D("11794.15")),
        (START, "index_price", D("11784.62")),
        (START, "funding_rate", D("-0.00038167")),
        (at(1), "mark_price", 11795),
        (at(1), "index_price", 11785),
    ]


def test_polled_open_interest_does_not_hide_an_outage_of_the_mark_price(futures):
    futures.event(Wanted([(STATS, 60)])).event(Sent(1, [STATS])).frame(event("markPrice@1s", E=NOW, p="1"))
    futures.event(Closed(1, "lost"))
    futures.reply(Request("/openInterest", streams=(STATS,)), {"symbol": "BTCUSDT", "openInterest": "10659.509"})
    assert futures.rows("stats", "kind", "value")[-1] == ("open_interest", D("10659.509"))
    assert futures.rows("gaps", "reason", "end_ts") == [("disconnect", None)]


def test_a_liquidation_has_the_price_and_size_that_traded(futures):
    order = {"S": "SELL", "q": "0.02", "p": "9400", "ap": "9496.5", "l": "0.004", "z": "0.014", "T": NOW}
    futures.frame(event("forceOrder", E=NOW + 5, o=order))
    assert futures.rows("liquidations", "ts", "side", "price", "size") == [(START, "sell", D("9496.5"), D("0.014"))]


def test_changes_wait_for_the_snapshot_and_those_that_it_holds_are_dropped(recording):
    recording.frame(change(1, 2, size=2)).frame(change(3, 5, size=5)).frame(change(6, 6, size=6))
    assert recording.rows("book") == []
    snapshot(recording, 4, size=4)
    assert bid_sizes(recording) == [4, 5, 6]
    times = [ts for (ts,) in recording.rows("quotes", "ts")]
    assert times == sorted(times)
    assert recording.rows("gaps") == []


def test_a_snapshot_without_a_time_takes_that_of_the_change_that_it_ends_with(recording):
    snapshot(recording.frame(change(1, 900, size=2)), 900, size=2)
    assert recording.rows("quotes", "ts") == [(at(900),)]


def test_changes_that_arrive_twice_are_applied_once(recording):
    for last, link in ((1, 1), (2, 1), (1, 2), (3, 1), (2, 2)):
        recording.frame(change(last, last, size=last), link)
    snapshot(recording, 1, size=1).frame(change(3, 3, size=3), link=2)
    assert recording.rows("book", "seq", "is_snapshot") == [(1, True), (1, True), (2, False), (3, False)]


def test_a_snapshot_older_than_the_first_change_is_not_served(recording):
    snapshot(recording.frame(change(6, 7, size=7)), 4, size=4)
    assert recording.rows("book") == []
    assert recording.rows("gaps", *GAP) == [("sequence", at(7), None, False)]
    assert recording.market.streams.get(BOOK).needs_renewal


def test_a_snapshot_that_arrives_after_its_socket_closed_is_not_served(recording):
    snapshot(recording.event(Closed(1, "lost")), 4, size=4)
    assert recording.rows("book") == []
    assert recording.rows("gaps", "reason", "end_ts") == [("disconnect", None)]


def test_a_break_in_the_ids_is_a_gap_from_the_last_sound_change_however_long_the_silence(recording):
    snapshot(recording.frame(change(1, 1, size=1)), 1, size=1).frame(change(2, 2, size=2))
    for _ in range(10):
        recording.now += SECOND
        recording.event(Tick([1]))
    snapshot(recording.frame(change(4, 10_000, size=4)), 10_000, size=4)
    assert recording.rows("gaps", *GAP) == [("sequence", at(2) + MICROSECOND, at(10_000), False)]
    assert bid_sizes(recording) == [1, 2, 4]


def test_futures_changes_are_chained_by_pu_whatever_ids_they_skip(futures):
    snapshot(futures, 12, size=1, T=NOW).frame(change(10, 15, size=2, pu=5)).frame(change(40, 41, size=3, pu=15))
    assert futures.rows("gaps") == []
    futures.frame(change(42, 50, size=4, pu=45))
    assert futures.rows("gaps", "reason") == [("sequence",)]
    assert bid_sizes(futures) == [1, 2, 3]


def test_a_silent_book_that_stood_still_is_proven_complete(spot):
    spot.event(Wanted([(BOOK, 5)])).event(Sent(1, [BOOK]))
    snapshot(spot.frame(change(1, 1, size=1)), 1, size=1).now += 6 * SECOND
    snapshot(spot.event(Tick([1])).event(Sent(1, stops=[BOOK])).event(Sent(1, [BOOK])), 1, size=1)
    assert spot.rows("gaps", "reason", "is_repaired") == [("silent", True)]


def test_a_book_that_waits_minutes_for_its_snapshot_holds_only_recent_changes(recording):
    for last in range(1, 301):
        recording.now += SECOND
        recording.frame(change(last, last, size=last))
    assert len(recording.market.books.state()[0].waiting) == 30
    assert bid_sizes(snapshot(recording, 299, size=299)) == [299, 300]


def test_an_unreadable_change_breaks_its_own_book_alone(recording):
    snapshot(recording, 1, size=1).frame(change(2, 2, size="many"))
    assert recording.rejects == ["'many' is not a number"]
    assert recording.rows("gaps", "channel", "reason") == [("book", "rejected")]


def test_an_unreadable_candle_is_a_gap_on_that_symbols_candles(spot):
    bars = [StreamId("BTCUSDT", "candles", period) for period in ("1m", "1h")]
    spot.event(Wanted([(id, 0) for id in bars])).event(Sent(1, bars, id=1)).frame({"result": None, "id": 1})
    spot.frame(event("kline_1m", k={"t": NOW, "i": "1m", "x": True} | dict.fromkeys("ohlcvq", "many")))
    assert spot.rows("gaps", "period", "reason") == [("1m", "rejected"), ("1h", "rejected")]


def test_a_failed_poll_of_open_interest_leaves_the_mark_prices_subscription_alone(futures):
    futures.event(Wanted([(STATS, 60)])).event(Sent(1, [STATS]))
    futures.event(Failed(Request("/openInterest", streams=(STATS,)), "HTTP 500"))
    assert futures.rows("gaps", "reason") == [("request_failed",)]
    assert not futures.market.streams.all[STATS].needs_renewal
