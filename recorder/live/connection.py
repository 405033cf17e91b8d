"""One open socket: its frames go to the journal, and what we send on it is paced."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from normalizers.records import Closed, Opened, Oversize, Sent, StreamId
from recorder.collectors.base import Collector
from recorder.live.journaling import Journal
from recorder.net import transport

_numbers = itertools.count(1)
_PACE = 0.75  # of the venue's limit on messages, leaving room for heartbeats and jitter


class Outgoing(NamedTuple):
    text: str
    starts: list[StreamId]
    stops: list[StreamId]
    id: int | None = None


class Connection:
    def __init__(self, collector: Collector, journal: Journal, on_started: Callable[[list[StreamId]], None]) -> None:
        self.number = next(_numbers)
        self.ids = itertools.count(1)
        self.opened_at = self._heard_at = time.monotonic()
        self._collector, self._journal, self._on_started = collector, journal, on_started
        self._outbox: asyncio.Queue[Outgoing] = asyncio.Queue()
        self._socket: transport.Socket | None = None
        self._store: Callable[[bytes], None] = journal.sink(self.number)
        self._held: list[tuple[int, bytes]] = []
        self._seen: Counter[bytes] = Counter()

    async def open(self, url: str, *, overlapping: "Connection | None" = None) -> None:
        """While `overlapping` another connection, frames are held back until `take_over`."""
        if overlapping is not None:
            overlapping._route(overlapping._store_and_count)
            self._store = lambda frame: self._held.append((time.time_ns(), frame))
        try:
            self._socket = await transport.connect(url, self._receive)
        except BaseException:
            if overlapping is not None:
                overlapping.stop_counting()
            raise
        self._route(self._store)
        self.opened_at = self._heard_at = time.monotonic()
        self._journal.note(Opened(self.number, url))

    def take_over(self, old: "Connection") -> None:
        """Journals the held frames that the old connection did not deliver as well."""
        for received, frame in self._held:
            old._seen[frame] -= 1
            if old._seen[frame] < 0:
                self._journal.append(received, self.number, frame)
        self._held.clear()
        self._route(self._journal.sink(self.number))
        old._route(lambda frame: None)

    def stop_counting(self) -> None:
        self._seen.clear()
        self._route(self._journal.sink(self.number))

    def send(self, message: Outgoing) -> None:
        self._outbox.put_nowait(message)

    def take_heard(self) -> bool:
        heard = self._socket is not None and self._socket.take_heard()
        if heard:
            self._heard_at = time.monotonic()
        return heard

    async def serve(self) -> str:
        """Sends and heartbeats until the socket closes or falls silent. Returns the cause."""
        assert self._socket is not None
        tasks = [asyncio.create_task(job) for job in (self._socket.closed(), self._heartbeat(), self._send_paced())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            return done.pop().result()
        finally:
            for task in tasks:
                task.cancel()

    async def close(self, reason: str | None) -> None:
        """Without a reason the recorder is stopping, which the journal says for all links at once."""
        assert self._socket is not None
        try:
            await self._socket.close()
        finally:
            if reason == transport.TOO_LARGE:
                self._journal.note(Oversize(self.number))
            if reason is not None:
                self._journal.note(Closed(self.number, reason))

    def _route(self, store: Callable[[bytes], None]) -> None:
        self._store = store
        if self._socket is not None:
            self._socket.on_frame = store if type(self._collector).answer is None else self._receive

    def _receive(self, frame: bytes) -> None:
        self._store(frame)
        if (answer := type(self._collector).answer) is not None and (text := answer(frame)) is not None:
            if self._socket is None:
                self.send(Outgoing(text, [], []))
            else:
                self._socket.send(text)

    def _store_and_count(self, frame: bytes) -> None:
        self._journal.append(time.time_ns(), self.number, frame)
        self._seen[frame] += 1

    async def _send_paced(self) -> str:
        assert self._socket is not None
        while True:
            text, starts, stops, id = await self._outbox.get()
            self._journal.note(Sent(self.number, starts, stops, id), text.encode())
            self._socket.send(text)
            self._on_started(starts)
            await asyncio.sleep(1 / (self._collector.sockets.messages_per_second * _PACE))

    async def _heartbeat(self) -> str:
        assert self._socket is not None
        rules = self._collector.sockets
        while True:
            await asyncio.sleep(rules.heartbeat_every)
            if rules.dead_after is not None and time.monotonic() - self._heard_at > rules.dead_after:
                return f"nothing heard for {rules.dead_after:g} s"
            if (text := self._collector.heartbeat(next(self.ids))) is None:
                self._socket.ping()
            else:
                self._socket.send(text)
