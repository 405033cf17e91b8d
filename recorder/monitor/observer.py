"""Looks at the running daemon once a second, and leaves what it sees where `ticklake status` finds it."""

import asyncio
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

from msgspec.structs import replace

from normalizers.times import SECOND
from recorder.jobs.schedule import Schedule
from recorder.live.collection import Collection
from recorder.live.link import Link
from recorder.monitor import health, status
from recorder.monitor.status import Disk, Status, StreamStatus, VenueStatus
from recorder.monitor.tally import Tally
from recorder.pipeline.report import VenueReport
from recorder.pipeline.supervisor import Supervisor
from storage.store import Store

SAVE_EVERY = 5


class Observer:
    def __init__(
        self, store: Store, collections: Mapping[str, Collection], writer: Supervisor, schedule: Schedule
    ) -> None:
        self._store, self._collections, self._writer, self._schedule = store, collections, writer, schedule
        self._watches: dict[Collection, _Watch] = {}
        self._disk: Disk | None = None
        self.reload_error: str | None = None
        now, marker = datetime.now(UTC), store.marker()
        self.status = Status(now, True, marker is not None and marker.is_simulated, started_at=now)

    async def run(self) -> None:
        """The disk is touched apart from the rest, so that health still tells the truth when it hangs."""
        await asyncio.gather(self._keep_observing(), self._keep_saving())

    def observe(self) -> None:
        self._watches = {each: self._watches.get(each) or _Watch(each) for each in self._collections.values()}
        seen = [watch.look(self._writer.report.get(watch.venue, VenueReport())) for watch in self._watches.values()]
        self.status = replace(
            self.status,
            as_of=datetime.now(UTC),
            reload_error=self.reload_error,
            disk=self._disk,
            jobs=self._schedule.outcomes,
            venues=[venue for venue, _ in seen],
            streams=[stream for _, streams in seen for stream in streams],
        )
        self.status.problems = health.problems(self.status)

    async def close(self) -> None:
        self.observe()
        await asyncio.to_thread(self._save, self.status)

    async def _keep_observing(self) -> None:
        while True:
            await asyncio.sleep(1)
            self.observe()

    async def _keep_saving(self) -> None:
        """Every few seconds, and sooner when there is news."""
        while True:
            saved = self.status
            await asyncio.to_thread(self._save, saved)
            for _ in range(SAVE_EVERY):
                await asyncio.sleep(1)
                if (self.status.summary, self.status.reload_error) != (saved.summary, saved.reload_error):
                    break

    def _save(self, current: Status) -> None:
        with suppress(OSError):  # the journal reports a disk that takes nothing
            usage = shutil.disk_usage(self._store.root)
            self._disk = Disk(usage.free, usage.total)
            status.save(self._store, current)


class _Watch:
    """What is remembered of one collection from one look to the next."""

    def __init__(self, collection: Collection) -> None:
        self._collection, self.venue = collection, collection.collector.settings.name
        self._tally = Tally(self.venue)
        self._started = time.monotonic_ns()
        self._reconnects = 0
        self._counted: dict[Link, int] = {}

    def look(self, report: VenueReport) -> tuple[VenueStatus, list[StreamStatus]]:
        collection, now, uptime = self._collection, time.time_ns(), time.monotonic_ns() - self._started
        # Until the writer reaches this run's records, it tells of the run before.
        current = report if report.read_to >= now - uptime else VenueReport()
        streams = self._tally.streams(collection.plan.streams, current, uptime)
        self._reconnects += sum(link.reconnects - self._counted.get(link, 0) for link in collection.links)
        self._counted = {link: link.reconnects for link in collection.links}
        venue = VenueStatus(
            self.venue,
            has_started=self._tally.has_started,
            writer_lag=round(max(0, min(now - report.committed_to, uptime)) / SECOND, 3),
            clock_offset=current.offset / SECOND,
            reconnects=self._reconnects,
            messages={channel: self._tally.messages[channel] for channel in collection.collector.settings.channels},
            rows=report.rows,
            unmatched=collection.plan.problems,
            journal_error=collection.journal.error,
            writer_error=report.error,
        )
        return venue, streams
