"""Runs the writer process for the daemon, and starts another if it dies."""

import asyncio
import time
from collections.abc import Callable, Collection
from contextlib import suppress

import msgspec
import structlog

from recorder import children
from recorder.net import backoff
from recorder.pipeline.report import Report, VenueReport
from storage.store import Store

_reports = msgspec.json.Decoder(Report)
_STABLE_AFTER = 60.0
_LONGEST_WAIT = 10 * 60.0

log = structlog.get_logger()


class Supervisor:
    def __init__(self, store: Store, on_report: Callable[[Report], None]) -> None:
        self._store, self._on_report = store, on_report
        self._child: children.Child | None = None
        self._is_stopping = asyncio.Event()
        self.report: Report = {}
        self.reported_at = time.monotonic()

    async def run(self) -> bool:
        """Returns after `stop`, with whether the lake is complete. Cancelling it kills the writer, which is safe."""
        failures = 0
        while True:
            was_stopping, started = self._is_stopping.is_set(), time.monotonic()
            status = await self._run_once()
            if was_stopping or (self._is_stopping.is_set() and status >= 0):
                return status == 0
            log.error("the writer died; starting another", status=status)
            failures = 0 if time.monotonic() - started > _STABLE_AFTER else failures + 1
            with suppress(TimeoutError):
                await asyncio.wait_for(self._is_stopping.wait(), backoff.delay(failures))

    async def until_committed(self, venues: Collection[str]) -> None:
        """Waits until SQL sees all that these venues have journaled so far, unless that takes very long."""
        now = time.time_ns()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT):
                while any(self.report.get(venue, VenueReport()).committed_to < now for venue in venues):
                    await asyncio.sleep(0.5)

    def stop(self) -> None:
        """Call once the journal is complete."""
        self._is_stopping.set()
        if self._child is not None:
            self._child.stdin.write(b"stop\n")

    async def _run_once(self) -> int:
        try:
            async with children.running("recorder.pipeline.writer", str(self._store.root)) as child:
                self._child = child
                if self._is_stopping.is_set():
                    self.stop()
                while (line := await child.stdout.readline()).endswith(b"\n"):
                    self.report, self.reported_at = _reports.decode(line), time.monotonic()
                    self._on_report(self.report)
                return await child.process.wait()
        except OSError as error:
            log.error("cannot start the writer", cause=str(error))
            return 1
        finally:
            self._child = None
