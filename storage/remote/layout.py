"""Where things are under a prefix, and whose they are. No two recorders write the same object.

ticklake.json
lake/<table>/venue=<venue>/date=<day>/<recorder>.<part>.parquet
recorders/<recorder>/     a data directory without its lake: journal/, exports/ and the two files that identify it
state/                    see `overlaps`
"""

import re
import uuid
from typing import NamedTuple

import msgspec

from storage.files import write_atomically
from storage.remote.bucket import Bucket, Stored
from storage.store import MARKER, Marker, Store, StoreError, read_marker

IDENTITY = "recorder.json"
UNNAMED = "default"

_LAKE_KEY = re.compile(r"lake/(\w+/venue=[^/]+/(?:date=\d{4}-\d\d-\d\d|month=\d{4}-\d\d))/([\w-]+)\.([^/]+\.parquet)")


class LakeFile(NamedTuple):
    partition: str
    recorder: str
    name: str
    """As in the recorder's own lake."""

    @property
    def key(self) -> str:
        return f"lake/{self.partition}/{self.recorder}.{self.name}"


def lake_files(bucket: Bucket, folder: str = "lake") -> dict[LakeFile, Stored]:
    matches = ((_LAKE_KEY.fullmatch(key), stored) for key, stored in bucket.objects(folder).items())
    return {LakeFile(*match.groups()): stored for match, stored in matches if match}


def open_prefix(url: str) -> Bucket:
    """A prefix to read from."""
    bucket = Bucket(url)
    if (marker := bucket.get(MARKER)) is None:
        raise StoreError(f"{bucket.url} holds no store. Check the prefix, or run `ticklake sync` to it first.")
    read_marker(marker, bucket.url)
    return bucket


def join(bucket: Bucket, store: Store, name: str | None) -> str:
    """Returns the name that the store goes by in the prefix: the one under which it first came, whatever it has now."""
    marker = store.marker() or Marker()
    held = read_marker(_claim(bucket, MARKER, msgspec.json.encode(marker)), bucket.url)
    if held.is_simulated != marker.is_simulated:
        there, here = ("simulated", "real") if held.is_simulated else ("real", "simulated")
        raise StoreError(f"{bucket.url} holds {there} data. Choose another prefix for {here} data.")
    identity, name = _identity(store), name or UNNAMED
    known = sorted(bucket.folders("recorders"), key=lambda other: other != name)
    name = next((other for other in known if bucket.get(f"recorders/{other}/{IDENTITY}") == identity), name)
    if _claim(bucket, f"recorders/{name}/{IDENTITY}", identity) != identity:
        raise StoreError(
            f"Another store syncs to {bucket.url} as {name!r}. Give this one a name of its own, with "
            f'name = "..." at the top of its config. If it replaces the other, restore it from '
            f"{bucket.url}/recorders/{name} first."
        )
    _claim(bucket, f"recorders/{name}/{MARKER}", msgspec.json.encode(marker))
    return name


def _identity(store: Store) -> bytes:
    """Not under `state/`, all of which can be derived again."""
    path = store.root / IDENTITY
    if not path.exists():
        write_atomically(path, msgspec.json.encode({"id": uuid.uuid4().hex}) + b"\n")
    return path.read_bytes()


def _claim(bucket: Bucket, key: str, data: bytes) -> bytes:
    """What the object holds, which is `data` unless someone came first."""
    if (held := bucket.get(key)) is None:
        bucket.put(key, data, only_if_new=True)
        held = bucket.get(key)
    return held or b""
