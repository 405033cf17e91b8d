"""`ticklake rebuild`: derives the lake from the journal again, a venue's day at a time.

Days are derived side by side, each from the checkpoint at its start. If the day before turns out to end in
another state, as it may after a normalizer was mended, the day is derived once more from that.
"""

import shutil
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from datetime import UTC, datetime
from pathlib import Path

import structlog

from recorder.errors import TicklakeError
from recorder.pipeline.follower import catch_up
from recorder.pipeline.rederive import Dates, Day, Derived, States, days_of, derive
from recorder.pipeline.workers import Workers, scratch_folder
from storage import compaction, lake, manifest, replacement
from storage.files import is_claimed
from storage.journal import Log
from storage.store import Store

_GREW = "its journal grew meanwhile"

log = structlog.get_logger()


def rebuild(
    store: Store,
    venues: list[str],
    span: tuple[int | None, int | None],
    workers: Workers,
    on_progress: Callable[[float], None] = lambda done: None,
) -> list[Day]:
    """Replaces the rows received on the UTC days that `span` touches. Returns the days rebuilt."""
    with scratch_folder(store) as scratch:
        days = [day for venue in venues for day in _prepare(store, venue, *span)]
        days.sort(key=lambda day: day.date)
        total, done, rebuilt = sum(day.size for day in days), 0, []
        states: dict[str, States] = {venue: {} for venue in venues}
        for day, derived in _derive_all(days, scratch, workers, states):
            if (obstacle := _swap(store, day, derived)) is None:
                rebuilt.append(day)
                states[day.venue] |= derived.states
            else:
                log.warning("a day is not rebuilt whole", venue=day.venue, day=day.date, cause=obstacle)
            shutil.rmtree(derived.scratch.root)
            on_progress((done := done + day.size) / max(total, done, 1))
        for venue in venues:
            catch_up(store, venue)
            compaction.seal_all(store, venue)
    return rebuilt


def settled_days(store: Store, venue: str, dates: Dates) -> list[Day]:
    """The days whose journal is all there, and no longer growing."""
    expired = (manifest.load(store, venue) or manifest.Manifest()).expired_days
    today = datetime.now(UTC).date().isoformat() if is_claimed(store.recorder_lock) else None
    days = [day for day in days_of(store, venue) if dates.includes(day.date)]
    if any(day.date == today for day in days):
        log.info("today is left out while the recorder runs", venue=venue)
    return [day for day in days if day.date not in expired and day.date != today]


def _prepare(store: Store, venue: str, start: int | None, end: int | None) -> list[Day]:
    is_lost = manifest.is_lost(store, venue)
    if not is_lost and (start or end):
        catch_up(store, venue)
        return settled_days(store, venue, Dates.touching(start, end))
    damaged = replacement.unreadable(store, venue)
    if (is_lost or damaged) and is_claimed(store.recorder_lock):
        raise TicklakeError(f"Files of {venue} are lost or damaged, so today must be rebuilt. Stop the recorder first.")
    if is_lost:
        # Which records the lake holds is unknown. Taking it to be all can double nothing, and the rest follows.
        manifest.save(store, venue, manifest.Manifest({each.name: each.end() for each in Log.all(store, venue)}))
    with lake.transaction(store, venue) as change:
        for path in replacement.set_aside(change, damaged):
            log.warning("moved a damaged file out of the lake", to=str(path))
    return settled_days(store, venue, Dates.touching(None, None))


def _derive_all(
    days: list[Day], scratch: Path, workers: Workers, states: dict[str, States]
) -> Iterator[tuple[Day, Derived]]:
    """In order, with few days waiting on disk. The caller adds to `states` those of each day that it accepts."""
    waiting = deque(days)
    running: deque[tuple[Day, Future[Derived]]] = deque()

    def submit(day: Day) -> Future[Derived]:
        return workers.executor.submit(derive, day, scratch / f"{day.venue}-{day.date}", dict(states[day.venue]))

    def can_start(day: Day) -> bool:
        is_first = all(other.venue != day.venue for other, _ in running)
        return is_first or all(run.key[1] == 1 or run.key[1] in run.log.checkpoints() for run in day.runs)

    while waiting or running:
        while waiting and len(running) <= workers.size and can_start(waiting[0]):
            running.append((waiting[0], submit(waiting.popleft())))
        day, future = running.popleft()
        derived, known = future.result(), states[day.venue]
        if any(known.get(key, opening) != opening for key, opening in derived.openings.items()):
            derived = submit(day).result()
        states[day.venue] = {key: state for key, state in known.items() if key not in derived.openings}
        yield day, derived


def _swap(store: Store, day: Day, derived: Derived) -> str | None:
    """Returns why not, if the day keeps rows that it has."""
    if derived.is_damaged:
        return _mend(store, day, derived)
    with lake.transaction(store, day.venue) as change:
        if _has_grown(store, day):
            return _GREW
        replacement.replace(change, derived.stretches, derived.scratch)
        for (name, segment), state in derived.states.items():
            Log.of(store, day.venue, name).write_checkpoint(segment, state)
        for name, position in derived.positions.items():
            change.manifest.positions[name] = max(position, change.manifest.positions.get(name, position))
    compaction.seal_all(store, day.venue)
    return None


def _mend(store: Store, day: Day, derived: Derived) -> str:
    """The lake may be the only copy of some rows, so only the tables that lack others are replaced."""
    catch_up(store, day.venue)
    if not (tables := replacement.lacking(store, day.venue, derived.stretches, derived.scratch)):
        return "part of its journal is lost, and the lake has at least the rows that the rest gives"
    with lake.transaction(store, day.venue) as change:
        if _has_grown(store, day):
            return _GREW
        replacement.replace(change, derived.stretches, derived.scratch, only=tables)
    compaction.seal_all(store, day.venue)
    names = ", ".join(table.name for table in tables)
    return f"part of its journal is lost, so only the tables that lacked rows were replaced: {names}"


def _has_grown(store: Store, day: Day) -> bool:
    now = next((other for other in days_of(store, day.venue) if other.date == day.date), None)
    return now is None or [(run.log, run.end) for run in now.runs] != [(run.log, run.end) for run in day.runs]
