"""`ticklake verify`: from checksums up to whether the rows agree with each other. It changes nothing."""

import shutil
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future

import queries
from recorder.pipeline.rebuild import settled_days
from recorder.pipeline.rederive import Dates, Day, Derived, derive
from recorder.pipeline.workers import Workers, scratch_folder
from recorder.verify import against_journal, files, rows
from recorder.verify.problem import Problem
from storage import manifest
from storage.journal import Position
from storage.store import Store


def verify(
    store: Store,
    venues: list[str],
    span: tuple[int | None, int | None],
    workers: Workers,
    on_progress: Callable[[float], None] = lambda done: None,
) -> Iterator[Problem]:
    dates = Dates.touching(*span)
    days: list[Day] = []
    with scratch_folder(store) as scratch, queries.connect(store.root) as connection:
        connection.execute("SET temp_directory = ?", [str(scratch.parent / "spill")])
        for venue in venues:
            yield from files.check_journal(store, venue, dates)
            lake_problems = list(files.check_lake(store, venue, dates))
            yield from lake_problems
            if not lake_problems:  # SQL over a damaged file would only fail
                yield from rows.check(connection, store, venue, dates)
                days += _committed_days(store, venue, dates)
        running: deque[tuple[Day, Future[Derived]]] = deque()
        for index in range(len(days)):
            for day in days[index + len(running) : index + workers.size + 1]:
                running.append((day, workers.executor.submit(derive, day, scratch / f"{day.venue}-{day.date}", {})))
            day, future = running.popleft()
            if not (derived := future.result()).is_damaged:  # else the lake may rightly hold more
                yield from against_journal.check(connection, store, day, derived)
            shutil.rmtree(derived.scratch.root, ignore_errors=True)
            on_progress((index + 1) / len(days))


def _committed_days(store: Store, venue: str, dates: Dates) -> Iterator[Day]:
    """After a crash the journal is ahead of the lake, which is no fault. Only what was committed is compared."""
    positions = (manifest.load(store, venue) or manifest.Manifest()).positions
    for day in settled_days(store, venue, dates):
        runs = [run._replace(end=min(run.end, positions.get(run.log.name, Position()))) for run in day.runs]
        yield day._replace(runs=runs)
