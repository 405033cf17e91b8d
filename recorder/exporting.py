"""Exports as the config asks for them: the days that are due, and what both they and `ticklake export` need."""

from collections.abc import Sequence
from datetime import UTC, date, datetime
from pathlib import Path

import duckdb
import structlog

import queries
from queries.export import changes, manifest
from queries.export.changes import Census, Content, Expiry, Exported, Ledger
from queries.export.folder import Workshop
from queries.export.request import ExportError, Request, first_line, matches
from queries.export.writer import NoDataError, export_day
from recorder.errors import TicklakeError, UsageError, suggest
from recorder.settings import ExportSettings, Settings
from storage.files import locked
from storage.store import Store, StoreError

_log = structlog.get_logger()


def export_due(settings: Settings) -> list[date]:
    """Exports each finished UTC day that is new or has changed. Raises on failure, after trying the other days."""
    if not settings.data_dir.is_dir():
        return []
    store, chosen = Store.open(settings.data_dir), settings.export or ExportSettings()
    request, out = request_of(store, chosen), out_of(store, chosen)
    written = []
    with locked(store.state / ".export.lock"):
        Workshop(out).recover()
        ledger = Ledger.load(store)
        with queries.connect(store.root) as connection:
            census = Census(connection, store, request, ledger, datetime.now(UTC).date())
        failures, expiry = dict(census.unreadable), changes.expiry(store)
        # Newest first: after a long stop, yesterday is the day that someone is waiting for.
        for day, content in sorted(census.days.items(), reverse=True):
            if not changes.has_data(content) or {f"{day}", f"{day:%Y-%m}"} & census.unreadable.keys():
                continue
            try:
                if _is_due(day, content, ledger.exported.get(day), request, out, expiry):
                    files = export_day(store, day, request, out).files
                    _log.info("exported a day", day=str(day), files=len(files), bytes=sum(file.bytes for file in files))
                    written.append(day)
            except NoDataError:
                continue  # retention took it after the census
            except (ExportError, StoreError, OSError) as error:
                failures[str(day)] = str(error)
                continue
            if day in written or ledger.exported[day].request != request:
                ledger.exported[day] = Exported(request, content)
                ledger.save(store)
        ledger.save(store)
    if failures:
        first = min(failures)
        others = f" (and {len(failures) - 1} more)" if len(failures) > 1 else ""
        raise TicklakeError(f"The export of {first}{others} failed, and the next run will try again: {failures[first]}")
    check_symbols("export.symbols", store, request.symbols)  # last, so that one typo holds up no other symbol
    return sorted(written)


def _is_due(day: date, content: Content, last: Exported | None, request: Request, out: Path, expiry: Expiry) -> bool:
    if last is None:
        return True
    if last.request != request:  # a new choice in the config applies to the folders that are still there
        return manifest.load(out / str(day)) is not None
    return changes.has_news(day, content, last.content, expiry)


def request_of(store: Store, chosen: ExportSettings) -> Request:
    known = _known_symbols(store) if chosen.symbols else []
    symbols = [_as_spelled(symbol, known) for symbol in chosen.symbols]
    return Request(*(tuple(sorted(set(names))) for names in (chosen.formats, chosen.venues, symbols, chosen.tables)))


def out_of(store: Store, chosen: ExportSettings) -> Path:
    return (chosen.out or store.exports).expanduser().absolute()


def check_symbols(key: str, store: Store, symbols: Sequence[str]) -> None:
    known = _known_symbols(store) if symbols else []
    for wanted in symbols:
        if known and not any(matches(symbol, wanted) for symbol in known):
            raise UsageError(f"{key}: the store has nothing like {wanted!r}. {suggest(wanted, known)}".strip())


def _known_symbols(store: Store) -> list[str]:
    query = "SELECT symbol FROM instruments UNION SELECT symbol FROM subscriptions ORDER BY 1"
    try:
        with queries.connect(store.root) as connection:
            return [symbol for (symbol,) in connection.execute(query).fetchall()]
    except duckdb.Error as error:
        raise TicklakeError(
            f"The store's symbols cannot be read: {first_line(error)}. Run `ticklake verify`."
        ) from None


def _as_spelled(wanted: str, known: list[str]) -> str:
    """A symbol or pattern typed in the wrong case, as the venue writes it."""
    spellings = [wanted, *(symbol for symbol in known if symbol.lower() == wanted.lower()), wanted.upper()]
    return next((text for text in spellings if any(matches(symbol, text) for symbol in known)), wanted)
