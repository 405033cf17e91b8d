"""The tables of a store in object storage, for DuckDB.

DuckDB would download an extension to speak S3. It gets a small file system instead, and reads Parquet as it does
locally: only the row groups and columns that a query needs.
"""

import io
import time
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta
from functools import cache
from typing import Any

import duckdb
import pyarrow.parquet as pq

from normalizers.schema import TABLES, Table
from queries import shared, sources
from storage.remote import layout, overlaps, snapshot
from storage.remote.bucket import Bucket, Stored
from storage.store import StoreError

try:
    from fsspec import AbstractFileSystem
except ImportError:
    raise StoreError(
        "Reading object storage needs the `s3` extra. In the source folder: pip install -c constraints.txt -e '.[s3]'"
    ) from None

LISTING_LIFE = 2.0
"""Seconds. A macro reads a table several times, and one listing serves them all."""

_DUCKDB = shared.Dialect(sources.literal, "make_timestamptz")
_PROTOCOL = "ticklake"
_NO_ROWS = Stored(0, "none")
_SMALL = 2**18
"""A file up to this size is fetched in one request."""


class Remote:
    def __init__(self, url: str, connection: duckdb.DuckDBPyConnection) -> None:
        self._bucket = layout.open_prefix(url)
        self._listed: dict[str, tuple[float, str]] = {}
        connection.register_filesystem(_Files(self._bucket))
        overlaps.warn(self._bucket)

    def rows_in(self, table: Table) -> str:
        if table.name not in self._listed or time.monotonic() - self._listed[table.name][0] >= LISTING_LIFE:
            rows = _rows_in(table, snapshot.of_table(self._bucket, table.name))
            self._listed[table.name] = time.monotonic(), rows
        return self._listed[table.name][1]


def _rows_in(table: Table, listed: snapshot.Snapshot) -> str:
    """A scan for each day or month, with its bounds stated, so that a filter on time drops the others unopened."""
    paths, disputes = defaultdict(list), defaultdict(list)
    for file, stored in listed.files.items():
        paths[file.partition.rpartition("/")[2]].append(_path(file.key, stored))
    for overlap in listed.overlaps:
        disputes[overlap[0].partition.rpartition("/")[2]].append(overlap)
    columns = ", ".join(f'"{name}"' for name in (*table.names, table.partition))

    def scan(partition: str, files: list[str]) -> str:
        # DuckDB opens a scan's first file for its schema, even if it then drops the scan.
        schema_only = _path(f"lake/{table.name}/venue=/{partition}/none.parquet", _NO_ROWS)
        return sources.scan(table, f"[{','.join([schema_only, *files])}]", with_recorder=True)

    if table.name in shared.ONCE_PER_VENUE and listed.has_shared_venue:
        rows = scan(min(paths), [path for files in paths.values() for path in files])
        return f"SELECT {columns} FROM ({shared.once(table, rows, (), _DUCKDB)})"
    scans = []
    for partition, files in sorted(paths.items()):
        rows = scan(partition, files)
        if partition in disputes:
            rows = shared.once(table, rows, disputes[partition], _DUCKDB)
        scans.append(f"SELECT {columns} FROM ({rows}) WHERE {_bounds(table, partition)}")
    return " UNION ALL ".join(scans) or sources.no_rows(table)


def _bounds(table: Table, partition: str) -> str:
    start = date.fromisoformat(f"{partition.partition('=')[2]}-01"[:10])
    end = (start + timedelta(days=31)).replace(day=1) if table.partition == "month" else start + timedelta(days=1)
    return f"{table.time} >= TIMESTAMPTZ '{start} 00:00:00+00' AND {table.time} < TIMESTAMPTZ '{end} 00:00:00+00'"


def _path(key: str, stored: Stored) -> str:
    """It names one version of an object, so what DuckDB remembers of a path never goes stale."""
    return sources.literal(f"{_PROTOCOL}://{stored.size}/{stored.etag.encode().hex()}/{key}")


def _parse(path: str) -> tuple[str, Stored]:
    size, etag, key = path.removeprefix(f"{_PROTOCOL}://").split("/", 2)
    return key, Stored(int(size), bytes.fromhex(etag).decode())


@cache
def _empty_file(table: str) -> bytes:
    pq.write_table(TABLES[table].schema.empty_table(), file := io.BytesIO())
    return file.getvalue()


class _Files(AbstractFileSystem):  # type: ignore[misc]
    protocol = _PROTOCOL
    cachable = False

    def __init__(self, bucket: Bucket) -> None:
        super().__init__()
        self._bucket = bucket

    def glob(self, path: str, **options: Any) -> list[str]:
        return [path]

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(0, UTC)

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        key, stored = _parse(path)
        size = len(_empty_file(key.split("/")[1])) if stored == _NO_ROWS else stored.size
        return {"name": path, "type": "file", "size": size}

    def _open(self, path: str, *args: Any, **options: Any) -> "io.BytesIO | _Object":
        key, stored = _parse(path)
        if stored == _NO_ROWS:
            return io.BytesIO(_empty_file(key.split("/")[1]))
        if 0 < stored.size <= _SMALL:
            return io.BytesIO(self._bucket.get_range(key, stored.etag, 0, stored.size))
        return _Object(self._bucket, key, stored)


class _Object(io.RawIOBase):
    def __init__(self, bucket: Bucket, key: str, stored: Stored) -> None:
        self._bucket, self._key, self._stored, self._position = bucket, key, stored, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._stored.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, end = self._position, self._stored.size if size < 0 else min(self._position + size, self._stored.size)
        self._position = max(start, end)
        return self._bucket.get_range(self._key, self._stored.etag, start, end) if start < end else b""
