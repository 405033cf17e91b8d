"""Feeds a normalizer by hand, on a clock of the test's own."""

import json
from collections import defaultdict

import pyarrow as pa

from normalizers import identity
from normalizers.normalizer import Normalizer
from normalizers.records import EVENT, Batch, Reply, Request, encode_event
from normalizers.schema import TABLES
from normalizers.times import MILLISECOND, SECOND, from_datetime

START = 1_790_000_000 * SECOND
"""2026-09-21 14:13:20 UTC."""


def as_bytes(payload):
    if isinstance(payload, bytes):
        return payload
    return (payload if isinstance(payload, str) else json.dumps(payload)).encode()


class Feed:
    """Each record is received a millisecond after the last, unless the test moves `now`."""

    def __init__(self, decoder, venue="venue", now=START):
        self.normalizer = Normalizer(venue, decoder)
        self.market = self.normalizer.market
        self.now = now
        self.batch = Batch([], [], [])
        """Everything fed so far."""
        self._tables = defaultdict(list)

    def frame(self, payload, link=1):
        self.now += MILLISECOND
        self.batch.append(self.now, link, as_bytes(payload))
        self.normalizer.feed(Batch([self.now], [link], [as_bytes(payload)]))
        return self

    def event(self, event, body=b""):
        return self.frame(encode_event(event, as_bytes(body)), EVENT)

    def reply(self, request, payload):
        return self.event(Reply(Request(request) if isinstance(request, str) else request), payload)

    def rows(self, name, *columns):
        """The table as the lake would hold it: dicts, or tuples of the columns named. Times are nanoseconds."""
        for drained, rows in self.normalizer.drain().items():
            self._tables[drained].append(rows)
        table = TABLES[name]
        if not self._tables[name]:
            return []
        rows = identity.reconcile(table, table.schema.empty_table(), pa.concat_tables(self._tables[name])).rows
        dicts = [_in_nanoseconds(row) for row in rows.to_pylist()]
        return [tuple(row[column] for column in columns) for row in dicts] if columns else dicts

    @property
    def rejects(self):
        return [reason for (reason,) in self.rows("rejects", "reason")]


def _in_nanoseconds(row):
    row = {key: from_datetime(value) if key.endswith("ts") and value else value for key, value in row.items()}
    if "ts" in row:
        row["ts"] += row.pop("ts_sub_ns")
    return row
