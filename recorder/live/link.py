"""Keeps a set of topics subscribed on one socket, for ever. This is the only reconnect loop."""

import asyncio
import time
from collections.abc import Callable

import structlog

from normalizers.records import Closed, Sent, StreamId
from recorder.collectors.base import Collector, Topic
from recorder.live.connection import Connection, Outgoing
from recorder.live.handover import Handover
from recorder.live.journaling import Journal
from recorder.net import backoff
from recorder.net.rest import retry_after
from recorder.net.transport import HandshakeError, NetworkError

OVERLAP = 2.0
"""Seconds for which a socket and its replacement are both read, at the least."""

_AT_FULL_SPEED = 8
"""Links that stay below Binance's 300 attempts in five minutes, the lowest limit known, without slowing down."""
_MOST_OVERLAPS = 8
_LONGEST_PAUSE = 3600.0
_STABLE_AFTER = 5.0

Topics = dict[Topic, list[StreamId]]

log = structlog.get_logger()


class Link:
    def __init__(self, collector: Collector, journal: Journal, on_started: Callable[[list[StreamId]], None]) -> None:
        self._collector, self._journal, self._on_started = collector, journal, on_started
        self._log = log.bind(venue=collector.settings.name)
        self.topics: Topics = {}
        self.connection: Connection | None = None
        self.reconnects = 0
        self.crowd = 1
        """How many links the venue has. They share its limit on attempts to connect."""
        self._idle: set[Topic] = set()
        """Topics that are no longer wanted, but cannot be stopped without stopping others."""
        self._in_url: Topics = {}
        """The topics with which the current socket was opened."""
        self._wants_new_socket = asyncio.Event()

    async def run(self) -> None:
        failures, is_down = 0, False
        while True:
            handover, refusal = Handover(), None
            try:
                connection, topics = await self._open(handover)
            except NetworkError as error:
                if not is_down:
                    self._log.warning("cannot connect; retrying for as long as it takes", cause=str(error))
                is_down, refusal = True, error
            else:
                self._log.info("connected", link=connection.number, topics=len(topics))
                self._start(connection, topics, handover)
                self._on_started(self._streams_in_url(topics))
                cause = await self._serve(connection)
                self._log.warning("disconnected", link=connection.number, cause=cause)
                self.reconnects, is_down = self.reconnects + 1, False
                if time.monotonic() - connection.opened_at > _STABLE_AFTER:
                    failures = 0
            await asyncio.sleep(self._pause(failures, refusal))
            failures += 1

    def update(self, topics: Topics) -> None:
        """Changes the topics, disturbing none that stay."""
        before, self.topics = self.topics, topics
        if self.connection is None:
            return
        for topic in before.keys() - topics.keys():
            if self._casualties(topic):
                self._idle.add(topic)
            else:
                self._unsubscribe(topic, [])
        while self._idle and len(self._idle | topics.keys()) > self._collector.sockets.topics_each:
            self._restart(self._idle.pop())
        for topic, streams in topics.items():
            if topic not in before:
                self._idle.discard(topic)
                self._subscribe(topic)
            elif joined := [stream for stream in streams if stream not in before[topic]]:
                self._journal.note(Sent(self.connection.number, joined))

    def renew(self, topic: Topic, attempt: int) -> None:
        """Subscribes again. If unsubscribing first would stop other topics, that is tried second, and only once."""
        if self.connection is None or self.connection.is_about_to_start(self.topics[topic]):
            return
        if attempt != 1 and self._casualties(topic):
            self._subscribe(topic)
        else:
            self._restart(topic)

    def _pause(self, failures: int, error: NetworkError | None) -> float:
        asked = retry_after(error.headers) if isinstance(error, HandshakeError) else 0
        return max(backoff.delay(failures) * max(self.crowd / _AT_FULL_SPEED, 1), min(asked, _LONGEST_PAUSE))

    async def _open(self, handover: Handover) -> tuple[Connection, Topics]:
        connection, topics = Connection(self._collector, self._journal, self._on_started), self.topics
        self._wants_new_socket.clear()
        await connection.open(self._collector.url(list(topics)), handover)
        return connection, topics

    def _start(self, connection: Connection, in_url: Topics, handover: Handover) -> None:
        """Makes a new connection the current one. The topics may have changed while it was opening."""
        wanted, self.connection, self._in_url = self.topics, connection, in_url
        self._idle.clear()
        self.topics = in_url if self._collector.sockets.topics_in_url else {}
        if streams := self._streams_in_url(in_url):
            self._journal.note(Sent(connection.number, streams))
        connection.release(handover)
        self.update(wanted)

    async def _serve(self, connection: Connection) -> str:
        """Returns when the link is lost. A socket that is merely replaced leaves no gap."""
        cause, failures = None, 0
        serving = asyncio.create_task(connection.serve())
        try:
            while True:
                replacing = asyncio.create_task(self._until_replacement_is_due(connection))
                try:
                    await asyncio.wait([serving, replacing], return_when=asyncio.FIRST_COMPLETED)
                finally:
                    replacing.cancel()
                if serving.done():
                    return (cause := serving.result())
                if (replacement := await self._replace(connection, serving, failures)) is None:
                    failures += 1
                else:
                    serving.cancel()
                    old, connection, failures = connection, replacement, 0
                    serving = asyncio.create_task(connection.serve())
                    await old.close(None)
        finally:
            serving.cancel()
            self.connection = None
            await connection.close(cause)

    async def _until_replacement_is_due(self, connection: Connection) -> None:
        lifetime = self._collector.sockets.lifetime
        left = None if lifetime is None else connection.opened_at + lifetime - time.monotonic()
        try:
            await asyncio.wait_for(self._wants_new_socket.wait(), left)
        except TimeoutError:
            return

    async def _replace(self, old: Connection, serving: asyncio.Task[str], failures: int) -> Connection | None:
        """Returns the new connection, or None if the old one has to serve a while longer."""
        was_asked, handover = self._wants_new_socket.is_set(), Handover()
        old.copy_to(handover)
        try:
            new, topics = await self._open(handover)
            is_seamless = await self._overlap(old, new, handover, serving)
        except NetworkError as error:
            old.copy_to(None)
            self._log.warning("cannot open a socket to replace this one; retrying", cause=str(error))
            await asyncio.wait([serving], timeout=self._pause(4 + failures, error))
            if was_asked:
                self._wants_new_socket.set()
            return None
        # A link's end opens a gap in the streams that it still carries, so the order of these records matters.
        old.mute()
        closed = Closed(old.number, serving.result() if serving.done() else "replaced")
        if not is_seamless:
            self._journal.note(closed)
        known = self._in_url
        self._start(new, topics, handover)
        if is_seamless:
            self._journal.note(closed)
        self._log.info("replaced the socket", link=new.number, topics=len(topics), has_gap=not is_seamless)
        self._on_started(self._streams_in_url({t: s for t, s in topics.items() if t not in known or not is_seamless}))
        return new

    async def _overlap(self, old: Connection, new: Connection, handover: Handover, serving: asyncio.Task[str]) -> bool:
        """Reads both sockets until nothing can lie between them. Returns False if that cannot be shown."""
        trying = asyncio.create_task(new.serve())
        try:
            for _ in range(_MOST_OVERLAPS):
                count, heard_at = old.sifted, old.heard_at()
                old.ping()
                await asyncio.wait([serving, trying], timeout=OVERLAP, return_when=asyncio.FIRST_COMPLETED)
                if trying.done():
                    raise NetworkError(trying.result())
                if handover.has_overlapped or serving.done():
                    return handover.has_overlapped
                if old.sifted == count and old.heard_at() > heard_at:  # a pong, with no frame queued before it
                    return True
            if handover.old and not handover.new and new.url == old.url:
                raise NetworkError("the new socket brings nothing")
            return False
        except BaseException:
            await new.close(None)
            raise
        finally:
            trying.cancel()

    def _streams_in_url(self, topics: Topics) -> list[StreamId]:
        in_url = topics.values() if self._collector.sockets.topics_in_url else ()
        return [stream for streams in in_url for stream in streams]

    def _casualties(self, topic: Topic) -> list[Topic]:
        return [other for other in self.topics if other != topic and self._collector.stopped_with(topic, other)]

    def _restart(self, topic: Topic) -> None:
        stopped = [*([topic] if topic in self.topics else []), *self._casualties(topic)]
        self._idle = {other for other in self._idle if not self._collector.stopped_with(topic, other)}
        self._unsubscribe(topic, [stream for other in stopped for stream in self.topics[other]])
        for other in stopped:
            self._subscribe(other)

    def _subscribe(self, topic: Topic) -> None:
        assert self.connection is not None
        id = next(self.connection.ids)
        texts = self._collector.subscribe(topic, id)
        acknowledged = id if self._collector.sockets.is_acknowledged else None
        for index, text in enumerate(texts):
            self.connection.send(
                Outgoing(text, [] if index else self.topics[topic], [], None if index else acknowledged)
            )
        if not texts:
            self._wants_new_socket.set()

    def _unsubscribe(self, topic: Topic, stops: list[StreamId]) -> None:
        assert self.connection is not None
        texts = self._collector.unsubscribe(topic, next(self.connection.ids))
        for text in texts:
            self.connection.send(Outgoing(text, [], stops))
        if not texts:
            self._wants_new_socket.set()
