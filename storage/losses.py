"""Gaps for the rows of damaged lake files that the journal can no longer give back."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import pyarrow as pa

from normalizers.records import StreamId
from normalizers.rows import Rows
from normalizers.schema import GAPS, QUOTES, SUBSCRIPTIONS
from normalizers.streams import Gap, Streams, StreamsState
from normalizers.times import DAY, from_datetime, to_datetime
from storage import ingest, parquet
from storage.journal import Log
from storage.lake import Transaction, table_of


def record(change: Transaction, parts: Iterable[str]) -> None:
    """What a lost part held is unknown, so every stream of its table gets a gap over each whole day."""
    rows = Rows(change.venue)
    streams = Streams(rows, StreamsState())
    for part in parts:
        table = table_of(part)
        for start in _days_without_journal(change, part.split("/")[2].partition("=")[2]):
            streams.now = start  # as if received on that day, whose rows no rebuild replaces
            for stream in set(_subscribed(change, start, start + DAY)):
                if table is GAPS or stream.channel == ("book" if table is QUOTES else table.name):
                    streams.record(stream, Gap(start, "lake_damage", start + DAY))
    for gaps in rows.drain().values():
        ingest.add(change, GAPS, gaps)


def _days_without_journal(change: Transaction, day_or_month: str) -> Iterator[int]:
    """The midnight of each."""
    live = Log.of(change.store, change.venue).segments()
    # The manifest may have been lost too, and then only the live log shows that its first days are gone.
    first_kept = live[0].day if live and live[0].number > 1 else ""
    first = from_datetime(datetime.fromisoformat(f"{day_or_month}-01"[:10]).replace(tzinfo=UTC))
    for midnight in range(first, first + 31 * DAY, DAY):
        day = to_datetime(midnight).date().isoformat()
        if day.startswith(day_or_month) and (day < first_kept or day in change.manifest.expired_days):
            yield midnight


def _subscribed(change: Transaction, start: int, end: int) -> Iterator[StreamId]:
    parts = (part for partition in change.partitions(SUBSCRIPTIONS) for part in change.parts(partition))
    chunks = [chunk for part in parts for _, path in change.pieces(part) for chunk in parquet.read(SUBSCRIPTIONS, path)]
    for row in pa.concat_tables(chunks).to_pylist() if chunks else ():
        if from_datetime(row["start_ts"]) < end and (row["end_ts"] is None or from_datetime(row["end_ts"]) > start):
            yield StreamId(row["symbol"], row["channel"], row["period"] or "")
