"""Starts and ends the daemon's own processes: the writer, the jobs and the status page's reader."""

import asyncio
import os
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple


class Child(NamedTuple):
    process: asyncio.subprocess.Process
    stdin: asyncio.StreamWriter
    stdout: asyncio.StreamReader


@asynccontextmanager
async def running(module: str, *args: str, is_background: bool = False) -> AsyncIterator[Child]:
    """Runs one of our modules, and kills it if it outlasts the block."""
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        "-P",  # keeps a `storage` or `queries` folder in the working directory from shadowing ours
        "-m",
        module,
        *args,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        limit=2**28,
        start_new_session=True,  # Ctrl-C is for the daemon, and uvloop has no `process_group`
    )
    assert process.stdin is not None
    assert process.stdout is not None
    try:
        if is_background:
            _give_way(process.pid)
        yield Child(process, process.stdin, process.stdout)
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        process.stdin.close()
        await process.communicate()


def _give_way(pid: int) -> None:
    """Recording gets the processor first, and is the last to go when memory runs out."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, max(10, os.getpriority(os.PRIO_PROCESS, 0)))
    # Where the kernel shares the processor out by session, it is the session's priority that counts.
    for name, value in (("autogroup", "10"), ("oom_score_adj", "1000")):
        with suppress(OSError):
            Path(f"/proc/{pid}/{name}").write_text(value)
