"""Removes partitions and journal that are older than the operator wants to keep."""

import shutil
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from normalizers.schema import TABLES, Table
from storage import lake
from storage.copies import Copies
from storage.files import locked, sync
from storage.journal import LIVE, Log, Position, Segment
from storage.lake import Transaction
from storage.store import Store


class Expired(NamedTuple):
    path: str
    """Under the data directory."""
    size: int
    kept_because: str | None = None


def apply(
    store: Store, days: Mapping[str, int], *, needs_remote_copy: bool = False, dry_run: bool = False
) -> list[Expired]:
    """Keeps today and the given number of days before it, by table or for `journal`.

    Queries stop seeing a partition at once. Its files go at the next seal, so that running ones can finish.
    """
    today = datetime.now(UTC).date()
    expired: list[Expired] = []

    def is_safe(path: Path) -> bool:
        return not needs_remote_copy or copies.has(store, path)

    with locked(store.maintenance_lock):
        copies = Copies.load(store)
        for venue in store.venues():
            with lake.transaction(store, venue) as change:
                for name, count in days.items():
                    first_kept = (today - timedelta(days=count)).isoformat()
                    if name == "journal":
                        expired += _expire_journal(change, first_kept, is_safe, dry_run)
                    else:
                        expired += _expire_table(change, TABLES[name], first_kept, is_safe, dry_run)
        # Rows that come late to a removed partition must never stand in for the remote's.
        removed = {entry.path.removeprefix("lake/") for entry in expired if not (dry_run or entry.kept_because)}
        if removed & copies.mirrors.keys():
            copies.mirrors = {name: mirror for name, mirror in copies.mirrors.items() if name not in removed}
            copies.save(store)
    return expired


def _expire_table(
    change: Transaction, table: Table, first_kept: str, is_safe: Callable[[Path], bool], dry_run: bool
) -> Iterator[Expired]:
    """Oldest first. A partition that must stay holds back the later ones, so what is left has no hole."""
    held_back, manifest = None, change.manifest
    for partition in change.partitions(table):
        day_or_month = partition.rpartition("=")[2]
        if day_or_month >= first_kept[: len(day_or_month)]:
            return
        if not (parts := [part for part in change.parts(partition) if change.pieces(part)]):
            continue
        # A part that is still changing is judged by a piece, of which there is never a copy.
        unsealed = {name for name, part in manifest.parts.items() if not part.is_sealed}
        if not all(is_safe(change.pieces(p)[0][1] if p in unsealed else change.store.lake / p) for p in parts):
            held_back = "it has no verified remote copy yet"
        size = sum(path.stat().st_size for part in parts for _, path in change.pieces(part))
        yield Expired(f"lake/{partition}", size, held_back)
        if not (dry_run or held_back):
            for part in parts:
                change.empty(part)
            manifest.expired_through[table.name] = max(partition, manifest.expired_through.get(table.name, ""))


def _expire_journal(
    change: Transaction, first_kept: str, is_safe: Callable[[Path], bool], dry_run: bool
) -> list[Expired]:
    store, manifest = change.store, change.manifest
    expired, removals = [], {}
    for log in Log.all(store, change.venue):
        segments = log.segments()
        old = list(takewhile(lambda segment: segment.day < first_kept, segments))
        count, reason = _removable(log, segments, len(old), manifest.positions.get(log.name, Position()), is_safe)
        removals[log] = old[:count], count == len(segments)
        for index, segment in enumerate(old):
            path = str(segment.path.relative_to(store.root))
            expired.append(Expired(path, segment.path.stat().st_size, reason if index >= count else None))
    if dry_run:
        return expired
    # The manifest goes first, so that a rebuild never takes what a crash leaves of a day for all of it.
    days = {segment.day for segments, _ in removals.values() for segment in segments}
    manifest.expired_days = sorted(days.union(manifest.expired_days))
    for log, (segments, is_whole) in removals.items():
        if segments and is_whole:
            manifest.positions.pop(log.name, None)
    change.commit()
    for log, (segments, is_whole) in removals.items():
        if segments and is_whole:
            shutil.rmtree(_hidden(log.path))
        elif segments:
            for segment in segments:
                segment.path.unlink()
                log.checkpoint_path(segment.number).unlink(missing_ok=True)
            sync(log.path)
    return expired


def _removable(
    log: Log, segments: list[Segment], old: int, committed: Position, is_safe: Callable[[Path], bool]
) -> tuple[int, str | None]:
    """How many of the `old` first segments may go, and why no more."""
    count, reason = 0, None
    for index, segment in enumerate(segments[:old]):
        following = segments[index + 1] if index + 1 < len(segments) else None
        if committed < Position(segment.number, segment.path.stat().st_size):
            return count, "the lake does not hold its rows yet"
        if not is_safe(segment.path):
            return count, "it has no verified remote copy yet"
        if following is None and log.name != LIVE:
            return index + 1, None
        reason = "the recorder needs it to carry on"
        # What stays must begin with a day, and with the checkpoint to read it from.
        if following is not None and following.day != segment.day and log.read_checkpoint(following.number):
            count = index + 1
    return count, reason


def _hidden(path: Path) -> Path:
    hidden = path.with_name(".expired")
    shutil.rmtree(hidden, ignore_errors=True)
    return path.rename(hidden)
