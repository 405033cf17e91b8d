from decimal import Decimal

import aiohttp
import pytest


async def send(socket, event, topic, prefix="e_", **params):
    await socket.send_json({"event": event, "params": {"channel": f"market_{prefix}btcusdt_{topic}", **params}})


async def test_the_whole_book_comes_gzipped_with_no_acknowledgement(serve):
    client = await serve("lnexchange", "BTC-USDT")
    client.sim.pause()
    socket = await client.connect()
    await send(socket, "sub", "depth_step0", prefix="usdt_")
    frame = await socket.receive_bytes()
    message = client.parse(frame)
    assert (frame[:2], message["channel"]) == (b"\x1f\x8b", "market_e_btcusdt_depth_step0")
    assert [tuple(level) for level in message["tick"]["buys"]] == client.sim.book("BTC-USDT").bids


async def test_a_client_is_cut_once_it_stops_answering_pings(serve):
    client = await serve("lnexchange", "BTC-USDT", ping_interval=0.1, ping_timeout=0.4)
    socket = await client.connect()
    for _ in range(7):
        await socket.send_json({"pong": (await client.read(socket))["ping"]})
    await client.drain(socket, 5)
    assert client.sim.violations == ["no heartbeat for 0.4 s"]


async def test_a_ping_from_the_client_ends_the_connection(serve):
    client = await serve("lnexchange", "BTC-USDT")
    socket = await client.connect()
    await socket.send_json({"ping": 1})
    await client.drain(socket, 5)
    assert socket.closed


async def test_a_user_agent_is_required(serve):
    client = await serve("lnexchange", "BTC-USDT")
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await client.connect(headers={"User-Agent": ""})


async def test_trade_history_is_newest_first_and_at_most_two_hundred(serve):
    client = await serve("lnexchange", "BTC-USDT")
    client.sim.pause()
    socket = await client.connect()
    await send(socket, "req", "trade_ticker", top=500)
    rows = (await client.read(socket))["data"]
    assert [str(row["id"]) for row in rows] == [trade.id for trade in client.sim.trades("BTC-USDT")[:-201:-1]]


async def test_trades_can_come_flat_and_without_ids(serve):
    client = await serve("lnexchange", "BTC-USDT", flat_trades=True, trade_ids=False)
    socket = await client.connect()
    await send(socket, "sub", "trade_ticker")
    tick = (await client.read(socket))["tick"]
    trade = tick["ts"] * 10**6, tick["side"].lower(), Decimal(tick["price"]), Decimal(tick["vol"]), tick.get("id")
    assert trade == client.sim.sent.trades("BTC-USDT")[0]


async def test_kline_history_ends_before_its_index_and_an_empty_one_gets_silence(serve):
    client = await serve("lnexchange", "BTC-USDT")
    starts = [candle.ts_ns // 10**9 for candle in client.sim.candles("BTC-USDT", "1h")[10:14]]
    socket = await client.connect()
    await send(socket, "req", "kline_60min", endIdx="", pageSize=1)
    await send(socket, "req", "kline_60min", endIdx=str(starts[-1]), pageSize=3)
    assert [row["id"] for row in (await client.read(socket))["data"]] == starts[:-1]
