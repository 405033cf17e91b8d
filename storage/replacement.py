"""Swaps the rows received during some stretches of time for rebuilt ones, in one transaction."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from normalizers.schema import TABLES, Table
from storage import copies, ingest, parquet
from storage.files import make_dirs, names_in
from storage.lake import Transaction, table_of
from storage.store import Store

Stretch = tuple[int, int]
"""The first microsecond, and the one after the last."""


def replace(change: Transaction, stretches: list[Stretch], rebuilt: Store) -> None:
    before = {name: [*part.pieces] for name, part in change.manifest.parts.items()}
    for table in TABLES.values():
        # Rows that came late to an expired partition stay, as the rebuilt ones are not put back there.
        kept = [partition for partition in change.partitions(table) if not change.manifest.has_expired(partition)]
        # Rows that leave one file must not turn up in another that a running glob has listed.
        spread = {partition for partition in kept if _remove(change, table, partition, stretches)}
        folder = f"{table.name}/venue={change.venue}"
        for partition in (f"{folder}/{name}" for name in names_in(rebuilt.lake / folder)):
            if not change.manifest.has_expired(partition):
                paths = [rebuilt.lake / partition / name for name in names_in(rebuilt.lake / partition)]
                ingest.add_files(change, table, partition, paths, to_new_part=partition in spread)
    changed = (name for name, part in change.manifest.parts.items() if part.pieces != before.get(name))
    copies.note_rebuilt(change.store, {name.rpartition("/")[0] for name in changed})


def set_aside_unreadable(change: Transaction) -> list[Path]:
    """Takes damaged files out of the lake, and returns where they now are. Only a full rebuild may call this."""
    store, moved = change.store, []
    for part in list(change.manifest.parts):
        if not all(_is_readable(table_of(part), path) for _, path in change.pieces(part)):
            del change.manifest.parts[part]  # back to the lake file, whose rows are a subset
    for path in sorted(store.lake.glob(f"*/venue={change.venue}/*/*.parquet")):
        part = str(path.relative_to(store.lake))
        if (
            part not in change.manifest.parts
            and part.partition("/")[0] in TABLES
            and not _is_readable(table_of(part), path)
        ):
            target = store.root / "damaged" / f"{part}.{change.now}"
            make_dirs(target.parent)
            moved.append(path.rename(target))
    return moved


def _is_readable(table: Table, path: Path) -> bool:
    try:
        return all(rows.schema.equals(table.schema) for rows in parquet.read(table, path))
    except (OSError, pa.ArrowException):
        return False


def _remove(change: Transaction, table: Table, partition: str, stretches: list[Stretch]) -> bool:
    """Returns whether rows left any part but the last."""
    parts, is_spread = change.parts(partition), False
    for part in parts:
        is_open = part in change.manifest.parts
        paths = [path for _, path in change.pieces(part)] if is_open else [change.store.lake / part]
        for index, path in reversed(list(enumerate(paths))):
            first, last = _received(table.name, path, path.stat().st_mtime_ns)
            if any(start <= last and first < end for start, end in stretches):
                is_whole = any(start <= first and last < end for start, end in stretches)
                kept = [] if is_whole else change.write(part, _outside(table, path, stretches))
                change.replace(part, slice(index, index + 1), kept)
                is_spread |= part != parts[-1]
    return is_spread


@lru_cache(maxsize=2**17)
def _received(table: str, path: Path, version: int) -> tuple[int, int]:
    """Remembered, because each day of a rebuild asks it of every file."""
    piece = parquet.describe(TABLES[table], path, "recv_ts")
    return piece.first, piece.last


def _outside(table: Table, path: Path, stretches: list[Stretch]) -> Iterator[pa.Table]:
    bounds = np.array(stretches).ravel()
    for rows in parquet.read(table, path):
        yield rows.filter(np.searchsorted(bounds, parquet.micros(rows["recv_ts"]), side="right") % 2 == 0)
