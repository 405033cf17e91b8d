"""File operations that survive a crash or a power cut, and locks that die with their process."""

import fcntl
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class LockHeldError(Exception):
    def __init__(self, pid: str) -> None:
        super().__init__(f"held by process {pid}")
        self.pid = pid


def sync(path: Path) -> None:
    """Flushes a file's contents, or a directory's entries, to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_dirs(path: Path) -> None:
    if not path.is_dir():
        make_dirs(path.parent)
        path.mkdir(exist_ok=True)
        sync(path.parent)


def publish(finished: Path, path: Path) -> None:
    """Gives a finished file its name: the data first, then the rename, then the directory."""
    sync(finished)
    make_dirs(path.parent)
    os.replace(finished, path)  # noqa: PTH105
    sync(path.parent)


def write_atomically(path: Path, data: bytes) -> None:
    make_dirs(path.parent)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(data)
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def names_in(directory: Path) -> list[str]:
    """The sorted entries of a directory, which need not exist. Hidden ones are unfinished, and left out."""
    try:
        return sorted(name for name in os.listdir(directory) if name[0] != ".")  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return []


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Waits for the lock."""
    make_dirs(path.parent)
    with path.open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Takes the lock, or says which process has it."""
    make_dirs(path.parent)
    with path.open("a+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LockHeldError(path.read_text().strip() or "unknown") from None
        try:
            file.truncate(0)
            file.write(b"%d\n" % os.getpid())
        except OSError:
            pass  # on a full disk the lock holds all the same
        yield
