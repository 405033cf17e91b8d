"""Which jobs there are, when they run, and how each last ended."""

import asyncio
import pickle
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import msgspec
import structlog
from apscheduler.schedulers.asyncio import AsyncIOScheduler

from recorder import children, cron
from recorder.live.tasks import Tasks
from recorder.monitor.status import JobStatus
from recorder.settings import Settings
from storage.files import write_atomically
from storage.store import Store

RETRY_AFTER = 15 * 60

log = structlog.get_logger()


class Job(NamedTuple):
    function: str
    """As `module:function`. It is given the running settings, and raises if it fails."""
    cron: Callable[[Settings], str | None]
    """None where the job is not configured."""
    first_after: float | None = None
    """Seconds from the start, or from being configured, to a run that catches up."""


JOBS = {
    "export": Job("recorder.exporting:export_due", lambda s: s.export.cron if s.export else None, first_after=0),
    "retention": Job("recorder.jobs.retention:expire", lambda s: "45 0 * * *" if s.retention else None, first_after=10),
    "sync": Job("recorder.syncing:sync_configured", lambda s: s.sync.cron if s.sync else None),
}


class Schedule:
    def __init__(self, store: Store, settings: Settings, until_committed: Callable[[], Awaitable[None]]) -> None:
        self._path, self._settings, self._until_committed = store.state / "jobs.json", settings, until_committed
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults={"misfire_grace_time": None, "coalesce": True})
        self._tasks = Tasks(log)
        self._crons: dict[str, str] = {}
        self._due: set[str] = set()
        self._outcomes: dict[str, JobStatus] = {}
        self._saving = asyncio.Lock()
        with suppress(OSError, msgspec.MsgspecError):
            self._outcomes = msgspec.json.decode(self._path.read_bytes(), type=dict[str, JobStatus])

    @property
    def outcomes(self) -> dict[str, JobStatus]:
        """Of the jobs that are configured."""
        return {name: self._outcomes.get(name, JobStatus()) for name in self._crons}

    async def run(self) -> None:
        """Cancelling it kills the jobs that are running. Each picks up where it was at its next run."""
        self._scheduler.start()
        try:
            self.follow(self._settings)
            await asyncio.Future()
        finally:
            self._crons = {}
            self._scheduler.shutdown(wait=False)
            await self._tasks.cancel_all()

    def follow(self, settings: Settings) -> None:
        """A job that failed is tried again at once, since the new settings may be the cure."""
        before, self._settings = self._crons, settings
        self._crons = {name: line for name, job in JOBS.items() if (line := job.cron(settings))}
        for name in before.keys() - self._crons.keys():
            self._scheduler.remove_job(name)
            self._tasks.cancel(name)
        for name, line in self._crons.items():
            if line != before.get(name):
                self._scheduler.add_job(self._start, cron.trigger(line), [name], id=name, replace_existing=True)
            if self.outcomes[name].error is not None:
                self._start_after(name, 0)
            elif name not in before and (seconds := JOBS[name].first_after) is not None:
                self._start_after(name, seconds)

    def _start_after(self, name: str, seconds: float) -> None:
        when = datetime.now(UTC) + timedelta(seconds=seconds)
        self._scheduler.add_job(self._start, "date", [name], id=f"{name} once", replace_existing=True, run_date=when)

    async def _start(self, name: str) -> None:
        """However often a job falls due while it runs, it runs once more afterwards."""
        if name in self._crons:
            self._due.add(name)
            self._tasks.start(name, self._run_while_due, name)

    async def _run_while_due(self, name: str) -> None:
        while name in self._due:
            if name == "export":  # else after a crash it would lack the day's last rows, and the gap that says so
                await self._until_committed()
            self._due.remove(name)
            error, now = await _run_once(JOBS[name].function, self._settings), datetime.now(UTC)
            if error is None:
                log.info("job finished", job=name)
            else:
                log.error("job failed", job=name, cause=error)
                self._start_after(name, RETRY_AFTER)
            self._outcomes[name] = JobStatus(now, now if error is None else self.outcomes[name].succeeded_at, error)
            async with self._saving:
                with suppress(OSError):  # a full disk is reported elsewhere
                    await asyncio.to_thread(write_atomically, self._path, msgspec.json.encode(self._outcomes))


async def _run_once(function: str, settings: Settings) -> str | None:
    """Returns why it failed."""
    try:
        async with children.running("recorder.jobs.process", function, is_background=True) as child:
            child.stdin.write(pickle.dumps(settings))
            cause, status = (await child.stdout.read()).decode(errors="replace"), await child.process.wait()
    except OSError as error:
        return f"it could not be started: {error}"
    if status < 0:
        return f"it was killed by signal {-status}, perhaps for lack of memory"
    return None if status == 0 else cause or f"it ended with status {status}"
