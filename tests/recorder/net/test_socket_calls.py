import asyncio
import gzip
import json

import pytest
from aiohttp import web

from normalizers.records import Request, Window
from recorder.net import carrier, socket_calls
from recorder.net.rest import RequestError
from tests.support.recorder import eventually


def book(symbol):
    return Request("spotsKline:orderBook", {"symbol": symbol})


class Venue:
    """Hands each message, with its socket, to `on_message`."""

    def __init__(self, on_message):
        self.on_message, self.sockets, self.queries = on_message, [], []

    async def handle(self, request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        self.sockets.append(socket)
        self.queries.append(request.query)
        async for message in socket:
            await self.on_message(socket, json.loads(message.data))
        return socket


async def reflect(socket, call):
    await socket.send_json({"id": call["id"], "result": call["params"]})


async def symbol_in(reply):
    return json.loads(await reply)["result"]["symbol"]


async def test_calls_share_one_socket_and_get_their_own_replies_in_any_order(client):
    calls = []

    async def backwards(socket, call):
        calls.append(call)
        if len(calls) == 3:
            await socket.send_json({"id": 999, "result": "for nobody"})
            for held in reversed(calls):
                await reflect(socket, held)

    venue = Venue(backwards)
    rest = await client(venue.handle, transport="websocket")
    assert venue.sockets == []
    assert await asyncio.gather(*(symbol_in(rest.fetch(book(symbol))) for symbol in "ABC")) == ["A", "B", "C"]
    assert len(venue.sockets) == 1


@pytest.mark.parametrize(("fault", "cause"), [("close", "the socket closed"), ("ignore", "timed out")])
async def test_a_call_fails_with_its_socket_and_only_the_next_call_opens_another(client, monkeypatch, fault, cause):
    async def spoil_the_first(socket, call):
        if len(venue.sockets) > 1:
            await reflect(socket, call)
        elif fault == "close":
            await socket.close()

    venue = Venue(spoil_the_first)
    rest = await client(venue.handle, transport="websocket")
    with monkeypatch.context() as patch, pytest.raises(RequestError, match=cause):  # noqa: PT012
        patch.setattr(carrier, "TIMEOUT", 1 if fault == "ignore" else 30)
        await rest.fetch(book("A"))
    await eventually(lambda: venue.sockets[0].closed)
    assert len(venue.sockets) == 1
    assert await symbol_in(rest.fetch(book("B"))) == "B"


async def test_an_idle_socket_is_closed(client, monkeypatch):
    monkeypatch.setattr(socket_calls, "IDLE", 1)
    venue = Venue(reflect)
    await (await client(venue.handle, transport="websocket")).fetch(book("A"))
    await eventually(lambda: venue.sockets[0].closed)


async def test_a_ban_that_names_no_call_fails_it_and_pauses_the_client(client):
    venue = Venue(lambda socket, call: socket.send_json({"code": "000006", "msg": "banned"}))
    rest = await client(venue.handle, transport="websocket")
    with pytest.raises(RequestError, match="code 000006"):
        await rest.fetch(book("A"))
    assert rest.limiter.paused_for() > 1700


async def test_the_signature_of_the_handshake_stays_hidden_in_later_replies(client, monkeypatch):
    monkeypatch.setenv("KEY", "a-read-key")
    venue = Venue(lambda socket, call: socket.send_json({"id": call["id"], "result": venue.queries[0]["Signature"]}))
    rest = await client(venue.handle, transport="websocket", api_key_env="KEY", api_secret_env="KEY")
    await rest.fetch(book("A"))
    await asyncio.sleep(1)  # the next call has another timestamp, and so another signature
    assert json.loads(await rest.fetch(book("A")))["result"] == "[hidden]"


PAGE = Request("market_e_btcusdt_kline_1min", body='{"event":"req"}', window=Window(0, 0, 1))


async def test_a_ping_is_answered_while_a_page_is_awaited_and_the_page_stays_compressed(client):
    page = gzip.compress(b'{"event_rep":"rep","channel":"market_btcusdt_kline_1min","data":[]}')

    async def ping_first(socket, message):
        await socket.send_bytes(page if message == {"pong": 7} else gzip.compress(b'{"ping":7}'))

    assert await (await client(Venue(ping_first).handle, "lnexchange")).fetch(PAGE) == page


async def test_a_bad_gzip_page_fails_with_its_cause(client):
    venue = Venue(lambda socket, message: socket.send_bytes(gzip.compress(b"{}")[:-4]))
    with pytest.raises(RequestError, match="bad gzip frame: it is cut short"):
        await (await client(venue.handle, "lnexchange")).fetch(PAGE)
