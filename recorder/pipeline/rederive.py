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
    previous: int
    following: int | None
    """The numbers of the segments on either side. After the last, None."""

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
    stretches: list[Stretch]
    """The times that the journal covers, and so the `recv_ts` of the rows that these replace."""
    openings: States = field(default_factory=dict)
    """The state that each run started from."""
    states: States = field(default_factory=dict)
    """Those that it found for later segments."""
    positions: dict[str, Position] = field(default_factory=dict)
    is_damaged: bool = False
    """Some of the day's journal, or the state it starts from, is lost."""


def days_of(store: Store, venue: str) -> list[Day]:
    runs = defaultdict(list)
    for log in Log.all(store, venue):
        groups = [list(group) for _, group in groupby(log.segments(), lambda segment: segment.day)]
        for index, run in enumerate(groups):
            previous = groups[index - 1][-1].number if index else run[0].number - 1
            following = groups[index + 1][0].number if run is not groups[-1] else None
            end = Position(run[-1].number, run[-1].path.stat().st_size)
            runs[run[0].day].append(Run(log, run, end, previous, following))
    return [Day(venue, date, runs[date]) for date in sorted(runs)]


def derive(day: Day, scratch: Path, known: States) -> Derived:
    """Takes a run's opening state from `known`, or else from the log's checkpoints."""
    shutil.rmtree(scratch, ignore_errors=True)
    derived, normalizers = Derived(Store(scratch), _hours_of(day)), dict[tuple[str, int], Normalizer]()
    for run in day.runs:
        normalizers[run.key], is_state_known = _open(run, known.get(run.key))
        derived.openings[run.key] = normalizers[run.key].checkpoint()
        derived.is_damaged |= not is_state_known or run.following not in (None, run.end.segment + 1)
    # Logs take turns in order of receipt, so that the same copy of a repeated row comes first as it did live.
    turns = heapq.merge(*map(_entries, day.runs), key=lambda turn: turn[0])
    for run, entries in groupby(turns, lambda turn: turn[1]):
        normalizer = normalizers[run.key]
        for _, _, (batch, end, is_damage) in entries:
            if run.following is None and end == Position(run.end.segment, 0):
                derived.states[run.log.name, end.segment] = normalizer.checkpoint()
            normalizer.feed(batch)
            derived.is_damaged |= is_damage
            derived.positions[run.log.name] = max(end, derived.positions.get(run.log.name, end))
            if normalizer.market.rows.weight >= BATCH_ROWS:
                _commit(derived.scratch, run.log, normalizer)
        _commit(derived.scratch, run.log, normalizer)
    compaction.seal_all(derived.scratch, day.venue)
    for run in day.runs:
        if run.following is not None:
            derived.states[run.log.name, run.following] = normalizers[run.key].checkpoint()
    return derived


def _open(run: Run, state: bytes | None) -> tuple[Normalizer, bool]:
    """Also says whether the state is the true one. It is not if both earlier segments and checkpoints are gone."""
    first = run.segments[0]
    if state is not None:
        return replay.normalizer_for(run.log, first, state), True
    earlier = [segment for segment in run.log.segments() if segment.number <= first.number]
    start, normalizer, is_known = replay.start_before(run.log, earlier, first.number)
    for entry in replay.entries(earlier[:-1], Position(start.number, 0), is_last_finished=True):
        normalizer.feed(entry.batch)
        normalizer.market.rows.clear()
        is_known &= not entry.is_damage
    return normalizer, is_known


def _entries(run: Run) -> Iterator[tuple[int, Run, Entry]]:
    """With the time of each."""
    time = 0
    for entry in replay.entries(run.segments, Position(run.previous, 0), is_last_finished=run.following is not None):
        if entry.end > run.end:
            break
        time = entry.batch.times[-1] if entry.batch.times else time
        yield time, run, entry


def _commit(scratch: Store, log: Log, normalizer: Normalizer) -> None:
    if tables := normalizer.drain():
        with lake.transaction(scratch, log.venue) as change:
            for name, rows in tables.items():
                ingest.add(change, TABLES[name], rows, is_import=log.is_import)
        compaction.tidy(scratch, log.venue, seconds=math.inf)


def _hours_of(day: Day) -> list[Stretch]:
    stretches: list[Stretch] = []
    for hour in sorted({segment.hour for run in day.runs for segment in run.segments}):
        start, end = hour // MICROSECOND, (hour + HOUR) // MICROSECOND
        stretches.append((stretches.pop()[0] if stretches and stretches[-1][1] == start else start, end))
    return stretches
