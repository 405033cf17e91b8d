"""Spark's executors as the workers of a rebuild: a venue's day is a task.

A task reads the journal and writes its files in the store itself. On an executor that had only a copy of the store,
it would seem to derive no rows, so each task first proves that it has the store and the same normalizers.
"""

import hashlib
import pickle
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import normalizers
from recorder.errors import TicklakeError
from recorder.pipeline.workers import Workers, tune_for_deriving
from storage.files import make_dirs
from storage.store import Store, StoreError

if TYPE_CHECKING:
    from pyspark import SparkContext


@contextmanager
def spark_workers(context: "SparkContext", store: Store) -> Iterator[Workers]:
    make_dirs(store.state)
    token = store.state / f".spark-{uuid.uuid4().hex}"
    token.write_text(_fingerprint())
    executor = _Executor(context, store.root, token)
    try:
        executor.submit(int).result()  # to refuse before anything has changed
        yield Workers(executor, context.defaultParallelism)
    finally:
        token.unlink()
        context.cancelAllJobs()
        executor.shutdown(cancel_futures=True)


class _Executor(ThreadPoolExecutor):
    """Each call is a Spark job of one task, for which a thread waits."""

    def __init__(self, context: "SparkContext", root: Path, token: Path) -> None:
        super().__init__(max_workers=4096)
        self._context, self._root, self._token = context, root, token

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run, partial(_checked, self._root, self._token, partial(fn, *args, **kwargs)))

    def _run(self, call: Callable[[], Any]) -> Any:
        def task(pickled: bytes) -> tuple[Any, str | None]:  # nested, so that it runs where ticklake is missing
            import socket
            import sys

            try:
                result, refusal = pickle.loads(pickled)()
            except ImportError as error:
                result, refusal = (
                    None,
                    (
                        f"cannot import ticklake in {sys.executable} ({error}). Install the same version there, "
                        "or name another Python in PYSPARK_PYTHON."
                    ),
                )
            return result, refusal and f"The Spark executor on {socket.gethostname()} {refusal}"

        [(result, refusal)] = self._context.parallelize([pickle.dumps(call)], 1).map(task).collect()
        if refusal:
            raise TicklakeError(refusal)
        return result


def _checked(root: Path, token: Path, call: Callable[[], Any]) -> tuple[Any, str | None]:
    """Runs on an executor. Returns the result, or why there is none."""
    try:
        with token.open("r+") as file:
            fingerprint = file.read()
    except OSError as error:
        return None, (
            f"cannot read and write {root} ({error.strerror}). Mount the store at that path on every executor, "
            "writable for the user that Spark runs as."
        )
    if fingerprint != _fingerprint():
        return None, "has other normalizers than this machine. Install the same version of ticklake there."
    tune_for_deriving()
    try:
        return call(), None
    except (OSError, StoreError, TicklakeError) as error:
        return None, f"failed: {error}"


def _fingerprint() -> str:
    """Of the code and not the version number, since a rebuild often follows a fix that has none yet."""
    sources = sorted(Path(normalizers.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
