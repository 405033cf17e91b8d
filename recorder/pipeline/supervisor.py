"""Runs the writer process for the daemon, and starts another if it dies."""

import asyncio
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import msgspec
import structlog

from recorder.net import backoff
from recorder.pipeline.report import Report
from storage.store import Store

_reports = msgspec.json.Decoder(Report)
_STABLE_AFTER = 60.0

log = structlog.get_logger()


class Supervisor:
    def __init__(self, store: Store, on_report: Callable[[Report], None]) -> None:
        self._store, self._on_report = store, on_report
        self._process: asyncio.subprocess.Process | None = None
        self._is_stopping = False
        self.report: Report = {}
        self.reported_at = time.monotonic()

    async def run(self) -> bool:
        """Returns after `stop`, with whether the lake is complete."""
        failures = 0
        while True:
            was_stopping, started = self._is_stopping, time.monotonic()
            status = await self._run_once()
            if status == 0 or was_stopping or (self._is_stopping and status > 0):
                return status == 0
            log.error("the writer died; starting another", status=status)
            failures = 0 if time.monotonic() - started > _STABLE_AFTER else failures + 1
            deadline = time.monotonic() + backoff.delay(failures)
            while time.monotonic() < deadline and not self._is_stopping:
                await asyncio.sleep(0.05)

    def stop(self) -> None:
        """Call once the journal is complete."""
        self._is_stopping = True
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.write(b"stop\n")

    async def _run_once(self) -> int:
        process = self._process = await asyncio.create_subprocess_exec(
            *python_module("recorder.pipeline.writer"),
            str(self._store.root),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            limit=2**28,
            process_group=0,  # Ctrl-C is for the daemon
        )
        try:
            if self._is_stopping:
                self.stop()
            assert process.stdout is not None
            while (line := await process.stdout.readline()).endswith(b"\n"):
                self.report, self.reported_at = _reports.decode(line), time.monotonic()
                self._on_report(self.report)
            return await process.wait()
        finally:
            self._process = None
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    process.send_signal(signal.SIGKILL)
                await process.wait()


def python_module(name: str) -> list[str]:
    """The command that runs one of our modules. `-P` keeps a `storage` or `queries` folder here from shadowing ours."""
    return [sys.executable, "-P", "-m", name]
