"""File operations that survive a crash or a power cut, and locks that die with their process."""

import fcntl
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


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


def link(source: Path, name: Path) -> None:
    """Gives a file a second name or, across file systems and on those without hard links, a copy."""
    try:
        os.link(source, name)
    except OSError:
        shutil.copy2(source, name)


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
        # `is_claimed` holds the lock for an instant, so one refusal does not mean that it is taken.
        for _ in range(4):
            if _try(file, fcntl.LOCK_EX):
                break
            time.sleep(0.05)
        else:
            raise LockHeldError(path.read_text().strip() or "unknown")
        try:
            file.truncate(0)
            file.write(b"%d\n" % os.getpid())
        except OSError:
            pass  # on a full disk the lock holds all the same
        yield


def is_claimed(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return not _try(file, fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def _try(file: IO[bytes], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
