"""Swaps the rows received during some stretches of time for rebuilt ones, in one transaction."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from normalizers.schema import BOOK, GAPS, INSTRUMENTS, QUOTES, REJECTS, SUBSCRIPTIONS, TABLES, TICKERS, TRADES, Table
from storage import copies, ingest, losses, parquet
from storage import manifest as manifests
from storage.files import make_dirs, names_in
from storage.lake import Transaction
from storage.snapshot import venue_files
from storage.store import Store

Stretch = tuple[int, int]
"""The first microsecond, and the one after the last."""

_ARRIVE_ONCE = (TRADES, BOOK, QUOTES, TICKERS)


def replace(change: Transaction, stretches: list[Stretch], rebuilt: Store, only: list[Table] | None = None) -> None:
    """With `only`, other tables stay as they are, but for gaining the rebuilt gaps."""
    before = Transaction(change.store, change.venue, deepcopy(change.manifest))
    for table in TABLES.values() if only is None else {*only, GAPS}:
        gone = stretches if only is None or table in only else []
        # Rows that came late to an expired partition stay, as the rebuilt ones are not put back there.
        kept = [partition for partition in change.partitions(table) if not change.manifest.has_expired(partition)]
        # Rows that leave one file must not turn up in another that a running glob has listed.
        spread = {partition for partition in kept if _remove(change, table, partition, gone)}
        folder = f"{table.name}/venue={change.venue}"
        for partition in (f"{folder}/{name}" for name in names_in(rebuilt.lake / folder)):
            if not change.manifest.has_expired(partition):
                paths = [rebuilt.lake / partition / name for name in names_in(rebuilt.lake / partition)]
                ingest.add_files(change, table, partition, paths, to_new_part=partition in spread)
    held = {name: part.pieces for name, part in before.manifest.parts.items()}
    changed = {name.rpartition("/")[0] for name, part in change.manifest.parts.items() if part.pieces != held.get(name)}
    copies.note_rebuilt(change.store, changed, partial(_rows_in, before))


def lacking(store: Store, venue: str, stretches: list[Stretch], rebuilt: Store) -> list[Table]:
    """The tables of which the lake has lost rows of these times, judged by a store rebuilt from damaged journal."""
    manifest = manifests.load(store, venue) or manifests.Manifest()

    def count(source: Store, table: Table) -> int:
        paths = map(Path, venue_files(source, table.name, venue))
        kept = (path for path in paths if not manifest.has_expired("/".join(path.parts[-4:-1])))
        return rows_received(table, kept, stretches)

    def is_short(table: Table) -> bool:
        held = count(store, table)
        # Other tables' rows are repeated or revised on later days, so only a lack of them all means anything.
        return (table in _ARRIVE_ONCE or not held) and held < count(rebuilt, table)

    short = list(filter(is_short, TABLES.values()))
    # A rebuild that starts from a lost state makes rows of these that the lake rightly lacks.
    return [] if set(short) <= {INSTRUMENTS, SUBSCRIPTIONS, REJECTS} else short


def rows_received(table: Table, paths: Iterable[Path], stretches: list[Stretch]) -> int:
    """How many rows of these files came live in these times, leaving out those about damage to the journal."""
    total = 0
    for path in paths:
        if _overlaps(_received(table.name, path, path.stat().st_mtime_ns), stretches):
            for rows in parquet.read(table, path):
                total += int((_is_within(rows, stretches) & ~_is_incidental(table, rows)).sum())
    return total


def unreadable(store: Store, venue: str) -> set[Path]:
    """The lake files and pieces that are damaged or missing. This reads them all."""
    parts = (manifests.load(store, venue) or manifests.Manifest()).parts
    paths = {store.hot / manifests.piece_path(name, piece) for name, part in parts.items() for piece in part.pieces}
    damaged = {path for path in paths if not _is_readable(TABLES[path.parts[-4]], path)}
    sealed = (path for table in TABLES for path in store.lake.glob(f"{table}/venue={venue}/*/*.parquet"))
    return damaged | {path for path in sealed if not _is_readable(TABLES[path.parts[-4]], path) and path.exists()}


def set_aside(change: Transaction, damaged: set[Path]) -> list[Path]:
    """Takes these files out of use, and returns where the lake's now are. Only a full rebuild may call this."""
    store, moved = change.store, {}
    for part in list(change.manifest.parts):
        if any(path in damaged for _, path in change.pieces(part)):
            del change.manifest.parts[part]  # back to the lake file, whose rows are a subset
        elif store.lake / part in damaged or not (store.lake / part).exists():
            change.open(part)  # its pieces are sound, and the next seal puts them back
    for part in sorted(str(path.relative_to(store.lake)) for path in damaged if path.is_relative_to(store.lake)):
        target = store.root / "damaged" / f"{part}.{change.now}"
        make_dirs(target.parent)
        moved[part] = (store.lake / part).rename(target)
    losses.record(change, {part: path for part, path in moved.items() if part not in change.manifest.parts})
    return list(moved.values())


def _is_incidental(table: Table, rows: pa.Table) -> npt.NDArray[np.bool_]:
    if table is TRADES:
        return np.asarray(rows["is_backfill"])
    if table in (GAPS, REJECTS):
        return np.asarray(pc.match_substring_regex(rows["reason"], "^(journal_damage|damaged journal)"))
    return np.zeros(len(rows), bool)


def _rows_in(view: Transaction, partition: str) -> int:
    return sum(piece.rows for part in view.parts(partition) for piece, _ in view.pieces(part))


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
