"""Streams a query's result to standard output."""

import csv
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing

import duckdb
import pyarrow as pa

from queries import cells, layout

Result = duckdb.DuckDBPyRelation | duckdb.DuckDBPyConnection
"""A relation, from `sql`, is streamed. `execute` has put the whole result in memory already."""

_TEXT_BATCH = 8_192
_ROW_GROUP = 122_880
_OPAQUE_TYPES = ("bignum", "bit", "union", "variant")
"""Arrow gets these as DuckDB's own bytes."""


def write(result: Result, format: str, limit: int | None = None) -> int:
    """Writes a `table`, `csv`, `json` or `parquet` of at most `limit` rows. Returns how many rows it read."""
    for name, kind, *_ in result.description:
        if kind.id in _OPAQUE_TYPES:
            raise duckdb.ConversionException(f"Column {name!r} is of type {kind}. Cast it, as with ::VARCHAR.")
    with warnings.catch_warnings(action="ignore"):  # DuckDB advises a relation, even for a few rows
        reader: pa.RecordBatchReader = result.to_arrow_reader(batch_rows(format))
    return write_batches(reader, format, limit)


def batch_rows(format: str) -> int:
    return _ROW_GROUP if format == "parquet" else _TEXT_BATCH


def write_batches(reader: pa.RecordBatchReader, format: str, limit: int | None = None) -> int:
    with closing(reader):
        rows = _Rows(reader, limit)
        {"table": _write_table, "csv": _write_csv, "json": _write_json, "parquet": _write_parquet}[format](rows)
    sys.stdout.flush()
    return rows.count


def write_table(result: Result) -> None:
    write(result, "table")


class _Rows:
    """The batches of a result, none of them empty."""

    def __init__(self, reader: pa.RecordBatchReader, limit: int | None) -> None:
        self._reader, self._limit = reader, sys.maxsize if limit is None else limit
        self.schema: pa.Schema = reader.schema
        self.count = 0
        self._next = self._read()  # most queries that fail do so here, before a header has been written

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        while (batch := self._next) is not None:
            room = self._limit - self.count
            self.count += len(batch)
            if room and len(batch):
                yield batch.slice(0, min(room, len(batch)))
            self._next = self._read() if self.count <= self._limit else None

    def _read(self) -> pa.RecordBatch | None:
        try:
            return next(self._reader, None)
        except (OSError, pa.ArrowException) as error:  # how Arrow passes on DuckDB's errors
            raise duckdb.Error(str(error)) from None


def _write_table(rows: _Rows) -> None:
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
    sys.stdout.writelines(f"{line}\n" for line in layout.lines(rows.schema, rows, width))


def _write_csv(rows: _Rows) -> None:
    def shown(texts: cells.Cells) -> cells.Cells:
        return [text and cells.printable(text) for text in texts] if sys.stdout.isatty() else texts

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(shown(rows.schema.names))
    for batch in rows:
        writer.writerows(zip(*(shown(cells.as_text(column)) for column in batch.columns), strict=True))


def _write_json(rows: _Rows) -> None:
    names, separator = _distinct(rows.schema.names), "\n"
    sys.stdout.write("[")
    for batch in rows:
        sys.stdout.write(separator + ",\n".join(cells.json_objects(names, batch.columns)))
        separator = ",\n"
    sys.stdout.write("\n]\n" if rows.count else "]\n")


def _write_parquet(rows: _Rows) -> None:
    import pyarrow.parquet as pq  # a tenth of a second, which the text formats need not wait for

    # Parquet's own interval stops at milliseconds.
    kinds = [pa.duration("us") if pa.types.is_interval(kind) else kind for kind in rows.schema.types]
    schema = pa.schema(zip(_distinct(rows.schema.names), kinds, strict=True))
    sink = _Severable()
    try:
        writer = pq.ParquetWriter(sink, schema, compression="zstd")
        for batch in rows:
            columns = [_durations(column) if pa.types.is_interval(column.type) else column for column in batch.columns]
            writer.write_batch(pa.record_batch(columns, schema=schema))
        writer.close()
    except pa.ArrowNotImplementedError as error:
        raise duckdb.ConversionException(f"Parquet cannot hold this result ({error}). Cast the column.") from None
    finally:
        sink.is_severed = True


class _Severable:
    """Standard output, until a query fails. Arrow would then add a footer, and half a result would pass for whole."""

    closed = is_severed = False

    def write(self, data: bytes) -> None:
        if not self.is_severed:
            sys.stdout.buffer.write(data)


def _durations(intervals: pa.Array) -> pa.Array:
    spans = intervals.to_pylist()
    if any(span and span.months for span in spans):
        raise duckdb.ConversionException("An interval of months has no fixed length. Cast it, as with ::VARCHAR.")
    return pa.array(
        [span and span.days * 86_400_000_000 + span.nanoseconds // 1000 for span in spans], pa.duration("us")
    )


def _distinct(names: list[str]) -> list[str]:
    """A join may repeat a name, and readers of JSON or Parquet would keep only one of the columns."""
    distinct: list[str] = []
    for name in names:
        unused = (f"{name}_{n}" for n in range(1, len(names) + 1) if f"{name}_{n}" not in (*names, *distinct))
        distinct.append(next(unused) if name in distinct else name)
    return distinct
