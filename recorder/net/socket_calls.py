"""Makes calls over a socket. It opens when a call needs it; a call that fails is retried by its caller."""

import asyncio
from collections.abc import Hashable
from contextlib import suppress

from normalizers.records import Request
from recorder import credentials
from recorder.collectors.base import Call, Collector
from recorder.net import carrier, transport
from recorder.net.carrier import Response
from recorder.net.transport import HandshakeError, NetworkError

IDLE = 40.0
"""Seconds without a call after which the socket is closed. Venues cut an idle one at 60."""


class SocketCalls:
    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._line: _Line | None = None

    async def call(self, request: Request, call: Call) -> Response:
        if self._line is None or self._line.is_over:
            self._line = _Line(self._collector, call)
        return await self._line.call(call.reply_key, call.body or request.body or "")

    async def close(self) -> None:
        if self._line is not None:
            await self._line.close()


class _Line:
    """One socket, from its handshake to its end, and the calls that wait on it. Replies may come in any order."""

    def __init__(self, collector: Collector, first: Call) -> None:
        self.is_over = False
        self._collector, self._secrets = collector, first.secrets
        self._socket: transport.Socket | None = None
        self._unsent: list[str] = []
        self._waiting: dict[Hashable, asyncio.Future[Response | NetworkError]] = {}
        self._idle: asyncio.TimerHandle | None = None
        self._task = asyncio.create_task(self._run(carrier.with_query(collector.ws_url, first)))

    async def call(self, key: Hashable, text: str) -> Response:
        loop = asyncio.get_running_loop()
        self._waiting[key] = loop.create_future()
        if self._idle is not None:
            self._idle.cancel()
        self._idle = loop.call_later(IDLE, self._end, NetworkError("timed out"))
        self._send(text)
        try:
            outcome = await asyncio.wait_for(self._waiting[key], carrier.TIMEOUT)
        except TimeoutError:  # the link may be dead, and a late reply could be taken for the next call's
            self._end(outcome := NetworkError("timed out"))
        finally:
            self._waiting.pop(key, None)
        if isinstance(outcome, NetworkError):
            raise NetworkError(str(outcome))
        return outcome

    async def close(self) -> None:
        self._end(NetworkError("the socket was closed"))
        await asyncio.wait([self._task])

    async def _run(self, url: str) -> None:
        try:
            self._socket = await transport.connect(url, self._receive)
            while self._unsent:
                self._socket.send(self._unsent.pop(0))
            self._end(NetworkError(f"the socket closed: {await self._socket.closed()}"))
        except HandshakeError as refusal:
            self._end(Response(refusal.status, refusal.headers, self._hide(refusal.body)))
        except NetworkError as error:
            self._end(error)
        finally:
            self.is_over = True
            if self._socket is not None:
                await self._socket.close()

    def _send(self, text: str) -> None:
        if self._socket is None:
            self._unsent.append(text)
        else:
            self._socket.send(text)

    def _receive(self, frame: bytes) -> None:
        if (answer := type(self._collector).answer) is not None and (text := answer(frame)) is not None:
            self._send(text)
            return
        key = None
        with suppress(Exception):
            key = self._collector.reply_key(frame)
        # A frame that names no call, such as a ban or junk, is the answer to all of them.
        self._settle(Response(200, {}, self._hide(frame)), key)

    def _end(self, outcome: Response | NetworkError) -> None:
        if self.is_over:
            return
        self.is_over = True
        if isinstance(outcome, NetworkError):
            outcome = NetworkError(self._hide(str(outcome).encode()).decode())
        self._settle(outcome, None)
        if self._task is not asyncio.current_task():
            self._task.cancel()

    def _settle(self, outcome: Response | NetworkError, key: Hashable | None) -> None:
        for awaited, reply in self._waiting.items():
            if key in (None, awaited) and not reply.done():
                reply.set_result(outcome)

    def _hide(self, text: bytes) -> bytes:
        """The handshake's signature is known here alone, and the venue may repeat it at any time."""
        return credentials.hide(text, self._secrets)
