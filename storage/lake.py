"""Changes to one venue's lake files, made in transactions.

A partition is a row of numbered parts. New rows go to the last part until it is full, so two lake files
never need merging, and no row moves from one file to another. That is why a plain glob meets no duplicate.
"""

import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
import pyarrow as pa

from normalizers.schema import TABLES, Table
from storage import manifest as manifests
from storage import parquet
from storage.files import link, locked, make_dirs, publish, sync
from storage.manifest import Manifest, Part, Piece, piece_path
from storage.store import Store, StoreError

PART_ROWS = 1_000_000
"""Rows that would take a part beyond this many start the next, which bounds the time that sealing one takes."""


@contextmanager
def transaction(store: Store, venue: str) -> Iterator["Transaction"]:
    """Commits on leaving. Other writers of the venue wait; readers never do."""
    with locked(store.state / venue / "lock"):
        change = Transaction(store, venue, _load_or_begin(store, venue))
        try:
            yield change
        except BaseException:
            change.discard()
            raise
        change.commit()


def _load_or_begin(store: Store, venue: str) -> Manifest:
    if manifests.is_lost(store, venue):
        path = manifests.manifest_path(store, venue)
        raise StoreError(f"{path} is missing, so adding rows could double them. Run `ticklake rebuild`.")
    return manifests.load(store, venue) or Manifest()


def table_of(part: str) -> Table:
    return TABLES[part.partition("/")[0]]


class Transaction:
    """Parts and partitions are named by their path under `lake/`."""

    def __init__(self, store: Store, venue: str, manifest: Manifest) -> None:
        self.store, self.venue, self.manifest = store, venue, manifest
        self.now = int(time.time())
        self._created: list[Path] = []
        self._loaded = msgspec.json.encode(manifest)

    def partitions(self, table: Table) -> list[str]:
        return manifests.partitions(self.store, self.manifest, table.name, self.venue)

    def parts(self, partition: str) -> list[str]:
        return manifests.parts_in(self.store, self.manifest, partition)

    def pieces(self, part: str) -> list[tuple[Piece, Path]]:
        """A part's rows as they stand, without opening it."""
        if part in self.manifest.parts:
            return [(piece, self.path(part, piece)) for piece in self.manifest.parts[part].pieces]
        path = self.store.lake / part
        return [(parquet.describe(table_of(part), path), path)] if path.exists() else []

    def path(self, part: str, piece: Piece) -> Path:
        return self.store.hot / piece_path(part, piece)

    def last_part(self, partition: str, adding: int) -> str:
        """The part that takes new rows."""
        parts = self.parts(partition)
        if parts:
            rows = sum(piece.rows for piece, _ in self.pieces(parts[-1]))
            if not rows or rows + adding <= PART_ROWS:
                return parts[-1]
        return self.new_part(partition)

    def new_part(self, partition: str) -> str:
        numbers = [int(Path(part).stem) for part in self.parts(partition) if Path(part).stem.isdigit()]
        return f"{partition}/{max(numbers, default=-1) + 1:05}.parquet"

    def open(self, part: str) -> Part:
        """Marks a part as changing. Its lake file gets a second name, under which it stays as it is."""
        if part not in self.manifest.parts:
            pieces = [self.adopt(part, path) for _, path in self.pieces(part)]
            self.manifest.parts[part] = Part(pieces, is_sealed=False, since=self.now)
        opened = self.manifest.parts[part]
        if opened.is_sealed:
            opened.is_sealed, opened.since = False, self.now
        return opened

    def append(self, part: str, rows: pa.Table) -> None:
        opened = self.open(part)
        opened.pieces += self.write(part, [parquet.sort(table_of(part), rows)])

    def write(self, part: str, chunks: Iterable[pa.Table]) -> list[Piece]:
        """Writes sorted rows as a piece that is in no part yet. No rows, no piece."""
        piece = parquet.write(table_of(part), self._new_path(part), chunks)
        return [] if piece is None else [piece]

    def adopt(self, part: str, source: Path) -> Piece:
        """Makes a finished file a piece that is in no part yet."""
        path = self._new_path(part)
        link(source, path)
        return parquet.describe(table_of(part), path)

    def replace(self, part: str, span: slice, pieces: list[Piece]) -> None:
        opened = self.open(part)
        self._retire(part, opened.pieces[span])
        opened.pieces[span] = pieces

    def empty(self, part: str) -> None:
        """Drops a part's rows without reading them."""
        self.manifest.parts.setdefault(part, Part([], is_sealed=False, since=self.now))
        self.replace(part, slice(None), [])

    def merge(self, part: str, start: int = 0) -> None:
        """Makes one piece of a part's pieces from `start` on."""
        paths = [path for _, path in self.pieces(part)][start:]
        if len(paths) > 1:
            self.replace(part, slice(start, None), self.write(part, parquet.merge(table_of(part), paths)))

    def seal(self, part: str) -> None:
        """Brings the lake file up to date. The part's rows must be committed ones, as this cannot be undone."""
        self.merge(part)
        opened, target = self.open(part), self.store.lake / part
        if opened.pieces:
            draft = self._new_path(part)
            link(self.path(part, opened.pieces[0]), draft)
            publish(draft, target)
            draft.unlink(missing_ok=True)  # a rename onto another name of the same file leaves both
        elif target.exists():
            target.unlink()
            sync(target.parent)
        opened.is_sealed, opened.since = True, self.now

    def close(self, part: str) -> None:
        """Sends readers back to the lake file of a sealed part."""
        self._retire(part, self.manifest.parts.pop(part).pieces)

    def commit(self) -> None:
        if msgspec.json.encode(self.manifest) != self._loaded:
            created = [path for path in self._created if path.exists()]
            for path in (*created, *{path.parent for path in created}):
                sync(path)
            manifests.save(self.store, self.venue, self.manifest)
            self._created, self._loaded = [], msgspec.json.encode(self.manifest)

    def discard(self) -> None:
        for path in self._created:
            path.unlink(missing_ok=True)

    def _retire(self, part: str, pieces: list[Piece]) -> None:
        self.manifest.retired.update({piece_path(part, piece): self.now for piece in pieces})

    def _new_path(self, part: str) -> Path:
        path = (self.store.hot / part).with_name(f"{uuid.uuid4().hex[:16]}.parquet")
        make_dirs(path.parent)
        self._created.append(path)
        return path
