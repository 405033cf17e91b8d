"""Turns the writer's reports on one venue into states, rates and running totals. It reads no clock."""

from collections import Counter, deque
from collections.abc import Iterable

from normalizers.records import StreamId
from normalizers.streams import Stream
from normalizers.times import SECOND, to_datetime
from recorder.monitor.status import State, StreamStatus
from recorder.pipeline.report import VenueReport

GRACE = 15 * SECOND
"""How long a stream may take to start, reconnect or resynchronise before that is a problem."""
RATE_OVER = 10 * SECOND


class Tally:
    def __init__(self, venue: str) -> None:
        self._venue = venue
        self.has_started = False
        self.messages: Counter[str] = Counter()
        """By channel. Unlike a sum over the streams, it does not fall when one is dropped."""
        self._samples: deque[tuple[int, dict[StreamId, int]]] = deque()
        self._down_since: dict[StreamId, int] = {}
        self._been_live: set[StreamId] = set()

    def streams(self, planned: Iterable[StreamId], report: VenueReport, uptime: int) -> list[StreamStatus]:
        """`uptime` is in nanoseconds, on a clock that never steps."""
        known = {stream.id: stream for stream in report.streams}
        streams = [known.get(id) or Stream(id) for id in planned]
        self._down_since = {s.id: self._down_since.get(s.id, uptime) for s in streams if not s.is_live}
        self._been_live = {s.id for s in streams if s.is_live or s.id in self._been_live}
        self.has_started |= bool(self._been_live)
        self._count(report)
        return [self._describe(stream, uptime) for stream in streams]

    def _count(self, report: VenueReport) -> None:
        counts = {stream.id: stream.messages for stream in report.streams}
        if self._samples:
            read_to, before = self._samples[-1]
            is_recounted = any(count < before.get(id, 0) for id, count in counts.items())
            if report.read_to == read_to or (is_recounted and report.read_to < read_to):
                return  # nothing new, or a new writer is reading part of the journal again
            if is_recounted:  # it has caught up, and its counts start at a checkpoint
                self._samples.clear()
            else:
                for id, count in counts.items():
                    self.messages[id.channel] += count - before.get(id, count)
        self._samples.append((report.read_to, counts))
        while len(self._samples) > 2 and not 0 <= report.read_to - self._samples[0][0] <= RATE_OVER:
            self._samples.popleft()

    def _describe(self, stream: Stream, uptime: int) -> StreamStatus:
        symbol, channel, period = stream.id
        # `heard` also moves when a broken stream is subscribed again, but `vouched` does not.
        last = stream.recv or (min(stream.heard, stream.vouched) if stream.messages else 0)
        return StreamStatus(
            self._venue,
            symbol,
            channel,
            period or None,
            self._state(stream, uptime),
            cause=stream.refusal or (stream.gap.reason if stream.gap else None),
            is_in_gap=stream.gap is not None,
            rate=self._rate(stream.id),
            lag=(stream.recv - stream.ts) / SECOND if stream.is_live and stream.recv not in (0, stream.ts) else None,
            last_message=to_datetime(last) if last else None,
        )

    def _state(self, stream: Stream, uptime: int) -> State:
        if stream.refusal is not None:
            return "refused"
        if stream.is_live:
            return "live"
        if stream.gap is not None and stream.gap.reason == "silent":
            return "stale"
        if uptime - self._down_since[stream.id] > GRACE:
            return "stale" if stream.link else "disconnected"
        return "recovering" if stream.id in self._been_live else "starting"

    def _rate(self, id: StreamId) -> float | None:
        end, latest = self._samples[-1]
        for start, earlier in self._samples:
            if id in earlier and id in latest and start < end:
                return round((latest[id] - earlier[id]) * SECOND / (end - start), 2)
        return None
