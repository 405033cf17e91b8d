"""The journal: every frame and reply as it was received. The lake is derived from it.

A venue has one log per source, `live` and one for each import or backfill. A log is a row of numbered
segments, each holding blocks of one hour. Only the last segment grows.
"""

import os
import re
import time
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import zstandard

from normalizers.records import EVENT, Batch, Damaged, encode_event
from normalizers.times import from_datetime, to_datetime
from storage import blocks
from storage.files import make_dirs, names_in, sync, write_atomically
from storage.store import Store

LIVE = "live"
NOTHING = Batch([], [], [])

_SEGMENT = re.compile(r"(\d{8})-(\d{4}-\d\d-\d\dT\d\d)\.(\w+)\.journal")
_SEGMENT_BYTES = 32 * 2**20  # bounds what a restart must read again


class Position(NamedTuple):
    segment: int = 0
    offset: int = 0


class Segment(NamedTuple):
    number: int
    hour: int
    protocol: str
    """Names the decoder, since a venue may go by a name of the operator's choosing."""
    path: Path

    @property
    def day(self) -> str:
        return to_datetime(self.hour).date().isoformat()


class Entry(NamedTuple):
    batch: Batch
    end: Position
    is_damage: bool = False


@dataclass(frozen=True)
class Log:
    venue: str
    name: str
    path: Path

    @classmethod
    def of(cls, store: Store, venue: str, name: str = LIVE) -> "Log":
        return cls(venue, name, store.journal / venue / name)

    @classmethod
    def all(cls, store: Store, venue: str) -> list["Log"]:
        return [cls.of(store, venue, name) for name in names_in(store.journal / venue)]

    @property
    def is_import(self) -> bool:
        return self.name.startswith("import-")

    def segments(self, start: int = 0) -> list[Segment]:
        """The segments numbered `start` and up."""
        names = _listing(self.path)
        matches = map(_SEGMENT.fullmatch, names[bisect_left(names, f"{start:08}") :])
        return [
            Segment(int(m[1]), from_datetime(datetime.fromisoformat(m[2]).replace(tzinfo=UTC)), m[3], self.path / m[0])
            for m in matches
            if m
        ]

    def end(self) -> Position:
        segments = self.segments()
        return Position(segments[-1].number, segments[-1].path.stat().st_size) if segments else Position()

    def checkpoints(self) -> list[int]:
        """The segments at whose start the normalizer's state is saved."""
        return [int(name[:8]) for name in names_in(self.path) if re.fullmatch(r"\d{8}\.checkpoint", name)]

    def checkpoint_path(self, segment: int) -> Path:
        return self.path / f"{segment:08}.checkpoint"

    def read_checkpoint(self, segment: int) -> bytes | None:
        """None if there is none, or it is damaged."""
        try:
            return zstandard.decompress(self.checkpoint_path(segment).read_bytes())
        except (FileNotFoundError, zstandard.ZstdError):
            return None

    def write_checkpoint(self, segment: int, state: bytes) -> None:
        write_atomically(self.checkpoint_path(segment), zstandard.ZstdCompressor(write_checksum=True).compress(state))

    def prune_checkpoints(self, start: int, current: int) -> None:
        """From `start` up to the current segment, keeps each day's first, from which a rebuild starts that day."""
        for before, segment in pairwise(self.segments(max(start - 1, 0))):
            if segment.number < current and segment.day == before.day:
                self.checkpoint_path(segment.number).unlink(missing_ok=True)


def _listing(folder: Path) -> list[str]:
    """The writer asks twice a second, and a year's log can have 100,000 segments."""
    try:
        status = folder.stat()
    except (FileNotFoundError, NotADirectoryError):
        return []
    # A change within the same tick of the file system's clock would not show in the time.
    is_settled = time.time() - status.st_mtime > 2
    return _remembered(folder, status.st_ino, status.st_mtime_ns) if is_settled else names_in(folder)


@lru_cache(maxsize=32)
def _remembered(folder: Path, *version: int) -> list[str]:
    return names_in(folder)


def read(segment: Segment, offset: int = 0, *, is_finished: bool) -> Iterator[Entry]:
    """A segment's blocks, with a `Damaged` record for any bytes between them.

    Bytes after the last block are damage only in a finished segment. In the last they are still being written.
    """
    latest = segment.hour
    with segment.path.open("rb", buffering=0) as file:
        for start, end, batch in blocks.scan(file, offset):
            if start > offset:
                yield damage(f"{segment.path.name} byte {offset}", batch.times[0], Position(segment.number, start))
            yield Entry(batch, Position(segment.number, end))
            offset, latest = end, batch.times[-1]
        if is_finished and (size := file.seek(0, os.SEEK_END)) > offset:
            yield damage(f"{segment.path.name} byte {offset}", latest, Position(segment.number, size))


def damage(where: str, received: int, end: Position) -> Entry:
    return Entry(Batch([received], [EVENT], [encode_event(Damaged(where))]), end, is_damage=True)


class Appender:
    """Writes blocks to a new segment of a log. The caller sees to it that there is one appender per log."""

    def __init__(self, log: Log, protocol: str) -> None:
        self._log, self._protocol = log, protocol
        self._descriptor: int | None = None
        self._number = self._hour = self._size = 0

    def recover(self) -> int:
        """Cuts off what a crash left unfinished, and returns how many bytes that was. Call it first."""
        segments = self._log.segments()
        if not segments:
            return 0
        self._number = segments[-1].number
        with segments[-1].path.open("r+b") as file:
            end = blocks.end_of_last(file)
            torn = file.seek(0, os.SEEK_END) - end
            file.truncate(end)
            os.fsync(file.fileno())
        return torn

    def write(self, block: blocks.Block) -> None:
        """After an `OSError`, call again with the same block: it goes to the same place."""
        if self._descriptor is None or block.hour != self._hour or self._size >= _SEGMENT_BYTES:
            self._descriptor = self._start_segment(block.hour)
        written = 0
        while written < len(block.data):
            written += os.pwrite(self._descriptor, block.data[written:], self._size + written)
        os.fsync(self._descriptor)
        self._size += written

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _start_segment(self, hour: int) -> int:
        self.close()
        make_dirs(self._log.path)
        path = self._log.path / f"{self._number + 1:08}-{to_datetime(hour):%Y-%m-%dT%H}.{self._protocol}.journal"
        path.touch()
        sync(self._log.path)
        descriptor = os.open(path, os.O_WRONLY)
        self._number, self._hour, self._size = self._number + 1, hour, 0
        return descriptor
