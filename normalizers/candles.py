"""Writes the rows of `candles`, and closes bars on venues that never say so."""

from collections.abc import Sequence

from normalizers.holes import Holes
from normalizers.records import Request, StreamId
from normalizers.rows import Rows
from normalizers.streams import Stream, Streams
from normalizers.times import DAY, SECOND, bar_end, checked
from normalizers.values import Candle

_SETTLED_AFTER = 10 * SECOND
"""How long after its end a bar may still be revised in the ordinary course."""

Forming = list[tuple[StreamId, Candle, int]]


class Candles:
    def __init__(self, rows: Rows, streams: Streams, holes: Holes, forming: Forming) -> None:
        self._rows, self._streams, self._holes = rows.tables["candles"], streams, holes
        self._forming = {id: (bar, seen) for id, bar, seen in forming}
        """Each stream's newest bar while it is open, and when that revision arrived."""

    def state(self) -> Forming:
        return [(id, bar, seen) for id, (bar, seen) in self._forming.items()]

    def live(self, symbol: str, period: str, bars: Sequence[Candle], *, is_replay: bool = False) -> None:
        """Takes revisions of the newest bars. A replay or a poll holds every bar since its oldest."""
        stream = self._streams.get(StreamId(symbol, "candles", period))
        bars = _in_order(bars, period)
        if not stream.is_wanted:
            return
        self._streams.sign_of_life(stream)
        # A bar from the far future is stored, but must not pass for the newest and so close all that follow.
        while bars and not self._streams.is_credible(stream, bars[-1].ts - DAY):
            self._write(stream.id, bars.pop(), is_over=False)
        if not bars:
            return
        if is_replay:
            self._holes.replayed(stream.id, bars[0].ts)
        held = self._forming.get(stream.id)
        if held is not None and held[0].ts < bars[0].ts:
            self._close(stream)
        for bar in bars:
            is_overtaken = bar is not bars[-1] or (held is not None and bar.ts < held[0].ts)
            is_closed = self._write(stream.id, bar, is_overtaken or self._is_over(stream, bar))
        if held is None or held[0].ts <= bars[-1].ts:
            self._forming.pop(stream.id, None)
            if not is_closed and bars[-1].is_closed is None:
                self._forming[stream.id] = (bars[-1], self._streams.now)

    def polled(self, symbol: str, period: str, bars: Sequence[Candle], *, is_full: bool) -> None:
        """Takes the newest bars. A full page that lacks the newest bar of the last one has left some out."""
        stream, bars = self._streams.get(StreamId(symbol, "candles", period)), _in_order(bars, period)
        if stream.is_live and is_full and bars and bars[0].ts > stream.ts:
            self._streams.interrupt(stream, "overrun", stream.ts)
            self._streams.resume(stream, bars[0].ts)
        self.live(symbol, period, bars, is_replay=True)
        stream.ts = max([stream.ts, *(bar.ts for bar in bars if self._streams.is_credible(stream, bar.ts))])

    def page(self, request: Request, bars: Sequence[Candle]) -> None:
        """Takes the reply to a history request, which holds every bar of the request's window."""
        id, hole = request.streams[0], self._holes.find(request)
        bars = _in_order(bars, id.period)
        if hole is not None and request.window is not None:
            self._holes.time_page(hole, request.window, [bar.ts for bar in bars])
            bars = [bar for bar in bars if hole.start <= bar.ts < hole.end]
        for bar in bars:
            self._write(id, bar, bar is not bars[-1] or _has_settled(bar, id, self._streams.venue_now))

    def tick(self) -> None:
        """Closes the last bar of a market that has gone quiet."""
        for id, (bar, _) in list(self._forming.items()):
            stream = self._streams.get(id)
            if stream.is_live and self._is_over(stream, bar):
                self._close(stream)

    def _is_over(self, stream: Stream, bar: Candle) -> bool:
        """By the clock. A stream that has only just begun may not know how far off the venue's is."""
        is_clock_known = self._streams.now - stream.resumed >= _SETTLED_AFTER
        return is_clock_known and _has_settled(bar, stream.id, self._streams.sound_until(stream))

    def _close(self, stream: Stream) -> None:
        bar, seen = self._forming.pop(stream.id)
        # After an outage the held revision may not have been the last, so it stays open until repaired.
        if seen >= stream.resumed:
            self._write(stream.id, bar, is_over=True)

    def _write(self, id: StreamId, bar: Candle, is_over: bool) -> bool:
        is_closed = is_over if bar.is_closed is None else bar.is_closed
        self._rows.append((id.symbol, bar.ts, self._streams.now, id.period, *bar[1:-1], is_closed))
        return is_closed


def _has_settled(bar: Candle, id: StreamId, now: int) -> bool:
    return bar_end(bar.ts, id.period) + _SETTLED_AFTER <= now


def _in_order(bars: Sequence[Candle], period: str) -> list[Candle]:
    for bar in bars:
        checked(bar.ts)
    bar_end(0, period)  # refuses an unknown period before anything is written
    return sorted(bars, key=lambda bar: bar.ts)
