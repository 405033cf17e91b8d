"""Gaps for the rows of damaged lake files that the journal can no longer give back."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa

from normalizers.records import StreamId
from normalizers.rows import Rows
from normalizers.schema import BOOK, GAPS, QUOTES, SUBSCRIPTIONS, TRADES, Table
from normalizers.streams import Gap, Streams, StreamsState
from normalizers.times import DAY, HOUR, MICROSECOND, NEVER, from_datetime, to_datetime
from storage import ingest, parquet
from storage.copies import Copies
from storage.journal import Log
from storage.lake import Transaction, table_of


def record(change: Transaction, lost: Mapping[str, Path]) -> None:
    """Takes the parts, and where their files now are. Whose rows they held is unknown, so all streams get a gap."""
    rows, copies = Rows(change.venue), Copies.load(change.store)
    streams = Streams(rows, StreamsState())
    for part, path in lost.items():
        if f"lake/{part}" in copies.files:  # the remote has its rows, and a gap would hide them there
            continue
        table = table_of(part)
        first, last = _span(table, path)
        for midnight in _days_without_journal(change, part.split("/")[2].partition("=")[2]):
            streams.now = midnight  # as if received on that day, whose rows no rebuild replaces
            start, end = max(first, midnight), min(last, midnight + DAY)
            for stream in set(_subscribed(change, start, end)):
                if table is GAPS or stream.channel == ("book" if table is QUOTES else table.name):
                    streams.record(stream, Gap(start, "lake_damage", end))
    for gaps in rows.drain().values():
        ingest.add(change, GAPS, gaps)


def _span(table: Table, path: Path) -> tuple[int, int]:
    """The times in doubt. A footer that can still be read narrows them, up to the next hour's book snapshot."""
    if table in (TRADES, BOOK, QUOTES):
        with suppress(Exception):
            piece = parquet.describe(table, path)
            return piece.first * MICROSECOND, (piece.last * MICROSECOND // HOUR + 1) * HOUR
    return 0, NEVER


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
