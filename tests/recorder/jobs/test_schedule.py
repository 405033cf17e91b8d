import asyncio
import os
import pkgutil
import time
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from apscheduler.triggers.interval import IntervalTrigger
from msgspec.structs import replace

from recorder.jobs import schedule
from recorder.jobs.schedule import JOBS, Job, Schedule
from recorder.pipeline.report import VenueReport
from recorder.pipeline.supervisor import Supervisor
from recorder.settings import ExportSettings, Settings, SyncSettings
from tests.support.recorder import eventually

SAMPLES = """
import os, time

def note(settings):
    print("chatter")
    with (settings.data_dir / "runs").open("a") as runs:
        print(os.getpid(), os.nice(0), settings.name, file=runs)
    if settings.name == "slow":
        time.sleep(600)
    if settings.name == "bad":
        raise OSError("the share is not mounted")
"""


@pytest.fixture
def settings(store, tmp_path, monkeypatch):
    """With an export that notes each of its runs, and behaves as the settings' name says."""
    (tmp_path / "sample_jobs.py").write_text(SAMPLES)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(schedule, "JOBS", {"export": Job("sample_jobs:note", *JOBS["export"][1:])})
    return Settings(store.root, {}, export=ExportSettings())


def runs(store):
    path = store.root / "runs"
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


@asynccontextmanager
async def running(store, settings, until_committed=lambda: asyncio.sleep(0)):
    jobs = Schedule(store, settings, until_committed)
    task = asyncio.create_task(jobs.run())
    await asyncio.sleep(0)
    try:
        yield jobs
    finally:
        task.cancel()
        await asyncio.wait([task])


async def test_a_failure_survives_a_restart_and_a_run_with_new_settings_clears_it(store, settings):
    async with running(store, replace(settings, name="bad")):
        await eventually((store.state / "jobs.json").exists)
    async with running(store, replace(settings, name="bad")) as jobs:
        assert jobs.outcomes["export"].error == "the share is not mounted"
        jobs.follow(replace(settings, name="good"))
        await eventually(lambda: jobs.outcomes["export"].succeeded_at)
        assert jobs.outcomes["export"].error is None
    pid, niceness, name = runs(store)[-1]
    assert (int(pid) != os.getpid(), int(niceness) >= 10, name) == (True, True, "good")


async def test_a_failed_job_is_tried_again(store, settings, monkeypatch):
    monkeypatch.setattr(schedule, "RETRY_AFTER", 0.01)
    async with running(store, replace(settings, name="bad")):
        await eventually(lambda: len(runs(store)) >= 2)


async def test_a_job_runs_one_at_a_time_and_a_stop_ends_it(store, settings, monkeypatch):
    monkeypatch.setattr("recorder.cron.trigger", lambda line: IntervalTrigger(seconds=0.05))
    async with running(store, replace(settings, name="slow")):
        await eventually(lambda: runs(store))
        await asyncio.sleep(0.5)
    ((pid, _, _),) = runs(store)
    assert not Path(f"/proc/{pid}").exists()


async def test_a_job_that_is_killed_has_failed(store, settings):
    async with running(store, replace(settings, name="slow")) as jobs:
        os.kill(int((await eventually(lambda: runs(store)))[0][0]), 9)
        assert "killed by signal 9" in await eventually(lambda: jobs.outcomes["export"].error)


async def test_only_what_is_configured_is_scheduled(store):
    async with running(store, Settings(store.root, {})) as jobs:
        assert jobs.outcomes == {}
        jobs.follow(Settings(store.root, {}, retention={"book": 1}, sync=SyncSettings("s3://b", "0 0 29 2 *")))
        assert list(jobs.outcomes) == ["retention", "sync"]
        jobs.follow(Settings(store.root, {}))
        assert jobs.outcomes == {}


@pytest.mark.parametrize("sync", [None, SyncSettings("s3://bucket")])
def test_retention_waits_for_the_remote_copy_only_where_there_is_one(store, sync, monkeypatch):
    calls = []
    monkeypatch.setattr("storage.retention.apply", lambda *args, **options: calls.append((args, options)) or [])
    pkgutil.resolve_name(JOBS["retention"].function)(Settings(store.root, {}, sync=sync, retention={"book": 7}))
    assert calls == [((store, {"book": 7}), {"needs_remote_copy": sync is not None})]


async def test_a_job_waits_until_sql_sees_what_was_received(store, settings):
    writer, asked = Supervisor(store, lambda report: None), asyncio.Event()
    writer.report = {"phemex": VenueReport(committed_to=time.time_ns())}

    async def until_committed():
        asked.set()
        await writer.until_committed(["phemex"])
        (store.root / "runs").write_text("committed\n")

    async with running(store, settings, until_committed) as jobs:
        await asked.wait()
        await asyncio.sleep(0.1)
        assert runs(store) == []
        writer.report["phemex"].committed_to = time.time_ns()
        await eventually(lambda: jobs.outcomes["export"].succeeded_at)
    assert [len(run) for run in runs(store)] == [1, 3]
