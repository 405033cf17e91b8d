"""Keeps every symbol's book, checks it, and writes the rows of `book` and `quotes`.

Feeds come in three kinds, and a decoder calls the methods for its own:

- snapshots and unnumbered changes: `snapshot` and `change`;
- the whole book in every message: `whole`;
- numbered changes, joined to a snapshot that is fetched apart: `numbered_change` and `numbered_snapshot`.
"""

from collections import deque
from typing import NamedTuple

import msgspec

from normalizers.book import Book
from normalizers.book_rows import NO_SEQ, pack_head
from normalizers.numbers import EXACT, Level, Units, rescale
from normalizers.records import StreamId
from normalizers.rows import Rows
from normalizers.streams import IN_FLIGHT, Stream, Streams
from normalizers.times import HOUR, MICROSECOND, SECOND, event_time

_MOST_WAITING = 10_000
_LONGEST_WAIT = 30 * SECOND
"""No snapshot is older than this when it arrives, however long its request was queued."""
_HOUR_SLACK = 10 * SECOND


class _Change(NamedTuple):
    ts: int
    recv: int
    previous: int
    seq: int
    bids: list[Level]
    asks: list[Level]


class FeedState(msgspec.Struct):
    symbol: str
    levels: tuple[list[Level], list[Level]] | None = None
    update_no: int = 0
    seq: int | None = None
    hour: int = 0
    checked: int = 0
    quote: tuple[bool, list[Level]] | None = None
    waiting: list[_Change] = []
    units: Units = EXACT


class _Feed:
    def __init__(self, stream: Stream, key: int, state: FeedState) -> None:
        self.stream, self.key, self.units = stream, key, state.units
        self.book = None if state.levels is None else Book.of(*state.levels)
        """None while there is no snapshot to apply changes to."""
        self.update_no, self.seq = state.update_no, state.seq
        self.quote = state.quote
        """The last one written: whether it had a bid, and its levels."""
        self.hour, self.next_hour = state.hour, state.hour + HOUR
        """The hour of the latest snapshot."""
        self.checked = state.checked
        """When the book was last known to be the venue's."""
        self.waiting = deque(state.waiting)
        """Numbered changes that wait for their snapshot."""

    def state(self) -> FeedState:
        levels = None if self.book is None else self.book.levels()
        symbol, waiting = self.stream.id.symbol, list(self.waiting)
        return FeedState(
            symbol, levels, self.update_no, self.seq, self.hour, self.checked, self.quote, waiting, self.units
        )


class Books:
    def __init__(self, rows: Rows, streams: Streams, states: list[FeedState]) -> None:
        self._rows, self._streams = rows, streams
        self._book_rows, self._quotes = rows.book, rows.quotes
        self._feeds = {state.symbol: self._restore(state) for state in states}

    def state(self) -> list[FeedState]:
        return [feed.state() for feed in self._feeds.values()]

    def snapshot(
        self,
        symbol: str,
        ts: int,
        seq: int | None,
        bids: list[Level],
        asks: list[Level],
        depth: int = 0,
        units: Units = EXACT,
    ) -> None:
        """Replaces the book. If the changes since the last snapshot led elsewhere, they lie in a gap."""
        feed, book = self._feed(symbol), Book.of(bids, asks, depth)
        ts = event_time(ts, self._streams.now)
        if not feed.stream.is_wanted:
            return
        if not feed.stream.is_live:
            feed.book = None
            self._set_units(feed, units)
        elif units != feed.units:
            self._set_units(feed, EXACT)
            book = book.rescaled(units)
        if feed.stream.is_live and book != feed.book:
            self._streams.interrupt(feed.stream, "mismatch", feed.checked)
        elif feed.stream.is_live and ts < feed.hour and self._streams.is_credible(feed.stream, feed.hour):
            # A quiet book's snapshot repeats the time of its last change, and is stored already.
            feed.checked, feed.stream.doubt = max(feed.checked, feed.hour + MICROSECOND), 0
            self._streams.sign_of_life(feed.stream)
            return
        self._replace(feed, ts, seq, book)

    def change(
        self,
        symbol: str,
        ts: int,
        seq: int | None,
        bids: list[Level],
        asks: list[Level],
        depth: int = 0,
        units: Units = EXACT,
        recv: int = 0,
    ) -> None:
        """Applies changes, then trims each side to `depth` levels unless that is 0.

        This runs for nearly every message, so its usual path calls as little as it can.
        """
        feed = self._feeds.get(symbol)
        if feed is None or feed.book is None:
            return
        recv = recv or self._streams.now
        if units != feed.units:  # the venue has changed a scale
            self._set_units(feed, EXACT)
            bids, asks = rescale(bids, units), rescale(asks, units)
        if not feed.hour <= ts < feed.next_hour:
            ts = event_time(ts, recv)
            if not feed.hour - HOUR <= ts < feed.next_hour:
                self._mark_hour(feed, ts // HOUR * HOUR)
        book, stream = feed.book, feed.stream
        stream.ts, stream.recv, feed.seq = ts, recv, seq
        stream.messages += 1
        if not (bids or asks):
            return
        touched = book.apply(bids, asks)
        if depth and (len(book.bids) > depth or len(book.asks) > depth):
            cut_bids, cut_asks = book.trim(depth)
            bids, asks = bids + cut_bids, asks + cut_asks
        # A message has one row per price, the last that it gives.
        if len(bids) > 1 and len(once := dict(bids)) < len(bids):
            bids = [*once.items()]
        if len(asks) > 1 and len(once := dict(asks)) < len(asks):
            asks = [*once.items()]
        feed.update_no += 1
        rows = self._book_rows
        rows.heads += pack_head(
            feed.key, ts, recv, feed.update_no, NO_SEQ if seq is None else seq, 0, len(bids), len(asks)
        )
        rows.levels += bids
        rows.levels += asks
        if touched and stream.is_live:
            self._check_top(feed, book, ts, recv)

    def whole(self, symbol: str, ts: int, seq: int | None, bids: list[Level], asks: list[Level]) -> None:
        """Stores the difference from the previous book."""
        feed, book, now = self._feed(symbol), Book.of(bids, asks), self._streams.now
        feed.stream.is_untimed, ts = not ts, event_time(ts, now)
        if not feed.stream.is_wanted:
            return
        if book.is_crossed:  # the next message mends it, so there is nothing to renew
            self._streams.interrupt(feed.stream, "crossed")
            feed.stream.heard = now
        elif feed.book is None or not feed.stream.is_live:
            self._replace(feed, ts, seq, book)
        else:
            self.change(symbol, ts, seq, *feed.book.changes_to(book))
            feed.stream.doubt = 0

    def numbered_change(
        self, symbol: str, ts: int, previous: int, seq: int, bids: list[Level], asks: list[Level]
    ) -> None:
        """Applies the changes that lead from update `previous` to update `seq`."""
        feed, now = self._feed(symbol), self._streams.now
        if feed.stream.is_wanted:
            feed.stream.link = feed.stream.link or self._streams.link
            self._follow(feed, _Change(event_time(ts, now), now, previous, seq, bids, asks))

    def numbered_snapshot(self, symbol: str, ts: int, seq: int, bids: list[Level], asks: list[Level]) -> None:
        """Starts the book at update `seq`, and applies the changes that arrived ahead of it."""
        feed, ts = self._feed(symbol), event_time(ts, 0)
        stream, gap = feed.stream, feed.stream.gap
        if stream.is_live or (self._streams.is_configured and not stream.link):  # no change could follow it
            return
        held = [change for change in feed.waiting if change.seq <= seq]
        later = list(feed.waiting)[len(held) :]
        if later and later[0].previous > seq:  # too old to join
            self._streams.interrupt(stream, "sequence", later[0].ts)
            stream.needs_renewal = True
            return
        ts, sound_from = self._place(feed, ts, seq, held, later)
        book = Book.of(bids, asks)
        if gap is not None and gap.reason == "silent" and seq == feed.seq and not (held or book.is_crossed):
            gap.is_repaired = True  # the book stood still
        self._give_up(feed, len(held))
        feed.waiting.clear()
        self._replace(feed, ts, seq, book, sound_from)
        for change in later:
            self._follow(feed, change)

    def forget(self, symbol: str) -> None:
        """Changes were lost, so those that follow have nothing to apply to."""
        if (feed := self._feeds.get(symbol)) is not None:
            self._give_up(feed, len(feed.waiting))
            feed.book = None

    def tick(self) -> None:
        """Gives quiet books their hourly snapshot."""
        for feed in self._feeds.values():
            now = self._streams.now_of(feed.stream)
            hour, live_for = (now - _HOUR_SLACK) // HOUR * HOUR, self._streams.now - feed.stream.resumed
            # Until an event has shown the venue's clock, only an hour that turned while we watched is certain.
            if feed.hour < hour and (self._streams.offset or now - live_for <= hour):
                self._mark_hour(feed, hour)

    def _feed(self, symbol: str) -> _Feed:
        if symbol not in self._feeds:
            self._feeds[symbol] = self._restore(FeedState(symbol))
        return self._feeds[symbol]

    def _restore(self, state: FeedState) -> _Feed:
        stream = self._streams.get(StreamId(state.symbol, "book"))
        return _Feed(stream, self._rows.key(state.symbol, state.units), state)

    def _set_units(self, feed: _Feed, units: Units) -> None:
        """A book that is kept can only go to `EXACT`, in which it stays until it is next replaced after a gap."""
        if units != feed.units:
            feed.book = feed.book and feed.book.rescaled(feed.units)
            feed.quote = feed.quote and (feed.quote[0], rescale(feed.quote[1], feed.units))
            feed.units, feed.key = units, self._rows.key(feed.stream.id.symbol, units)

    def _place(self, feed: _Feed, ts: int, seq: int, held: list[_Change], later: list[_Change]) -> tuple[int, int]:
        """The time of a numbered snapshot, which may bear none, and the time from which it is surely right."""
        if held and held[-1].seq == seq:
            return held[-1].ts, held[-1].ts
        newest = feed.waiting[-1] if feed.waiting else None
        now = self._streams.venue_now if newest is None else self._streams.now + newest.ts - newest.recv
        placed = max(ts or now, held[-1].ts if held else 0, feed.stream.gap.start if feed.stream.gap else 0)
        if later:
            return min(placed, later[0].ts), later[0].ts if not ts else min(placed, later[0].ts)
        return placed, max(placed, now) + (0 if ts else IN_FLIGHT)

    def _follow(self, feed: _Feed, change: _Change) -> None:
        stream, waiting = feed.stream, feed.waiting
        if stream.is_live and feed.book is not None and feed.seq is not None:
            if change.seq <= feed.seq:
                return
            if change.previous <= feed.seq:
                self._apply_numbered(feed, change)
                if stream.is_live:
                    feed.checked, stream.doubt = change.ts + MICROSECOND, 0
                return
            # The lost change may have come at any time since the last one, however healthy the link looked.
            self._streams.interrupt(stream, "sequence", min(feed.checked, change.ts))
            stream.needs_renewal = True
        if waiting and change.seq <= waiting[-1].seq:
            return
        waiting.append(change)
        while len(waiting) > _MOST_WAITING or change.recv - waiting[0].recv > _LONGEST_WAIT:
            self._give_up(feed, 1)
        stream.ts, stream.recv = change.ts, change.recv  # a sample of the venue's clock

    def _give_up(self, feed: _Feed, count: int) -> None:
        """Stops the oldest changes waiting. If there was a book, they are stored, inside its gap."""
        for _ in range(count):
            change = feed.waiting.popleft()
            if feed.book is not None and change.seq > (feed.seq or 0):
                self._apply_numbered(feed, change)

    def _apply_numbered(self, feed: _Feed, change: _Change) -> None:
        # A rebuild finds rows by the hour of their `recv_ts`, so a change that waited stays within this one.
        recv = max(change.recv, self._streams.now // HOUR * HOUR)
        self.change(feed.stream.id.symbol, change.ts, change.seq, change.bids, change.asks, recv=recv)

    def _check_top(self, feed: _Feed, book: Book, ts: int, recv: int) -> None:
        if book.best_bid >= book.best_ask:
            self._streams.interrupt(feed.stream, "crossed", feed.checked)
            feed.stream.needs_renewal = True
        elif (quote := (bool(book.bids), top := book.top())) != feed.quote:
            feed.quote = quote
            self._quotes.heads += pack_head(feed.key, ts, recv, feed.update_no, 0, 0, bool(book.bids), bool(book.asks))
            self._quotes.levels += top

    def _replace(self, feed: _Feed, ts: int, seq: int | None, book: Book, sound_from: int = 0) -> None:
        stream = feed.stream
        if stream.is_live and ts >= feed.next_hour:
            self._mark_hour(feed, ts // HOUR * HOUR)
        if not stream.is_live:
            feed.quote = None
        feed.book, feed.seq = book, seq
        self._store_snapshot(feed, book, ts)
        if book.is_crossed:
            self._streams.interrupt(stream, "crossed", feed.checked)
            stream.needs_renewal = True
            return
        if sound_from:
            self._streams.resume(stream, sound_from)
        self._streams.sign_of_life(stream, ts)
        feed.checked, stream.doubt = ts + MICROSECOND, 0
        self._check_top(feed, book, ts, self._streams.now)

    def _mark_hour(self, feed: _Feed, hour: int) -> None:
        """Stores the book as it stood on the hour, so that no reader has to look further back."""
        if feed.book is not None and feed.stream.is_live:
            self._store_snapshot(feed, feed.book, hour)

    def _store_snapshot(self, feed: _Feed, book: Book, ts: int) -> None:
        now = self._streams.now
        # Tied to the clock, the number also grows across imports, which share no counter.
        feed.update_no = max(feed.update_no + 1, now // MICROSECOND)
        feed.hour = ts // HOUR * HOUR
        feed.next_hour = feed.hour + HOUR
        bids, asks = book.levels()
        if bids or asks:
            seq = NO_SEQ if feed.seq is None else feed.seq
            self._book_rows.heads += pack_head(feed.key, ts, now, feed.update_no, seq, 1, len(bids), len(asks))
            self._book_rows.levels += bids + asks
        else:
            self._rows.tables["book"].append(
                (feed.stream.id.symbol, ts, now, feed.update_no, feed.seq, True, *[None] * 3)
            )
