"""The samples of Fairdesk's API documents, with their comments and ellipses taken out."""

from decimal import Decimal as D

import pytest

from normalizers.records import Closed, Request, Sent, StreamId, Wanted
from normalizers.times import MILLISECOND
from normalizers.venues.fairdesk import Fairdesk
from tests.support.feed import Feed

ROOT = "/api/v1/public"
PRODUCTS = """{"status":0,"error":"OK","data":[{"symbolId":1211,"name":"btcusdt","displayName":"BTCUSDT",
"baseCcyName":"BTC","quoteCcyName":"USDT","tickSize":0.100000,"stepSize":0.00100000,"maxPrice":1000000.000000,
"minPrice":100.000000,"maxOrderQty":50.00000000,"minOrderQty":0E-8,"makerFeeRate":0.00100000,
"takerFeeRate":0.00100000,"logoPath":null}]}"""
TICKERS = """{"success":true,"result":[{"ticker_id":"XRP_USDT","base_currency":"XRP","target_currency":"USDT",
"last_price":%s,"base_volume":%s,"bid":%s,"ask":%s,"high":0.413300,"low":0.398900}],"error":null}"""
ORDER_BOOK = """{"success":true,"result":{"timestamp":0,"bids":[[23080.000000,0.23700000]],
"asks":[[23087.200000,0.90100000]],"ticker_id":"BTCUSDT"},"error":null}"""
OLD_TRADES = """{"success":true,"result":[{"ticker_id":"BTC_USDT","price":23057.100000,"base_volume":0.93100000,
"target_volume":21466.16010000000000,"trade_timestamp":1674833,"type":"BUY"}],"error":null}"""
KLINES = """{"status":0,"error":"OK","data":[{"openTime":1660146060000,"closeTime":1660146119999,
"openPrice":"24010.200000","closePrice":"24010.200000","highPrice":"24010.200000","lowPrice":"24010.200000",
"volume":"0.01200000","quoteVolume":"288.12240000","count":1,"takerBuyVolume":"0.01200000",
"takerBuyQuoteVolume":"288.12240000"},{"openTime":1660146000000,"closeTime":1660146059999,"openPrice":"24000.600000",
"closePrice":"24000.600000","highPrice":"24000.600000","lowPrice":"24000.600000","volume":"0.08200000",
"quoteVolume":"1968.04920000","count":1,"takerBuyVolume":"0.08200000","takerBuyQuoteVolume":"1968.04920000"}]}"""
KLINE = """{"e":"kline","E":123456789,"s":"BTCUSDT","ct":"perpertual","k":{"t":123400000,"T":123460000,"i":"1m",
"f":100,"L":200,"o":"0.0010","c":"0.0020","h":"0.0025","l":"0.0015","v":"1000","n":100,"x":false,"q":"1.0000",
"V":"500","Q":"0.500"}}"""
DEPTH = """{"e":"depthUpdate","E":123456789,"T":123456788,"s":"BTCUSDT","U":157,"u":160,"pu":149,
"b":[["0.0024","10"]],"a":[["0.0026","100"]]}"""
TRADE = """{"e":"trade","E":1660148443864,"T":1660148443856,"s":"btcusdt","t":2978355,"p":"24011.800000",
"q":"0.07600000","X":"MARKET","m":false}"""

BAR = ("symbol", "period", "ts", "open", "high", "low", "close", "volume", "turnover", "trade_count", "is_closed")
TICKER = ("symbol", "last_price", "open", "high", "low", "volume", "turnover", "bid_price", "ask_price")
TRADES = StreamId("btcusdt", "trades")


@pytest.fixture
def feed():
    return Feed(Fairdesk).reply(f"{ROOT}/spot-products", PRODUCTS)


def test_a_product_is_a_spot_instrument_under_its_lower_case_name(feed):
    columns = ("symbol", "kind", "pair", "tick_size", "lot_size", "contract_size", "status")
    assert feed.rows("instruments", *columns) == [
        ("btcusdt", "spot", "BTC-USDT", D("0.1"), D("0.001"), None, "trading")
    ]


@pytest.mark.parametrize(("flag", "side"), [("false", "buy"), ("true", "sell")])
def test_a_trade_has_the_takers_side_and_the_time_of_the_trade(feed, flag, side):
    feed.frame(TRADE.replace("false", flag)).frame(TRADE.replace("false", flag))
    assert feed.rows("trades", "symbol", "ts", "side", "price", "size", "trade_id") == [
        ("btcusdt", 1660148443856 * MILLISECOND, side, D("24011.8"), D("0.076"), "2978355")
    ]


def test_each_depth_frame_is_the_whole_book(feed):
    feed.frame(DEPTH)
    first = feed.now  # the sample's time is a placeholder
    feed.frame(DEPTH.replace("0.0024", "0.0023").replace("160", "170"))
    assert feed.rows("book", "symbol", "ts", "seq", "is_snapshot", "side", "price", "size") == [
        ("btcusdt", first, 160, True, "bid", D("0.0024"), 10),
        ("btcusdt", first, 160, True, "ask", D("0.0026"), 100),
        ("btcusdt", feed.now, 170, False, "bid", D("0.0024"), 0),
        ("btcusdt", feed.now, 170, False, "bid", D("0.0023"), 10),
    ]


@pytest.mark.parametrize(("interval", "period"), [("1m", "1m"), ("1M", "1mo")])
def test_a_kline_is_a_candle_and_its_copy_in_the_ticker_section_is_no_ticker(feed, interval, period):
    feed.frame(KLINE.replace('"1m"', f'"{interval}"'))
    prices = map(D, ("0.001", "0.0025", "0.0015", "0.002"))
    assert feed.rows("candles", *BAR) == [("btcusdt", period, 123400000 * MILLISECOND, *prices, 1000, 1, 100, False)]
    assert feed.rows("tickers") == feed.rejects == []


def test_a_ticker_in_the_form_of_the_contract_document_is_read(feed):
    figures = {"c": "25", "o": "10", "h": "26", "l": "9", "v": "10000", "q": "180000", "Q": "3", "w": "18"}
    feed.frame({"e": "24hrTicker", "E": 1660148443864, "s": "BTCUSDT", **figures})
    assert feed.rows("tickers", "ts", *TICKER) == [
        (1660148443864 * MILLISECOND, "btcusdt", 25, 10, 26, 9, 10000, 180000, None, None)
    ]


@pytest.mark.parametrize("path", ["kline", "klines"])
def test_kline_history_is_newest_first_under_either_path(feed, path):
    feed.reply(Request(f"{ROOT}/spot-md/{path}", {"symbol": "BTCUSDT", "interval": "1m"}), KLINES)
    assert feed.rows("candles", *BAR) == [
        ("btcusdt", "1m", 1660146000000 * MILLISECOND, *[D("24000.6")] * 4, D("0.082"), D("1968.0492"), 1, True),
        ("btcusdt", "1m", 1660146060000 * MILLISECOND, *[D("24010.2")] * 4, D("0.012"), D("288.1224"), 1, True),
    ]


@pytest.mark.parametrize(
    ("path", "last", "volume", "bid", "ask"),
    [
        ("pairs", "0.407600", "1454497.00000000", "0.406000", "0.407600"),
        ("tickers", "0.408100", "1477301.00000000", "0.406700", "0.408200"),
    ],
)
def test_rest_tickers_are_filed_under_the_products_name(path, last, volume, bid, ask):
    feed = Feed(Fairdesk).reply(f"{ROOT}/spot-products", PRODUCTS.replace("btc", "xrp"))
    feed.reply(f"{ROOT}/spot/{path}", TICKERS % (last, volume, bid, ask))
    assert feed.rows("tickers", "ts", *TICKER) == [
        (feed.now, "xrpusdt", D(last), None, D("0.4133"), D("0.3989"), D(volume), None, D(bid), D(ask))
    ]


def test_the_rest_book_is_a_snapshot_at_the_time_of_receipt(feed):
    feed.reply(f"{ROOT}/spot/orderbook", ORDER_BOOK)
    assert feed.rows("book", "ts", "is_snapshot", "side", "price", "size") == [
        (feed.now, True, "bid", 23080, D("0.237")),
        (feed.now, True, "ask", D("23087.2"), D("0.901")),
    ]


def test_rest_trades_are_refused_for_want_of_an_id_and_a_time(feed):
    feed.reply(f"{ROOT}/spot/historical-trades", OLD_TRADES)
    assert feed.rows("trades") == []
    assert feed.rejects == [f"{ROOT}/spot/historical-trades: these trades have no id and no usable time"]


@pytest.mark.parametrize(
    "reply", [{"status": -1121, "error": "no such pair", "data": None}, {"success": False, "error": "no such pair"}]
)
def test_an_error_in_either_envelope_is_a_reject_that_quotes_it(feed, reply):
    feed.reply(f"{ROOT}/spot/tickers", reply)
    assert ["no such pair" in reason for reason in feed.rejects] == [True]


def test_an_acknowledgement_starts_the_stream_and_an_error_refuses_it(feed):
    tickers = StreamId("btcusdt", "tickers")
    feed.event(Wanted([(TRADES, 0), (tickers, 0)])).event(Sent(1, [TRADES], id=1)).event(Sent(1, [tickers], id=2))
    feed.frame('{"result":null,"id":1}').frame({"error": {"code": 2, "msg": "Invalid request"}, "id": 2})
    assert feed.market.streams.get(TRADES).is_live
    assert feed.market.streams.get(tickers).refusal == "Invalid request (code 2)"
    assert feed.rows("gaps", "channel", "reason") == [("tickers", "refused")]


@pytest.mark.parametrize(("next_id", "is_repaired"), [("2978356", True), ("2978357", False)])
def test_only_adjacent_ids_prove_that_an_outage_cost_no_trade(feed, next_id, is_repaired):
    feed.frame(TRADE).event(Closed(1, "lost")).frame(TRADE.replace("2978355", next_id), link=2)
    assert feed.rows("gaps", "reason", "is_repaired") == [("disconnect", is_repaired)]
