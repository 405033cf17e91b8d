"""One open socket: its frames go to the journal, and what we send on it is paced."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from normalizers.records import Closed, Opened, Oversize, Sent, StreamId
from recorder.collectors.base import Collector
from recorder.live.handover import Handover
from recorder.live.journaling import Journal
from recorder.net import transport

_numbers = itertools.count(1)
_PACE = 0.75  # of the venue's limit on messages, leaving room for jitter
_UNPACED = 2  # a heartbeat and a pong may fall into the same second
_ANSWER_WITHIN = 20.0
_REPEATS_WITHIN = 30.0


class Outgoing(NamedTuple):
    text: str
    starts: list[StreamId]
    stops: list[StreamId]
    id: int | None = None


class Connection:
    def __init__(self, collector: Collector, journal: Journal, on_started: Callable[[list[StreamId]], None]) -> None:
        self.number = next(_numbers)
        self.ids = itertools.count(1)
        self.url = ""
        self.opened_at = self._heard_at = self._asked_at = self._reported_at = time.monotonic()
        self._collector, self._journal, self._on_started = collector, journal, on_started
        self._outbox: asyncio.Queue[Outgoing] = asyncio.Queue()
        self._starting: Counter[StreamId] = Counter()
        """The streams that the messages in the outbox start."""
        self._socket: transport.Socket | None = None
        self._sink = self._store = journal.sink(self.number)
        self._repeats: Counter[bytes] = Counter()
        """Frames still to come that are journaled already, because the socket before this one was ahead."""
        self._copies: list[bytes] | None = None
        self.sifted = 0
        """Frames that arrived around a replacement, repeats included."""

    async def open(self, url: str, handover: Handover) -> None:
        """Frames are held back in the `handover` until `release`, so that they follow their subscription."""
        self.url, self._store = url, handover.new.append
        self._socket = await transport.connect(url, self._receive)
        self.opened_at = self._heard_at = self._asked_at = self._reported_at = time.monotonic()
        self._route(self._store)
        self._journal.note(Opened(self.number, url))

    def release(self, handover: Handover) -> None:
        """Journals the frames that were held back and all that follow, but none that the old socket brought."""
        fresh, self._repeats = handover.splice()
        for frame in fresh:
            self._sink(frame)
        self._route(self._sift)
        asyncio.get_running_loop().call_later(_REPEATS_WITHIN, self._repeats.clear)

    def copy_to(self, handover: Handover | None) -> None:
        """Tells the handover what has been journaled, while this socket is being replaced."""
        self._copies = None if handover is None else handover.old
        if handover is not None:
            handover.old += self._repeats.elements()
        self._route(self._sift)

    def mute(self) -> None:
        self._route(lambda frame: None)

    def send(self, message: Outgoing) -> None:
        self._outbox.put_nowait(message)
        self._starting.update(message.starts)

    def is_about_to_start(self, streams: list[StreamId]) -> bool:
        return all(self._starting[stream] for stream in streams)

    def ping(self) -> None:
        assert self._socket is not None
        self._socket.ping()

    def heard_at(self) -> float:
        """When anything last arrived, to within the time since this was last asked."""
        if self._socket is not None and self._socket.take_heard():
            self._heard_at = time.monotonic()
        return self._heard_at

    def take_heard(self) -> bool:
        before, self._reported_at = self._reported_at, self.heard_at()
        return self._reported_at > before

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
        """Without a reason nothing is journaled: the socket was replaced, or the whole recorder is stopping."""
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

    def _sift(self, frame: bytes) -> None:
        """Stands in front of the journal around a replacement, and steps aside once there is nothing to do."""
        self.sifted += 1
        if frame in self._repeats:
            if (left := self._repeats.pop(frame) - 1) > 0:
                self._repeats[frame] = left
            return
        self._sink(frame)
        if self._copies is not None:
            self._copies.append(frame)
        elif not self._repeats:
            self._route(self._sink)

    async def _send_paced(self) -> str:
        assert self._socket is not None
        while True:
            text, starts, stops, id = await self._outbox.get()
            self._starting -= Counter(starts)
            self._journal.note(Sent(self.number, starts, stops, id), text.encode())
            if id is not None and self.heard_at() >= self._asked_at:
                self._asked_at = time.monotonic()
            self._socket.send(text)
            self._on_started(starts)
            await asyncio.sleep(1 / ((self._collector.sockets.messages_per_second - _UNPACED) * _PACE))

    async def _heartbeat(self) -> str:
        assert self._socket is not None
        rules = self._collector.sockets
        while True:
            await asyncio.sleep(rules.heartbeat_every)
            heard_at, now = self.heard_at(), time.monotonic()
            if rules.dead_after is not None and now - heard_at > rules.dead_after:
                return f"nothing heard for {rules.dead_after:g} s"
            if heard_at < self._asked_at < now - _ANSWER_WITHIN:  # finds a dead link even where no pong is promised
                return f"nothing heard for {_ANSWER_WITHIN:g} s after a subscription"
            if (text := self._collector.heartbeat(next(self.ids))) is None:
                self._socket.ping()
            else:
                self._socket.send(text)
