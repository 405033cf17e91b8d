"""`ticklake raw`: the journal as lines of JSON."""

import base64
import heapq
from collections.abc import Iterator
from typing import Any

import msgspec

from normalizers.records import EVENT, Damaged, Failed, Reply, decode_event
from normalizers.times import HOUR, NEVER, to_datetime
from storage import journal
from storage.journal import Log
from storage.store import Store


def lines(store: Store, venues: list[str], start: int | None, end: int | None, *, with_events: bool) -> Iterator[bytes]:
    """In order of receipt. A payload is `data` if it is text, and `data_base64` if not."""
    logs = (_records(log, start or 0, end or NEVER) for venue in venues for log in Log.all(store, venue))
    for time, link, body, venue in heapq.merge(*logs, key=lambda record: record[0]):
        line: dict[str, Any] = {"recv_ts": to_datetime(time), "venue": venue}
        if link == EVENT:
            event, body = decode_event(body)
            if not (with_events or isinstance(event, Reply | Failed | Damaged)):
                continue
            line |= msgspec.to_builtins(event)
        else:
            line["link"] = link
        try:
            line |= {"data": body.decode()} if body or link != EVENT else {}
        except UnicodeDecodeError:
            line["data_base64"] = base64.b64encode(body).decode()
        yield msgspec.json.encode(line) + b"\n"


def _records(log: Log, start: int, end: int) -> Iterator[tuple[int, int, bytes, str]]:
    segments = log.segments()
    for segment in segments:
        if segment.hour < end and segment.hour + HOUR > start:
            for entry in journal.read(segment, is_finished=segment is not segments[-1]):
                yield from ((*record, log.venue) for record in entry.batch.records() if start <= record[0] < end)
