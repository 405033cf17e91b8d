"""Seals open parts into the lake, and keeps the number of small files bounded."""

import time
from contextlib import suppress
from pathlib import Path

from normalizers import identity
from storage import lake
from storage import manifest as manifests
from storage.lake import Transaction, table_of
from storage.manifest import Manifest, Part, piece_path
from storage.store import Store

SEAL_AFTER = 15 * 60
"""Seconds from a part's first change until the lake file has it."""
CLOSE_AFTER = 60 * 60
"""Seconds for which readers keep using a sealed part's piece, in case the lake file is replaced again."""
GRACE = 10 * 60
"""Seconds for which a piece outlives its part, for the queries that are reading it."""
MOST_PIECES = 32


def seal_all(store: Store, venue: str) -> int:
    """Brings every lake file up to date. Returns how many changed."""
    sealed = 0
    for name in _unsealed(manifests.load(store, venue)):
        with lake.transaction(store, venue) as change:
            sealed += _seal(change, name)
    sweep(store, venue)
    return sealed


def tidy(store: Store, venue: str, seconds: float) -> None:
    """Seals and merges what is due, and starts nothing more once `seconds` have passed."""
    deadline, manifest = time.monotonic() + seconds, manifests.load(store, venue) or Manifest()
    newest = {name.rpartition("/")[0]: name for name in sorted(manifest.parts)}
    for name in _unsealed(manifest):
        part = manifest.parts[name]
        # A full part is final, unless its table has revisions: a forming bar would have it sealed over and over.
        is_final = name != newest[name.rpartition("/")[0]] and table_of(name).name not in identity.REVISED
        is_due = is_final or not 0 <= time.time() - part.since < SEAL_AFTER
        if (is_due or len(part.pieces) > MOST_PIECES) and time.monotonic() < deadline:
            with lake.transaction(store, venue) as change:
                if is_due:
                    _seal(change, name)
                elif name in change.manifest.parts:
                    change.merge(name, _small_tail(change.manifest.parts[name]))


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


def _seal(change: Transaction, name: str) -> bool:
    part = change.manifest.parts.get(name)
    if part is None or part.is_sealed:
        return False
    # A rebuild moves rows to higher parts. The lower ones must lose them first, or a glob would see both.
    partition = name.rpartition("/")[0]
    for other in _unsealed(change.manifest):
        if other.startswith(f"{partition}/") and other <= name:
            change.seal(other)
    _remove_if_empty(change.store.lake / partition)
    return True


def _small_tail(part: Part) -> int:
    """Where to merge from, leaving alone the early pieces that outweigh all that follow them."""
    rest = part.rows
    for index, piece in enumerate(part.pieces[: MOST_PIECES // 2]):
        rest -= piece.rows
        if piece.rows <= rest:
            return index
    return 0


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
