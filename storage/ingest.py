"""Adds rows to the lake, each once."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from normalizers import identity
from normalizers.schema import CANDLES, INSTRUMENTS, Table
from storage import parquet
from storage.lake import Transaction

_SECOND = 1_000_000
_RECONCILED_AT_ONCE = 250_000
"""Rows are compared as Python objects, and a rebuild or a sync may bring a whole day of them."""


class _Match(NamedTuple):
    """The rows of one piece that an incoming row might repeat or revise."""

    part: str
    piece: int
    row_numbers: npt.NDArray[np.intp]
    rows: pa.Table


def add(change: Transaction, table: Table, rows: pa.Table, *, is_import: bool = False) -> int:
    """Returns how many rows were new or revised."""
    added = 0
    for partition, incoming in _by_partition(table, change.venue, rows):
        if identity.can_repeat(table, is_import):
            added += _reconcile(change, table, partition, incoming)
        else:
            change.append(change.last_part(partition, len(incoming)), incoming)
            added += len(incoming)
    return added


def add_files(change: Transaction, table: Table, partition: str, paths: list[Path], *, to_new_part: bool) -> None:
    """Adds the files of a rebuilt partition. Rows in seconds that no stored row shares are taken unexamined."""
    seconds = _stored_seconds(change, table, partition) if identity.can_repeat(table, False) else np.array([])
    contested = [table.schema.empty_table()]

    def uncontested(path: Path) -> Iterator[pa.Table]:
        for rows in parquet.read(table, path):
            is_contested = np.isin(parquet.micros(rows[table.time]) // _SECOND, seconds) | (table is INSTRUMENTS)
            contested.append(rows.filter(is_contested))
            yield rows.filter(~is_contested)

    pieces = []
    for path in paths:
        part, piece = f"{partition}/{path.name}", parquet.describe(table, path)
        may_overlap = ((seconds >= piece.first // _SECOND) & (seconds <= piece.last // _SECOND)).any()
        pieces += (
            change.write(part, uncontested(path)) if may_overlap or table is INSTRUMENTS else [change.adopt(part, path)]
        )
    if to_new_part and (pieces or any(map(len, contested))):
        change.open(change.new_part(partition))
    if len(rows := pa.concat_tables(contested)):
        _reconcile(change, table, partition, rows)
    for piece in pieces:
        change.open(change.last_part(partition, adding=piece.rows)).pieces.append(piece)


def _stored_seconds(change: Transaction, table: Table, partition: str) -> npt.NDArray[np.int64]:
    seconds = np.array([], np.int64)
    for part in change.parts(partition):
        for _, path in change.pieces(part):
            with pq.ParquetFile(path) as file:
                seconds = np.union1d(seconds, parquet.micros(file.read([table.time])[0]) // _SECOND)
    return seconds


def _by_partition(table: Table, venue: str, rows: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    unit = "M" if table.partition == "month" else "D"
    keys = parquet.micros(rows[table.time]).astype("datetime64[us]").astype(f"datetime64[{unit}]")
    is_one = keys.min() == keys.max()
    for key in keys[:1] if is_one else np.unique(keys):
        yield f"{table.name}/venue={venue}/{table.partition}={key}", rows if is_one else rows.filter(keys == key)


def _reconcile(change: Transaction, table: Table, partition: str, incoming: pa.Table) -> int:
    return sum(_reconcile_slice(change, table, partition, rows) for rows in _slices(table, incoming))


def _slices(table: Table, rows: pa.Table) -> Iterator[pa.Table]:
    """Of whole seconds, so that rows that might be the same stay together."""
    if len(rows) <= _RECONCILED_AT_ONCE:
        yield rows
        return
    seconds = parquet.micros(rows[table.time]) // _SECOND
    starts = np.unique(np.sort(seconds)[::_RECONCILED_AT_ONCE]).tolist()
    for start, end in pairwise([*starts, seconds.max() + 1]):
        yield rows.filter((start <= seconds) & (seconds < end))


def _reconcile_slice(change: Transaction, table: Table, partition: str, incoming: pa.Table) -> int:
    matches = list(_matches(change, table, partition, incoming))
    stored = pa.concat_tables([table.schema.empty_table(), *(match.rows for match in matches)])
    outcome = identity.reconcile(table, stored, incoming)
    if not len(outcome.rows):
        return 0
    places = [(match.part, match.piece, row) for match in matches for row in match.row_numbers.tolist()]
    superseded: dict[tuple[str, int], list[int]] = {}
    # A revision goes to the part of the row that it replaces, so that no two lake files ever hold both.
    homes = np.full(len(outcome.rows), change.last_part(partition, len(outcome.rows)), object)
    for index, replaced in enumerate(outcome.replaces):
        if replaced is not None:
            homes[index], piece, row = places[replaced]
            superseded.setdefault((homes[index], piece), []).append(row)
    for (part, piece), row_numbers in sorted(superseded.items(), reverse=True):
        forming: list[pa.Table] = []
        kept = change.write(part, _without(table, change.pieces(part)[piece][1], row_numbers, forming))
        change.replace(part, slice(piece, piece + 1), kept)
        change.open(part).pieces.extend(change.write(part, forming) if any(map(len, forming)) else ())
    for part in sorted(set(homes)):
        change.append(part, outcome.rows.filter(homes == part))
    return len(outcome.rows)


def _matches(change: Transaction, table: Table, partition: str, incoming: pa.Table) -> Iterator[_Match]:
    """Stored rows in the same seconds as incoming ones: a venue's history may cut times to the second."""
    if table is INSTRUMENTS:  # a change is judged against the row before it, however old
        for part in (part for other in change.partitions(table) for part in change.parts(other)):
            for index, (piece, path) in enumerate(change.pieces(part)):
                yield _Match(part, index, np.arange(piece.rows), pa.concat_tables(parquet.read(table, path)))
        return
    seconds = parquet.micros(incoming[table.time]) // _SECOND
    symbols = incoming["symbol"].unique() if "symbol" in table.names else None
    keys = identity.keys(table, incoming) if table.name in identity.REVISED else None
    is_sought = np.ones(len(incoming), bool)
    # Newest first: a forming bar is then found in a small piece, and the large ones are never opened.
    for part in reversed(change.parts(partition)):
        for index, (piece, path) in reversed(list(enumerate(change.pieces(part)))):
            sought = seconds[is_sought & (seconds >= piece.first // _SECOND) & (seconds <= piece.last // _SECOND)]
            if len(sought) and (found := _rows_in(table, path, np.unique(sought), symbols)):
                yield _Match(part, index, *found)
                if keys is not None:
                    held = set(identity.keys(table, found[1]))
                    is_sought &= np.array([key not in held for key in keys])


def _rows_in(
    table: Table, path: Path, seconds: npt.NDArray[np.int64], symbols: pa.Array | None
) -> tuple[npt.NDArray[np.intp], pa.Table] | None:
    numbers, rows, start = [], [], 0
    with pq.ParquetFile(path, pre_buffer=False) as file:
        for group in range(file.num_row_groups):
            times = parquet.micros(file.read_row_group(group, [table.time], use_threads=False)[0])
            is_match = np.isin(times // _SECOND, seconds)
            if is_match.any():
                candidates = file.read_row_group(group, table.names, use_threads=False)
                if symbols is not None:
                    is_match &= pc.is_in(candidates["symbol"], symbols).to_numpy()
                numbers.append(start + np.flatnonzero(is_match))
                rows.append(candidates.filter(is_match))
            start += len(times)
    return (np.concatenate(numbers), pa.concat_tables(rows)) if rows else None


def _without(table: Table, path: Path, row_numbers: list[int], forming: list[pa.Table]) -> Iterator[pa.Table]:
    """Bars that are still forming go to `forming`. In a small piece of their own they are cheap to revise."""
    start = 0
    for rows in parquet.read(table, path):
        kept = rows.filter(~np.isin(np.arange(start, start + len(rows)), row_numbers))
        start += len(rows)
        if table is CANDLES:
            forming.append(kept.filter(pc.invert(kept["is_closed"])))
        yield kept.filter(kept["is_closed"]) if table is CANDLES else kept
