"""Checksums and schemas: whether each file can be read, and is what its name says."""

import filecmp
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from normalizers.records import Damaged, decode_event
from normalizers.schema import TABLES, Table
from recorder.pipeline import replay
from recorder.pipeline.rederive import Dates
from recorder.verify.problem import Problem, rebuild
from storage import manifest as manifests
from storage import parquet
from storage.journal import Log, Position
from storage.store import Store, StoreError

_RESTORE = "Restore it from a backup. Without one, the lake keeps the rows it has, and a rebuild leaves them alone."


def check_journal(store: Store, venue: str, dates: Dates) -> Iterator[Problem]:
    for log in Log.all(store, venue):
        segments = log.segments()
        for index, segment in enumerate(segments):
            if not dates.includes(segment.day):
                continue
            after = Position(segments[index - 1].number if index else segment.number, 0)
            for entry in replay.entries([segment], after, is_last_finished=segment is not segments[-1]):
                if entry.is_damage and isinstance(event := decode_event(entry.batch.bodies[0])[0], Damaged):
                    yield Problem(segment.path, f"the journal is damaged at {event.where}", _RESTORE)
            if log.checkpoint_path(segment.number).exists() and log.read_checkpoint(segment.number) is None:
                cure = rebuild(venue) if index else _RESTORE  # the segments before the oldest one are gone
                yield Problem(log.checkpoint_path(segment.number), "its checksum is wrong", cure)


def check_lake(store: Store, venue: str, dates: Dates) -> Iterator[Problem]:
    try:
        manifest = manifests.load(store, venue) or manifests.Manifest()
    except StoreError:
        yield Problem(manifests.manifest_path(store, venue), "it is damaged", f"Delete it. {rebuild(venue)}")
        return
    if manifests.is_lost(store, venue):
        yield Problem(manifests.manifest_path(store, venue), "it is missing", rebuild(venue))
    for table in TABLES.values():
        for partition in manifests.partitions(store, manifest, table.name, venue):
            if not dates.includes(key := partition.rpartition("=")[2]):
                continue
            for name in manifests.parts_in(store, manifest, partition):
                part, sealed = manifest.parts.get(name), store.lake / name
                paths = [store.hot / manifests.piece_path(name, piece) for piece in part.pieces] if part else []
                if sealed.exists() or (part and part.is_sealed and part.pieces):
                    paths.insert(0, sealed)
                faults = ((path, fault) for path in paths if (fault := _fault(table, path, key)))
                if (found := next(faults, None)) is not None:
                    yield Problem(*found, rebuild(venue))
                elif part and part.is_sealed and part.pieces and _differs(store, venue, name, part, paths):
                    yield Problem(sealed, "it is not the file that was sealed", rebuild(venue))


def _differs(store: Store, venue: str, name: str, part: manifests.Part, paths: list[Path]) -> bool:
    is_same = paths[0].samefile(paths[1]) or filecmp.cmp(paths[0], paths[1], shallow=False)
    # A running recorder may have sealed it again since the manifest was read.
    return not is_same and (manifests.load(store, venue) or manifests.Manifest()).parts.get(name) == part


def _fault(table: Table, path: Path, key: str) -> str | None:
    try:
        if not pq.read_schema(path).equals(table.schema):
            return f"its columns are not those of `{table.name}`"
        for rows in parquet.read(table, path):
            times = parquet.micros(rows[table.time]).astype("datetime64[us]")
            if (times.astype(np.datetime64(key).dtype) != np.datetime64(key)).any():
                return "it holds rows of another partition"
    except FileNotFoundError:
        return "it is missing"
    except (OSError, ValueError, pa.ArrowException) as error:
        return f"it cannot be read ({str(error).strip().splitlines()[0].rstrip('.')})"
    return None
