"""Seals open parts into the lake, and keeps the number of small files bounded."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from normalizers import identity
from storage import lake
from storage import manifest as manifests
from storage.lake import Transaction, table_of
from storage.manifest import Manifest, piece_path
from storage.store import Store, StoreError

SEAL_AFTER = 15 * 60
"""Seconds from a part's first change until the lake file has it."""
CLOSE_AFTER = 60 * 60
"""Seconds for which readers keep using a sealed part's piece, in case the lake file is replaced again."""
GRACE = 10 * 60
"""Seconds for which a piece outlives its part, for the queries that are reading it."""
MOST_PIECES = 32

_Job = tuple[str, Callable[[Transaction, str], None]]


def seal_all(store: Store, venue: str) -> int:
    """Brings every lake file up to date. Returns how many changed."""
    unsealed = _unsealed(manifests.load(store, venue))
    _work_through(store, venue, [(name, _seal) for name in unsealed], math.inf)
    sweep(store, venue)
    return len(unsealed)


def tidy(store: Store, venue: str, seconds: float) -> None:
    """Seals and merges what is due, and starts nothing more once `seconds` have passed."""
    manifest, jobs = manifests.load(store, venue) or Manifest(), list[_Job]()
    newest = {name.rpartition("/")[0]: name for name in sorted(manifest.parts)}
    for name in _unsealed(manifest):
        part = manifest.parts[name]
        # A full part is final, unless its table has revisions: a forming bar would have it sealed over and over.
        is_final = name != newest[name.rpartition("/")[0]] and table_of(name).name not in identity.REVISED
        if is_final or not 0 <= time.time() - part.since < SEAL_AFTER:
            jobs.append((name, _seal))
        elif len(part.pieces) > MOST_PIECES:
            jobs.append((name, _merge_small_tail))
    _work_through(store, venue, jobs, time.monotonic() + seconds)


def sweep(store: Store, venue: str) -> None:
    """Deletes the pieces that no query needs any more, and whatever a crash left behind."""
    with lake.transaction(store, venue) as change:
        manifest = change.manifest
        for name, part in list(manifest.parts.items()):
            if part.is_sealed and change.now - part.since >= CLOSE_AFTER:
                change.close(name)
        manifest.retired = {path: when for path, when in manifest.retired.items() if change.now - when < GRACE}
        in_use = {piece_path(name, piece) for name, part in manifest.parts.items() for piece in part.pieces}
        for partition in list(store.hot.glob(f"*/venue={venue}/*")):
            for path in list(partition.iterdir()):
                if (name := str(path.relative_to(store.hot))) not in in_use and name not in manifest.retired:
                    path.unlink()
            _remove_if_empty(partition)
        for draft in (store.state / venue).glob(".*.tmp"):
            draft.unlink()


def _unsealed(manifest: Manifest | None) -> list[str]:
    return sorted(name for name, part in (manifest or Manifest()).parts.items() if not part.is_sealed)


def _work_through(store: Store, venue: str, jobs: list[_Job], deadline: float) -> None:
    """A part that cannot be read does not hold up the others. Its error is raised at the end."""
    failure = None
    for name, job in jobs:
        if time.monotonic() > deadline:
            break
        try:
            with lake.transaction(store, venue) as change:
                if name in _unsealed(change.manifest):  # another process may have seen to it
                    job(change, name)
        except (OSError, pa.ArrowException) as error:
            failure = failure or StoreError(f"Cannot seal {name}: {error}. Check the disk, and run `ticklake verify`.")
    if failure is not None:
        raise failure


def _seal(change: Transaction, name: str) -> None:
    # A rebuild moves rows to higher parts. The lower ones must lose them first, or a glob would see both.
    partition = name.rpartition("/")[0]
    for other in _unsealed(change.manifest):
        if other.startswith(f"{partition}/") and other <= name:
            change.seal(other)
    _remove_if_empty(change.store.lake / partition)


def _merge_small_tail(change: Transaction, name: str) -> None:
    """Leaves alone the early pieces that outweigh all that follow them."""
    rows = [piece.rows for piece in change.manifest.parts[name].pieces]
    change.merge(name, next((n for n in range(min(len(rows), MOST_PIECES // 2)) if rows[n] <= sum(rows[n + 1 :])), 0))


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
