"""A venue's commit record: how far its journal has been derived, and which lake files are still changing.

A lake file that is changing is an open part. The manifest lists its rows as immutable pieces under
`hot/`, and readers take those in place of the file. Replacing the manifest is the one step that commits.
"""

from pathlib import Path, PurePosixPath

import msgspec

from storage.files import names_in, write_atomically
from storage.journal import Position
from storage.store import Store, StoreError


class Piece(msgspec.Struct, frozen=True, array_like=True):
    name: str
    rows: int
    first: int
    """The least and greatest value of the table's time column, in microseconds."""
    last: int


class Part(msgspec.Struct):
    pieces: list[Piece]
    is_sealed: bool
    """The lake file holds exactly these rows."""
    since: int
    """When `is_sealed` last changed, in seconds."""

    @property
    def rows(self) -> int:
        return sum(piece.rows for piece in self.pieces)


class Manifest(msgspec.Struct):
    positions: dict[str, Position] = {}
    """By log."""
    parts: dict[str, Part] = {}
    """By the file's path under `lake/`."""
    retired: dict[str, int] = {}
    """Pieces that a running query may still read, by path under `hot/`, with the second they left their part."""
    expired_days: list[str] = []
    """The days whose journal retention has removed. Their rows cannot be derived again."""
    expired_through: dict[str, str] = {}
    """By table, the last partition that retention has removed."""

    def has_expired(self, partition: str) -> bool:
        return partition <= self.expired_through.get(partition.partition("/")[0], "")


_manifests = msgspec.json.Decoder(Manifest)


def manifest_path(store: Store, venue: str) -> Path:
    return store.state / venue / "manifest.json"


def load(store: Store, venue: str) -> Manifest | None:
    path = manifest_path(store, venue)
    try:
        return _manifests.decode(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except msgspec.MsgspecError as error:
        raise StoreError(f"{path} is damaged ({error}). Delete it and run `ticklake rebuild`.") from None


def is_lost(store: Store, venue: str) -> bool:
    """There are rows, but no record of how much of the journal they cover."""
    return not manifest_path(store, venue).exists() and any(store.lake.glob(f"*/venue={venue}/*/*.parquet"))


def save(store: Store, venue: str, manifest: Manifest) -> None:
    write_atomically(manifest_path(store, venue), msgspec.json.encode(manifest))


def piece_path(part: str, piece: Piece) -> str:
    """Under `hot/`, in the same partition folders as the part."""
    return str(PurePosixPath(part).with_name(piece.name))


def partitions(store: Store, manifest: Manifest, table: str, venue: str) -> list[str]:
    """Such as `trades/venue=phemex/date=2026-03-29`, oldest first."""
    prefix = f"{table}/venue={venue}/"
    open_ones = {part.rpartition("/")[0] for part in manifest.parts if part.startswith(prefix)}
    return sorted(open_ones.union(prefix + name for name in names_in(store.lake / prefix)))


def parts_in(store: Store, manifest: Manifest, partition: str) -> list[str]:
    """Sealed or open, in the order of their numbers."""
    sealed = {f"{partition}/{name}" for name in names_in(store.lake / partition) if name.endswith(".parquet")}
    return sorted(sealed.union(part for part in manifest.parts if part.startswith(f"{partition}/")))
