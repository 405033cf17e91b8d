"""Binance, Fairdesk and JEX."""

import asyncio
from decimal import Decimal

import aiohttp
import pytest

from recorder.simulators import limits


def levels(rows):
    return [(Decimal(price), abs(Decimal(size))) for price, size, *_ in rows]


@pytest.mark.parametrize(
    ("venue", "path", "root"), [("binance", "", "/api/v3"), ("binance_futures", "/public", "/fapi/v1")]
)
async def test_changes_joined_to_a_snapshot_give_the_book(serve, venue, path, root):
    client = await serve(venue, "BTCUSDT")
    socket = await client.connect(f"{path}/stream?streams=btcusdt@depth@100ms")
    snapshot = await client.get(f"{root}/depth", symbol="BTCUSDT", limit=1000)
    asks, last = dict(levels(snapshot["asks"])), snapshot["lastUpdateId"]
    event = (await client.read(socket, lambda message: message["data"]["u"] > last))["data"]
    assert event["U"] == (last if "pu" in event else last + 1)
    for _ in range(10):
        asks = {price: size for price, size in (asks | dict(levels(event["a"]))).items() if size}
        assert sorted(asks.items()) == client.sim.book("BTCUSDT", event["E"] * 10**6).asks
        last, event = event["u"], (await client.read(socket))["data"]
        assert event.get("pu", event["U"] - 1) == last


@pytest.mark.parametrize(
    ("path", "heard"),
    [("/public", {"depth"}), ("/market", {"aggTrade", "markPrice", "forceOrder", "ticker", "kline_1M"})],
)
async def test_each_futures_path_serves_its_own_streams(serve, path, heard):
    client = await serve("binance_futures", "BTCUSDT")
    feeds = ("depth", "aggTrade", "markPrice", "forceOrder", "ticker", "kline_1M")
    socket = await client.connect(f"{path}/stream?streams=" + "/".join(f"btcusdt@{feed}" for feed in feeds))
    seen = {message["stream"][8:] for message in await client.drain(socket)}
    await client.read(socket, lambda message: seen.add(message["stream"][8:]) or seen >= heard)
    assert seen == heard


async def test_history_pages_agree_with_the_truth(serve):
    client = await serve("binance_futures", "BTCUSDT")
    trades, candles = client.sim.trades("BTCUSDT")[40:43], client.sim.candles("BTCUSDT", "1h")[5:8]
    rows = await client.get("/fapi/v1/aggTrades", symbol="BTCUSDT", fromId=trades[0].id, limit=3)
    assert [(row["T"] * 10**6, Decimal(row["q"]), row["m"]) for row in rows] == [
        (trade.ts_ns, trade.size, trade.side == "sell") for trade in trades
    ]
    assert client.sim.sent.trades("BTCUSDT") == trades
    start = candles[0].ts_ns // 10**6
    rows = await client.get("/fapi/v1/klines", symbol="BTCUSDT", interval="1h", startTime=start, limit=3)
    assert [tuple(map(Decimal, row[1:6])) for row in rows] == [candle[1:6] for candle in candles]
    rows = await client.get("/fapi/v1/fundingRate", symbol="BTCUSDT")
    assert [Decimal(row["fundingRate"]) for row in rows] == [rate for _, rate in client.sim.funding("BTCUSDT")]


async def test_overspending_brings_429_and_ignoring_that_brings_418(serve, monkeypatch):
    monkeypatch.setattr(limits, "IN_FLIGHT", 0)
    client = await serve("binance", "BTCUSDT", weight_limit=120, rate_window=10**9)
    replies = [await client.request("/api/v3/depth?symbol=BTCUSDT&limit=1000") for _ in range(4)]
    assert [reply.status for reply in replies] == [200, 200, 429, 418]
    assert replies[1].headers["X-MBX-USED-WEIGHT-1M"] == "100"
    assert replies[3].headers["Retry-After"] == "120"
    assert len(client.sim.violations) == 2


@pytest.mark.parametrize("answers", [True, False])
async def test_a_client_must_answer_pings(serve, answers):
    client = await serve("binance", "BTCUSDT", ping_interval=0.3, ping_timeout=0.3)
    socket = await client.connect("/stream", autoping=answers)
    await client.drain(socket, 0.9 if answers else 5)
    assert socket.closed != answers
    assert bool(client.sim.violations) != answers


@pytest.mark.parametrize(("venue", "symbol"), [("binance", "BTCUSDT"), ("jex", "spot:BTCUSDT")])
async def test_an_old_connection_is_closed_politely(serve, venue, symbol):
    client = await serve(venue, symbol, lifetime=0.1)
    socket = await client.connect("/stream")
    await client.drain(socket, 5)
    assert (socket.close_code, client.sim.violations) == (aiohttp.WSCloseCode.OK, [])


async def test_fairdesk_sends_whole_books_unwrapped(serve):
    client = await serve("fairdesk", "btcusdt")
    socket = await client.connect()
    await socket.send_json({"method": "SUBSCRIBE", "params": ["btcusdt@spotDepth100"], "id": 1})
    assert await client.read(socket) == {"result": None, "id": 1}
    event = await client.read(socket)
    assert (levels(event["b"]), levels(event["a"])) == client.sim.book("btcusdt", event["T"] * 10**6)


@pytest.mark.parametrize(("as_kline", "kind"), [(False, "24hrTicker"), (True, "kline")])
async def test_fairdesk_tickers_come_in_either_published_form(serve, as_kline, kind):
    client = await serve("fairdesk", "btcusdt", ticker_as_kline=as_kline)
    socket = await client.connect()
    await socket.send_json({"method": "SUBSCRIBE", "params": ["btcusdt@spotTicker"], "id": 1})
    assert (await client.read(socket, lambda message: "e" in message))["e"] == kind


async def test_fairdesk_pages_candles_newest_first(serve):
    client = await serve("fairdesk", "btcusdt")
    rows = (await client.get("/api/v1/public/spot-md/klines", symbol="BTCUSDT", interval="1d", limit=2))["data"]
    assert [row["openTime"] * 10**6 for row in rows] == [c.ts_ns for c in client.sim.candles("btcusdt", "1d")[:-3:-1]]


async def test_jex_takes_ten_streams_on_a_connection(serve):
    client = await serve("jex", "spot:BTCUSDT")
    feeds = ["Trade", "MiniTicker", "Depth5", "Depth10", "Depth20"]
    feeds += [f"Kline_{interval}" for interval in ("1M", "5M", "15M", "30M", "1H", "4H")]
    streams = [f"btcusdt@spot{feed}" for feed in feeds]
    socket = await client.connect("/stream?streams=" + "/".join(streams[:10]))
    kline = await client.read(socket, lambda message: message["stream"].endswith("_1M"))
    assert kline["data"]["k"]["i"] == "1m"
    with pytest.raises(aiohttp.WSServerHandshakeError):
        await client.connect("/stream?streams=" + "/".join(streams))
    assert client.sim.violations == ["more than 10 streams on one connection"]


async def test_jex_trade_history_needs_the_key(serve):
    client = await serve("jex", "contract:BTCUSDT")
    client.sim.pause()
    path = "/api/v1/contract/historicalTrades"
    assert (await client.request(f"{path}?symbol=BTCUSDT")).status == 401
    [key] = client.sim.environment().values()
    rows = await client.get(path, {"X-JEX-APIKEY": key}, symbol="BTCUSDT")
    assert [(row["id"], Decimal(row["qty"])) for row in reversed(rows)] == [
        (trade.id, trade.size if trade.side == "buy" else -trade.size)
        for trade in client.sim.trades("contract:BTCUSDT")[-200:]
    ]


async def test_jex_serves_every_stat(serve):
    client = await serve("jex")
    paths = ["contractInfo", "contract/ticker/indicesPrice", "contract/historyRate", "contract/protectionFund"]
    await asyncio.gather(*(client.get(f"/api/v1/{path}", symbol="BTCUSDT") for path in paths))
    assert {stat.kind for stat in client.sim.sent.stats("contract:BTCUSDT")} == {
        "index_price",
        "mark_price",
        "funding_rate",
        "predicted_funding_rate",
        "settled_funding_rate",
        "insurance_fund",
    }
