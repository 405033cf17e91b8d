"""Swaps the rows received during some stretches of time for rebuilt ones, in one transaction."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.parquet as pq

from normalizers.schema import BOOK, TABLES, TICKERS, TRADES, Table
from storage import copies, ingest, parquet
from storage import manifest as manifests
from storage.files import make_dirs, names_in
from storage.lake import Transaction
from storage.snapshot import venue_files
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


def holds_as_much(store: Store, venue: str, stretches: list[Stretch], rebuilt: Store) -> bool:
    """Whether the lake has no fewer rows from these times than the rebuilt store, of those that only arrive once."""

    def count(source: Store, table: Table) -> int:
        total = 0
        for path in map(Path, venue_files(source, table.name, venue)):
            if _overlaps(_received(table.name, path, path.stat().st_mtime_ns), stretches):
                for rows in parquet.read(table, path):
                    is_live = ~rows["is_backfill"].to_numpy() if table is TRADES else True
                    total += int((_is_within(rows, stretches) & is_live).sum())
        return total

    expired = (manifests.load(store, venue) or manifests.Manifest()).expired_through
    tables = [table for table in (BOOK, TRADES, TICKERS) if table.name not in expired]
    has_any = any(count(store, table) for table in TABLES.values())
    return has_any and all(count(store, table) >= count(rebuilt, table) for table in tables)


def unreadable(store: Store, venue: str) -> set[Path]:
    """The lake files and pieces that are damaged or missing. This reads them all."""
    parts = (manifests.load(store, venue) or manifests.Manifest()).parts
    paths = {store.hot / manifests.piece_path(name, piece) for name, part in parts.items() for piece in part.pieces}
    damaged = {path for path in paths if not _is_readable(TABLES[path.parts[-4]], path)}
    sealed = (path for table in TABLES for path in store.lake.glob(f"{table}/venue={venue}/*/*.parquet"))
    return damaged | {path for path in sealed if not _is_readable(TABLES[path.parts[-4]], path) and path.exists()}


def set_aside(change: Transaction, damaged: set[Path]) -> list[Path]:
    """Takes these files out of use, and returns where the lake's now are. Only a full rebuild may call this."""
    store, moved = change.store, []
    for part in list(change.manifest.parts):
        if any(path in damaged for _, path in change.pieces(part)):
            del change.manifest.parts[part]  # back to the lake file, whose rows are a subset
        elif store.lake / part in damaged or not (store.lake / part).exists():
            change.open(part)  # its pieces are sound, and the next seal puts them back
    for path in sorted(path for path in damaged if path.is_relative_to(store.lake)):
        target = store.root / "damaged" / f"{path.relative_to(store.lake)}.{change.now}"
        make_dirs(target.parent)
        moved.append(path.rename(target))
    return moved


def _is_readable(table: Table, path: Path) -> bool:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False) as file:
            # A scan decodes every page but builds no columns, in a sixth of the time of a read.
            return bool(file.schema_arrow.equals(table.schema) and file.scan_contents() == file.metadata.num_rows)
    except (OSError, ValueError, pa.ArrowException):
        return False


def _remove(change: Transaction, table: Table, partition: str, stretches: list[Stretch]) -> bool:
    """Returns whether rows left any part but the last."""
    parts, is_spread = change.parts(partition), False
    for part in parts:
        is_open = part in change.manifest.parts
        paths = [path for _, path in change.pieces(part)] if is_open else [change.store.lake / part]
        for index, path in reversed(list(enumerate(paths))):
            first, last = _received(table.name, path, path.stat().st_mtime_ns)
            if _overlaps((first, last), stretches):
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


def _overlaps(received: tuple[int, int], stretches: list[Stretch]) -> bool:
    return any(start <= received[1] and received[0] < end for start, end in stretches)


def _is_within(rows: pa.Table, stretches: list[Stretch]) -> npt.NDArray[np.bool_]:
    places = np.searchsorted(np.array(stretches).ravel(), parquet.micros(rows["recv_ts"]), side="right")
    return np.asarray(places % 2 == 1)


def _outside(table: Table, path: Path, stretches: list[Stretch]) -> Iterator[pa.Table]:
    for rows in parquet.read(table, path):
        yield rows.filter(~_is_within(rows, stretches))
