"""The venues that are being recorded, and how a new config changes them."""

import asyncio
import itertools

import structlog
from msgspec.structs import replace

from normalizers.records import Started, Stopped, Wanted
from recorder.checking import list_instruments
from recorder.collectors.base import Collector
from recorder.errors import TicklakeError, UsageError
from recorder.live import plan
from recorder.live.collection import Collection
from recorder.live.journaling import Journal
from recorder.net import backoff
from recorder.pipeline.report import Report
from storage.journal import Log
from storage.store import Store

_CHECK_WITHIN = 10.0

log = structlog.get_logger()


class Roster:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.collections: dict[str, Collection] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        """The latest task of every venue seen. A journal has one appender, so each waits for the one before."""

    async def check(self, collectors: dict[str, Collector]) -> None:
        """Raises `UsageError` if a venue shows the new settings to be wrong. One that does not answer cannot."""
        found = await asyncio.gather(*map(self._new_problems, collectors.values()))
        if problems := [problem for problems in found for problem in problems]:
            raise UsageError(" ".join(problems))

    def follow(self, collectors: dict[str, Collector]) -> None:
        """Starts, changes and stops venues, and disturbs no stream that it need not."""
        for name in self.collections.keys() - collectors.keys():
            collection = self.collections.pop(name)
            collection.collector.settings = replace(collection.collector.settings, symbols=[])
            collection.journal.note(Wanted([]), is_vital=True)
            self._tasks[name].cancel()
        for name, collector in collectors.items():
            running = self.collections.get(name)
            if running is None or _connection_of(running.collector) != _connection_of(collector):
                self._start(collector, after=self._tasks.get(name))
                if running is not None:
                    log.info("restarting a venue whose connection settings changed", venue=name)
            else:
                if running.collector.settings != collector.settings:
                    running.collector.settings = collector.settings
                    running.replan()
                running.refresh()

    def on_report(self, report: Report) -> None:
        for venue, progress in report.items():
            if venue in self.collections:
                self.collections[venue].healer.mend(progress)
            elif progress.streams and venue not in self._tasks:
                self._tasks[venue] = asyncio.create_task(self._retire(venue))

    async def stop(self) -> None:
        """Returns once the journals hold all that was received."""
        for name in self.collections:
            self._tasks[name].cancel()
        while unfinished := [task for task in self._tasks.values() if not task.done()]:
            await asyncio.wait(unfinished)

    def _start(self, collector: Collector, after: asyncio.Task[None] | None) -> None:
        name = collector.settings.name
        if after is not None and name in self.collections:
            after.cancel()
        self.collections[name] = Collection(self._store, collector)
        self._tasks[name] = asyncio.create_task(self._record(self.collections[name], after))

    async def _record(self, collection: Collection, after: asyncio.Task[None] | None) -> None:
        if after is not None:
            try:
                await asyncio.wait([after])
            except asyncio.CancelledError:
                await asyncio.wait([after])
                raise
        name = collection.collector.settings.name
        for failures in itertools.count():
            try:
                await collection.run()
            except Exception:
                log.exception("unexpected error in recording a venue", venue=name)
            if (task := asyncio.current_task()) is None or task.cancelling():
                return
            await asyncio.sleep(backoff.delay(failures))
            collection = self.collections[name] = Collection(self._store, collection.collector)

    async def _retire(self, venue: str) -> None:
        """The venue left the config while no recorder ran. Without this, its downtime would never end."""
        target = Log.of(self._store, venue)
        journal = Journal(target, target.segments()[-1].protocol)
        for event in (Started(), Wanted([]), Stopped()):
            journal.note(event)
        journal.close()
        await journal.run()

    async def _new_problems(self, collector: Collector) -> list[str]:
        running = self.collections.get(collector.settings.name)
        if running is not None and running.collector.settings == collector.settings:
            return []
        try:
            instruments = await asyncio.wait_for(list_instruments(collector, self._store), _CHECK_WITHIN)
        except (TicklakeError, TimeoutError):
            return []
        old = plan.Plan() if running is None else running.plan
        new = plan.make(collector, instruments, {stream.symbol for stream in old.streams})
        return [problem for problem in new.problems if problem not in old.problems]


def _connection_of(collector: Collector) -> object:
    """All that cannot change under an open socket."""
    fixed = replace(collector.settings, symbols=[], channels=[], candle_periods=[], stale_after=None)
    return replace(fixed, poll_interval=None), collector.api_key, collector.api_secret
