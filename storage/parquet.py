"""Reads and writes the lake's files: zstd Parquet, sorted by symbol and time, in bounded memory."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from normalizers.schema import INTEGER, TIME, Table
from storage.manifest import Piece

_ROW_GROUP = 65_536
_BATCH = 32_768
"""Rows read at a time, from all the files of a merge together."""
_FILTERED_BY = {"symbol", "ts", "recv_ts", "start_ts", "update_no", "is_snapshot"}
"""The columns whose ranges let a reader skip row groups."""


def micros(column: pa.ChunkedArray) -> npt.NDArray[np.int64]:
    values: npt.NDArray[np.int64] = column.cast(pa.int64()).to_numpy()
    return values


def sort(table: Table, rows: pa.Table) -> pa.Table:
    """By symbol and time. Rows that tie stay in the order they came."""
    keys = [micros(rows[table.time])]
    if _is_sorted(rows, keys[0]):
        return rows
    if "symbol" in table.names:
        symbols = rows["symbol"].combine_chunks().dictionary_encode()
        keys.append(pc.rank(symbols.dictionary).to_numpy().astype(np.uint32)[symbols.indices.to_numpy()])
    return rows.take(np.lexsort(keys))


def write(table: Table, path: Path, chunks: Iterable[pa.Table]) -> Piece | None:
    """Writes chunks that are in order already. With no rows, there is no file."""
    counters = [column.name for column in table.columns if column.type in (TIME, INTEGER)]
    with pq.ParquetWriter(
        path,
        table.schema,
        compression="zstd",
        use_dictionary=[name for name in table.names if name not in counters],
        column_encoding=dict.fromkeys(counters, "DELTA_BINARY_PACKED"),
        write_statistics=[name for name in table.names if name in _FILTERED_BY],
        write_page_checksum=True,
        max_rows_per_page=_ROW_GROUP,
    ) as writer:
        held = table.schema.empty_table()
        for chunk in chunks:
            held = pa.concat_tables([held, chunk])
            if whole := len(held) // _ROW_GROUP * _ROW_GROUP:
                writer.write_table(held.slice(0, whole), _ROW_GROUP)
                held = held.slice(whole)
        if len(held):
            writer.write_table(held)
    piece = describe(table, path)
    if not piece.rows:
        path.unlink()
    return piece if piece.rows else None


def describe(table: Table, path: Path, column: str | None = None) -> Piece:
    """A file's row count and the range of its time column, or of another, from its footer."""
    metadata = pq.read_metadata(path)
    index = table.names.index(column or table.time)
    groups = [metadata.row_group(group).column(index).statistics for group in range(metadata.num_row_groups)]
    first, last = min((g.min_raw for g in groups), default=0), max((g.max_raw for g in groups), default=0)
    return Piece(path.name, metadata.num_rows, first, last)


def read(table: Table, path: Path, batch: int = _BATCH) -> Iterator[pa.Table]:
    with pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False) as file:
        for rows in file.iter_batches(batch, columns=table.names, use_threads=False):
            yield pa.Table.from_batches([rows])


def merge(table: Table, paths: Sequence[Path]) -> Iterator[pa.Table]:
    """The rows of sorted files as one sorted run, holding a batch of each at a time."""
    readers = [read(table, path, max(_BATCH // len(paths), 1)) for path in paths]
    pending = [(rows, reader) for reader in readers if (rows := next(reader, None)) is not None]
    while pending:
        # No file has a row still to come that sorts before the smallest of the batches' last keys.
        cut, owner = min((_key(table, rows, len(rows) - 1), index) for index, (rows, _) in enumerate(pending))
        ready, left = [], []
        for index, (rows, reader) in enumerate(pending):
            bisect = bisect_right if index <= owner else bisect_left
            count = bisect(range(len(rows)), cut, key=partial(_key, table, rows))
            ready.append(rows.slice(0, count))
            if (rest := rows.slice(count) if count < len(rows) else next(reader, None)) is not None:
                left.append((rest, reader))
        pending = left
        yield sort(table, pa.concat_tables(ready))


def _is_sorted(rows: pa.Table, times: npt.NDArray[np.int64]) -> bool:
    steps_back = np.flatnonzero(times[1:] < times[:-1])
    if "symbol" not in rows.column_names:
        return not len(steps_back)
    before, after = rows["symbol"][:-1], rows["symbol"][1:]
    # Time may step back only where the symbol moves on.
    is_each_a_new_symbol = pc.all(pc.less(before.take(steps_back), after.take(steps_back)), min_count=0).as_py()
    return bool(is_each_a_new_symbol and pc.all(pc.less_equal(before, after), min_count=0).as_py())


def _key(table: Table, rows: pa.Table, index: int) -> tuple[Any, ...]:
    symbol = rows["symbol"][index].as_py() if "symbol" in table.names else ""
    return symbol, rows[table.time][index].value
