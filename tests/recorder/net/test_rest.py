import asyncio
import json
import traceback
from urllib.parse import quote

import pytest
from aiohttp import web

from normalizers.records import Request
from recorder.net import carrier
from recorder.net.rest import RequestError

PING = Request("spotsKline:ping")
KEY, SECRET = "key/with+odd=signs", "the-secret-itself"
BAN = '{"code":"000006","msg":"banned"}'


def always(body="", status=200, **headers):
    async def handler(request):
        return web.Response(text=body, status=status, headers={k.replace("_", "-"): v for k, v in headers.items()})

    return handler


async def never(request):
    await asyncio.Event().wait()


async def failure(rest, request=PING):
    with pytest.raises(RequestError) as caught:
        await rest.fetch(request)
    return caught.value


@pytest.fixture
def keys(monkeypatch):
    monkeypatch.setenv("KEY", KEY)
    monkeypatch.setenv("SECRET", SECRET)
    return {"api_key_env": "KEY", "api_secret_env": "SECRET"}


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (502, "<html>Bad Gateway</html>", "HTTP 502: the reply is an HTML page"),
        (200, "<!DOCTYPE html><p>Just a moment", "the reply is an HTML page"),
        (200, "", "the reply is empty"),
        (200, '{"data":[1,', "the reply is cut short"),
        (200, '{"code":30000,"msg":"busy"}', "the venue answered busy (code 30000)"),
        (200, '{"error":{"code":6001,"message":"no"},"result":null}', "the venue answered no (code 6001)"),
        (200, '{"status":3,"error":"busy","data":null}', "the venue answered busy (code 3)"),
        (200, '{"success":false,"error":"busy"}', "the venue answered busy"),
        (400, '{"code":-1121,"msg":"Invalid symbol."}', "HTTP 400: the venue answered Invalid symbol. (code -1121)"),
        (302, "{}", "HTTP 302"),
    ],
)
async def test_a_reply_of_no_use_fails_with_its_cause_and_is_kept(client, status, body, cause):
    error = await failure(await client(always(body, status), "phemex"), Request("/any"))
    assert (str(error), error.body) == (cause, body.encode())


@pytest.mark.parametrize(
    "body", ['{"code":0,"msg":"OK"}', '{"code":"0"}', '{"status":0,"error":"OK"}', '{"error":null}', "[]", "[[1.5]]"]
)
async def test_a_sound_reply_comes_back_byte_for_byte(client, body):
    assert await (await client(always(body), "phemex")).fetch(Request("/any")) == body.encode()


async def test_a_reply_that_stops_short_of_its_length_fails(client):
    async def handler(request):
        response = web.StreamResponse(headers={"Content-Length": "100"})
        await response.prepare(request)
        await response.write(b"{}")
        request.transport.close()
        return response

    assert str(await failure(await client(handler))) == "the reply is cut short"


async def test_a_reply_that_never_comes_times_out(client, monkeypatch):
    monkeypatch.setattr(carrier, "TIMEOUT", 0.05)
    assert str(await failure(await client(never))) == "timed out"


@pytest.mark.parametrize("transport", ["http", "websocket"])
@pytest.mark.parametrize(
    ("handler", "seconds"),
    [
        (always(status=429, Retry_After="500"), 500),
        (always(status=418, retry_after="7200"), 7200),
        (always(status=503, Retry_After="Sun Nov  6 09:00:00 1994", Date="Sun, 06 Nov 1994 08:50:00 GMT"), 600),
        (always(status=429), 60),
        (always(status=418, Retry_After="soon"), 120),
        (always(status=429, Retry_After="9" * 400), 3 * 86400),
        (always(BAN, status=403), 1800),
        (always(BAN), 1800),
    ],
)
async def test_a_refusal_pauses_the_client_for_as_long_as_the_venue_means(client, transport, handler, seconds):
    rest = await client(handler, transport=transport)
    await failure(rest)
    assert seconds - 30 < rest.limiter.paused_for() <= seconds + 0.001


async def test_an_ordinary_failure_pauses_nothing(client):
    rest = await client(always(status=500))
    await failure(rest)
    assert rest.limiter.paused_for() < 0


async def test_a_ban_outlasts_a_restart(client):
    assert "banned" in str(await failure(await client(always(BAN))))
    restarted = await client(always('{"result":[]}'))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(restarted.fetch(PING), 0.2)
    assert restarted.limiter.paused_for() > 1700


@pytest.mark.parametrize("transport", ["http", "websocket"])
async def test_a_refusal_without_credentials_says_which_settings_are_missing(client, transport):
    error = await failure(await client(always(status=401), transport=transport))
    assert "set api_key_env and api_secret_env" in str(error)


@pytest.mark.parametrize("transport", ["http", "websocket"])
@pytest.mark.parametrize("status", [200, 401])
async def test_credentials_that_the_venue_repeats_are_hidden_in_every_spelling(client, keys, transport, status):
    signatures = []

    async def echo(request):
        signatures.append(request.query["Signature"])
        texts = [KEY, SECRET, signatures[0]]
        texts += [form for text in texts for form in (quote(text, ""), quote(quote(text, ""), ""))]
        texts += [request.raw_path, KEY.replace("/", "&#x2F;"), quote(KEY, "").lower()]
        body = json.dumps({"code": 9, "msg": " ".join(texts), "again": [KEY, signatures[0]]})
        return web.Response(status=status, text=body.replace("/", r"\/").replace("=", r"\u003d"))

    error = await failure(await client(echo, transport=transport, **keys))
    seen = "".join(traceback.format_exception(error)) + error.body.decode()
    assert "[hidden]" in str(error)
    assert error.__context__ is None
    longest_run = max(signatures[0].replace("+", "/").strip("=").split("/"), key=len)
    assert not [text for text in ("signs", "secret-itself", longest_run) if text in seen]
