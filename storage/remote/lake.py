"""Copies the lake, a partition at a time, so that the remote never holds a row twice or loses its only copy.

Where the local partition has every row that the remote one should keep, it is mirrored file for file. Where it
may not, because retention has removed it, files were lost or the store was restored, its rows are merged in.
"""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import structlog

from normalizers.schema import TABLES, TRADES
from storage import compaction, ingest, lake, manifest, parquet
from storage.copies import Copy, Mirror
from storage.files import link, make_dirs, names_in
from storage.remote.overlaps import Watch
from storage.remote.transfer import Step, Transfer
from storage.store import Store

log = structlog.get_logger()


def steps(transfer: Transfer, watch: Watch, scratch: Path) -> Iterator[Step]:
    store, mirrors, remote = transfer.store, transfer.copies.mirrors, transfer.by_folder("lake", 3)
    here = {str(path.relative_to(store.lake)) for table in TABLES for path in store.lake.glob(f"{table}/venue=*/*=*")}
    manifests: dict[str, manifest.Manifest] = {}
    for name in sorted(here.union(mirrors), key=lambda name: (name.rpartition("=")[2], name)):  # as retention goes
        partition = _Partition(transfer, watch, name, remote.get(name, set()), Store(scratch))
        if partition.venue not in manifests:
            manifests[partition.venue] = manifest.load(store, partition.venue) or manifest.Manifest()
        is_expired = manifests[partition.venue].has_expired(name)
        if is_expired:
            mirrors.pop(name, None)
        elif not partition.held:
            mirrors.setdefault(name, Mirror())
        if not partition.is_current():
            yield partial(partition.copy, is_expired=is_expired)


class _Partition:
    def __init__(self, transfer: Transfer, watch: Watch, name: str, held: set[str], scratch: Store) -> None:
        self._transfer, self._watch, self._name, self._scratch = transfer, watch, name, scratch
        self._store, self._table = transfer.store, lake.table_of(name)
        self.venue = name.split("/")[1].removeprefix("venue=")
        self.held = held
        """This recorder's files in the remote."""

    def is_current(self) -> bool:
        transfer, files = self._transfer, self._files(self._store)
        mirror = transfer.copies.mirrors.get(self._name)
        try:
            if mirror is None:
                return all(transfer.copies.is_of(name, path) for name, path in files.items())
            is_alike = files.keys() == self.held and not mirror.is_rebuilt
            return is_alike and all(transfer.is_current(name, path) for name, path in files.items())
        except FileNotFoundError:
            return False

    def copy(self, *, is_expired: bool) -> None:
        shutil.rmtree(self._scratch.root, ignore_errors=True)
        try:
            self._copy(is_expired)
        except (pa.ArrowException, OSError) as error:
            self._transfer.problems.append(f"lake/{self._name} was not copied ({error}). Run `ticklake verify`.")

    def _copy(self, is_expired: bool) -> None:
        transfer, mirrors = self._transfer, self._transfer.copies.mirrors
        parts = (manifest.load(self._store, self.venue) or manifest.Manifest()).parts
        is_settled = all(part.is_sealed for name, part in parts.items() if name.startswith(f"{self._name}/"))
        files = self._hold_still()
        rows = sum(pq.read_metadata(path).num_rows for path in files.values())
        changed = {name: path for name, path in files.items() if not transfer.is_equal(name, path)}
        outdated = self.held - (files.keys() - changed.keys())
        mirror = mirrors.get(self._name)
        is_rebuilt = mirror is not None and mirror.is_rebuilt
        has_only_grown = mirror is not None and not is_rebuilt and rows >= mirror.rows and self.held <= files.keys()
        # What a rebuild could not derive again of a damaged file is still in the remote.
        is_whole = (is_rebuilt or has_only_grown) and not names_in(self._store.root / "damaged" / self._name)
        if outdated and not is_whole and (not self._merge(files) or is_expired):
            if not is_expired:
                log.warning("the remote has rows that this store lacks, and keeps them", partition=self._name)
            mirrors.pop(self._name, None)
            self._send_merged(files)
            return
        is_afresh = is_rebuilt or mirror is None
        self._watch.publish(self._name, [*(files if is_afresh else changed).values()], is_whole=is_afresh)
        self._mirror(changed, outdated, may_have_moved=not has_only_grown)
        if not is_expired:
            mirrors[self._name] = Mirror(rows, is_rebuilt and not is_settled)

    def _mirror(self, changed: dict[str, Path], outdated: set[str], *, may_have_moved: bool) -> None:
        replaced = sorted(outdated & changed.keys())
        # Rows that moved must leave their old file first. Only one file can do that by being replaced.
        for name in sorted(outdated - set(replaced[:1] if may_have_moved else replaced)):
            self._transfer.remove(name)
        for name in sorted(changed, key=lambda name: name not in replaced):
            self._transfer.copy(name, changed[name])

    def _merge(self, files: dict[str, Path]) -> bool:
        """Adds the local rows to the remote's in the scratch store, as an import would.

        Returns whether the result is just the local rows, and not others or earlier copies of them.
        """
        make_dirs(self._scratch.lake / self._name)
        for name in self.held:
            self._transfer.bucket.download(self._transfer.key(name), self._scratch.root / name)
        manifest.save(self._scratch, self.venue, manifest.Manifest())
        # Identical fills are told apart by counting them, for which they must all come at once.
        for paths in [[*files.values()]] if self._table is TRADES else [[path] for path in files.values()]:
            if chunks := [chunk for path in paths for chunk in parquet.read(self._table, path)]:
                with lake.transaction(self._scratch, self.venue) as change:
                    ingest.add(change, self._table, pa.concat_tables(chunks), is_import=True)
        compaction.seal_all(self._scratch, self.venue)
        return _receipts(self._files(self._scratch)) == _receipts(files)

    def _send_merged(self, files: dict[str, Path]) -> None:
        """A merge moves no row from one file to another, so each can be replaced in its own time."""
        merged = self._files(self._scratch)
        self._watch.publish(self._name, [*merged.values()], is_whole=True)
        for name, path in merged.items():
            with path.open("rb") as file:
                if not self._transfer.holds(name, file):
                    self._transfer.send(name, file)
        etags = "".join(f"+{self._transfer.remote[name].etag}" for name in merged)
        for name, path in files.items():
            self._transfer.note(name, Copy.of(path), etags)

    def _hold_still(self) -> dict[str, Path]:
        """Second names for the partition's files, under which the recorder cannot replace them."""
        folder, held = self._scratch.root / "local", {}
        make_dirs(folder)
        for name, path in self._files(self._store).items():
            held[name] = folder / path.name
            link(path, held[name])
        return held

    def _files(self, store: Store) -> dict[str, Path]:
        folder = store.lake / self._name
        return {f"lake/{self._name}/{name}": folder / name for name in names_in(folder) if name.endswith(".parquet")}


def _receipts(files: dict[str, Path]) -> tuple[int, int]:
    """How many rows there are, and the sum of the times at which they were received."""
    count = total = 0
    for path in files.values():
        with pq.ParquetFile(path) as file:
            times = parquet.micros(file.read(["recv_ts"])[0])
        count, total = count + len(times), total + int(times.sum())
    return count, total % 2**64
