"""`ticklake record`: a collection per venue, the writer process, and the schedule.

One trade's way: `live.link` keeps the socket open, `live.journaling` writes the frame to the journal,
`pipeline.follower` reads it back in the writer process, a decoder in `normalizers.venues` makes the row,
`storage.ingest` commits it, and `storage.compaction` seals it into the lake.
"""

import asyncio
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog
from apscheduler.schedulers.asyncio import AsyncIOScheduler

from recorder.collectors.base import Collector
from recorder.errors import TicklakeError, UsageError
from recorder.live import plan
from recorder.live.collection import Collection
from recorder.pipeline.report import Report
from recorder.pipeline.supervisor import Supervisor
from recorder.settings import Settings
from recorder.venues import collector_class
from storage.files import LockHeldError, claimed
from storage.store import Store

REFRESH_INSTRUMENTS_EVERY = 15 * 60

log = structlog.get_logger()


def collectors_for(settings: Settings) -> dict[str, Collector]:
    """Raises `UsageError` for whatever can be seen to be wrong without asking a venue."""
    if not settings.venues:
        raise UsageError("The config names no venue. Add a table such as [venues.phemex].")
    collectors = {name: collector_class(venue.protocol)(venue) for name, venue in settings.venues.items()}
    for collector in collectors.values():
        plan.check_before_connecting(collector)
    return collectors


@contextmanager
def sole_recorder(store: Store) -> Iterator[None]:
    try:
        with claimed(store.state / "recorder.lock"):
            yield
    except LockHeldError as held:
        raise TicklakeError(f"Another recorder, process {held.pid}, is using {store.root}. Stop it first.") from None


class Daemon:
    def __init__(self, store: Store, settings: Settings) -> None:
        self.store, self.settings = store, settings
        self.collections: dict[str, Collection] = {}
        self.writer = Supervisor(store, self._on_report)
        self._collectors = collectors_for(settings)
        self._stop = asyncio.Event()

    async def run(self, duration: float | None = None) -> None:
        """Records until `stop`, a signal, or the end of `duration`. Then drains and seals."""
        with sole_recorder(self.store):
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, self.stop)
            self.collections = {name: Collection(self.store, c) for name, c in self._collectors.items()}
            collecting = [asyncio.create_task(collection.run()) for collection in self.collections.values()]
            writing = asyncio.create_task(self.writer.run())
            checking = asyncio.create_task(self._stop_if_nothing_matches())
            scheduler = self._schedule()
            log.info("recording", venues=", ".join(self.collections), data=str(self.store.root))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), duration)
            log.info("stopping")
            scheduler.shutdown(wait=False)
            for task in (*collecting, checking):
                task.cancel()
            await asyncio.wait([*collecting, checking])
            self.writer.stop()
            if not await writing:
                raise TicklakeError("The journal is complete but the lake is not. Run `ticklake compact` to finish it.")
            if not checking.cancelled():
                checking.result()

    def stop(self) -> None:
        self._stop.set()

    def _schedule(self) -> AsyncIOScheduler:
        scheduler = AsyncIOScheduler(timezone="UTC", job_defaults={"misfire_grace_time": None, "coalesce": True})
        scheduler.add_job(self._refresh_instruments, "interval", seconds=REFRESH_INSTRUMENTS_EVERY)
        scheduler.start()
        return scheduler

    async def _refresh_instruments(self) -> None:
        for collection in self.collections.values():
            collection.refresh()

    async def _stop_if_nothing_matches(self) -> None:
        """One wrong or delisted symbol never stops the others, but with no stream at all there is no point."""
        collections = list(self.collections.values())
        for collection in collections:
            await collection.is_planned.wait()
        if not any(collection.plan.streams for collection in collections):
            self.stop()
            problems = [problem for collection in collections for problem in collection.plan.problems]
            raise UsageError(" ".join(problems) or "These symbols have none of the configured channels.")

    def _on_report(self, report: Report) -> None:
        for venue, collection in self.collections.items():
            if venue in report:
                collection.healer.mend(report[venue])
