"""The samples of JEX's API documents, with their comments and the fields of no concern to market data taken out."""

from decimal import Decimal as D

import pytest

from normalizers.records import Closed, Request, StreamId, Wanted
from normalizers.times import MILLISECOND
from normalizers.venues.jex import Jex
from tests.support.feed import Feed

ROOT = "/api/v1"
EXCHANGE_INFO = """{"timezone":"UTC","serverTime":1551270414646,
"optionSymbols":[{"symbol":"BTCCALLM","status":"TRADING","baseAsset":"月BTC看涨0226","baseAssetPrecision":0,
"quoteAsset":"USDT","quotePrecision":2,"filters":[{"filterType":"PRICE_FILTER","maxPrice":"100000"},
{"filterType":"LOT_SIZE","minQty":"0.00000000"}]}],
"contractSymbols":[{"symbol":"BTCUSDT","status":"TRADING","baseAsset":"btc","baseAssetPrecision":4,"quoteAsset":"usdt",
"quotePrecision":0,"filters":[{"filterType":"PRICE_FILTER","minPrice":"0.00000001000000000000",
"maxPrice":"1000000.00000000000000000000"},{"filterType":"LOT_SIZE","minQty":"0.00010000000000000000",
"maxQty":"1000000.00000000000000000000"}]}],
"spotSymbols":[{"symbol":"DASHUSDT","status":"TRADING","baseAsset":"DASH","baseAssetPrecision":4,"quoteAsset":"USDT",
"quotePrecision":2,"filters":[{"filterType":"PRICE_FILTER","maxPrice":"100000"},
{"filterType":"LOT_SIZE","minQty":"1.00000000"}]}]}"""
OPTION_INFO = """[{"symbol":"BTCCALLM","status":"TRADING","type":"LONGS","exertionTime":1551344400000,"canRelease":true,
"releaseOption":{"convertRatio":0.1,"assetMarginName":"BTC","rateMargin":0.1,"rateBase":1,"assetBaseName":"JEX"}},
{"symbol":"BTCPUTM","status":"TRADING","type":"SHORTS","exertionTime":1551172087000,"releaseOption":null}]"""
CONTRACT_INFO = """[{"fundingRate":0.000002,"fundingInterval":600000,"nextFundingTime":1551337200000,
"predictedFundingRate":0.000002,"turnover24":212921.712,"markMethod":2,"markPrice":2300.0046,"lastPrice":2300,
"autoDeleveraging":"DISABLE","symbol":"BTCUSDT"}]"""
DEPTH = '{"lastUpdateId":1027024,"bids":[["4.00000000","431.00000000",[]]],"asks":[["4.00000200","12.00000000",[]]]}'
OLD_TRADES = """[{"id":"3489","price":"0.00001457","qty":"6","time":1551129538000,"buyerMaker":false},
{"id":"3488","price":"0.00001464","qty":"2","time":1551129500000,"buyerMaker":true}]"""
KLINES = """[[1499040000000,"0.01634790","0.80000000","0.01575800","0.01577100","148976.11427815",1499644799999,
"2434.19055334",308,"1756.87402397","28.46694368","17928899.62484339"]]"""
TICKER = """{"symbol":"BNBBTC","priceChange":"1.00000000","priceChangePercent":"50.00000000","weightedAvgPrice":"1.88",
"lastPrice":"3.00000000","bidPrice":"1.00000000","bidQty":"5.00000000","askPrice":"3.00000000","askQty":"9.00000000",
"openPrice":"2.00000000","highPrice":"18.00000000","lowPrice":"1.00000000","volume":"8.00000000",
"quoteVolume":"15.00000000","openTime":1551174049782,"closeTime":1551173957144}"""
BTC_INDEX = '{"symbol":"BTCUSDT","price":"2600.0000","indexPrice":"2300.0000","markPrice":"2300.0023"}'
EOS_INDEX = '{"symbol":"EOSUSDT","price":"2301.5491","indexPrice":"2300.0000","markPrice":"2300.7659"}'
RATES = """[{"id":14415,"fundingRate":0.0001,"fundingRateDay":0.0003,"symbol":"EOSUSDT","date":1550833084000},
{"id":14447,"fundingRate":0.0001,"fundingRateDay":0.0003,"symbol":"EOSUSDT","date":1550851200000}]"""
FUND = """[{"id":1879095,"createdDate":1551083545000,"symbol":"EOSUSDT","insuranceFund":218.47009356847536},
{"id":1879097,"createdDate":1551083545000,"symbol":"EOSUSDT","insuranceFund":661.414109510817}]"""
PRICE = '{"symbol":"LTCBTC","price":"4.00000200"}'
QUOTE = (
    '{"symbol":"LTCBTC","bidPrice":"4.00000000","bidQty":"431.00000000","askPrice":"4.00000200","askQty":"9.00000000"}'
)

TRADE = {
    "e": "spotTrade",
    "E": 123456789,
    "s": "JEXBTC",
    "t": 12345,
    "p": "0.001",
    "q": "100",
    "T": 123456785,
    "m": True,
}
BAR = {"t": 123400000, "T": 123460000, "s": "JEXBTC", "i": "1m", "o": "0.0010", "c": "0.0020", "h": "0.0025"}
BAR |= {"l": "0.0015", "v": "1000", "q": "1.0000"}
MINI_TICKER = {"e": "24hrSpotMiniTicker", "E": 123456789, "s": "JEXBTC", "c": "0.0025", "h": "0.0025", "o": "0.0025"}
MINI_TICKER |= {"l": "0.0010", "v": "10000", "q": "18"}

SECTIONS = ("spot", "option", "contract")
OHLC = ("open", "high", "low", "close", "volume", "turnover", "trade_count")
FIGURES = ("last_price", "open", "high", "low", "volume", "turnover", "bid_price", "ask_price")
STAT = ("symbol", "ts", "kind", "value")

in_every_market = pytest.mark.parametrize("section", SECTIONS)


@pytest.fixture
def feed():
    """The samples' symbols are listed in every market."""
    common = {"status": "TRADING", "baseAsset": "A", "baseAssetPrecision": 0, "quoteAsset": "B", "quotePrecision": 0}
    products = [{"symbol": name, **common} for name in ("JEXBTC", "BNBBTC", "BTCUSDT", "EOSUSDT")]
    return Feed(Jex).reply(f"{ROOT}/exchangeInfo", {f"{section}Symbols": products for section in SECTIONS})


def ask(path, symbol="JEXBTC", **params):
    return Request(f"{ROOT}/{path}", {"symbol": symbol, **params})


def test_each_market_prefixes_its_symbols_and_precisions_give_the_steps():
    feed = Feed(Jex).reply(f"{ROOT}/exchangeInfo", EXCHANGE_INFO)
    assert feed.rows("instruments", "symbol", "kind", "pair", "settle", "tick_size", "lot_size", "contract_size") == [
        ("spot:DASHUSDT", "spot", "DASH-USDT", None, D("0.01"), D("0.0001"), None),
        ("option:BTCCALLM", "option", "月BTC看涨0226-USDT", "USDT", D("0.01"), 1, 1),
        ("contract:BTCUSDT", "linear", "BTC-USDT", "USDT", 1, D("0.0001"), 1),
    ]


def test_option_info_gives_the_status_of_listed_options():
    feed = Feed(Jex).reply(f"{ROOT}/exchangeInfo", EXCHANGE_INFO.replace("TRADING", "BREAK"))
    feed.reply(f"{ROOT}/optionInfo", OPTION_INFO)
    options = [row for row in feed.rows("instruments", "symbol", "status") if row[0].startswith("option")]
    assert options == [("option:BTCCALLM", "halted"), ("option:BTCCALLM", "trading")]


def test_contract_info_gives_funding_and_the_mark(feed):
    feed.reply(f"{ROOT}/contractInfo", CONTRACT_INFO)
    assert feed.rows("stats", *STAT) == [
        ("contract:BTCUSDT", feed.now, "mark_price", D("2300.0046")),
        ("contract:BTCUSDT", feed.now, "funding_rate", D("0.000002")),
        ("contract:BTCUSDT", feed.now, "predicted_funding_rate", D("0.000002")),
    ]


def test_indices_come_alone_or_in_a_list(feed):
    feed.reply(f"{ROOT}/contract/ticker/indicesPrice", BTC_INDEX)
    feed.reply(f"{ROOT}/contract/ticker/indicesPrice", f"[{EOS_INDEX},{BTC_INDEX}]")
    btc = [("contract:BTCUSDT", "mark_price", D("2300.0023")), ("contract:BTCUSDT", "index_price", 2300)]
    eos = [("contract:EOSUSDT", "mark_price", D("2300.7659")), ("contract:EOSUSDT", "index_price", 2300)]
    assert feed.rows("stats", "symbol", "kind", "value") == btc + eos + btc


def test_settled_funding_and_the_protection_fund_keep_their_own_times(feed):
    feed.reply(ask("contract/historyRate", "EOSUSDT"), RATES).reply(ask("contract/protectionFund", "EOSUSDT"), FUND)
    assert feed.rows("stats", *STAT) == [
        ("contract:EOSUSDT", 1550833084000 * MILLISECOND, "settled_funding_rate", D("0.0001")),
        ("contract:EOSUSDT", 1550851200000 * MILLISECOND, "settled_funding_rate", D("0.0001")),
        ("contract:EOSUSDT", 1551083545000 * MILLISECOND, "insurance_fund", D("218.470093568475")),
        ("contract:EOSUSDT", 1551083545000 * MILLISECOND, "insurance_fund", D("661.414109510817")),
    ]


@in_every_market
def test_rest_depth_is_a_snapshot_without_its_third_elements(feed, section):
    feed.reply(ask(f"{section}/depth"), DEPTH)
    assert feed.rows("book", "symbol", "seq", "side", "price", "size") == [
        (f"{section}:JEXBTC", 1027024, "bid", 4, 431),
        (f"{section}:JEXBTC", 1027024, "ask", D("4.000002"), 12),
    ]


@in_every_market
def test_old_trades_are_newest_first_with_ids_as_text(feed, section):
    feed.reply(ask(f"{section}/historicalTrades"), OLD_TRADES)
    assert feed.rows("trades", "symbol", "ts", "side", "price", "size", "trade_id", "is_backfill") == [
        (f"{section}:JEXBTC", 1551129500000 * MILLISECOND, "sell", D("0.00001464"), 2, "3488", True),
        (f"{section}:JEXBTC", 1551129538000 * MILLISECOND, "buy", D("0.00001457"), 6, "3489", True),
    ]


@in_every_market
def test_a_kline_row_is_a_closed_candle(feed, section):
    feed.reply(ask(f"{section}/klines", interval="1w"), KLINES)
    values = map(D, ("0.0163479", "0.8", "0.015758", "0.015771", "148976.11427815", "2434.19055334"))
    assert feed.rows("candles", "symbol", "period", "ts", *OHLC, "is_closed") == [
        (f"{section}:JEXBTC", "1w", 1499040000000 * MILLISECOND, *values, 308, True)
    ]


@in_every_market
@pytest.mark.parametrize("reply", [TICKER, f"[{TICKER}]"], ids=["alone", "listed"])
def test_the_rest_ticker_is_the_last_24_hours(feed, section, reply):
    feed.reply(f"{ROOT}/{section}/ticker/24hr", reply)
    assert feed.rows("tickers", "symbol", "ts", *FIGURES) == [
        (f"{section}:BNBBTC", 1551173957144 * MILLISECOND, 3, 2, 18, 1, 8, 15, 1, 3)
    ]


@in_every_market
@pytest.mark.parametrize(
    ("path", "reply", "reason"),
    [
        (
            "trades",
            '[{"price":"81.230000000000000000","qty":"0.001000000000000000","time":0}]',
            "no id, side or usable",
        ),
        ("avgPrice", '{"mins":5,"price":"9.35751834"}', "an average over minutes"),
        ("ticker/price", PRICE, "a price with no time"),
        ("ticker/price", f"[{PRICE}]", "a price with no time"),
        ("ticker/bookTicker", QUOTE, "derived from the book"),
        ("ticker/bookTicker", f"[{QUOTE}]", "derived from the book"),
        ("liquidationOrder", '[{"symbol":"EOSUSDT","side":"BUY","origQty":"2.0515"}]', "orders of one account"),
        ("klines", '{"code":-1121,"msg":"Invalid symbol."}', "Invalid symbol. (code -1121)"),
    ],
)
def test_a_reply_that_fits_no_table_is_refused_with_the_reason(feed, section, path, reply, reason):
    feed.normalizer.drain()
    feed.reply(ask(f"{section}/{path}"), reply)
    ((name, rows),) = feed.normalizer.drain().items()
    assert (name, [reason in text for text in rows["reason"].to_pylist()]) == ("rejects", [True])


@in_every_market
def test_overlapping_pushes_store_each_trade_once_under_the_market_of_the_stream(feed, section):
    stream = f"jexbtc@{section}Trade"
    feed.frame({"stream": stream, "data": [TRADE]})
    feed.frame({"stream": stream, "data": [TRADE | {"t": 12346, "m": False}, TRADE]})
    assert feed.rows("trades", "symbol", "side", "price", "size", "trade_id") == [
        (f"{section}:JEXBTC", "sell", D("0.001"), 100, "12345"),
        (f"{section}:JEXBTC", "buy", D("0.001"), 100, "12346"),
    ]


def test_a_depth_frame_takes_its_symbol_from_the_stream_and_its_time_from_receipt(feed):
    feed.frame({"stream": "jexbtc@optionDepth20", "data": {"bids": [["0.0024", "10"]], "asks": [["0.0026", "100"]]}})
    assert feed.rows("quotes", "symbol", "ts", "bid_price", "bid_size", "ask_price", "ask_size") == [
        ("option:JEXBTC", feed.now, D("0.0024"), 10, D("0.0026"), 100)
    ]


def test_negative_sizes_are_sales_on_contracts_and_errors_elsewhere(feed):
    feed.frame({"stream": "jexbtc@contractDepth5", "data": {"bids": [], "asks": [["0.0026", "-100", []]]}})
    feed.frame({"stream": "jexbtc@contractTrade", "data": [TRADE | {"q": "-7"}]})
    feed.frame({"stream": "jexbtc@spotTrade", "data": [TRADE | {"q": "-7"}]})
    assert feed.rows("book", "size") == [(100,)]
    assert feed.rows("trades", "symbol", "size") == [("contract:JEXBTC", 7)]
    assert feed.rejects == ["'-7' is negative"]


def test_the_stream_named_1M_is_one_minute_and_a_bar_closes_when_the_next_begins(feed):
    start = feed.now // MILLISECOND // 60_000 * 60_000
    for open_time in (start, start + 60_000):
        feed.frame({"stream": "jexbtc@spotKline_1M", "data": {"e": "spotKline", "k": BAR | {"t": open_time}}})
    values = (*map(D, ("0.001", "0.0025", "0.0015", "0.002")), 1000, 1, None)
    assert feed.rows("candles", "period", "ts", *OHLC, "is_closed") == [
        ("1m", start * MILLISECOND, *values, True),
        ("1m", (start + 60_000) * MILLISECOND, *values, False),
    ]


def test_a_mini_ticker_is_a_ticker_and_on_contracts_also_a_mark_and_an_index(feed):
    feed.frame({"stream": "jexbtc@spotMiniTicker", "data": MINI_TICKER})
    feed.frame({"stream": "jexbtc@contractMiniTicker", "data": MINI_TICKER | {"m": "0.0026", "i": "0.0027"}})
    figures = (D("0.0025"), D("0.0025"), D("0.0025"), D("0.001"), 10000, 18, None, None)
    assert feed.rows("tickers", "symbol", *FIGURES) == [("spot:JEXBTC", *figures), ("contract:JEXBTC", *figures)]
    assert feed.rows("stats", "kind", "value") == [("mark_price", D("0.0026")), ("index_price", D("0.0027"))]


def test_polled_stats_do_not_depend_on_the_socket_that_adds_to_them(feed):
    feed.event(Wanted([(StreamId("contract:BTCUSDT", channel), 30) for channel in ("stats", "tickers")]))
    feed.frame({"stream": "btcusdt@contractMiniTicker", "data": MINI_TICKER | {"m": "1"}})
    feed.reply(f"{ROOT}/contract/ticker/indicesPrice", f"[{EOS_INDEX},{BTC_INDEX}]").event(Closed(1, "lost"))
    assert feed.rows("gaps", "channel") == [("tickers",)]
    assert set(feed.rows("stats", "symbol")) == {("contract:BTCUSDT",)}


def test_changes_to_a_book_are_not_mistaken_for_a_whole_one(feed):
    feed.frame({"stream": "jexbtc@spotDepth", "data": {"v": 157, "b": [["0.0024", "10"]], "a": []}})
    assert feed.rejects == ["'jexbtc@spotDepth' is not a stream that is recorded"]


def test_a_product_that_becomes_unreadable_is_not_taken_for_delisted():
    def listing(precision):
        common = {"status": "TRADING", "baseAsset": "A", "quoteAsset": "B", "baseAssetPrecision": 1}
        return {"spotSymbols": [common | {"symbol": "AB", "quotePrecision": precision}]}

    feed = Feed(Jex).reply("/api/v1/exchangeInfo", listing(2)).reply("/api/v1/exchangeInfo", listing("two"))
    assert feed.rows("instruments", "symbol", "status") == [("spot:AB", "trading")]
    assert len(feed.rejects) == 1
