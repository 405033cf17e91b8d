import asyncio
import time
from decimal import Decimal

import aiohttp
import pytest

KLINES = "/exchange/public/md/v2/kline/list"


async def call(client, socket, method, *params):
    await socket.send_json({"id": 1, "method": method, "params": params})
    return await client.read(socket, lambda message: "id" in message)


async def subscribed(client, channel, *params):
    socket = await client.connect()
    assert (await call(client, socket, f"{channel}.subscribe", *params))["result"] == {"status": "success"}
    return socket


def apply(book, message):
    """Follow a book as a client must. Gives the best bid and ask."""
    for side, levels in message["book"].items():
        merged = dict(levels) if message["type"] == "snapshot" else book[side] | dict(levels)
        book[side] = dict(sorted((row for row in merged.items() if row[1]), reverse=side == "bids")[:30])
    return max(book["bids"]), min(book["asks"])


@pytest.mark.parametrize(
    ("symbol", "channel", "price_scale", "size_scale"),
    [
        ("BTCUSD", "trade", 4, 0),
        ("ETHUSD", "trade", 4, 0),
        ("sBTCUSDT", "trade", 8, 8),
        ("sOLUSDT", "trade", 8, 4),
        ("sUSDTTRY", "trade", 4, 8),
        ("SOLUSDT", "trade_p", 0, 0),
    ],
)
async def test_a_thousand_trades_are_replayed_newest_first(serve, symbol, channel, price_scale, size_scale):
    client = await serve("phemex", symbol)
    client.sim.pause()
    snapshot = await client.read(await subscribed(client, channel, symbol))
    rows = [
        (ts, side.lower(), Decimal(price) / 10**price_scale, Decimal(size) / 10**size_scale, None)
        for ts, side, price, size in snapshot[channel.replace("trade", "trades")]
    ]
    assert rows[::-1] == client.sim.trades(symbol)[-1000:] == client.sim.sent.trades(symbol)


async def test_changes_rebuild_the_book_and_the_next_snapshot(serve):
    client = await serve("phemex", "BTCUSD", snapshot_interval=0.3)
    socket, book = await subscribed(client, "orderbook", "BTCUSD"), {}
    apply(book, last := await client.read(socket))
    while (message := await client.read(socket))["type"] == "incremental":
        apply(book, last := message)
        bids, _ = client.sim.book("BTCUSD", message["timestamp"])
        assert [(price * 10**4, size) for price, size in bids] == list(book["bids"].items())
    assert {side: dict(levels) for side, levels in message["book"].items()} == book
    assert (message["sequence"], message["timestamp"]) == (last["sequence"], last["timestamp"])


async def test_a_withheld_delete_crosses_only_the_clients_book(serve):
    client = await serve("phemex", "BTCUSD")
    socket, book = await subscribed(client, "orderbook", "BTCUSD"), {}
    client.sim.cross("BTCUSD")
    await client.read(socket, lambda message: (top := apply(book, message))[0] > top[1])
    assert all(bids[0][0] < asks[0][0] for _, (bids, asks) in client.sim.books("BTCUSD"))


@pytest.mark.parametrize(
    ("channel", "params", "key"),
    [
        ("orderbook_p", ["BTCUSDT", True], "orderbook_p"),
        ("kline", ["BTCUSD", 2592000], "kline"),
        ("kline_p", ["BTCUSDT", 60], "kline_p"),
        ("market24h", [], "market24h"),
        ("spot_market24h", [], "spot_market24h"),
        ("market24h_p", [], "market24h_p"),
        ("perp_market24h_pack_p", [], "fields"),
        ("tick", [".MBTC"], "tick"),
        ("tick_p", [".BTCUSDTFR8H"], "tick_p"),
    ],
)
async def test_every_channel_speaks(serve, channel, params, key):
    client = await serve("phemex", "BTCUSD", "BTCUSDT", "sBTCUSDT")
    await client.read(await subscribed(client, channel, *params), lambda message: key in message)


async def test_a_family_is_served_only_on_its_own_channels(serve):
    client = await serve("phemex", "BTCUSDT")
    reply = await call(client, await client.connect(), "trade.subscribe", "BTCUSDT")
    assert reply == {"error": {"code": 6001, "message": "invalid argument"}, "id": 1, "result": None}


async def test_unsubscribing_from_one_book_stops_them_all(serve):
    client = await serve("phemex", "BTCUSD", "ETHUSD")
    socket = await subscribed(client, "orderbook", "BTCUSD")
    await call(client, socket, "orderbook.subscribe", "ETHUSD")
    await call(client, socket, "orderbook.unsubscribe", "BTCUSD")
    assert await client.drain(socket) == []


async def test_a_client_is_cut_once_it_stops_pinging(serve):
    client = await serve("phemex", "BTCUSD", ping_timeout=0.5)
    socket = await subscribed(client, "orderbook", "BTCUSD")
    for _ in range(7):
        assert (await call(client, socket, "server.ping"))["result"] == "pong"
        await asyncio.sleep(0.1)
    await client.drain(socket, 5)
    assert socket.closed
    assert client.sim.violations == ["no heartbeat for 0.5 s"]


async def test_the_sixth_connection_is_refused(serve):
    client = await serve("phemex", "BTCUSD")
    sockets = [await client.connect() for _ in range(5)]
    with pytest.raises(aiohttp.WSServerHandshakeError, match="429"):
        await client.connect()
    await sockets[0].close()
    await client.until(lambda: len(client.sim.clients) == 4)
    await client.connect()


async def test_the_twenty_first_subscription_is_refused(serve):
    contracts = [f"{coin}USD" for coin in "ABCDEFG"]
    client = await serve("phemex", *contracts)
    socket, errors = await client.connect(), []
    for name in (pattern.format(coin) for coin in "ABCDEFG" for pattern in (".{}", ".M{}", ".{}FR")):
        errors.append((await call(client, socket, "tick.subscribe", name))["error"])
        await asyncio.sleep(0.055)
    assert errors[:20] == [None] * 20
    assert errors[20]["code"] == 6015


async def test_a_flood_of_requests_ends_the_connection(serve):
    client = await serve("phemex", "BTCUSD")
    socket = await client.connect()
    for _ in range(41):
        await socket.send_json({"id": 1, "method": "server.ping", "params": []})
    await client.drain(socket, 5)
    assert client.sim.violations == ["more than 20 messages a second on one connection"]


async def test_kline_history_leaves_out_the_forming_bar_and_weighs_ten(serve):
    client = await serve("phemex", "BTCUSD", rate_window=10**9)
    now = int(time.time())
    params = {"symbol": "BTCUSD", "resolution": 86400, "from": now - 10 * 86400, "to": now}
    rows = (await client.get(KLINES, **params))["data"]["rows"]
    closed = client.sim.candles("BTCUSD", "1d")[:-1]
    assert [(row[0] * 10**9, Decimal(row[6]) / 10**4) for row in rows] == [(c.ts_ns, c.close) for c in closed]
    assert [(await client.request(KLINES, params=params)).status for _ in range(10)] == [200] * 9 + [429]


async def test_funding_history_is_filed_under_the_funding_symbol(serve):
    client = await serve("phemex", "BTCUSD")
    rows = (await client.get("/api-data/public/data/funding-rate-history", symbol=".BTCFR8H"))["data"]["rows"]
    assert [(row["fundingTime"] * 10**6, Decimal(row["fundingRate"])) for row in rows] == client.sim.funding("BTCUSD")
