"""One UTC day of the store, held still for as long as an export takes.

Compaction replaces files, and deletes hot pieces ten minutes later. So the day's files first get second
names in a scratch folder, and every query reads those: all formats then show the same rows.
"""

from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import pyarrow.parquet as pq

from normalizers.schema import TABLES
from normalizers.times import MICROSECOND, from_datetime
from queries.export import sql
from queries.export.manifest import Gap, Source
from queries.export.request import MARKET_TABLES, Request
from storage.files import link
from storage.snapshot import venue_files
from storage.store import Store

SUMMARIZED = ("trades", "quotes", "candles")
"""The tables behind the report and the workbook."""

_MEMORY = "1GB"
_LATE = timedelta(hours=1)
"""How far a book message's `ts` may lie before that of the latest snapshot."""


class Day:
    def __init__(
        self, connection: duckdb.DuckDBPyConnection, store: Store, day: date, requests: list[Request], scratch: Path
    ) -> None:
        self.connection, self.date, self.requests = connection, day, requests
        self.start = datetime.combine(day, time(), UTC)
        self.end = self.start + timedelta(days=1)
        self.start_us, self.end_us = (from_datetime(moment) // MICROSECOND for moment in (self.start, self.end))
        self.is_finished = self.end <= datetime.now(UTC)
        self.is_simulated = (marker := store.marker()) is not None and marker.is_simulated
        self.venues = [venue for venue in store.venues() if any(request.has_venue(venue) for request in requests)]
        self.sources: dict[Source, int] = {}
        """Row counts, for the chosen markets."""
        self.spellings: set[tuple[str, str]] = set()
        """Every venue and symbol with rows, chosen or not."""
        self._store, self._scratch = store, scratch
        self._files: dict[tuple[str, str], list[Path]] = {}
        # Sorts spill to the scratch folder beyond the limit, and each thread needs its own share of it.
        connection.execute(f"SET memory_limit = '{_MEMORY}'; SET threads = 2; SET enable_progress_bar = false")
        connection.execute(f"SET temp_directory = {sql.literal(scratch / 'spill')}")
        self._hold_tables()
        self._hold_context()

    def rows(self, query: str, *params: object) -> Iterator[tuple[Any, ...]]:
        """Streams a result, on a cursor of its own so that other queries can run meanwhile."""
        with self.connection.cursor() as cursor:
            cursor.execute(query, params)
            while rows := cursor.fetchmany(10_000):
                yield from rows

    def of(self, source: Source) -> str:
        """SQL for a source's rows. `arrival` orders the rows of one message."""
        files = self._files[source.table, source.venue]
        return f"({self._select(source.table, files)} AND symbol = {sql.literal(source.symbol)})"

    def messages(self, source: Source) -> str:
        """SQL for the book rows from the day's first snapshot up to the next day's first message.

        Time may step back from one message to the next, so around midnight these differ from the rows of the day.
        """
        _, venue, symbol = source
        files = [*self._files["book", venue], *self._files["book before", venue]]
        wanted = f"symbol = {sql.literal(symbol)}"
        return f"""(
            SELECT *, file_row_number AS arrival FROM {sql.read(files)}
            WHERE {wanted} AND ts >= '{self.start - _LATE}'
                AND update_no >= (SELECT min(update_no) FROM {self.of(source)} WHERE is_snapshot)
                AND update_no < (
                    SELECT coalesce(min(update_no), {2**63 - 1}) FROM {sql.read(self._files["book after", venue])}
                    WHERE {wanted} AND ts < '{self.end + _LATE}'))"""

    @cached_property
    def gaps(self) -> list[Gap]:
        query = f"SELECT {', '.join(Gap.__struct_fields__)} FROM day_gaps ORDER BY ALL"
        return [Gap(*row) for row in self.rows(query)]

    @cached_property
    def markets(self) -> list[tuple[str, str]]:
        """The chosen markets that have rows or were meant to."""
        with_rows = {(venue, symbol) for _, venue, symbol in self.sources if symbol is not None}
        return sorted(with_rows.union(self.rows("SELECT DISTINCT venue, symbol FROM day_subscriptions")))

    def is_wanted(self, source: Source, format: str | None = None) -> bool:
        return any(
            request.has_table(source.table) and request.has_market(source.venue, source.symbol)
            for request in self.requests
            if format is None or format in request.formats
        )

    def _hold_tables(self) -> None:
        for name in (*MARKET_TABLES, "rejects"):
            empty = self._scratch / f"no-{name}"
            pq.write_table(TABLES[name].schema.empty_table(), empty)
            is_needed = name in (*SUMMARIZED, "tickers") or any(request.has_table(name) for request in self.requests)
            held: list[Path] = []
            for venue in self.venues if is_needed else ():
                self._files[name, venue] = self._hold(name, venue, self.date) or [empty]
                held += (path for path in self._files[name, venue] if path != empty)
                if name == "book" and any("tardis" in request.formats for request in self.requests):
                    self._files["book before", venue] = self._hold(name, venue, self.date - timedelta(days=1))
                    self._files["book after", venue] = self._hold(name, venue, self.end.date()) or [empty]
            self.connection.execute(f"CREATE VIEW day_{name} AS {self._select(name, held or [empty])}")
            symbol = "symbol" if name in MARKET_TABLES else "NULL"
            for *market, rows in self.rows(
                f"SELECT venue, {symbol}, count(*) FROM day_{name} GROUP BY 1, 2 ORDER BY 1, 2"
            ):
                source = Source(name, *market)
                if source.symbol is not None:
                    self.spellings.add((source.venue, source.symbol))
                if self._is_chosen(source.venue, source.symbol):
                    self.sources[source] = rows

    def _hold_context(self) -> None:
        """Copies the rows that bear on the day, which may have begun long before it."""
        overlaps = f"start_ts < '{self.end}' AND (end_ts IS NULL OR end_ts > '{self.start}')"
        queries = {
            "subscriptions": f"FROM subscriptions WHERE {overlaps}",
            # The gap of a stream that left the config stays open, but is no news on the days after.
            "gaps": f"""
                FROM gaps WHERE {overlaps} AND (reason != 'unsubscribed' OR EXISTS (
                    FROM day_subscriptions AS s
                    WHERE (s.venue, s.symbol, s.channel, s.period)
                        IS NOT DISTINCT FROM (gaps.venue, gaps.symbol, gaps.channel, gaps.period)))""",
            "coverage": f"FROM coverage() WHERE day = '{self.date}'",
            # History may be older than an instrument's first row, which then stands for the time before it too.
            "instruments": f"""
                FROM instruments WINDOW changes AS (PARTITION BY venue, symbol ORDER BY ts)
                QUALIFY (ts < '{self.end}' OR row_number() OVER changes = 1)
                    AND coalesce(lead(ts) OVER changes > '{self.start}', true)""",
        }
        for name, query in queries.items():
            self.connection.execute(f"CREATE TABLE day_{name} AS {query}")
            markets = self.rows(f"SELECT DISTINCT venue, symbol FROM day_{name}")
            chosen = [market for market in markets if self._is_chosen(*market)]
            self.connection.execute(f"DELETE FROM day_{name} WHERE NOT {among(chosen)}")

    def _is_chosen(self, venue: str, symbol: str | None) -> bool:
        return any(request.has_market(venue, symbol) for request in self.requests)

    def _select(self, table: str, files: list[Path]) -> str:
        moment = TABLES[table].time
        exact = ", epoch_us(ts) * 1000 + ts_sub_ns AS ts_ns" if moment == "ts" else ""
        return f"""
            SELECT *{exact}, file_row_number AS arrival FROM {sql.read(files)}
            WHERE {moment} >= '{self.start}' AND {moment} < '{self.end}'"""

    def _hold(self, table: str, venue: str, day: date) -> list[Path]:
        partition = f"month={day:%Y-%m}" if TABLES[table].partition == "month" else f"date={day}"
        paths = [path for path in venue_files(self._store, table, venue) if path.split("/")[-2] == partition]
        names = [self._scratch / f"{table}-{venue}-{day}-{number}" for number in range(len(paths))]
        for path, name in zip(paths, names, strict=True):
            link(Path(path), name)
        return names


def among(markets: Iterable[tuple[str, str | None]]) -> str:
    """SQL that is true for the rows of these markets."""
    listed = ", ".join(sql.literal(f"{venue} {symbol}") for venue, symbol in markets)
    return f"(venue || ' ' || symbol IN ({listed}))" if listed else "false"
