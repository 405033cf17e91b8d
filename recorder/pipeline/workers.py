"""Processes that derive days of journal side by side, and the folder that they work in."""

import ctypes
import gc
import multiprocessing
import os
import shutil
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from storage.files import locked
from storage.store import Store


class Workers(NamedTuple):
    executor: Executor
    size: int


@contextmanager
def local_workers() -> Iterator[Workers]:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    executor = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare_worker, (os.getpid(),))
    try:
        yield Workers(executor, count)
    except BaseException:
        for worker in multiprocessing.active_children():
            worker.kill()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def scratch_folder(store: Store) -> Iterator[Path]:
    """Waits for any other rebuild, verify or retention to end, as each needs the journal to stay put.

    The folder is on the store's own disk, so that finished files are linked and not copied.
    """
    folder = store.root / ".scratch"
    with locked(store.maintenance_lock):
        shutil.rmtree(folder, ignore_errors=True)  # what a crash left
        try:
            yield folder / str(os.getpid())
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def tune_for_deriving() -> None:
    """Rows are many small tuples and no cycles, so the collector of cycles has little to find."""
    gc.freeze()
    gc.set_threshold(500_000)


def _prepare_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG: do not outlive a killed rebuild
    if os.getppid() != parent:  # it was killed while this process was starting
        os._exit(1)
    tune_for_deriving()
