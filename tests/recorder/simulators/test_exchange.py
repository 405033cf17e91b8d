"""What every venue has in common, shown on Binance unless all are named."""

import asyncio
import time
from decimal import Decimal

import aiohttp
import pytest

from recorder.simulators.records import SECOND

BITCOIN = {
    "phemex": "BTCUSDT",
    "fairdesk": "btcusdt",
    "lnexchange": "BTC-USDT",
    "moonxbt": "BTC_USDT",
    "jex": "spot:BTCUSDT",
    "binance": "BTCUSDT",
    "binance_futures": "BTCUSDT",
}
DEPTH = "/stream?streams=btcusdt@depth"
TIME = "/api/v3/time"


@pytest.fixture
async def client(serve):
    return await serve("binance", "BTCUSDT", slow_reply=0.2)


async def test_all_venues_agree_on_the_price_of_bitcoin(serve):
    sims = [((await serve(venue, symbol)).sim, symbol) for venue, symbol in BITCOIN.items()]
    bids = [sim.book(symbol).bids[0][0] for sim, symbol in sims]
    assert max(bids) / min(bids) < Decimal("1.002")


@pytest.mark.parametrize("venue", BITCOIN)
async def test_settings_name_listed_symbols_and_known_credentials(serve, venue):
    sim = (await serve(venue)).sim
    settings = sim.settings()
    assert BITCOIN[venue] in settings["symbols"]
    assert all(sim.trades(symbol) for symbol in settings["symbols"])
    assert {value for key, value in settings.items() if key.endswith("_env")} == set(sim.environment())


async def test_a_disconnect_has_no_closing_handshake(client):
    socket = await client.connect(DEPTH)
    await client.sim.disconnect()
    await client.drain(socket, 5)
    assert socket.close_code == aiohttp.WSCloseCode.ABNORMAL_CLOSURE
    assert (client.sim.connections, client.sim.clients) == (1, [])


async def test_a_refusing_venue_turns_away_sockets_and_requests(client):
    client.sim.refusing = True
    with pytest.raises(aiohttp.WSServerHandshakeError):
        await client.connect(DEPTH)
    assert (await client.request(TIME)).status == 503
    assert client.sim.turned_away == 2


async def test_a_stopped_venue_comes_back_at_the_same_address(client):
    settings = client.sim.settings()
    await client.sim.stop()
    await client.sim.start()
    assert client.sim.settings() == settings
    assert (await client.request(TIME)).status == 200


@pytest.mark.parametrize("fault", [lambda sim: sim.stall(0.1), lambda sim: sim.drop_next("BTCUSDT", "book")])
async def test_lost_messages_leave_a_hole_in_the_ids(client, fault):
    socket = await client.connect(DEPTH)
    ids = [(await client.read(socket))["data"]["u"]]
    fault(client.sim)
    await client.read(socket, lambda event: ids.append(event["data"]["u"]) or event["data"]["U"] > ids[-2] + 1)


async def test_a_silenced_stream_speaks_once_it_is_subscribed_again(client):
    socket = await client.connect("/stream?streams=btcusdt@depth/btcusdt@ticker")
    client.sim.silence("BTCUSDT", "book")
    await socket.send_json({"method": "LIST_SUBSCRIPTIONS", "id": 1})
    await client.read(socket, lambda message: "id" in message)
    assert [(await client.read(socket))["stream"] for _ in range(3)] == ["btcusdt@ticker"] * 3
    await socket.send_json({"method": "SUBSCRIBE", "params": ["btcusdt@depth"], "id": 2})
    await client.read(socket, lambda message: message.get("stream") == "btcusdt@depth")


async def test_junk_reaches_the_client(client):
    socket = await client.connect("/stream")
    await client.sim.send_junk()
    await client.sim.send_junk(b"\x00")
    assert [(await socket.receive()).data for _ in range(2)] == ["not json", b"\x00"]


async def test_a_refused_symbol_fails_its_subscription(client):
    client.sim.refuse("BTCUSDT")
    socket = await client.connect("/stream")
    await socket.send_json({"method": "SUBSCRIBE", "params": ["btcusdt@aggTrade"], "id": 7})
    assert (await client.read(socket)).keys() == {"error", "id"}


async def test_listing_and_delisting_show_in_the_products(client):
    client.sim.list("NEWUSDT")
    client.sim.delist("BTCUSDT")
    statuses = {row["symbol"]: row["status"] for row in (await client.get("/api/v3/exchangeInfo"))["symbols"]}
    assert (statuses["NEWUSDT"], statuses["BTCUSDT"]) == ("TRADING", "BREAK")


@pytest.mark.parametrize(
    ("kind", "status", "body"),
    [
        ("html", 502, "<html>"),
        ("error", 200, '{"code":-1000,'),
        ("truncated", 200, '{"serverTime":'),
        ("429", 429, '{"code":-1003,'),
        (418, 418, '{"code":-1003,'),
    ],
)
async def test_the_next_reply_can_be_spoiled(client, kind, status, body):
    client.sim.fail_next_reply(kind)
    reply = await client.request(TIME)
    assert reply.status == status
    assert (await reply.text()).startswith(body)
    assert ("Retry-After" in reply.headers) == (status in (418, 429))


async def test_a_fault_waits_for_its_path_and_strikes_once(client):
    client.sim.fail_next_reply("empty", "ping")
    replies = [await client.request(path) for path in (TIME, "/api/v3/ping", "/api/v3/ping")]
    assert [await reply.text() for reply in replies[1:]] == ["", "{}"]


async def test_a_repeated_page_is_the_one_before(client):
    client.sim.fail_next_reply("repeated")
    first_id = int(client.sim.trades("BTCUSDT")[0].id)
    pages = [await client.get("/api/v3/aggTrades", symbol="BTCUSDT", fromId=first_id + n) for n in (0, 500, 500)]
    assert [page[0]["a"] - first_id for page in pages] == [0, 0, 500]


async def test_a_slow_reply_holds_up_no_other(client):
    client.sim.fail_next_reply("slow", "ping")
    started = time.monotonic()
    slow = asyncio.create_task(client.request("/api/v3/ping"))
    assert (await client.request(TIME)).status == (await slow).status == 200
    assert time.monotonic() - started >= 0.2


async def test_the_clock_can_be_off(serve):
    client = await serve("binance", "BTCUSDT", clock_offset=-3600)
    assert (await client.get(TIME))["serverTime"] / 1000 == pytest.approx(time.time() - 3600, abs=5)
    assert client.sim.trades("BTCUSDT")[-1].ts_ns < time.time_ns() - 3600 * SECOND
