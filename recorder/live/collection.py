"""Records one venue: lists its instruments, and keeps its links and polls in line with the settings."""

import asyncio
import time
from collections.abc import Awaitable

import structlog

from normalizers.records import Started, Stopped, StreamId, Tick, Wanted
from normalizers.schema import SUBSCRIPTIONS
from normalizers.times import SECOND
from normalizers.values import Instrument
from recorder.collectors.base import Collector, Topic
from recorder.errors import UsageError
from recorder.live import plan
from recorder.live.healing import Healer
from recorder.live.journaling import Journal
from recorder.live.link import Link
from recorder.live.requests import Requests
from recorder.live.tasks import Tasks
from recorder.net.limiter import LIVE_SHARE
from recorder.net.rest import Rest
from storage.files import names_in
from storage.journal import Log
from storage.store import Store

LONGEST_HALT = 24 * 3600.0
"""Seconds for which a pattern keeps a halted symbol. Binance shows most delisted ones as halted for ever."""
_HELD_UP = 3 * SECOND

log = structlog.get_logger()


def _uptime() -> int:
    """Unlike `time.monotonic`, it runs on through a suspend, which must not pass for a step of the clock."""
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _has_rows(store: Store, venue: str) -> bool:
    return any(names_in(folder / SUBSCRIPTIONS.name / f"venue={venue}") for folder in (store.lake, store.hot))


class Collection:
    def __init__(self, store: Store, collector: Collector) -> None:
        self.collector = collector
        self.journal = Journal(Log.of(store, collector.settings.name), collector.settings.protocol)
        self.journal.on_recovery = self._start_afresh
        self.plan = plan.Plan()
        self.is_planned = asyncio.Event()
        """Set once the instruments have been listed and matched with the settings."""
        self.links: list[Link] = []
        self._log = log.bind(venue=collector.settings.name)
        self._tasks = Tasks(self._log)
        self._rest = Rest(collector, LIVE_SHARE, store)
        self._requests = Requests(collector, self._rest, self.journal)
        self._instruments: dict[str, Instrument] = {}
        self._has_recorded = _has_rows(store, collector.settings.name)
        self._halted_at: dict[str, float] = {}
        self.healer = Healer(collector, self._requests, self._tasks, self._resubscribe)

    async def run(self) -> None:
        """Records until cancelled, and then journals all that was received."""
        journaling = asyncio.create_task(self.journal.run())
        self._begin("downtime")
        try:
            await asyncio.shield(journaling)
        finally:
            self.healer.streams = {}
            await self._tasks.cancel_all()
            self.journal.note(Stopped())
            self.journal.close()
            await self._rest.close()
            await journaling

    def refresh(self) -> None:
        """Lists the instruments again, so that patterns pick up new listings and drop delisted ones."""
        self._tasks.start("instruments", self._list_instruments)

    def replan(self) -> None:
        """Follows a change to the instruments or to `collector.settings`. Streams that stay are not disturbed."""
        if not self._instruments:
            return
        old, now = self.plan, time.monotonic()
        halted = (symbol for symbol, instrument in self._instruments.items() if instrument.status == "halted")
        self._halted_at = {symbol: self._halted_at.get(symbol, now) for symbol in halted}
        given_up = {symbol for symbol, since in self._halted_at.items() if now - since >= LONGEST_HALT}
        recording = {stream.symbol for stream in old.streams} - given_up
        try:
            # New listings can take a pattern over the venue's limits, which must not end a recording that worked.
            self.plan = plan.make(self.collector, self._instruments, recording, may_trim=self._has_recorded)
            self._has_recorded |= bool(self.plan.streams)
        except UsageError as error:
            self.plan = plan.Plan(old.streams, old.topics, old.polls, [str(error)])
        for problem in self.plan.problems:
            if problem not in old.problems:
                self._log.error("part of the config cannot be recorded", cause=problem)
        self.journal.note(Wanted(list(self.plan.streams.items())), is_vital=True)
        self.healer.streams = {stream: self._instruments[stream.symbol] for stream in self.plan.streams}
        for key in old.polls.keys() - self.plan.polls.keys():
            self._tasks.cancel(key)
        for key, poll in self.plan.polls.items():
            self._tasks.start(key, self._requests.poll, poll)
        self._spread(self.plan.topics)
        self.is_planned.set()

    def _begin(self, reason: str) -> None:
        self.journal.note(Started(reason))
        self._tasks.start("ticks", self._tick)
        self.refresh()

    def _start_afresh(self) -> None:
        """Records were dropped, and with them perhaps a subscription or a snapshot."""

        async def begin_after(cancelled: Awaitable[object]) -> None:
            await cancelled
            self.plan, self.links = plan.Plan(), []
            self._begin("disk_full")

        self.healer.streams = {}
        self.journal.note(Started("disk_full"))
        self._tasks.start("restart", begin_after, self._tasks.cancel_all())

    async def _list_instruments(self) -> None:
        self._instruments = await self._requests.instruments(self._instruments)
        self.replan()

    async def _tick(self) -> None:
        skew = time.time_ns() - _uptime()
        while True:
            asleep_at = _uptime()
            await asyncio.sleep(1)
            before, skew = skew, time.time_ns() - _uptime()
            step = skew - before if abs(skew - before) > SECOND // 2 else 0
            if step:
                self._log.warning("the host's clock stepped", seconds=round(step / SECOND, 3))
            connections = [link.connection for link in self.links if link.connection is not None]
            heard = [connection.number for connection in connections if connection.take_heard()]
            # What was heard before a suspend, or any other hold-up, says nothing about now.
            self.journal.note(Tick(heard if _uptime() - asleep_at < _HELD_UP else [], step))

    def _spread(self, topics: dict[Topic, list[StreamId]]) -> None:
        """Leaves each topic on its link, and gives a new one to the first link with room."""
        shares = {link: {topic: topics[topic] for topic in link.topics if topic in topics} for link in self.links}
        placed = {topic for share in shares.values() for topic in share}
        for topic in (topic for topic in topics if topic not in placed):
            for share in shares.values():
                if 0 < len(share) < self.collector.sockets.topics_each and next(iter(share)).route == topic.route:
                    break
            else:
                share = shares[Link(self.collector, self.journal, self.healer.on_subscribed)] = {}
            share[topic] = topics[topic]
        self.links = [link for link, share in shares.items() if share]
        for link, share in shares.items():
            if share:
                link.crowd = len(self.links)
                link.update(share)
                self._tasks.start(link, link.run)
            else:
                self._tasks.cancel(link)

    def _resubscribe(self, stream: StreamId, attempt: int) -> None:
        for link in self.links:
            for topic in [topic for topic, streams in link.topics.items() if stream in streams]:
                self._log.info("subscribing again", stream=str(stream))
                link.renew(topic, attempt)
