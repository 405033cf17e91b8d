"""Both socket libraries behave alike. The server writes raw bytes, so that it can misbehave."""

import asyncio
import base64
import hashlib
import re
import struct
from contextlib import asynccontextmanager

import pytest

from normalizers.records import MAX_FRAME
from recorder.errors import UsageError
from recorder.net import transport
from tests.support.recorder import eventually

TEXT, BINARY, MORE, CLOSE, PING, PONG = 1, 2, 0, 8, 9, 10


@pytest.fixture(autouse=True, params=["websockets", "picows"])
def library(request, monkeypatch):
    monkeypatch.setenv("TICKLAKE_TRANSPORT", request.param)


def frame(opcode, payload=b"", is_final=True, length=None):
    length = length or len(payload)
    size = bytes([length]) if length < 126 else struct.pack("!BQ", 127, length)
    return bytes([opcode | is_final << 7]) + size + payload


@asynccontextmanager
async def connected(first=b"", reply=None):
    """Gives the client's socket, the frames it got, and the server's reader and writer."""
    accepted, frames = asyncio.Queue(), []

    async def accept(reader, writer):
        request = await reader.readuntil(b"\r\n\r\n")
        key = re.search(rb"(?i)Sec-WebSocket-Key: (\S+)", request)[1] + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
        headers = b"Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: "
        headers += base64.b64encode(hashlib.sha1(key).digest())
        writer.write(reply or b"HTTP/1.1 101 Switching Protocols\r\n" + headers + b"\r\n\r\n" + first)
        accepted.put_nowait((request, reader, writer))

    server = await asyncio.start_server(accept, "127.0.0.1", 0)
    try:
        socket = await transport.connect(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}", frames.append)
        request, reader, writer = await accepted.get()
        assert b"ticklake/" in request
        assert b"deflate" not in request  # so that no frame can grow on arrival
        yield socket, frames, reader, writer
        writer.close()
        await socket.close()
    finally:
        server.close()


async def test_whole_and_fragmented_messages_arrive_as_bytes_even_with_the_handshake():
    async with connected(frame(TEXT, b"first")) as (_, frames, _, writer):
        writer.write(frame(BINARY, b"\xff") + frame(TEXT, b"a", False) + frame(PING) + frame(MORE, b"b"))
        await eventually(lambda: len(frames) == 3)
    assert frames == [b"first", b"\xff", b"ab"]


async def test_a_ping_is_answered_and_counts_as_life():
    async with connected() as (socket, frames, reader, writer):
        socket.take_heard()
        writer.write(frame(PING, b"x"))
        assert (await reader.readexactly(7))[0] & 15 == PONG
        assert (socket.take_heard(), socket.take_heard(), frames) == (True, False, [])


async def test_a_frame_over_the_limit_is_refused_at_its_header():
    async with connected() as (socket, frames, _, writer):
        writer.write(frame(TEXT, b"before") + frame(BINARY, length=MAX_FRAME + 1))
        assert await socket.closed() == transport.TOO_LARGE
    assert frames == [b"before"]


async def test_fragments_that_add_up_to_more_than_the_limit_are_refused():
    async with connected() as (socket, frames, _, writer):
        piece = bytes(MAX_FRAME // 2)
        writer.write(frame(BINARY, piece, False) + frame(MORE, piece, False) + frame(MORE, b"!"))
        assert await socket.closed() == transport.TOO_LARGE
    assert frames == []


async def test_the_venues_reason_for_closing_is_kept_and_sending_afterwards_is_harmless():
    async with connected() as (socket, _, _, writer):
        writer.write(frame(CLOSE, struct.pack("!H", 1008) + b"too fast"))
        writer.close()
        assert "too fast" in await socket.closed()
        socket.send("late")
        socket.ping()


async def test_a_refused_handshake_gives_the_status_and_headers():
    with pytest.raises(transport.HandshakeError) as refusal:
        async with connected(reply=b"HTTP/1.1 429 Too Many Requests\r\nRetry-After: 7\r\nContent-Length: 0\r\n\r\n"):
            pass
    assert (refusal.value.status, refusal.value.headers["Retry-After"]) == (429, "7")


def test_an_unknown_library_is_refused(monkeypatch):
    monkeypatch.setenv("TICKLAKE_TRANSPORT", "pigeon")
    with pytest.raises(UsageError, match="picows or websockets"):
        transport.run(asyncio.sleep(0))
