import asyncio
import base64
import hashlib
import hmac
from urllib.parse import quote

import aiohttp
import pytest

BOOK = {"id": 5, "jsonrpc": "2.0", "method": "spotsKline:orderBook", "params": {"symbol": "BTC_USDT"}}


def signed(sim, path, verb="GET"):
    key, secret = sim.environment().values()
    query = f"AccessKey={key}&SignatureMethod=HmacSHA256&SignatureVersion=1&Timestamp=2022-07-09T07%3A30%3A00"
    digest = hmac.new(secret.encode(), f"{verb}\n{sim.address}\n{path}\n{query}".encode(), hashlib.sha256)
    return f"?{query}&Signature={quote(base64.b64encode(digest.digest()), safe='')}"


async def call(client, method, **params):
    path = "/api/endpoint" + signed(client.sim, "/api/endpoint")
    reply = await client.request(path, "POST", json=BOOK | {"method": method, "params": params})
    return client.parse(await reply.text())


async def test_a_post_must_be_signed_as_a_get(serve):
    client = await serve("moonxbt", "BTC_USDT")
    queries = ["", signed(client.sim, "/api/endpoint", "POST"), signed(client.sim, "/api/endpoint")]
    replies = [await client.request(f"/api/endpoint{query}", "POST", json=BOOK) for query in queries]
    assert [reply.status for reply in replies] == [401, 401, 200]


async def test_an_old_signature_can_be_refused(serve):
    client = await serve("moonxbt", "BTC_USDT", signature_ttl=300)
    assert (await call(client, "spotsKline:meta"))["msg"] == "the signature has expired"


async def test_the_socket_needs_a_signature_and_closes_when_idle(serve):
    client = await serve("moonxbt", "BTC_USDT", idle_timeout=0.3)
    client.sim.pause()
    with pytest.raises(aiohttp.WSServerHandshakeError, match="401"):
        await client.connect()
    socket = await client.connect(signed(client.sim, "/ws/endpoint"))
    await socket.send_json(BOOK)
    [reply] = await client.drain(socket, 5)
    assert [tuple(row[:2]) for row in reply["result"]["buyOrders"]] == client.sim.book("BTC_USDT").bids
    assert socket.closed


async def test_a_breach_brings_a_ban_and_the_second_one_for_good(serve):
    client = await serve("moonxbt", "BTC_USDT", ban_duration=0.05)

    async def is_banned_after_a_flood():
        async with asyncio.timeout(5):
            while (await call(client, "spotsKline:allTicker")).get("code") != "000006":
                pass
        await asyncio.sleep(1)
        return "result" not in await call(client, "spotsKline:ping", ts=0)

    assert not await is_banned_after_a_flood()
    assert await is_banned_after_a_flood()


@pytest.mark.parametrize("symbol", ["BTC_USDT", "ETH_USDT"])
async def test_ticks_come_singly_or_by_order(serve, symbol):
    client = await serve("moonxbt", "BTC_USDT", "ETH_USDT")
    client.sim.pause()
    entries = (await call(client, "spotsKline:ticks", symbol=symbol, limit=500, sequenceId=0))["result"]
    rows = [entry["data"] for entry in entries]
    if symbol == "ETH_USDT":
        rows = [row for order in reversed(rows) for row in order]
    trades = [(ms * 10**6, ("sell", "buy")[int(buys)], price, size, None) for ms, buys, price, size, _ in rows]
    assert trades == client.sim.trades(symbol)[-500:]
    assert len({entry["sequenceId"] for entry in entries}) < 500


async def test_bars_skip_empty_minutes(serve):
    client = await serve("moonxbt", "BTC_USDT")
    client.sim.pause()
    bars = (await call(client, "spotsKline:bars", symbol="BTC_USDT", type="MIN", start=0, end=0, limit=999))["result"]
    assert [(bar[0] * 10**6, *bar[1:]) for bar in bars] == [c[:6] for c in client.sim.candles("BTC_USDT", "1m")[-200:]]
    assert bars[-1][0] - bars[0][0] > 199 * 60_000


async def test_a_cfd_has_candles_and_nothing_else(serve):
    client = await serve("moonxbt", "btcusdt")
    history = (await call(client, "cfdKline:history", symbol="btcusdt", kType=1, size=2))["result"]
    assert history["data"][0]["volume"] == client.sim.candles("btcusdt", "1d")[-2].volume
    assert "error" in await call(client, "spotsKline:ticks", symbol="btcusdt")
