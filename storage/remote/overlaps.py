"""Finds the streams of which two recorders hold the same stretch.

Before it uploads to a partition, a recorder publishes the span of each of its streams there, reads the others',
and publishes where they meet. Of two that do so at once, at least one sees the other.

state/spans/<table>/venue=<venue>/date=<day>/<recorder>.json
state/overlaps/<recorder>.json
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from normalizers.schema import SUBSCRIPTIONS
from normalizers.times import MICROSECOND, to_datetime
from storage.lake import table_of
from storage.remote.bucket import Bucket
from storage.snapshot import table_files
from storage.store import Store, StoreError

STREAMED = ("trades", "book", "quotes", "candles", "tickers", "stats", "liquidations")
SEQUENCED = ("book", "quotes")
"""Each recorder numbers these messages in its own way, so two recorders' rows cannot be mixed."""

_NAMED = 5


class Span(NamedTuple):
    """From the first to the last `ts` of one recorder's rows of a stream, in microseconds."""

    partition: str
    symbol: str
    period: str
    recorder: str
    first: int
    last: int


Overlap = tuple[Span, Span]
"""The span that ends first, and the other."""


def load(bucket: Bucket) -> list[Overlap]:
    """All that any recorder has found."""
    return pairs(span for key in bucket.objects("state/overlaps") for span in _read(bucket, key))


def pairs(spans: Iterable[Span]) -> list[Overlap]:
    by_stream: dict[tuple[str, ...], list[Span]] = defaultdict(list)
    for span in sorted(spans):
        stream = by_stream[span[:3]]
        if stream and stream[-1].recorder == span.recorder and span.first <= stream[-1].last:
            stream[-1] = stream[-1]._replace(last=max(span.last, stream[-1].last))  # two reports of one span
        else:
            stream.append(span)
    return [
        (one, other)
        for stream in by_stream.values()
        for one, other in combinations(sorted(stream, key=lambda span: (span.last, -span.first, span.recorder)), 2)
        if one.recorder != other.recorder and other.first <= one.last
    ]


def describe(overlaps: Iterable[Overlap]) -> list[str]:
    """A sentence for each two recorders."""
    by_recorders = defaultdict(list)
    for one, other in overlaps:
        by_recorders[min(one.recorder, other.recorder), max(one.recorder, other.recorder)].append((one, other))
    sentences = []
    for (name, other_name), found in sorted(by_recorders.items()):
        streams = sorted({_stream(one) for one, _ in found})
        more = f" and {len(streams) - _NAMED:,} more" if len(streams) > _NAMED else ""
        first, last = min(max(one.first, other.first) for one, other in found), max(one.last for one, _ in found)
        start, end = (f"{to_datetime(us * MICROSECOND):%Y-%m-%d %H:%M:%S}" for us in (first, last))
        sentences.append(
            f"Recorders {name!r} and {other_name!r} both hold {', '.join(streams[:_NAMED])}{more}, "
            f"between {start} and {end}."
        )
    return sentences


def warn(bucket: Bucket) -> None:
    """For a reader. It goes through `logging`, whose default is standard error, to stay out of a caller's results."""
    for sentence in describe(load(bucket)):
        logging.getLogger(__name__).warning("%s The views show one copy.", sentence)


class Watch:
    """One recorder's part in this."""

    def __init__(self, store: Store, bucket: Bucket, recorder: str) -> None:
        self._store, self._bucket, self._recorder = store, bucket, recorder
        self._key = f"state/overlaps/{recorder}.json"
        self._contested = set(_read(bucket, self._key))

    def publish(self, partition: str, paths: list[Path], *, is_whole: bool) -> None:
        """Call it before uploading these files. Unless they are the whole partition, they add to what is known."""
        if table_of(partition).name not in STREAMED:
            return
        key = f"state/spans/{partition}/{self._recorder}.json"
        ours = self._spans(partition, paths, [] if is_whole else _read(self._bucket, key))
        self._bucket.put(key, msgspec.json.encode(ours))
        others = (other for other in self._bucket.objects(f"state/spans/{partition}") if other != key)
        found = pairs([*ours, *(span for other in others for span in _read(self._bucket, other))])
        contested = {span for span in self._contested if span.partition != partition}
        contested.update(span for a, b in found if self._recorder in (a.recorder, b.recorder) for span in (a, b))
        if contested != self._contested:
            self._bucket.put(self._key, msgspec.json.encode(sorted(contested)))
            self._contested = contested

    def _spans(self, partition: str, paths: list[Path], known: list[Span]) -> list[Span]:
        bounds: dict[tuple[str, str], list[int]] = defaultdict(list)
        for span in known:
            bounds[span.symbol, span.period] += span.first, span.last
        keys = [name for name in ("symbol", "period") if name in table_of(partition).names]
        for path in paths:
            with pq.ParquetFile(path) as file:
                rows = file.read(keys).append_column("us", file.read(["ts"])[0].cast(pa.int64()))
            for row in rows.group_by(keys).aggregate([("us", "min"), ("us", "max")]).to_pylist():
                bounds[row["symbol"], row.get("period", "")] += row["us_min"], row["us_max"]
        table, venue, _ = partition.split("/")
        return [
            Span(partition, symbol, period, self._recorder, first, last)
            for (symbol, period), times in sorted(bounds.items())
            for first, last in _without(
                min(times), max(times), self._pauses.get((venue, symbol), []) if table in SEQUENCED else []
            )
        ]

    @cached_property
    def _pauses(self) -> dict[tuple[str, str], list[tuple[int, int]]]:
        """When a book had left the config and was yet to come back, so that another recorder may have had it."""
        subscribed = defaultdict(list)
        for path in table_files(self._store, SUBSCRIPTIONS.name):
            with pq.ParquetFile(path) as file:
                rows = file.read().filter(pc.field("channel") == "book")
            starts, ends = (rows[name].cast(pa.int64()).fill_null(2**62).to_pylist() for name in ("start_ts", "end_ts"))
            for symbol, start, end in zip(rows["symbol"].to_pylist(), starts, ends, strict=True):
                subscribed[path.split("/")[-3], symbol].append((start, end))
        return {book: [*_between(sorted(spans))] for book, spans in subscribed.items()}


def _between(spans: list[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    reached = spans[0][1]
    for start, end in spans[1:]:
        if reached < start:
            yield reached, start
        reached = max(reached, end)


def _without(first: int, last: int, pauses: list[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    for start, end in pauses:
        if first <= start and end <= last:
            yield first, start
            first = end
    yield first, last


def _stream(span: Span) -> str:
    table, venue, _ = span.partition.split("/")
    return f"{venue.removeprefix('venue=')} {ascii(span.symbol)[1:-1]} {table} {span.period}".rstrip()


def _read(bucket: Bucket, key: str) -> list[Span]:
    try:
        return msgspec.json.decode(bucket.get(key) or b"[]", type=list[Span])
    except msgspec.MsgspecError as error:
        raise StoreError(f"{bucket.url}/{key} is damaged ({error}). Restore it, or delete it.") from None
