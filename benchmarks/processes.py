"""Starts the programs under test, and reads what they cost from the kernel."""

import asyncio
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from benchmarks.venue import Venue
from recorder.pipeline.follower import committed
from storage.journal import Log
from storage.store import Store

TICKLAKE = (sys.executable, "-m", "recorder")
Command = Sequence[str | Path]


class Process:
    def __init__(self, command: Command, log: Path, cwd: Path | None = None, **environment: str) -> None:
        self._log = log
        with log.open("ab") as file:
            self._popen = subprocess.Popen(
                command, stdout=file, stderr=file, cwd=cwd, env=os.environ | {"no_proxy": "*", **environment}
            )

    async def finish(self, *, terminate: bool = True) -> float:
        """The CPU seconds of its whole life, with those of its children."""
        if terminate:
            self._popen.terminate()
        _, status, usage = await asyncio.to_thread(os.wait4, self._popen.pid, 0)
        self._popen.returncode = os.waitstatus_to_exitcode(status)
        if self._popen.returncode:
            raise RuntimeError(f"{self._popen.args!r} failed:\n{self._log.read_text()[-3000:]}")
        return usage.ru_utime + usage.ru_stime

    def kill(self) -> None:
        self._popen.kill()

    def cpu_seconds(self) -> float:
        """So far, of it and its live children."""
        return (
            sum(int(path.read_text().split()[0]) for pid in self._family() for path in pid.glob("task/*/schedstat"))
            / 1e9
        )

    def peak_bytes(self) -> int:
        """The sum of each process's peak, which is no less than their peak together."""
        try:
            peaks = [re.search(r"VmHWM:\s+(\d+)", (pid / "status").read_text()) for pid in self._family()]
        except OSError:  # it has just ended
            return 0
        return 1024 * sum(int(peak[1]) for peak in peaks if peak)

    def _family(self) -> list[Path]:
        parent = Path(f"/proc/{self._popen.pid}")
        children = (pid for task in parent.glob("task/*/children") for pid in task.read_text().split())
        return [parent, *(Path("/proc", pid) for pid in children)]


@contextmanager
def recorder(venue: Venue, folder: Path, channels: Sequence[str], library: str = "websockets") -> Iterator[Process]:
    """Records into `folder/data`."""
    config = folder / "ticklake.toml"
    config.write_text(
        f"""[venues.phemex]
        ws_url = "wss://127.0.0.1:{venue.port}"
        rest_url = "https://127.0.0.1:{venue.port}"
        symbols = {json.dumps(venue.names)}
        channels = {json.dumps(channels)}"""
    )
    program = TICKLAKE if len(venue.names) * len(channels) <= 100 else (sys.executable, "-m", "benchmarks.unlimited")
    environment = {"SSL_CERT_FILE": str(venue.certificate), "TICKLAKE_TRANSPORT": library}
    process = Process([*program, "record", "-c", config], folder / "log", None, **environment)
    try:
        yield process
    finally:
        process.kill()


async def until_derived(data: Path) -> None:
    store = Store(data)
    log = Log.of(store, "phemex")
    end = log.end()
    # The last few blocks hold only ticks, which the writer is in no hurry to commit.
    while committed(store, log) < end._replace(offset=end.offset - 2000):
        await asyncio.sleep(0.25)


def stolen_seconds() -> float:
    """So far, per core: the time for which a virtual machine's host ran something else in its place."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def wall_seconds(command: Command) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began
