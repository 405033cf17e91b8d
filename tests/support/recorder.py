"""Runs the real command line in processes of its own."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import queries

COMMAND = (sys.executable, "-P", "-m", "recorder")


def ticklake(*args, status=0, **options):
    """Runs a command to its end, and checks its exit status."""
    done = subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, check=False, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def simulator(protocol, **options):
    return import_module(f"recorder.simulators.{protocol}").Simulator(**options)


def query(data, sql, *params):
    with queries.connect(data) as connection:
        return connection.execute(sql, params).fetchall()


def toml(document, prefix=""):
    lines = [f"{key} = {json.dumps(value)}" for key, value in document.items() if not isinstance(value, dict)]
    for key, value in document.items():
        if isinstance(value, dict):
            lines += [f"[{prefix}{key}]", toml(value, f"{prefix}{key}.")]
    return "\n".join(lines) + "\n"


async def eventually(condition, timeout=40, explain=lambda: ""):
    """Waits until `condition()` is true, and returns its value. It runs in a thread, so simulators keep going."""
    deadline = time.monotonic() + timeout
    while not (value := await asyncio.to_thread(condition)):
        assert time.monotonic() < deadline, f"still not so after {timeout} s {explain()}"
        await asyncio.sleep(0.2)
    return value


class Recorder:
    """`ticklake record`, with its config and data in one folder."""

    def __init__(self, folder):
        self.config, self.data, self.log_path = folder / "ticklake.toml", folder / "data", folder / "log.jsonl"
        self.environment = {}
        self.process = None
        self.data.mkdir(exist_ok=True)

    def configure(self, venues, **tables):
        """A venue is a table, a simulator, or a simulator and the settings to change."""
        document = {}
        for name, venue in venues.items():
            venue, changes = venue if isinstance(venue, tuple) else (venue, {})
            if not isinstance(venue, dict):
                self.environment |= venue.environment()
                venue = venue.settings()
            document[name] = venue | changes
        self.config.write_text(toml({"data_dir": "data", "venues": document, **tables}))

    async def start(self, *args):
        with self.log_path.open("ab") as log:
            self.process = await asyncio.create_subprocess_exec(
                *COMMAND, "record", "-c", self.config, *args, stderr=log, env=os.environ | self.environment
            )

    async def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert await self.process.wait() == 0, self.log_path.read_text()
        assert "Traceback" not in self.log_path.read_text(), self.log_path.read_text()

    def children(self):
        with suppress(OSError):
            tasks = Path(f"/proc/{self.process.pid}/task").glob("*/children")
            return [int(pid) for task in tasks for pid in task.read_text().split()]
        return []

    async def kill(self):
        """`kill -9` on the daemon and its writer."""
        if self.process is not None and self.process.returncode is None:
            for pid in (*self.children(), self.process.pid):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            await self.process.wait()

    async def run(self, command, *args, status=0):
        """Another command on the same config."""
        environment = os.environ | self.environment
        return await asyncio.to_thread(ticklake, command, "-c", self.config, *args, status=status, env=environment)

    def query(self, sql, *params):
        return query(self.data, sql, *params)

    async def until(self, sql, *params, timeout=40):
        """Waits until the query's first value is true."""

        def holds():
            rows = self.query(sql, *params)
            return rows and rows[0][0]

        return await eventually(holds, timeout, lambda: f"{sql}\n{self.log_path.read_text()[-4000:]}")

    def log(self, event=None):
        """The log's lines, or those whose event holds this text."""
        lines = [json.loads(line) for line in self.log_path.read_text().splitlines() if line.startswith("{")]
        return [line for line in lines if event is None or event in line["event"]]
