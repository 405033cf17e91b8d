"""Looks at a prefix with a plain S3 client, and at what a sync does to it."""

import io
import time
from collections import Counter

from normalizers.schema import TABLES
from normalizers.times import DAY, HOUR, to_datetime
from recorder import syncing
from recorder.settings import Settings, SyncSettings
from storage import compaction
from storage.store import Store
from tests.queries.stores import put, put_book, put_instrument
from tests.support.s3 import BUCKET
from tests.support.stores import rows_of

MIDNIGHT = time.time_ns() // DAY * DAY
START = MIDNIGHT - 30 * DAY + HOUR
DAYS = [to_datetime(START + days * DAY).date().isoformat() for days in range(3)]


class Prefix:
    def __init__(self, client, name):
        self.client, self.name, self.url = client, name, f"s3://{BUCKET}/{name}"
        self._bodies = {}

    def sync(self, store, name=None):
        return syncing.sync(store, self.url, Settings(store.root, {}, name, sync=SyncSettings(self.url)))

    def files(self, folder=""):
        """Their contents, by path below the folder."""
        start, found = f"{self.name}/{folder}", {}
        for page in self.client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=start):
            for entry in page.get("Contents", ()):
                if entry["ETag"] not in self._bodies:
                    self._bodies[entry["ETag"]] = self.client.get_object(Bucket=BUCKET, Key=entry["Key"])["Body"].read()
                found[entry["Key"].removeprefix(start)] = self._bodies[entry["ETag"]]
        return found

    def put(self, key, data):
        self.client.put_object(Bucket=BUCKET, Key=f"{self.name}/{key}", Body=data)

    def delete(self, key):
        self.client.delete_object(Bucket=BUCKET, Key=f"{self.name}/{key}")

    def download(self, folder, to):
        for name, data in self.files(folder).items():
            (to / name).parent.mkdir(parents=True, exist_ok=True)
            (to / name).write_bytes(data)
        return to

    def rows(self, table):
        """As a plain glob sees them."""
        return rows_of(map(io.BytesIO, self.files(f"lake/{table}/").values()), table)

    def globbed(self):
        return {table: self.rows(table) for table in TABLES}

    def assert_equals(self, store, name="default"):
        lake = {key.replace(f"/{name}.", "/"): data for key, data in self.files("lake/").items()}
        assert lake == files_in(store.lake)
        journal = {
            key: data for key, data in self.files(f"recorders/{name}/journal/").items() if key.endswith("journal")
        }
        assert journal == files_in(store.journal, "*.journal")


def files_in(folder, pattern="*"):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob(pattern) if path.is_file()}


def surplus(rows, over):
    return Counter(rows) - Counter(over)


def overlapping(folder):
    """Two made-up stores that hold some of the same streams, as when a symbol has moved from one to the other."""
    a, b, shared = Store.create(folder / "a"), Store.create(folder / "b"), {"symbol": "S'"}
    put(a, "trades", "ts size", ("01:00", "1"), ("02:00", "2"), ("02:00", "2"), **shared)
    put(b, "trades", "ts size", ("01:00", "1"), ("02:00", "2"), ("02:00", "2"), ("03:00", "3"), **shared)
    for store, own, bar in ((a, "X", ("4", False)), (b, "Y", ("9", True))):
        put(store, "trades", "ts size", ("02:00", "7"), symbol=own)
        put(store, "candles", "volume is_closed", bar, ts="02:00", period="1m", **shared)
        put(store, "stats", "kind", ["mark_price"], ["index_price"], ts="02:00", value="5", **shared)
        put_instrument(store, "spot", **shared)
    for store, ts, size in ((a, "01:00", "1"), (b, "02:00", "20"), (a, "02:30", "3"), (b, "02:30", "30")):
        put_book(store, ts, [("99", size)], [], **shared)
    put_book(b, "03:00", [("99", "40")], [], **shared)
    for store in (a, b):
        compaction.seal_all(store, "v")
    return a, b
