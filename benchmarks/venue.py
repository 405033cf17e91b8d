"""Serves a stream as Phemex would, over TLS on loopback, spending as little as it can on each frame."""

import asyncio
import json
import ssl
import subprocess
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from pathlib import Path

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response

from benchmarks.stream import Stream, Topic, products

Frames = Iterable[tuple[Topic, bytes]]


class Venue:
    def __init__(self, names: list[str], certificate: Path) -> None:
        self.names, self.certificate, self.port = names, certificate, 0
        self._subscribers: dict[Topic, ServerConnection] = {}

    async def until_subscribed(self, topics: int) -> None:
        async with asyncio.timeout(60):
            while len(self._subscribers) < topics:
                await asyncio.sleep(0.05)

    def send(self, frames: Frames) -> None:
        """One write per connection."""
        wire = defaultdict(list)
        for topic, frame in frames:
            size = len(frame)
            header = b"\x81%c" % size if size < 126 else b"\x81\x7e" + size.to_bytes(2, "big")
            if topic in self._subscribers:
                wire[self._subscribers[topic]].append(header + frame)
        for client, pieces in wire.items():
            client.transport.write(b"".join(pieces))

    async def flood(self, frames: list[tuple[Topic, bytes]]) -> None:
        """As fast as the client reads."""
        for start in range(0, len(frames), 500):
            self.send(frames[start : start + 500])
            await asyncio.sleep(0)
            while any(client.transport.get_write_buffer_size() > 2**20 for client in self._subscribers.values()):
                await asyncio.sleep(0.001)
        await self.until_read()

    async def pace(self, stream: Stream, rate: int, seconds: float) -> None:
        """Sends what is due about every millisecond, stamped with the time."""
        self.send(stream.snapshots(time.time_ns()))
        began = time.monotonic()
        while stream.messages < rate * seconds:
            due = min(int((time.monotonic() - began) * rate) - stream.messages, 50)
            self.send([stream.next(time.time_ns()) for _ in range(due)])
            await asyncio.sleep(0 if due == 50 else 0.001)
        await self.until_read()

    async def until_read(self) -> None:
        """A pong shows that the client has read everything before the ping."""
        for client in set(self._subscribers.values()):
            await (await client.ping())
        await asyncio.sleep(1)

    def answer_rest(self, client: ServerConnection, request: Request) -> Response | None:
        if not request.path.endswith("/products"):
            return None
        return client.respond(HTTPStatus.OK, products(self.names).decode())

    async def converse(self, client: ServerConnection) -> None:
        with suppress(ConnectionClosed):
            async for text in client:
                call = json.loads(text)
                result = "pong" if call["method"] == "server.ping" else {"status": "success"}
                await client.send(json.dumps({"error": None, "id": call["id"], "result": result}))
                if call["params"]:
                    self._subscribers[call["method"], call["params"][0]] = client


@asynccontextmanager
async def serving(names: list[str], folder: Path) -> AsyncIterator[Venue]:
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    subject = ("-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1")
    command = ("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject)
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    venue = Venue(names, certificate)
    async with serve(
        venue.converse,
        "127.0.0.1",
        0,
        ssl=context,
        process_request=venue.answer_rest,
        compression=None,
        ping_interval=None,
    ) as server:
        venue.port = next(iter(server.sockets)).getsockname()[1]
        yield venue
