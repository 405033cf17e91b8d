"""Sockets and REST against a TLS server and a CONNECT proxy on loopback."""

import asyncio
import base64
import ssl
import subprocess
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from aiohttp import web

from normalizers.records import Request
from recorder import config
from recorder.checking import collectors_for
from recorder.net import transport
from recorder.net.rest import Rest
from recorder.net.transport import NetworkError
from tests.support.operating import tool

HELLO = b'{"hello":1}'
LOGIN = "ada:hunter2"


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """Self-signed, and for the address 127.0.0.1 alone."""
    folder = tmp_path_factory.mktemp("tls")
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    options += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out certificate.pem"
    subprocess.run([tool("openssl"), *options.split()], cwd=folder, check=True, capture_output=True)
    return folder / "certificate.pem"


@pytest.fixture(autouse=True)
def fresh_trust(monkeypatch):
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    transport.tls.cache_clear()
    yield
    transport.tls.cache_clear()


@pytest.fixture
def trusted(certificate, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))


@pytest.fixture
async def venue(certificate):
    async def greet(request):
        if "Upgrade" not in request.headers:
            return web.Response(body=HELLO)
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.send_bytes(HELLO)
        await socket.receive()
        return socket

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate, certificate.with_name("key.pem"))
    runner = web.ServerRunner(web.Server(greet), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    yield f"127.0.0.1:{runner.addresses[0][1]}"
    await runner.cleanup()


@pytest.fixture
async def proxy(venue, monkeypatch):
    """It asks for a login, and tunnels to the venue whatever it is asked for."""
    asked = []

    async def pipe(reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)
        writer.close()

    async def tunnel(reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        asked.append(head.decode().split()[:2])
        if base64.b64encode(LOGIN.encode()) not in head:
            writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
            writer.close()
            return
        far_reader, far_writer = await asyncio.open_connection(*venue.split(":"))
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    async with await asyncio.start_server(tunnel, "127.0.0.1", 0) as server:
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        monkeypatch.setenv("HTTPS_PROXY", f"http://{LOGIN}@{address}")
        monkeypatch.delenv("NO_PROXY")
        yield SimpleNamespace(address=address, asked=asked)


async def over_socket(address):
    frames = asyncio.Queue()
    socket = await transport.connect(f"wss://{address}/", frames.put_nowait)
    try:
        return await frames.get()
    finally:
        await socket.close()


async def over_rest(address):
    table = {"symbols": ["BTCUSD"], "ws_url": f"wss://{address}", "rest_url": f"https://{address}"}
    rest = Rest(collectors_for(config.parse({"venues": {"phemex": table}}, Path("ticklake.toml")))["phemex"], 1)
    try:
        return await rest.fetch(Request("/"))
    finally:
        await rest.close()


@pytest.fixture(params=["websockets", "picows", "rest"])
def fetch(request, monkeypatch):
    if request.param == "rest":
        return over_rest
    monkeypatch.setenv("TICKLAKE_TRANSPORT", request.param)
    return over_socket


async def test_a_certificate_in_ssl_cert_file_is_trusted(fetch, venue, trusted):
    assert await fetch(venue) == HELLO


async def test_an_unknown_certificate_is_refused(fetch, venue):
    with pytest.raises(NetworkError, match="CERTIFICATE_VERIFY_FAILED"):
        await fetch(venue)


async def test_https_proxy_carries_the_connection(fetch, venue, proxy, trusted):
    assert await fetch(venue) == HELLO
    assert proxy.asked == [["CONNECT", venue]]


async def test_an_unknown_certificate_is_refused_behind_a_proxy(fetch, venue, proxy):
    with pytest.raises(NetworkError, match="CERTIFICATE_VERIFY_FAILED"):
        await fetch(venue)


async def test_a_trusted_certificate_for_another_name_is_refused(fetch, venue, proxy, trusted):
    with pytest.raises(NetworkError, match="mismatch"):
        await fetch(venue.replace("127.0.0.1", "localhost"))


async def test_no_proxy_goes_round_it(fetch, venue, proxy, trusted, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    assert (await fetch(venue), proxy.asked) == (HELLO, [])


async def test_a_wrong_login_is_reported_without_the_password(fetch, venue, proxy, trusted, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", f"http://ada:hunter3@{proxy.address}")
    with pytest.raises(NetworkError, match="407") as refusal:
        await fetch(venue)
    assert "hunter3" not in str(refusal.value)


@pytest.mark.parametrize(
    "address", ["http://ada:sesame@127.0.0.1:x", "socks9://ada:sesame@127.0.0.1", "ada:ses/ame@127.0.0.1"]
)
async def test_a_malformed_proxy_is_reported_without_its_password(fetch, venue, monkeypatch, address):
    monkeypatch.setenv("HTTPS_PROXY", address)
    monkeypatch.delenv("NO_PROXY")
    with pytest.raises(NetworkError, match="proxy in the environment") as error:
        await fetch(venue)
    assert "ada" not in str(error.value)
