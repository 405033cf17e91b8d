"""`ticklake record`: a collection per venue, the writer process, the schedule and the monitor.

One trade's way: `live.link` keeps the socket open, `live.journaling` writes the frame to the journal,
`pipeline.follower` reads it back in the writer process, a decoder in `normalizers.venues` makes the row,
`storage.ingest` commits it, and `storage.compaction` seals it into the lake.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any

import structlog

from recorder import config, signals, systemd
from recorder.checking import collectors_for
from recorder.errors import TicklakeError, UsageError
from recorder.jobs.schedule import Schedule
from recorder.monitor.observer import Observer
from recorder.monitor.server import Server
from recorder.pipeline.supervisor import Supervisor
from recorder.roster import Roster
from recorder.settings import Settings
from storage.files import LockHeldError, claimed
from storage.store import Store

REFRESH_INSTRUMENTS_EVERY = 15 * 60
STOP_WITHIN = 8.5
"""Seconds from a signal until the writer is cut short, which leaves time to exit within ten."""

log = structlog.get_logger()


@contextmanager
def sole_recorder(store: Store) -> Iterator[None]:
    try:
        with claimed(store.recorder_lock):
            yield
    except LockHeldError as held:
        raise TicklakeError(f"Another recorder, process {held.pid}, is using {store.root}. Stop it first.") from None


class Daemon:
    def __init__(self, store: Store, settings: Settings) -> None:
        self.store, self.settings = store, settings
        self.roster = Roster(store)
        self.writer = Supervisor(store, self.roster.on_report)
        self.schedule = Schedule(store, settings, lambda: self.writer.until_committed(self.roster.collections))
        self.observer = Observer(store, self.roster.collections, self.writer, self.schedule)
        self.server = Server(store, lambda: self.observer.status)
        self._is_stopping, self._wants_reload = asyncio.Event(), asyncio.Event()

    async def run(self, duration: float | None = None, on_ready: Callable[[], None] = lambda: None) -> None:
        """Records until `stop`, a signal, or the end of `duration`. Then drains and seals."""
        collectors = collectors_for(self.settings)
        hang_up = self.stop if self.settings.path is None else self._wants_reload.set
        with signals.handled(self.stop, hang_up), sole_recorder(self.store):
            await self.server.listen(self.settings.monitor)
            self.roster.follow(collectors)
            writing = asyncio.create_task(self.writer.run())
            duties = [asyncio.create_task(duty) for duty in self._duties()]
            self.observer.observe()
            log.info("recording", venues=", ".join(collectors), data=str(self.store.root))
            systemd.notify(READY=1)
            on_ready()
            await asyncio.wait([writing, *duties], timeout=duration, return_when=asyncio.FIRST_COMPLETED)
            await self._finish(writing, duties)

    def stop(self) -> None:
        self._is_stopping.set()

    def _duties(self) -> list[Coroutine[Any, Any, object]]:
        """The recording ends when any of them does."""
        return [
            self._is_stopping.wait(),
            self.schedule.run(),
            self.observer.run(),
            self._feed_watchdog(),
            self._reload_on_request(),
            self._follow_listings(),
        ]

    async def _finish(self, writing: asyncio.Task[bool], duties: list[asyncio.Task[object]]) -> None:
        log.info("stopping")
        systemd.notify(STOPPING=1, STATUS="Sealing")
        hurry = asyncio.create_task(self._cut_short(writing))
        for duty in duties:
            duty.cancel()
        await asyncio.gather(self.roster.stop(), self.server.close(), asyncio.wait(duties))
        self.writer.stop()
        await asyncio.wait([writing])
        hurry.cancel()
        await self.observer.close()
        for duty in duties:
            if not duty.cancelled():
                duty.result()
        for venue, collection in self.roster.collections.items():
            if collection.journal.error is not None:
                raise TicklakeError(f"The last data of {venue} is lost: {collection.journal.error}. Check the disk.")
        if writing.cancelled():
            log.warning("the writer was behind; the journal holds the rest for the next start or `ticklake compact`")
        elif not writing.result():
            raise TicklakeError("The journal is complete but the lake is not. Run `ticklake compact` to finish it.")

    async def _cut_short(self, writing: asyncio.Task[bool]) -> None:
        """Only a signal is in a hurry. At the end of a `duration`, the writer takes as long as it needs."""
        await self._is_stopping.wait()
        await asyncio.sleep(STOP_WITHIN)
        writing.cancel()

    async def _feed_watchdog(self) -> None:
        fed_for = self.writer.reported_at
        while True:
            await asyncio.sleep(0.5)
            # While the disk takes nothing, memory holds the only copy, and a restart would throw it away.
            is_buffering = any(collection.journal.error for collection in self.roster.collections.values())
            if is_buffering or self.writer.reported_at != fed_for:
                fed_for = self.writer.reported_at
                systemd.notify(WATCHDOG=1, STATUS=self.observer.status.summary)

    async def _reload_on_request(self) -> None:
        while True:
            await self._wants_reload.wait()
            self._wants_reload.clear()
            systemd.notify(RELOADING=1, MONOTONIC_USEC=time.monotonic_ns() // 1000)
            try:
                await self._reload()
            except Exception as error:
                cause = self.observer.reload_error = str(error) or type(error).__name__
                is_expected = isinstance(error, TicklakeError)
                log.error("the new config is refused; the old one stays", cause=cause, exc_info=not is_expected)
            else:
                self.observer.reload_error = None
                log.info("reloaded", venues=", ".join(self.roster.collections))
            self.observer.observe()
            systemd.notify(READY=1)

    async def _reload(self) -> None:
        """Whatever can be refused comes first, so a config is taken whole or not at all."""
        assert self.settings.path is not None
        settings = await asyncio.to_thread(config.load, self.settings.path)
        if settings.data_dir.resolve() != self.store.root:
            raise UsageError("data_dir cannot change while recording. Restart the recorder to use another store.")
        collectors = await asyncio.to_thread(collectors_for, settings)
        await self.roster.check(collectors)
        await self.server.listen(settings.monitor)
        self.settings = settings
        self.roster.follow(collectors)
        self.schedule.follow(settings)

    async def _follow_listings(self) -> None:
        collections = self.roster.collections.values()
        # One wrong or delisted symbol never stops the others, but a start with no stream at all has no point.
        while not any(collection.plan.streams for collection in collections):
            if all(collection.is_planned.is_set() for collection in collections):
                problems = [problem for collection in collections for problem in collection.plan.problems]
                raise UsageError(" ".join(problems) or "These symbols have none of the configured channels.")
            await asyncio.sleep(0.2)
        while True:
            await asyncio.sleep(REFRESH_INSTRUMENTS_EVERY)
            for collection in collections:
                collection.refresh()
