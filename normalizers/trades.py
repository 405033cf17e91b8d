"""Writes the rows of `trades`, and notices when some must be missing.

Replays and history pages are written as they come. `identity.reconcile` drops what the lake holds already.
"""

from collections.abc import Sequence

import msgspec

from normalizers.holes import Holes
from normalizers.records import Request, StreamId
from normalizers.rows import Rows
from normalizers.streams import Stream, Streams
from normalizers.times import MICROSECOND, NEVER, event_time
from normalizers.values import Trade


class Instant(msgspec.Struct):
    """The trades without ids seen so far in one microsecond, which is what numbers the next."""

    micros: int = 0
    count: int = 0
    seen: dict[str, int] = {}

    def number(self, trade: Trade) -> tuple[int, int]:
        """The trade's `ord`, and how many identical trades came before it."""
        if trade.id is not None:
            return trade.id, 0
        if trade.ts // MICROSECOND != self.micros:
            self.micros, self.count, self.seen = trade.ts // MICROSECOND, 0, {}
        key = f"{trade.ts} {trade.side} {trade.price} {trade.size}"
        occurrence = self.seen[key] = self.seen.get(key, -1) + 1
        self.count += 1
        return self.count - 1, occurrence


class Trades:
    def __init__(self, rows: Rows, streams: Streams, holes: Holes, instants: dict[str, Instant]) -> None:
        self._rows, self._streams, self._holes = rows.tables["trades"], streams, holes
        self._instants = instants

    def state(self) -> dict[str, Instant]:
        return self._instants

    def live(self, symbol: str, trades: Sequence[Trade], *, consecutive_ids: bool = False) -> None:
        """Takes trades as they happen. With `consecutive_ids`, a jump in the ids is a gap."""
        stream = self._streams.get(StreamId(symbol, "trades"))
        if not stream.is_wanted:
            return
        instant = self._instants.setdefault(symbol, Instant())
        trades = self._in_order(trades)
        for trade in trades:
            id, last_id = trade.id, stream.last_id
            if id is None or last_id is None:
                self._streams.event(stream, trade.ts)
                stream.last_id = last_id if id is None else id
            elif id > last_id:
                if consecutive_ids and id > last_id + 1:
                    self._streams.interrupt(stream, "sequence", stream.ts)
                self._streams.event(stream, trade.ts)
                self._holes.joined(stream.id, last_id, id)
                stream.last_id = id
            elif not consecutive_ids:
                self._streams.event(stream, trade.ts)
        self._write(symbol, trades, instant, is_backfill=False)

    def recent(self, symbol: str, trades: Sequence[Trade], *, is_full: bool, is_poll: bool = False) -> None:
        """Takes the venue's newest trades, oldest first: a replay on subscribing, or a poll.

        `is_full` says that the page reached the venue's limit, so its oldest instant may be cut.
        """
        stream = self._streams.get(StreamId(symbol, "trades"))
        if not stream.is_wanted:
            return
        trades = self._in_order(trades)
        is_news = is_poll and stream.is_live
        if is_news and is_full and trades and trades[0].ts >= stream.ts:
            self._streams.interrupt(stream, "overrun", stream.ts)
            self._streams.resume(stream, trades[0].ts)
        if is_news:
            trades = [trade for trade in trades if trade.ts >= stream.ts]
        elif not is_poll:
            self._instants.pop(symbol, None)
        newest = next((trade.ts for trade in reversed(trades) if self._streams.is_credible(stream, trade.ts)), 0)
        self._streams.sign_of_life(stream, newest)
        if not is_news:
            since = (trades[0].ts // MICROSECOND + is_full) * MICROSECOND if trades else NEVER
            self._holes.replayed(stream.id, since)
        if trades and trades[-1].id is not None:
            stream.last_id = max(trades[-1].id, stream.last_id or 0)
        self._write(symbol, trades, Instant(), is_backfill=not is_news)

    def page(self, request: Request, trades: Sequence[Trade], *, is_full: bool, backwards: bool = False) -> None:
        """Takes the reply to a history request. See `Holes` for what each direction must return."""
        hole = self._holes.find(request)
        trades = sorted(self._in_order(trades), key=lambda trade: trade.id or 0)
        if hole is not None and request.window is not None:
            if backwards:
                self._holes.trade_page_backwards(hole, trades, is_full)
            else:
                self._holes.trade_page(hole, request.window, trades, is_full)
            if hole.gap is None:
                trades = [trade for trade in trades if hole.start <= trade.ts < hole.end]
            elif trades:
                self._catch_up(self._streams.get(hole.stream), trades[0].id, trades[-1].id)
        # Binance keeps a withdrawn trade's id in its history, with a price and a size of 0.
        trades = [trade for trade in trades if trade.price or trade.size]
        self._write(request.streams[0].symbol, trades, Instant(), is_backfill=True)

    def _catch_up(self, stream: Stream, first: int | None, last: int | None) -> None:
        """A page has carried on from the newest live trade, so the next live one follows the page."""
        if first is not None and last is not None and stream.last_id is not None and first <= stream.last_id:
            stream.last_id = max(stream.last_id, last)

    def _in_order(self, trades: Sequence[Trade]) -> list[Trade]:
        """Sorted by time, keeping the given order among equal times."""
        now = self._streams.now
        timed = [t if (ts := event_time(t.ts, now)) == t.ts else t._replace(ts=ts) for t in trades]
        return sorted(timed, key=lambda trade: trade.ts)

    def _write(self, symbol: str, trades: Sequence[Trade], instant: Instant, *, is_backfill: bool) -> None:
        now = self._streams.now
        for trade in trades:
            ord, occurrence = instant.number(trade)
            ts, side, price, size, id = trade
            trade_id = None if id is None else str(id)
            self._rows.append((symbol, ts, now, ord, side, price, size, trade_id, is_backfill, occurrence))
