"""Which streams are flowing, and a row of `gaps` for every stretch in which one was not.

Gaps are kept on the venue's clock, like the `ts` of the rows they are compared with. Where a bound
is an estimate, it errs towards the longer gap.
"""

from collections.abc import Callable
from operator import attrgetter
from statistics import median_low

import msgspec

from normalizers.records import StreamId
from normalizers.rows import Rows
from normalizers.times import MICROSECOND, SECOND

IN_FLIGHT = 2 * SECOND
"""How long after an event its message may still be on its way over a healthy link."""

_START_WITHIN = 15 * SECOND
_FAR_AHEAD = 60 * SECOND
"""A time this far ahead of the venue's clock is stored in its row, but says nothing about gaps."""


class Gap(msgspec.Struct, omit_defaults=True):
    start: int
    reason: str
    end: int | None = None
    is_repaired: bool = False


class Stream(msgspec.Struct, omit_defaults=True, gc=False):  # without `gc`, setting a field is quicker
    id: StreamId
    link: int = 0
    """The socket that carries it; 0 while there is none, and for a polled stream."""
    is_live: bool = False
    is_wanted: bool = True
    needs_renewal: bool = False
    """The link is up, but the stream will not recover until it is subscribed again."""
    refusal: str | None = None
    stale_after: int = 0
    messages: int = 0
    ts: int = 0
    """The venue's time of the newest event."""
    recv: int = 0
    """When that event arrived, if it came live; `ts - recv` then samples the clock offset."""
    heard: int = 0
    """When the stream last showed life in any other way, or was asked to."""
    vouched: int = 0
    """When the stream was last known to be flowing, although perhaps with nothing to say."""
    resumed: int = 0
    """When it last became live."""
    next_gap_from: int = 0
    guessed_end: int = 0
    """The end of the first gap to close since an event last bore out our idea of the venue's clock."""
    doubt: int = 0
    """A frame that may have been this book's was lost here, and no snapshot has checked the book since."""
    presumed_at: int = 0
    """When to take a subscription as working, on a venue that does not acknowledge."""
    since: int = 0
    """The start of its row in `subscriptions`."""
    gap: Gap | None = None
    last_id: int | None = None
    """The id of the newest trade."""
    is_untimed: bool = False
    """The venue gives its events no time, so its rows and gaps are on the host's clock."""


class StreamsState(msgspec.Struct):
    streams: list[Stream] = []
    offset: int = 0
    is_configured: bool = False
    pending: list[tuple[int, int, list[StreamId]]] = []
    is_clock_stated: bool = False
    leap: int = 0


class Streams:
    def __init__(self, rows: Rows, state: StreamsState) -> None:
        self._rows = rows
        self._pending = {(link, request): ids for link, request, ids in state.pending}
        self.all = {stream.id: stream for stream in state.streams}
        self.offset = state.offset
        """The venue's clock minus the host's, less the latency."""
        self._is_clock_stated = state.is_clock_stated
        self._leap = state.leap
        """An offset far ahead of the known one, which waits for a second event to bear it out."""
        self.now = 0
        """When the record being read was received."""
        self.link = 0
        """The socket it came from."""
        self.is_configured = state.is_configured
        """Only the wanted streams make rows. In an import, every stream is wanted."""
        self.on_resume: Callable[[Stream, Gap], None] = lambda stream, gap: None
        """Called with each gap that closes and might be repaired."""

    def state(self) -> StreamsState:
        pending = [(*key, ids) for key, ids in self._pending.items()]
        # No row depends on the count. Left in, one changed count would make every later checkpoint differ.
        streams = [msgspec.structs.replace(stream, messages=min(stream.messages, 1)) for stream in self.all.values()]
        return StreamsState(streams, self.offset, self.is_configured, pending, self._is_clock_stated, self._leap)

    @property
    def venue_now(self) -> int:
        return self.now + self.offset

    def get(self, id: StreamId) -> Stream:
        stream = self.all.get(id)
        if stream is None:
            stream = self.all[id] = Stream(id, heard=self.now, is_wanted=not self.is_configured)
        return stream

    def on_link(self, link: int) -> list[Stream]:
        return [stream for stream in self.all.values() if stream.link == link]

    # What the collector did.

    def want(self, wanted: dict[StreamId, float]) -> None:
        self.is_configured = True
        for stream in self.all.values():
            if stream.is_wanted and stream.id not in wanted:
                self._drop(stream)
        for id, stale_after in wanted.items():
            stream = self.get(id)
            if not stream.is_wanted:
                stream.is_wanted, stream.heard = True, self.now
            stream.stale_after = int(stale_after * SECOND)

    def subscribe(self, link: int, ids: list[StreamId], request: int | None) -> None:
        if request is not None:
            self._pending[link, request] = ids
        for stream in filter(attrgetter("is_wanted"), map(self.get, ids)):
            stream.link = link
            if not stream.is_live:
                stream.heard, stream.needs_renewal = self.now, False
                stream.presumed_at = self.now + IN_FLIGHT if request is None else 0

    def disconnect(self, link: int | None, reason: str) -> list[Stream]:
        """Opens gaps on a link's streams or, with None, on all."""
        self._pending = {key: ids for key, ids in self._pending.items() if link not in (None, key[0])}
        self._measure_offset()
        streams = list(self.all.values()) if link is None else self.on_link(link)
        for stream in streams:
            self.interrupt(stream, reason)
            stream.link, stream.heard, stream.needs_renewal = 0, self.now, False
        return streams

    def end(self) -> None:
        for stream in self.all.values():
            self._end_subscription(stream)

    def tick(self, alive: list[int], step: int) -> None:
        if step:
            self.offset -= step
            for stream in self.all.values():
                stream.recv, stream.heard = 0, self.now
                stream.vouched = stream.vouched and min(stream.vouched + step, self.now)
        self._measure_offset()
        for stream in self.all.values():
            if stream.is_wanted:
                self._judge(stream, stream.link in alive)

    # What the venue said.

    def set_clock(self, ts: int) -> None:
        """The venue stated its time. From now on the offset is not estimated from events, which may be old."""
        self._is_clock_stated = True
        self._set_offset(ts - self.now)

    def acknowledge(self, request: int | None, refusal: str | None = None) -> bool:
        """Takes the answer to a subscription. Returns whether the request was one."""
        ids = self._pending.pop((self.link, request or 0), None)
        for stream in map(self.get, ids or ()):
            if refusal is None:
                self._confirm(stream)
            else:
                self.refuse(stream, refusal)
        return ids is not None

    def refuse(self, stream: Stream, reason: str) -> None:
        self.interrupt(stream, "refused")
        stream.refusal, stream.needs_renewal = reason, True

    def event(self, stream: Stream, ts: int) -> None:
        """A live message arrived."""
        if not stream.is_live:
            self.resume(stream, ts)
        stream.ts, stream.recv = ts, self.now
        stream.messages += 1

    def sign_of_life(self, stream: Stream, ts: int = 0) -> None:
        """A message arrived whose time may be long past, such as a snapshot or a poll."""
        ts = ts if self.is_credible(stream, ts) else 0
        if not stream.is_live:
            self.resume(stream, max(ts, self.now_of(stream)))
        if ts > stream.ts or not self.is_credible(stream, stream.ts):
            stream.ts, stream.recv = ts, 0
        stream.heard = stream.vouched = self.now
        stream.messages += 1

    # Gaps.

    def sound_until(self, stream: Stream) -> int:
        """The venue's time before which everything on the stream has arrived."""
        # Another trade may share the time of the last one, but the last book message stands.
        last = stream.ts + MICROSECOND if stream.id.channel == "book" else stream.ts
        offset = self.now_of(stream) - self.now
        if not stream.vouched:
            return stream.heard + offset
        lag = min(offset, stream.ts - stream.recv) if stream.recv else offset
        return max(last if self.is_credible(stream, last) else 0, stream.vouched + lag - IN_FLIGHT)

    def interrupt(self, stream: Stream, reason: str, start: int = 0) -> None:
        """Opens a gap, unless one is open already."""
        if stream.is_live:
            stream.heard = self.now
        stream.is_live, stream.presumed_at = False, 0
        if stream.gap is not None or not stream.is_wanted:
            return
        if not start or not self.is_credible(stream, start):
            start = self.sound_until(stream)
        # A gap that closed while the host's clock was far ahead must not push this one into the future.
        earliest = stream.next_gap_from if self.is_credible(stream, stream.next_gap_from) else 0
        start, stream.doubt = max(min(start, stream.doubt or start), earliest), 0
        self._begin_subscription(stream, start)
        stream.gap = Gap(start // MICROSECOND * MICROSECOND, reason)
        self.record(stream.id, stream.gap)

    def resume(self, stream: Stream, ts: int) -> None:
        """The stream is sound again from the event at `ts`."""
        stream.is_live, stream.needs_renewal, stream.refusal, stream.presumed_at = True, False, None, 0
        stream.link = stream.link or self.link
        stream.vouched = stream.resumed = self.now
        if self.offset and not self.is_credible(stream, ts):
            ts = self.now_of(stream) + _FAR_AHEAD
        # A missed trade may share the time of the first one that arrived.
        sound_from = ts if stream.id.channel == "book" else ts + MICROSECOND
        self._begin_subscription(stream, min(sound_from, self.now_of(stream) + IN_FLIGHT))
        if (gap := stream.gap) is not None:
            self._close(stream, gap, sound_from)
            if gap.reason != "unsubscribed":
                if not stream.guessed_end and not stream.is_untimed and self.is_credible(stream, ts):
                    stream.guessed_end = gap.end or 0
                self.on_resume(stream, gap)

    def record(self, id: StreamId, gap: Gap) -> None:
        row = (
            id.symbol,
            id.channel,
            gap.start,
            gap.end,
            gap.reason,
            gap.is_repaired,
            id.period or None,
            self.now,
        )
        self._rows.tables["gaps"].append(row)

    def now_of(self, stream: Stream) -> int:
        return self.now if stream.is_untimed else self.venue_now

    def is_credible(self, stream: Stream, ts: int) -> bool:
        return ts <= self.now_of(stream) + _FAR_AHEAD

    def _close(self, stream: Stream, gap: Gap, end: int) -> None:
        gap.end = max(end, gap.start + MICROSECOND)
        # The end may lie ahead of the clock, and this gap may be repaired, so the next must be free to overlap it.
        stream.next_gap_from = max(min(gap.end - MICROSECOND, self.now_of(stream)), gap.start + MICROSECOND)
        stream.gap = None
        self.record(stream.id, gap)

    def _confirm(self, stream: Stream) -> None:
        """The subscription works. A book is not sound until it also has a snapshot."""
        stream.presumed_at, stream.refusal = 0, None
        if stream.is_live or not stream.is_wanted or stream.id.channel == "book" or stream.stale_after:
            return
        self.resume(stream, self.venue_now + (IN_FLIGHT if stream.gap else 0))

    def _judge(self, stream: Stream, is_link_alive: bool) -> None:
        if not stream.is_live:
            patience = stream.stale_after or _START_WITHIN
            if stream.id.channel == "book":  # a snapshot comes at once, however quiet the market
                patience = min(patience, _START_WITHIN)
            if is_link_alive and stream.presumed_at and self.now >= stream.presumed_at:
                self._confirm(stream)
            elif self.now - stream.heard > patience:
                self.interrupt(stream, "silent" if stream.link else "disconnect")
                if not stream.needs_renewal:
                    self._give_up_waiting(stream)
                stream.needs_renewal = stream.link != 0
        elif stream.stale_after and self.now - max(stream.recv, stream.heard) > stream.stale_after:
            self.interrupt(stream, "silent")
            stream.needs_renewal = stream.link != 0
        elif is_link_alive and not stream.stale_after:
            stream.vouched = self.now  # silence is normal on this stream, so a live link speaks for it

    def _give_up_waiting(self, stream: Stream) -> None:
        """Some venues meet a symbol or channel that they do not know with silence."""
        for key in [key for key, ids in self._pending.items() if key[0] == stream.link and stream.id in ids]:
            if self._pending[key] == [stream.id]:
                del self._pending[key]
            if not stream.messages:
                stream.refusal = "no answer to the subscription; the venue may not know this symbol or channel"

    def _measure_offset(self) -> None:
        samples = [
            stream.ts - stream.recv
            for stream in self.all.values()
            if stream.ts != stream.recv and 0 <= self.now - stream.recv < IN_FLIGHT
        ]
        if not samples or self._is_clock_stated:
            return
        offset = median_low(samples)
        if offset > self.offset + _FAR_AHEAD and not 0 < abs(offset - self._leap) < _FAR_AHEAD:
            self._leap = offset
        else:
            self._set_offset(offset)

    def _set_offset(self, offset: int) -> None:
        """After a suspend, or a start with the host's clock behind, gaps prove to have been closed too early."""
        error, self.offset, self._leap = offset - self.offset, offset, 0
        for stream in self.all.values():
            start, stream.guessed_end = stream.guessed_end, 0
            end = min(stream.next_gap_from + error, self.venue_now) + IN_FLIGHT
            if start and error > _FAR_AHEAD and start < end:
                self.record(stream.id, gap := Gap(start, "clock", end))
                if stream.id.channel == "candles":  # trades are fetched from the last id, which lies beyond this gap
                    self.on_resume(stream, gap)

    def _drop(self, stream: Stream) -> None:
        if stream.gap is not None:
            self._close(stream, stream.gap, self.now_of(stream))
        if stream.since:
            self.interrupt(stream, "unsubscribed")
            self._end_subscription(stream)
        stream.is_wanted = stream.is_live = stream.needs_renewal = False
        stream.link, stream.refusal = 0, None

    def _begin_subscription(self, stream: Stream, ts: int) -> None:
        if not stream.since:
            stream.since = ts
            self._record_subscription(stream, None)

    def _end_subscription(self, stream: Stream) -> None:
        if stream.since:
            self._record_subscription(stream, max(self.now_of(stream), stream.ts + MICROSECOND, stream.since))
            stream.since = 0

    def _record_subscription(self, stream: Stream, end: int | None) -> None:
        symbol, channel, period = stream.id
        self._rows.tables["subscriptions"].append((symbol, channel, stream.since, end, period or None, self.now))
