"""Exports one day.

A folder answers every request that was ever made of it, so a second format or symbol joins the first. Each
export writes all of them again from the same rows, except where the store has lost rows that the folder has.
"""

import shutil
from collections.abc import Callable
from datetime import UTC, date, datetime
from importlib.metadata import version
from pathlib import Path

import duckdb
from msgspec.structs import replace

import queries
from queries.export import changes, dictionary, manifest, report, summary, tables, tardis, workbook
from queries.export.day import SUMMARIZED, Day
from queries.export.folder import Workshop
from queries.export.manifest import Count, File, Manifest, Source
from queries.export.names import Names
from queries.export.request import MARKET_TABLES, ExportError, Request, combined, first_line
from storage.files import link
from storage.store import Store


class NoDataError(ExportError):
    """The day has no rows of what was asked for."""


def export_day(
    store: Store,
    day: date,
    request: Request,
    out: Path,
    on_progress: Callable[[float], None] = lambda done: None,
) -> Manifest:
    """Writes `out/DAY`."""
    target = out / str(day)
    try:
        with Workshop(out).opened() as workshop, queries.connect(store.root) as connection:
            earlier = manifest.load(target)
            requests = combined(earlier.requests if earlier else [], request)
            held = Day(connection, store, day, requests, workshop.scratch)
            _check(held, request, earlier, target)
            written = _Draft(held, workshop.draft, target, earlier, changes.expiry(store)).write(on_progress)
            workshop.publish(day)
            return written
    except duckdb.Error as error:
        raise ExportError(
            f"{day} was not exported: {first_line(error)}. Check the free space in {out}, and run `ticklake verify`."
        ) from error
    except RuntimeError as error:
        if str(error) == "Query interrupted":  # how DuckDB reports Ctrl-C
            raise KeyboardInterrupt from None
        raise


def _check(day: Day, request: Request, earlier: Manifest | None, target: Path) -> None:
    if earlier is not None and earlier.is_simulated != day.is_simulated:
        kind = "simulated" if earlier.is_simulated else "real"
        raise ExportError(f"{target} holds {kind} data, and this store does not. Export to another directory.")
    tables = [table for table in MARKET_TABLES if request.has_table(table)]
    if tables:
        has_data = any(table in tables and request.has_market(venue, symbol) for table, venue, symbol in day.sources)
    else:
        has_data = any(request.has_market(*market) for market in day.markets)
    if not has_data:
        narrowed = " of the chosen venues, symbols and tables" if request != Request(request.formats) else ""
        raise NoDataError(f"There is no data{narrowed} for {day.date}.")


class _Draft:
    def __init__(self, day: Day, folder: Path, target: Path, earlier: Manifest | None, expiry: changes.Expiry) -> None:
        self._day, self._folder, self._target = day, folder, target
        self._earlier = earlier.files if earlier else []
        counts = {Source(c.table, c.venue, c.symbol): c.rows for c in earlier.sources} if earlier else {}
        # Where rows are missing for any other reason than these, a rebuild has corrected the day.
        stored = {source[:2] for source in day.sources}
        self._lost = {
            source: rows
            for source, rows in counts.items()
            if day.sources.get(source, 0) < rows
            and (source[:2] not in stored or changes.is_expired(expiry, "/".join(source[:2]), day.date))
        }
        lost_markets = ((venue, symbol) for _, venue, symbol in self._lost if symbol is not None)
        self._names = Names(day.date, day.spellings.union(lost_markets))
        self._files: dict[str, File] = {}

    def write(self, on_progress: Callable[[float], None]) -> Manifest:
        day, now = self._day, datetime.now(UTC).replace(microsecond=0)
        self._keep_what_was_lost()
        self._write_rows(on_progress)
        self._write_summaries(now)
        self._keep_what_others_added()
        files = sorted(self._files.values(), key=lambda file: file.path)
        for file in files:
            if not file.is_kept:
                file.measure(self._folder)
        written = Manifest(
            date=day.date,
            exported_at=now,
            ticklake_version=version("ticklake"),
            is_finished=day.is_finished,
            is_simulated=day.is_simulated,
            requests=day.requests,
            files=files,
            sources=[Count(*source, rows) for source, rows in (day.sources | self._lost).items()],
            gaps=day.gaps,
        )
        written.save(self._folder)
        return written

    def _write_rows(self, on_progress: Callable[[float], None]) -> None:
        day = self._day
        groups = [*([file] for format in tables.FORMATS for file in tables.files(day, format)), *tardis.files(day)]
        for done, group in enumerate(groups, 1):
            if not any(self._names.path(file) in self._files for file in group):
                paths = [self._add(file) for file in group]
                if group[0].format == "tardis":
                    tardis.write(day, group, self._folder)
                else:
                    group[0].rows = tables.write(day, group[0], paths[0])
            on_progress(done / (len(groups) + 1))

    def _write_summaries(self, now: datetime) -> None:
        day = self._day
        summary.prepare(day)
        if workbook.NAME not in self._files and any("xlsx" in request.formats for request in day.requests):
            file = File(path=workbook.NAME, format="xlsx")
            file.rows = workbook.write(day, self._add(file))
        if report.NAME not in self._files:
            report.write(day, now, self._add(File(path=report.NAME, format="html")))
        listed = list(self._files.values())
        dictionary.write(day, listed, self._add(File(path=dictionary.NAME, format="markdown")))

    def _add(self, file: File) -> Path:
        file.path = self._names.path(file)
        self._files[file.path] = file
        path = self._folder / file.path
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _is_lost(self, file: File) -> bool:
        if file.path in (report.NAME, workbook.NAME):
            return any(source.table in SUMMARIZED for source in self._lost)
        if file.table == "rejects":
            return any(source.table == "rejects" for source in self._lost)
        needs = [file.table, "tickers"] if file.type == "derivative_ticker" else [file.table]
        return any((table, file.venue, file.symbol) in self._lost for table in needs)

    def _keep_what_was_lost(self) -> None:
        present = {path.relative_to(self._target).as_posix() for path in self._target.rglob("*")}
        for file in self._earlier:
            if file.path in present and self._is_lost(file):
                kept = replace(file, is_kept=True)
                link(self._target / file.path, self._add(kept))

    def _keep_what_others_added(self) -> None:
        """An analyst's own files in the folder outlive its replacement."""
        ours = {manifest.NAME, *self._files, *(file.path for file in self._earlier)}
        for path in self._target.rglob("*"):
            name = path.relative_to(self._target).as_posix()
            if (path.is_symlink() or path.is_file()) and name not in ours:
                (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, self._folder / name, follow_symlinks=False)
