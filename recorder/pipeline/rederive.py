"""Derives one venue's day of journal into a scratch store. `rebuild` and `verify` spread these over processes."""

import heapq
import math
import shutil
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from normalizers.normalizer import Normalizer
from normalizers.schema import TABLES
from normalizers.times import HOUR, MICROSECOND, NEVER, to_datetime
from recorder.pipeline import replay
from recorder.pipeline.follower import BATCH_ROWS
from storage import compaction, ingest, lake
from storage.journal import Entry, Log, Position, Segment
from storage.replacement import Stretch
from storage.store import Store

States = dict[tuple[str, int], bytes]
"""Checkpoints, by log and segment."""


class Dates(NamedTuple):
    """UTC days as `YYYY-MM-DD`, both included."""

    first: str
    last: str

    @classmethod
    def touching(cls, start: int | None, end: int | None) -> "Dates":
        return cls(*(to_datetime(ns).date().isoformat() for ns in (start or 0, (end or NEVER) - 1)))

    def includes(self, day_or_month: str) -> bool:
        return self.first[: len(day_or_month)] <= day_or_month <= self.last


class Run(NamedTuple):
    """Consecutive segments of one log and one day. A clock that steps back can give a log several."""

    log: Log
    segments: list[Segment]
    end: Position
    is_last: bool
    """No segment follows, so bytes after the last block may still be being written."""

    @property
    def key(self) -> tuple[str, int]:
        return self.log.name, self.segments[0].number


class Day(NamedTuple):
    venue: str
    date: str
    runs: list[Run]

    @property
    def size(self) -> int:
        return sum(segment.path.stat().st_size for run in self.runs for segment in run.segments)


@dataclass
class Derived:
    scratch: Store
    stretches: list[Stretch] = field(default_factory=list)
    """The times that the journal covers, and so the `recv_ts` of the rows that these replace."""
    openings: States = field(default_factory=dict)
    """The state that each run started from."""
    states: States = field(default_factory=dict)
    """Those that it found for later segments."""
    positions: dict[str, Position] = field(default_factory=dict)


def days_of(store: Store, venue: str) -> list[Day]:
    runs = defaultdict(list)
    for log in Log.all(store, venue):
        segments = log.segments()
        for date, group in groupby(segments, lambda segment: segment.day):
            last = (run := list(group))[-1]
            runs[date].append(Run(log, run, Position(last.number, last.path.stat().st_size), last is segments[-1]))
    return [Day(venue, date, runs[date]) for date in sorted(runs)]


def derive(day: Day, scratch: Path, known: States) -> Derived:
    """Takes a run's opening state from `known`, or else from the log's checkpoints."""
    shutil.rmtree(scratch, ignore_errors=True)
    derived = Derived(Store(scratch))
    normalizers = {run.key: _open(run, known.get(run.key)) for run in day.runs}
    derived.openings = {key: normalizer.checkpoint() for key, normalizer in normalizers.items()}
    damaged: list[Stretch] = []
    # Logs take turns in order of receipt, so that the same copy of a repeated row comes first as it did live.
    turns = heapq.merge(*(_entries(run, damaged) for run in day.runs), key=lambda turn: turn[0])
    for run, entries in groupby(turns, lambda turn: turn[1]):
        normalizer = normalizers[run.key]
        for _, _, (batch, end, _) in entries:
            if run.is_last and end == Position(run.end.segment, 0):
                derived.states[run.log.name, end.segment] = normalizer.checkpoint()
            normalizer.feed(batch)
            derived.positions[run.log.name] = max(end, derived.positions.get(run.log.name, end))
            if normalizer.market.rows.weight >= BATCH_ROWS:
                _commit(derived.scratch, run.log, normalizer)
        _commit(derived.scratch, run.log, normalizer)
    compaction.seal_all(derived.scratch, day.venue)
    shutil.rmtree(derived.scratch.hot, ignore_errors=True)
    for run in day.runs:
        if not run.is_last:
            derived.states[run.log.name, run.end.segment + 1] = normalizers[run.key].checkpoint()
    derived.stretches = _covered({segment.hour for run in day.runs for segment in run.segments}, damaged)
    return derived


def _open(run: Run, state: bytes | None) -> Normalizer:
    first = run.segments[0]
    if state is not None:
        return replay.normalizer_for(run.log, first, state)
    earlier = [segment for segment in run.log.segments() if segment.number <= first.number]
    start, normalizer = replay.start_before(run.log, earlier, first.number)
    for entry in replay.entries(earlier[:-1], Position(start.number, 0), is_last_finished=True):
        normalizer.feed(entry.batch)
        normalizer.market.rows.clear()
    return normalizer


def _entries(run: Run, damaged: list[Stretch]) -> Iterator[tuple[int, Run, Entry]]:
    """With the time of each. Notes in `damaged` the times between the blocks on either side of any damage."""
    hours = {segment.number: segment.hour for segment in run.segments}
    time, lost_since = run.segments[0].hour - 1, None
    for entry in replay.entries(run.segments, Position(run.segments[0].number, 0), is_last_finished=not run.is_last):
        if entry.end > run.end:
            break
        if entry.is_damage:
            lost_since = lost_since or time + 1
        elif entry.batch.times:
            if lost_since is not None:
                damaged.append((-(-lost_since // MICROSECOND), entry.batch.times[0] // MICROSECOND))
            time, lost_since = entry.batch.times[-1], None
        yield time, run, entry
    if lost_since is not None:
        damaged.append((-(-lost_since // MICROSECOND), (hours[run.segments[-1].number] + HOUR) // MICROSECOND))


def _commit(scratch: Store, log: Log, normalizer: Normalizer) -> None:
    if tables := normalizer.drain():
        with lake.transaction(scratch, log.venue) as change:
            for name, rows in tables.items():
                ingest.add(change, TABLES[name], rows, is_import=log.is_import)
        compaction.tidy(scratch, log.venue, seconds=math.inf)


def _covered(hours: set[int], damaged: list[Stretch]) -> list[Stretch]:
    """Rows from a stretch whose journal is damaged cannot be derived again, so they are not replaced."""
    stretches: list[Stretch] = []
    for hour in sorted(hours):
        start, end = hour // MICROSECOND, (hour + HOUR) // MICROSECOND
        stretches.append((stretches.pop()[0] if stretches and stretches[-1][1] == start else start, end))
    for lost_start, lost_end in (lost for lost in damaged if lost[0] < lost[1]):
        halves = (half for a, b in stretches for half in ((a, min(b, lost_start)), (max(a, lost_end), b)))
        stretches = [(start, end) for start, end in halves if start < end]
    return stretches
