"""The samples are the spec's. Its public_info and its REST book appear twice, alike; `trade` lacked a comma."""

import gzip
import json
import tracemalloc
import zlib
from decimal import Decimal as D
from pathlib import Path

import pytest

from normalizers.records import MAX_FRAME, Backfill, Request, Sent, StreamId, Tick, Wanted, Window
from normalizers.times import HOUR, MILLISECOND, MINUTE, SECOND
from normalizers.venues.lnexchange import COMMON_SYMBOLS, PUBLIC_INFO, LnExchange, inflate
from tests.support.feed import START, Feed, as_bytes

_TEXT = Path(__file__).with_name("lnexchange_samples.txt").read_text()
SAMPLES = dict(line.split(" ", 1) for line in _TEXT.splitlines())
TRADE = ("symbol", "ts", "side", "price", "size", "trade_id", "is_backfill")
BAR = ("ts", "period", "open", "high", "low", "close", "volume", "turnover", "is_closed")
TICKER = ("ts", "last_price", "open", "high", "low", "volume", "turnover")
LEVEL = ("side", "price", "size")
TRADES = StreamId("BTC-USDT", "trades")


def listed(now=START):
    return Feed(LnExchange, now=now).reply(PUBLIC_INFO, SAMPLES["public_info"])


def packed(payload):
    return gzip.compress(as_bytes(payload))


def push(topic, tick, ts=0, market="e_btcusdt"):
    return packed({"event_rep": "", "channel": f"market_{market}_{topic}", "tick": tick, "ts": ts, "status": "ok"})


def history(topic, rows):
    return packed({"event_rep": "rep", "channel": f"market_e_btcusdt_{topic}", "data": rows, "tick": None, "ts": 0})


def fill(ts, vol="1"):
    return {"ts": ts // MILLISECOND, "side": "BUY", "price": "10", "vol": vol}


def bar(ts):
    return {"id": ts // SECOND, "open": 1, "high": 1, "low": 1, "close": 1, "vol": 1, "amount": 1}


def wait(feed, seconds):
    for _ in range(seconds // 5):
        feed.now += 5 * SECOND
        feed.event(Tick([1]))


def test_public_info_lists_the_instruments():
    assert listed().rows("instruments", "symbol", "kind", "pair", "tick_size", "lot_size", "status") == [
        ("TREAT-USDT", "spot", "TREAT-USDT", D("0.01"), D("0.0001"), "trading"),
        ("BTC-USDT", "spot", "BTC-USDT", D("0.01"), D("0.00001"), "trading"),
    ]


def test_the_book_sample_has_its_bids_under_buys():
    assert listed().frame(packed(SAMPLES["book"])).rows("book", "symbol", "ts", "is_snapshot", *LEVEL) == [
        ("BTC-USDT", 1710812527 * SECOND, True, "bid", D(68195), D("0.1911")),
        ("BTC-USDT", 1710812527 * SECOND, True, "ask", D(68265), D("0.1528")),
    ]


@pytest.mark.parametrize(("sample", "is_backfill"), [("trade_history", True), ("trade", False)])
def test_the_trade_samples_are_timed_by_ts_and_sized_by_vol(sample, is_backfill):
    assert listed().frame(packed(SAMPLES[sample])).rows("trades", *TRADE) == [
        ("BTC-USDT", 1710762363430 * MILLISECOND, "sell", D("68329.82"), D("0.2045"), None, is_backfill)
    ]


def test_the_ticker_sample():
    prices = D("68264.21"), D(68276), D("68935.29"), D("67341.29")
    assert listed().frame(SAMPLES["ticker"]).rows("tickers", *TICKER) == [
        (1710813265 * SECOND, *prices, D("221.3856"), D("15076475.921172"))
    ]


def test_the_kline_samples_are_closed_by_the_clock():
    feed = listed(1710812746 * SECOND).frame(packed(SAMPLES["kline_history"])).frame(packed(SAMPLES["kline"]))
    old = D("66129.65"), D("66843.6282"), D("65533.34"), D("66843.6282"), D("67.281"), D("4458871.49795525")
    new = D("68195.02"), D("68264.21"), D("68195.02"), D("68264.21"), D("0.2"), D("13645.923")
    assert feed.rows("candles", *BAR) == [
        (1709625600 * SECOND, "1h", *old, True),
        (1710810000 * SECOND, "1h", *new, False),
    ]


@pytest.mark.parametrize(
    ("path", "sample", "reason"),
    [
        ("/open/v1/depth", "depth", "the REST book is not recorded, because its sides may be swapped"),
        ("/napi/market/depth", "depth", "the REST book is not recorded, because its sides may be swapped"),
        ("/napi/common/all_markets", "all_markets", "not a reply that is recorded"),
        ("/napi/order/history_order_list_explorer", "explorer_orders", "not a reply that is recorded"),
        ("/napi/order/his_trade_list_explorer", "explorer_fills", "not a reply that is recorded"),
    ],
)
def test_samples_of_other_endpoints_are_refused(path, sample, reason):
    feed = listed().reply(path, SAMPLES[sample])
    assert feed.rejects == [f"{path}: {reason}"]
    assert feed.rows("book") == feed.rows("tickers") == feed.rows("trades") == []


def test_every_frame_captured_from_grovex(captures):
    markets = [
        {"symbol": f"{base}usdt", "base_coin": base, "count_coin": "usdt", "price_precision": 2, "amount_precision": 5}
        for base in ("btc", "tigrino")
    ]
    feed = Feed(LnExchange, now=1790134142 * SECOND).reply(COMMON_SYMBOLS, {"code": "0", "data": markets})
    frames = (captures / "chainup-spot.jsonl").read_bytes().splitlines()
    assert len(frames) == 7
    for frame in frames:
        feed.frame(packed(frame))

    assert feed.rows("instruments", "symbol", "pair", "tick_size")[0] == ("btcusdt", "BTC-USDT", D("0.01"))
    book = {row[1:] for row in feed.rows("book", "symbol", "ts", *LEVEL) if row[0] == "btcusdt"}
    assert book == {
        (1790134142 * SECOND, side, D(price), D(size))
        for side, price, size in [
            ("bid", "86621.91", "0.05117"),
            ("bid", "86581.21", "0.0934"),
            ("bid", "86514.69", "0.10081"),
            ("ask", "86764.73", "0.18459"),
            ("ask", "86771.79", "0.08257"),
            ("ask", "86800.78", "0.06277"),
        ]
    }
    assert ("tigrinousdt", 1790134143 * SECOND, True, None) in feed.rows("book", "symbol", "ts", "is_snapshot", "side")
    prices = D("86650.67"), D("85616.23"), D("86822.69"), D(85114)
    assert feed.rows("tickers", *TICKER) == [(1790134139 * SECOND, *prices, D("3570.32722"), D("307349564.1645482"))]
    assert feed.rows("trades", *TRADE) == [
        ("btcusdt", 1790134150 * SECOND, "buy", D("86650.65"), D("0.26903"), "13652120", False),
        ("btcusdt", 1790134230 * SECOND, "sell", D("86691.94"), D("0.24616"), "13652127", True),
    ]
    assert feed.rejects == [
        "depth_step2 is not recorded, because its prices are merged",
        "the venue sent back a request that it does not know: 'nope'",
    ]
    assert feed.rows("gaps") == []


@pytest.mark.parametrize("market", ["e_btcusdt", "usdt_btcusdt", "btcusdt", "a_b_btcusdt"])
def test_a_channel_is_routed_whatever_its_prefix(market):
    feed = listed().frame(push("trade_ticker", {"data": [fill(START)]}, market=market))
    assert feed.rows("trades", "symbol", "ts") == [("BTC-USDT", START)]


def test_a_side_of_zeros_is_empty_and_a_time_of_zero_is_the_receive_time():
    feed = listed().frame(push("depth_step0", {"asks": [[0, 0]], "buys": [[9, 1]]}))
    assert feed.rows("book", "ts", *LEVEL) == [(feed.now, "bid", 9, 1)]
    assert feed.rows("quotes", "bid_price", "ask_price", "ask_size") == [(9, None, None)]
    feed.frame(push("depth_step0", {"asks": [[0, 0]], "buys": [[0, 0]]}))
    assert feed.rows("book", *LEVEL)[1:] == [("bid", 9, 0)]
    assert feed.rows("gaps") == []


def test_a_book_that_is_sent_again_unchanged_adds_no_row():
    frame = push("depth_step0", {"asks": [[11, 1]], "buys": [[9, 1]]})
    assert len(listed().frame(frame).frame(frame).rows("book")) == 2


def test_a_change_to_one_level_leaves_the_rest_of_the_book():
    feed = listed().frame(push("depth_step0", {"asks": [[11, 1], [12, 2]], "buys": [[9, 1]]}))
    feed.frame(push("depth_step0", {"side": "asks", "price": 11, "volume": 0}))
    feed.frame(push("depth_step0", {"side": "buys", "price": 9.5, "volume": 3}))
    assert feed.rows("book", *LEVEL)[3:] == [("ask", 11, 0), ("bid", D("9.5"), 3)]
    assert feed.rows("quotes", "bid_price", "ask_price") == [(9, 11), (9, 12), (D("9.5"), 12)]


@pytest.mark.parametrize("tick", [{}, {"asks": []}, None])
def test_a_depth_frame_without_both_sides_is_never_an_empty_book(tick):
    feed = listed().frame(push("depth_step0", {"asks": [[11, 1]], "buys": [[9, 1]]})).frame(push("depth_step0", tick))
    assert len(feed.rows("book")) == 2
    assert len(feed.rejects) == 1
    assert feed.rows("gaps", "channel", "reason") == [("book", "rejected")]


def test_a_crossed_book_is_a_gap_until_the_next_sound_one():
    feed = listed()
    for second, bid in enumerate((9, 12, 10)):
        feed.frame(push("depth_step0", {"asks": [[11, 1]], "buys": [[bid, 1]]}, START // MILLISECOND + 1000 * second))
    assert feed.rows("quotes", "bid_price") == [(9,), (10,)]
    assert feed.rows("gaps", "reason", "start_ts", "end_ts") == [("crossed", START + 1000, START + 2 * SECOND)]


def test_a_replay_without_ids_keeps_identical_fills_and_their_order():
    fills = [fill(START, "1"), fill(START, "1"), fill(START, "2")]
    feed = listed().frame(push("trade_ticker", {"data": fills[:2]})).frame(history("trade_ticker", fills[::-1]))
    assert feed.rows("trades", "ord", "size") == [(0, 1), (1, 1), (2, 2)]


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"\x1f\x8b\x08 not gzip", "bad gzip frame: unknown header flags set"),
        (packed(SAMPLES["trade"])[:-12], "bad gzip frame: it is cut short"),
        (packed(SAMPLES["trade"])[:-8] + bytes(8), "bad gzip frame: incorrect data check"),
        (packed(SAMPLES["trade"]) * 2, "bad gzip frame: bytes follow its end"),
    ],
    ids=["header", "cut", "checksum", "trailing"],
)
def test_a_bad_gzip_frame_is_rejected_with_its_cause_and_the_next_is_read(frame, reason):
    feed = listed().frame(frame).frame(packed(SAMPLES["ticker"]))
    assert feed.rejects == [reason]
    assert (len(feed.rows("trades")), len(feed.rows("tickers"))) == (0, 1)


def test_a_frame_is_never_inflated_beyond_the_limit():
    deflater = zlib.compressobj(1, wbits=31)
    bomb = b"".join([*(deflater.compress(bytes(2**20)) for _ in range(128)), deflater.flush()])
    tracemalloc.start()
    with pytest.raises(ValueError, match="gzip frame over 32 MiB"):
        inflate(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * MAX_FRAME  # zlib joins its blocks, which takes them twice
    assert inflate(packed(b"x" * 100), 100) == b"x" * 100


def test_pings_and_the_acknowledgements_of_older_venues_are_not_rejects():
    ack = {"event_rep": "subed", "channel": "market_btcusdt_ticker", "status": "ok"}
    assert listed().frame(packed({"ping": 1790000000})).frame(packed(ack)).rejects == []


def test_an_error_envelope_is_rejected_with_its_message():
    feed = listed().reply(PUBLIC_INFO, {"code": "10001", "msg": "busy", "data": None, "succ": False})
    assert feed.rejects == [f"{PUBLIC_INFO}: the venue answered busy (code 10001)"]


def test_one_odd_listing_does_not_hide_the_others():
    info = json.loads(SAMPLES["public_info"])
    del info["data"]["symbolList"][0]["base"]
    feed = Feed(LnExchange).reply(PUBLIC_INFO, info)
    assert feed.rows("instruments", "symbol") == [("BTC-USDT",)]
    assert feed.rejects == ["product skipped: Object missing required field `base`"]


def test_a_subscription_that_is_met_with_silence_is_a_gap_with_a_cause():
    feed = listed().event(Wanted([(TRADES, 0)])).event(Sent(1, [TRADES], id=1))
    wait(feed, 20)
    assert feed.rows("gaps", "reason", "end_ts") == [("silent", None)]
    assert "may not know this symbol" in feed.market.streams.all[TRADES].refusal
    assert feed.market.streams.state().pending == []


@pytest.mark.parametrize("replay", [[fill(START - HOUR)], [], None])
def test_an_hour_without_trades_is_neither_a_gap_nor_a_reason_to_subscribe_again(replay):
    feed = listed().event(Wanted([(TRADES, 0)])).event(Sent(1, [TRADES], id=1)).frame(history("trade_ticker", replay))
    wait(feed, 3600)
    assert feed.rows("gaps") == []
    assert feed.market.streams.all[TRADES].is_live
    assert not feed.market.streams.all[TRADES].needs_renewal


def test_a_page_that_ends_before_its_window_is_believed_only_when_it_keeps_coming():
    stream, start = StreamId("BTC-USDT", "candles", "1m"), START // HOUR * HOUR - 10 * HOUR
    request = Request("page", streams=(stream,), window=Window(start, start, start + HOUR))
    feed = listed().event(Backfill(stream, start, start + 2 * HOUR))
    cursors = []
    for _ in range(3):
        feed.reply(request, history("kline_1min", [bar(start - MINUTE)]))
        cursors.append(feed.market.holes.first()[0].cursor)
    assert cursors == [start, start, start + HOUR]
    assert feed.rejects == ["page: the page is not the one that was asked for"] * 2
    assert feed.rows("candles") == []


def test_a_rejected_gzip_frame_is_quoted_as_text():
    assert listed().frame(gzip.compress(b"not json")).rows("rejects", "excerpt") == [("not json",)]
