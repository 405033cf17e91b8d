"""The payloads are the samples in Phemex's documents, or follow their field lists."""

from decimal import Decimal as D
from pathlib import Path

import pytest

from normalizers.records import Request, Sent, StreamId, Wanted
from normalizers.times import SECOND
from tests.support.phemex import BOOK, INVERSE, LINEAR, PERPETUAL, SPOT, PhemexFeed, products

TICKER = ("last_price", "open", "high", "low", "volume", "turnover", "bid_price", "ask_price")
CANDLE = ("ts", "period", "open", "high", "low", "close", "volume", "turnover")
MARKET_24H = """"close":87425000,"fundingRate":10000,"high":92080000,"indexPrice":87450676,"low":87130000,
    "markPrice":87453092,"open":90710000,"openInterest":7821141,"predFundingRate":7609,"symbol":"BTCUSD",
    "timestamp":1583646442444219017,"turnover":1399362834123,"volume":125287131"""
PACK_ROW = [
    "BTCUSDT",
    "79000",
    "81000.5",
    "78000",
    "80010",
    "1234.567",
    "98765432.1",
    "55.5",
    "80009.1",
    "80009.9",
    "-0.00002",
    "0.0001",
]
PACK_STATS = {
    "open_interest": D("55.5"),
    "index_price": D("80009.1"),
    "mark_price": D("80009.9"),
    "funding_rate": D("-0.00002"),
    "predicted_funding_rate": D("0.0001"),
}
T = 1790000000010000333


@pytest.fixture
def feed():
    feed = PhemexFeed()
    yield feed
    assert feed.rejects == []


def test_instruments_of_all_four_families(feed):
    columns = ("symbol", "kind", "pair", "settle", "tick_size", "lot_size", "contract_size", "status")
    assert feed.rows("instruments", *columns) == [
        ("BTCUSD", "inverse", "BTC-USD", "BTC", D("0.5"), 1, 1, "trading"),
        ("uBTCUSD", "linear", "BTC-USD", "USD", D("0.5"), 1, D("0.001"), "trading"),
        ("sOLUSDT", "spot", "OL-USDT", None, D("0.00001"), D("0.01"), None, "trading"),
        ("BTCUSDT", "linear", "BTC-USDT", "USDT", D("0.1"), D("0.001"), 1, "trading"),
    ]


def test_instruments_get_a_row_per_change(feed):
    shib = PERPETUAL | {"symbol": "u1000SHIBUSDT", "baseCurrency": "1000 SHIB"}
    feed.reply("/public/products", products())
    feed.reply("/public/products", products(INVERSE | {"tickSize": 0.1}, SPOT, perpetuals=[PERPETUAL, shib]))
    assert feed.rows("instruments", "symbol", "pair", "tick_size", "status")[4:] == [
        ("BTCUSD", "BTC-USD", D("0.1"), "trading"),
        ("u1000SHIBUSDT", "1000SHIB-USDT", D("0.1"), "trading"),
        ("uBTCUSD", "BTC-USD", D("0.5"), "delisted"),
    ]


def test_one_odd_product_is_reported_and_the_rest_are_listed():
    feed = PhemexFeed()
    odd = [LINEAR | {"tickSize": "wide"}, {"symbol": "NEW", "type": "Option", "quoteCurrency": "USD"}, 7]
    feed.reply("/public/products", products(*odd, INVERSE | {"symbol": "ETHUSD"}, INVERSE, SPOT))
    assert [reason.startswith("product skipped") for reason in feed.rejects] == [True] * 3
    assert feed.rows("instruments", "symbol", "status")[4:] == [("ETHUSD", "trading")]


def test_the_book_snapshot_is_trimmed_to_its_depth_and_changes_follow(feed):
    feed.send(Path(__file__).with_name("phemex_book_snapshot.json").read_bytes())
    feed.send(
        '{"book":{"asks":[[86775000,4621]],"bids":[]},"depth":30,"sequence":1191905,"symbol":"BTCUSD","type":"incremental"}'
    )
    feed.send(
        '{"book":{"asks":[],"bids":[[86755000,8097]]},"depth":30,"sequence":1191906,"symbol":"BTCUSD","type":"incremental"}'
    )
    rows = feed.rows("book", "seq", "is_snapshot", "side", "price", "size")
    assert len(rows) == 62
    assert [rows[0], rows[29], rows[30], rows[59]] == [
        (1191904, True, "bid", D("8676"), 18995),
        (1191904, True, "bid", D("8661.5"), 984),
        (1191904, True, "ask", D("8676.5"), 19609),
        (1191904, True, "ask", D("8691"), 3387),
    ]
    assert rows[60:] == [(1191905, False, "ask", D("8677.5"), 4621), (1191906, False, "bid", D("8675.5"), 8097)]
    assert feed.rows("quotes", "bid_price", "bid_size", "ask_price", "ask_size") == [(8676, 18995, D("8676.5"), 19609)]
    assert all(ts == received for ts, received in feed.rows("book", "ts", "recv_ts"))  # the samples have no time


def test_the_rest_book(feed):
    feed.reply(
        "/md/orderbook",
        """{"error":null,"id":0,"result":{"book":{"asks":[[87705000,1000000],[87710000,200000]],
        "bids":[[87700000,2000000],[87695000,200000]]},"depth":30,"sequence":455476965,
        "timestamp":1583555482434235628,"symbol":"BTCUSD","type":"snapshot"}}""",
    )
    assert feed.rows("book", "side", "price", "size") == [
        ("bid", 8770, 2000000),
        ("bid", D("8769.5"), 200000),
        ("ask", D("8770.5"), 1000000),
        ("ask", 8771, 200000),
    ]
    assert set(feed.rows("book", "ts", "seq")) == {(1583555482434235628, 455476965)}


def test_a_usdt_perpetual_book_change(feed):
    feed.send(
        {"depth": 30, "orderbook_p": {"asks": [["80010.5", "1"]], "bids": []}, "symbol": "BTCUSDT", "type": "snapshot"}
    )
    feed.send(
        """{"depth":30,"dts":1790000000020000111,"mts":1790000000019000222,"orderbook_p":{"asks":[["80010.5","0"]],
        "bids":[["80001.2","0.25"]]},"sequence":61000000123,"symbol":"BTCUSDT","timestamp":1790000000010000333,
        "type":"incremental"}"""
    )
    assert feed.rows("book", "ts", "seq", "side", "price", "size")[1:] == [
        (T, 61000000123, "bid", D("80001.2"), D("0.25")),
        (T, 61000000123, "ask", D("80010.5"), 0),
    ]
    assert feed.rows("quotes", "bid_price", "ask_price") == [(None, D("80010.5")), (D("80001.2"), None)]


def test_the_trade_snapshot_is_reversed_and_live_trades_follow(feed):
    feed.send(
        """{"sequence":1167852,"symbol":"BTCUSD","trades":[[1573716998128563500,"Buy",86735000,56],
        [1573716995033683000,"Buy",86735000,52],[1573716991485286000,"Buy",86735000,51],
        [1573716988636291300,"Buy",86735000,12]],"type":"snapshot"}"""
    )
    feed.send(
        '{"sequence":1188273,"symbol":"BTCUSD","trades":[[1573717116484024300,"Buy",86730000,21]],"type":"incremental"}'
    )
    assert feed.rows("trades", "ts", "side", "price", "size", "trade_id", "is_backfill") == [
        (1573716988636291300, "buy", D("8673.5"), 12, None, True),
        (1573716991485286000, "buy", D("8673.5"), 51, None, True),
        (1573716995033683000, "buy", D("8673.5"), 52, None, True),
        (1573716998128563500, "buy", D("8673.5"), 56, None, True),
        (1573717116484024300, "buy", D("8673"), 21, None, False),
    ]


def test_the_rest_trades(feed):
    feed.reply(
        "/md/trade",
        """{"error":null,"id":0,"result":{"sequence":15934323,"symbol":"BTCUSD","trades":[
        [1579164056368538508,"Sell",86960000,121],[1579164055036820552,"Sell",86960000,58]],"type":"snapshot"}}""",
    )
    assert feed.rows("trades", "ts", "side", "price", "size") == [
        (1579164055036820552, "sell", 8696, 58),
        (1579164056368538508, "sell", 8696, 121),
    ]


def test_millisecond_trade_history_is_refused_so_that_it_never_mixes_with_streamed_trades():
    feed = PhemexFeed().reply(
        "/exchange/public/nomics/trades",
        """{"code":0,"msg":"OK","data":[{"id":"1183-3-2","timestamp":"2019-11-24T08:32:17.046Z",
        "price":"7211.00000000","amount_quote":"1","side":"sell","type":"limit"}]}""",
    )
    assert feed.rows("trades") == []
    assert feed.rejects == ["/exchange/public/nomics/trades: not a reply that is recorded"]


def test_spot_uses_each_currencys_scale_as_of_the_frame(feed):
    trade = {"symbol": "sOLUSDT", "trades": [[T, "Sell", 2464000, 15000]], "type": "incremental"}
    feed.send(trade).reply("/public/products", products(SPOT | {"priceScale": 4})).send(trade)
    feed.send({"symbol": "BTCUSDT", "trades_p": [[T, "Buy", "80001.2", "0.003"]], "type": "incremental"})
    assert feed.rows("trades", "price", "size") == [
        (D("0.02464"), D("1.5")),
        (D("246.4"), D("1.5")),
        (D("80001.2"), D("0.003")),
    ]


def test_the_kline_snapshot_and_its_revision(feed):
    feed.now = 1590050000 * SECOND
    feed.send(
        """{"kline":[[1590019200,86400,95165000,95160000,95160000,95160000,95160000,164,1723413],
        [1589932800,86400,97840000,97840000,98480000,92990000,95165000,246294692,2562249857942],
        [1589846400,86400,97335000,97335000,99090000,94490000,97840000,212484260,2194232158593]],
        "sequence":1118993873,"symbol":"BTCUSD","type":"snapshot"}"""
    )
    assert feed.rows("candles", *CANDLE)[2] == (1590019200 * SECOND, "1d", 9516, 9516, 9516, 9516, 164, D("0.01723413"))
    feed.send(
        """{"kline":[[1590019200,86400,95165000,95160000,95750000,92585000,93655000,84414679,892414738605]],
        "sequence":1122006398,"symbol":"BTCUSD","type":"incremental"}"""
    )
    assert feed.rows("candles", *CANDLE, "is_closed") == [
        (1589846400 * SECOND, "1d", D("9733.5"), 9909, 9449, 9784, 212484260, D("21942.32158593"), True),
        (1589932800 * SECOND, "1d", 9784, 9848, 9299, D("9516.5"), 246294692, D("25622.49857942"), True),
        (1590019200 * SECOND, "1d", 9516, 9575, D("9258.5"), D("9365.5"), 84414679, D("8924.14738605"), False),
    ]


def test_text_klines_and_history_with_scaled_integers_as_text(feed):
    row = [1789999980, 60, "1", "80000.1", "80002", "79999", "80001", "0.5", "40000.25"]
    feed.send({"kline_p": [row], "symbol": "BTCUSDT", "type": "incremental"})
    row = [1789999200, 300, "1", "30000000", "30010000", "29990000", "30005000", "12", "360060", "uBTCUSD"]
    request = Request("/exchange/public/md/v2/kline/list", streams=(StreamId("uBTCUSD", "candles", "5m"),))
    feed.reply(request, {"code": 0, "msg": "OK", "data": {"total": -1, "rows": [row]}})
    assert feed.rows("candles", *CANDLE) == [
        (1789999980 * SECOND, "1m", D("80000.1"), 80002, 79999, 80001, D("0.5"), D("40000.25")),
        (1789999200 * SECOND, "5m", 3000, 3001, 2999, D("3000.5"), 12, D("36.006")),
    ]


def test_funding_history(feed):
    row = {"symbol": ".BTCFR8H", "fundingRate": "-0.000025", "fundingTime": 1789977600000, "intervalSeconds": 28800}
    request = Request("/api-data/public/data/funding-rate-history", streams=(StreamId("BTCUSD", "stats"),))
    feed.reply(request, {"code": 0, "msg": "OK", "data": {"rows": [row]}})
    assert feed.rows("stats", "symbol", "ts", "kind", "value") == [
        ("BTCUSD", 1789977600 * SECOND, "settled_funding_rate", D("-0.000025"))
    ]


@pytest.mark.parametrize("is_rest", [False, True])
def test_the_24_hour_ticker_and_its_stats(feed, is_rest):
    if is_rest:
        feed.reply("/md/ticker/24hr", f'{{"error":null,"id":0,"result":{{{MARKET_24H}}}}}')
    else:
        feed.send(f'{{"market24h":{{{MARKET_24H}}},"timestamp":1576490244024818000}}')
    ts = 1583646442444219017 if is_rest else 1576490244024818000
    assert feed.rows("tickers", "ts", *TICKER) == [
        (ts, D("8742.5"), 9071, 9208, 8713, 125287131, D("13993.62834123"), None, None)
    ]
    assert dict(feed.rows("stats", "kind", "value")) == {
        "index_price": D("8745.0676"),
        "mark_price": D("8745.3092"),
        "open_interest": 7821141,
        "funding_rate": D("0.0001"),
        "predicted_funding_rate": D("0.00007609"),
    }


def test_the_spot_ticker_has_no_stats_and_an_absent_bid_is_null(feed):
    ticker = {"openEp": 2400000, "highEp": 2500000, "lowEp": 2300000, "lastEp": 2464000, "bidEp": 0, "askEp": 2465000}
    ticker |= {"volumeEv": 123450000, "turnoverEv": 30418080000, "symbol": "sOLUSDT"}
    feed.send({"spot_market24h": ticker, "timestamp": T})
    assert feed.rows("tickers", *TICKER) == [
        (D("0.02464"), D("0.024"), D("0.025"), D("0.023"), 12345, D("304.1808"), None, D("0.02465"))
    ]
    assert feed.rows("stats") == []


@pytest.mark.parametrize("form", ["object", "12 values", "14 values", "named"])
def test_the_perpetual_tickers(feed, form):
    keys = "symbol openRp highRp lowRp closeRp volumeRq turnoverRv openInterestRv"
    keys += " indexPriceRp markPriceRp fundingRateRr predFundingRateRr"
    pack = {"method": "perp_market24h_pack_p.update", "timestamp": T, "type": "incremental"}
    frames = {
        "object": {"market24h_p": dict(zip(keys.split(), PACK_ROW, strict=True)), "timestamp": T},
        "12 values": pack | {"data": [PACK_ROW]},
        "14 values": pack | {"data": [[*PACK_ROW, "80009", "80011"]]},
        "named": pack | {"data": [PACK_ROW[::-1]], "fields": keys.split()[::-1], "type": "snapshot"},
    }
    feed.send(frames[form])
    top = (80009, 80011) if form == "14 values" else (None, None)
    assert feed.rows("tickers", "ts", *TICKER) == [
        (T, 80010, 79000, D("81000.5"), 78000, D("1234.567"), D("98765432.1"), *top)
    ]
    assert dict(feed.rows("stats", "kind", "value")) == PACK_STATS


def test_ticker_channels_make_rows_of_the_configured_symbols_alone(feed):
    feed.event(Wanted([(StreamId("BTCUSDT", "stats"), 90)]))
    feed.send({"method": "x.update", "data": [["UNLISTED", *PACK_ROW[1:]], PACK_ROW], "timestamp": T})
    assert feed.rows("tickers") == []
    assert set(feed.rows("stats", "symbol")) == {("BTCUSDT",)}


def test_ticks_are_filed_under_each_contract_that_uses_them(feed):
    feed.send('{"tick":{"last":93385362,"scale":4,"symbol":".BTC","timestmp":1580635719408000000}}')
    feed.send('{"tick":{"last":93390304,"scale":4,"symbol":".BTC","timestmp":1580635719821000000}}')
    feed.send('{"tick":{"last":93403484,"scale":4,"symbol":".BTC","timestmp":1580635721424000000}}')
    feed.send({"tick": {"last": -2500, "scale": 8, "symbol": ".BTCFR8H", "timestamp": T}})
    feed.send({"tick_p": {"last": "80009.9", "symbol": ".MBTCUSDT", "timestamp": T}})
    rows = feed.rows("stats", "symbol", "ts", "kind", "value")
    expected = [
        (1580635719408000000, "index_price", D("9338.5362")),
        (1580635719821000000, "index_price", D("9339.0304")),
        (1580635721424000000, "index_price", D("9340.3484")),
        (T, "funding_rate", D("-0.000025")),
    ]
    for symbol in ("BTCUSD", "uBTCUSD"):
        assert [row[1:] for row in rows if row[0] == symbol] == expected
    assert rows[-1] == ("BTCUSDT", T, "mark_price", D("80009.9"))


def test_pongs_acknowledgements_and_the_unasked_index_ticker_make_no_rows(feed):
    feed.normalizer.drain()
    feed.send('{"error":null,"id":1234,"result":"pong"}').send('{"error":null,"id":1234,"result":{"status":"success"}}')
    feed.send({"index_market24h": {"symbol": ".BTC"}, "timestamp": T})
    assert feed.normalizer.drain() == {}


def test_an_error_is_pinned_on_the_subscription_with_its_id(feed):
    feed.event(Sent(1, [BOOK], id=7)).send('{"error":{"code":6001,"message":"invalid argument"},"id":7,"result":null}')
    assert feed.market.streams.all[BOOK].refusal == "invalid argument (code 6001)"
    assert feed.gaps(BOOK, "reason", "end_ts") == [("refused", None)]


def test_a_pack_without_a_quiet_market_speaks_for_it_but_silence_does_not(feed):
    quiet = StreamId("BTCUSDT", "tickers")
    feed.event(Wanted([(quiet, 90)])).event(Sent(1, [quiet]))
    feed.send({"method": "x.update", "data": [PACK_ROW], "timestamp": feed.now})
    for _ in range(10):
        feed.wait(30).send({"method": "x.update", "data": [["OTHER", *PACK_ROW[1:]]], "timestamp": feed.now})
    assert feed.rows("gaps") == []
    assert feed.wait(100).rows("gaps", "reason") == [("silent",)]
