"""One client's socket, and the streams it has subscribed to."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from aiohttp import WSMsgType, web

from recorder.simulators.limits import Budget, SocketLimits
from recorder.simulators.market import Move
from recorder.simulators.records import Channel, Sent
from recorder.simulators.wire import Message

MOST_QUEUED = 20_000

Frame = tuple[WSMsgType, bytes]
Render = Callable[[Move], Iterable[Message]]


class Stream(NamedTuple):
    channels: tuple[Channel, ...]
    """What it carries, in ticklake's words."""
    symbol: str | None
    """None if it carries every symbol."""
    render: Render
    """Says what a move of the market means for this subscriber."""


class Connection:
    def __init__(self, request: web.Request, limits: SocketLimits, frame: Callable[[object], Frame]) -> None:
        self.request = request
        self.socket = web.WebSocketResponse(autoping=False, compress=False, timeout=1)
        self.streams: dict[str, Stream] = {}
        """By the venue's name for them."""
        self.messages = Budget(limits.messages_per_second, 1)
        self.opened = self.pinged = time.monotonic()
        self.waiting_since: float | None = None
        """Since when the client has owed a sign of life."""
        self.stalled_until = 0.0
        self.is_closing = False
        self._frame = frame
        self._queue: asyncio.Queue[tuple[Frame, Message | None]] = asyncio.Queue()

    @property
    def is_stalled(self) -> bool:
        return time.monotonic() < self.stalled_until

    def send(self, message: Message) -> None:
        self.send_frame(self._frame(message.payload), message)

    def send_frame(self, frame: Frame, message: Message | None = None) -> None:
        if self._queue.qsize() >= MOST_QUEUED:
            self.abort()  # as venues do to a client that has stopped reading
        elif not self.is_stalled and not self.is_closing:
            self._queue.put_nowait((frame, message))

    def close(self) -> None:
        """Say goodbye, after whatever is still to be sent."""
        self.is_closing = True
        self._queue.put_nowait(((WSMsgType.CLOSE, b""), None))

    def abort(self) -> None:
        self.is_closing = True
        if self.request.transport is not None:
            self.request.transport.abort()

    async def write(self, sent: Sent) -> None:
        """Empty the queue until the socket ends, so that a slow client holds up nobody else."""
        with suppress(ConnectionError):
            while True:
                (kind, data), message = await self._queue.get()
                if kind is WSMsgType.CLOSE:
                    await self.socket.close()
                    return
                await self.socket.send_frame(data, kind)
                if message is not None:
                    sent.record(message.facts)
