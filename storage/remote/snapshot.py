"""The files that hold a table in the remote at this moment, and where two recorders hold the same rows."""

from typing import NamedTuple

from storage.remote import layout, overlaps
from storage.remote.bucket import Bucket, Stored
from storage.remote.layout import LakeFile
from storage.remote.overlaps import Overlap


class Snapshot(NamedTuple):
    files: dict[LakeFile, Stored]
    overlaps: list[Overlap]

    @property
    def has_shared_venue(self) -> bool:
        pairs = {(file.partition.split("/")[1], file.recorder) for file in self.files}
        return len(pairs) > len({venue for venue, _ in pairs})


def of_table(bucket: Bucket, table: str) -> Snapshot:
    # Overlaps are published before their files, so they are read after them.
    files = layout.lake_files(bucket, f"lake/{table}")
    held = {(file.partition, file.recorder) for file in files}
    found = overlaps.load(bucket) if len({recorder for _, recorder in held}) > 1 else []
    return Snapshot(files, [pair for pair in found if all((span.partition, span.recorder) in held for span in pair)])


def venues(bucket: Bucket) -> list[str]:
    folders = (folder for table in bucket.folders("lake") for folder in bucket.folders(f"lake/{table}"))
    return sorted({folder.removeprefix("venue=") for folder in folders})
