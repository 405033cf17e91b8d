"""Keeps a set of topics subscribed on one socket, for ever. This is the only reconnect loop."""

import asyncio
import time
from collections.abc import Callable

import structlog

from normalizers.records import Closed, Sent, StreamId
from recorder.collectors.base import Collector, Topic
from recorder.live.connection import Connection, Outgoing
from recorder.live.journaling import Journal
from recorder.net import backoff
from recorder.net.transport import NetworkError

OVERLAP = 2.0
"""Seconds for which a socket and its replacement are both read."""

_STABLE_AFTER = 5.0

log = structlog.get_logger()


class Link:
    def __init__(self, collector: Collector, journal: Journal, on_started: Callable[[list[StreamId]], None]) -> None:
        self._collector, self._journal, self._on_started = collector, journal, on_started
        self._log = log.bind(venue=collector.settings.name)
        self.topics: dict[Topic, list[StreamId]] = {}
        self.connection: Connection | None = None
        self.reconnects = 0
        self._idle: set[Topic] = set()
        """Topics that are no longer wanted, but cannot be stopped without stopping others."""
        self._wants_new_socket = asyncio.Event()

    async def run(self) -> None:
        failures, is_down = 0, False
        while True:
            try:
                connection, topics = await self._open()
            except NetworkError as error:
                if not is_down:
                    self._log.warning("cannot connect; retrying for as long as it takes", cause=str(error))
                is_down = True
            else:
                self._log.info("connected", link=connection.number, topics=len(topics))
                self._start(connection, topics)
                cause = await self._serve(connection)
                self._log.warning("disconnected", link=connection.number, cause=cause)
                self.reconnects, is_down = self.reconnects + 1, False
                if time.monotonic() - connection.opened_at > _STABLE_AFTER:
                    failures = 0
            await asyncio.sleep(backoff.delay(failures))
            failures += 1

    def update(self, topics: dict[Topic, list[StreamId]]) -> None:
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
        """Subscribes again. If unsubscribing first would stop other topics, that is the second resort."""
        if self.connection is None:
            return
        if attempt == 0 and self._casualties(topic):
            self._subscribe(topic)
        else:
            self._restart(topic)

    async def _open(self, overlapping: Connection | None = None) -> tuple[Connection, dict[Topic, list[StreamId]]]:
        connection, topics = Connection(self._collector, self._journal, self._on_started), self.topics
        self._wants_new_socket.clear()
        await connection.open(self._collector.url(list(topics)), overlapping=overlapping)
        return connection, topics

    def _start(self, connection: Connection, in_url: dict[Topic, list[StreamId]]) -> None:
        """Makes a new connection the current one. The topics may have changed while it was opening."""
        wanted, self.connection = self.topics, connection
        self._idle.clear()
        self.topics = in_url if self._collector.sockets.topics_in_url else {}
        if streams := self._streams_in_url():
            self._journal.note(Sent(connection.number, streams))
        self.update(wanted)

    async def _serve(self, connection: Connection) -> str:
        """Returns when the link is lost. A socket that is merely replaced leaves no gap."""
        cause = None
        self._on_started(self._streams_in_url())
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
                if (replacement := await self._replace(connection, serving)) is not None:
                    serving.cancel()
                    old, connection = connection, replacement
                    serving = asyncio.create_task(connection.serve())
                    await old.close("replaced")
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

    async def _replace(self, old: Connection, serving: asyncio.Task[str]) -> Connection | None:
        was_asked = self._wants_new_socket.is_set()
        try:
            connection, topics = await self._open(overlapping=old)
        except NetworkError as error:
            self._log.warning("cannot open a socket to replace this one; retrying", cause=str(error))
            await asyncio.sleep(backoff.delay(4))
            if was_asked:
                self._wants_new_socket.set()
            return None
        try:
            await asyncio.sleep(OVERLAP)
        except asyncio.CancelledError:
            await connection.close(None)
            raise
        if serving.done():  # the old socket died first, so nothing shows that the two overlapped
            self._journal.note(Closed(old.number, serving.result()))
        self._start(connection, topics)
        connection.take_over(old)
        if serving.done():
            self._on_started(self._streams_in_url())
        return connection

    def _streams_in_url(self) -> list[StreamId]:
        in_url = self.topics.values() if self._collector.sockets.topics_in_url else ()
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
