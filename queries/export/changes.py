"""Which days differ from what was exported of them.

A day is known by a digest of its rows, which compaction leaves as it is. File names, sizes and times only
say when a partition's digest has to be worked out again, so a year of quiet days costs a listing.
"""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple, TypeAlias

import duckdb
import msgspec
from msgspec import Struct

from normalizers.schema import TABLES, Table
from queries.export import sql
from queries.export.request import MARKET_TABLES, Request, first_line
from storage import manifest
from storage.files import write_atomically
from storage.snapshot import venue_files
from storage.store import Store

_SPANS = ("gaps", "subscriptions")
_LONG_BARS = "long bars"
"""Daily and longer candles. A subscription delivers years of them, which alone is no reason to export a day."""


class Digest(NamedTuple):
    rows: int = 0
    hash: int = 0
    """The sum of the rows' hashes, so that their order and their files do not matter."""

    def plus(self, rows: int, hash: int) -> "Digest":
        return Digest(self.rows + rows, (self.hash + hash) % 2**63)


Content: TypeAlias = dict[str, Digest]
"""A day's digests, by `table/venue`."""
Expiry: TypeAlias = dict[str, str]
"""The last day or month that retention has removed, by `table/venue`."""


class _Partition(Struct, array_like=True):
    files: str
    """A hash of the names, sizes and times of the files that were read."""
    days: dict[date, Content]


class Exported(Struct):
    request: Request
    content: Content


class Ledger(Struct):
    """Kept in the store, so that it outlives the folders that it lists."""

    exported: dict[date, Exported] = {}
    request: Request | None = None
    """The choice of rows that `partitions` holds digests of."""
    partitions: dict[str, _Partition] = {}

    @classmethod
    def load(cls, store: Store) -> "Ledger":
        try:
            return msgspec.json.decode((store.root / "exported.json").read_bytes(), type=cls)
        except (FileNotFoundError, msgspec.MsgspecError):
            return cls()  # every day is then exported once more

    def save(self, store: Store) -> None:
        write_atomically(store.root / "exported.json", msgspec.json.encode(self))


class Census:
    """The content of each day before `today`. It brings the ledger's digests of partitions up to date."""

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, store: Store, request: Request, ledger: Ledger, today: date
    ) -> None:
        self._connection, self._request, self._today = connection, request, today
        self.days: dict[date, Content] = defaultdict(dict)
        self.unreadable: dict[str, str] = {}
        """The errors of partitions, by their day or month."""
        known = ledger.partitions if ledger.request == request else {}
        ledger.request, ledger.partitions = request, {}
        for table, key, paths in self._partitions(store):
            try:
                files = _identify(paths)
                is_known = key in known and known[key].files == files
                ledger.partitions[key] = known[key] if is_known else _Partition(files, self._digest(table, paths))
            except (duckdb.Error, OSError) as error:
                self.unreadable[key.rpartition("=")[2]] = first_line(error)
        for days in (*(partition.days for partition in ledger.partitions.values()), *map(self._digest_spans, _SPANS)):
            for day, content in days.items():
                if day < today:
                    self.days[day] |= content

    def _partitions(self, store: Store) -> Iterator[tuple[Table, str, list[str]]]:
        tables = [table for name, table in TABLES.items() if name not in _SPANS and self._request.has_table(name)]
        if not any(table.name in MARKET_TABLES for table in tables):
            tables.append(TABLES["trades"])  # the report is then all the market data that the folder has
        for table in tables:
            for venue in filter(self._request.has_venue, store.venues()):
                partitions = defaultdict(list)
                for path in venue_files(store, table.name, venue):
                    partitions[path.split("/")[-2]].append(path)
                for name, paths in partitions.items():
                    if name.partition("=")[2] < str(self._today):
                        yield table, f"{table.name}/{venue}/{name}", paths

    def _digest(self, table: Table, paths: list[str]) -> dict[date, Content]:
        symbol, name, settled = "symbol" if "symbol" in table.names else "NULL", f"'{table.name}'", "true"
        if table.name == "candles":
            # A monthly bar would otherwise have its first day exported again every night.
            name, settled = f"if(regexp_matches(period, '[0-9][smh]$'), {name}, '{_LONG_BARS}')", "is_closed"
        columns = ", ".join(f'"{column}"' for column in table.names)
        return self._total(f"""
            SELECT make_timestamp(epoch_us({table.time}))::DATE, {name}, venue, {symbol}, count(*), sum(hash({columns}))
            FROM {sql.read(paths)} WHERE {settled} GROUP BY 1, 2, 3, 4""")

    def _digest_spans(self, table: str) -> dict[date, Content]:
        """A span counts towards each day that it touches, cut to that day: its end next week changes nothing."""
        outcome = ", reason, is_repaired" if table == "gaps" else ""
        return self._total(f"""
            SELECT midnight::DATE, '{table}', venue, symbol, count(*),
                sum(hash(symbol, channel, period, start, least(stop, midnight + INTERVAL 1 DAY){outcome}))
            FROM (
                SELECT *, make_timestamp(epoch_us(start_ts)) AS start,
                    least(make_timestamp(epoch_us(end_ts)), TIMESTAMP '{self._today}') AS stop,
                    unnest(range(date_trunc('day', start), stop, INTERVAL 1 DAY)) AS midnight
                FROM {table}
            )
            GROUP BY 1, 2, 3, 4""")

    def _total(self, query: str) -> dict[date, Content]:
        days: dict[date, Content] = defaultdict(dict)
        chosen: dict[Any, bool] = {}
        self._connection.execute(query)
        while rows := self._connection.fetchmany(10_000):
            for day, table, venue, symbol, *digest in rows:
                if (venue, symbol) not in chosen:
                    chosen[venue, symbol] = self._request.has_market(venue, symbol)
                if chosen[venue, symbol]:
                    days[day][f"{table}/{venue}"] = days[day].get(f"{table}/{venue}", Digest()).plus(*digest)
        return dict(days)


def _identify(paths: list[str]) -> str:
    stats = [(path, stat.st_ino, stat.st_size, stat.st_mtime_ns) for path in paths for stat in [os.stat(path)]]  # noqa: PTH116
    return hashlib.sha256(repr(stats).encode()).hexdigest()[:24]


def expiry(store: Store) -> Expiry:
    return {
        f"{table}/{venue}": partition.rpartition("=")[2]
        for venue in store.venues()
        for table, partition in (manifest.load(store, venue) or manifest.Manifest()).expired_through.items()
    }


def is_expired(expiry: Expiry, key: str, day: date) -> bool:
    through = expiry.get(key.replace(_LONG_BARS, "candles"))
    return through is not None and str(day)[: len(through)] <= through


def has_data(content: Content) -> bool:
    tables = {key.partition("/")[0] for key in content}
    return not tables.isdisjoint(MARKET_TABLES) or tables >= {_LONG_BARS, "subscriptions"}


def has_news(day: date, content: Content, exported: Content, expiry: Expiry) -> bool:
    """Whether the day has changed in any way but losing rows to retention."""
    for key, digest in content.items():
        before = exported.get(key, Digest())
        if digest != before and not (digest.rows < before.rows and is_expired(expiry, key, day)):
            return True
    return any(key.startswith("gaps/") for key in exported.keys() - content.keys())
