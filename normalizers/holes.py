"""Stretches of history still to fetch, and whether the pages fetched so far prove them complete.

A hole is a closed gap or a backfill. The collector asks for one page of a stream's first hole at a
time; each reply moves the hole on, so the work resumes wherever the journal ends.
"""

from collections.abc import Sequence

import msgspec

from normalizers.records import Request, StreamId, Window
from normalizers.streams import Gap, Stream, Streams
from normalizers.times import NEVER, SECOND, period_length
from normalizers.values import Trade

_ATTEMPTS = 8
_NOTHING_NEW = "the page adds nothing"
_KEPT = 100
"""Holes remembered per stream. Older ones stay in `gaps` as they are."""


class Hole(msgspec.Struct, omit_defaults=True):
    stream: StreamId
    start: int
    end: int
    cursor: int
    """Pages by time have been fetched up to here. Under other paging, it only shows how much is done."""
    after_id: int | None = None
    """Trades have been fetched up to this id. A page that includes it proves that none was skipped."""
    before_id: int | None = None
    """Trades have been fetched back to this id, on a venue that cannot look one up by time."""
    until_id: int | None = None
    """The id before that of the first live trade after the gap."""
    is_proven: bool = True
    was_replayed: bool = False
    """The venue's replay did not reach back this far, so another will not either."""
    failures: int = 0
    """Pages in a row that were of no use."""
    cause: str = ""
    """Why the last of them was not."""
    gap: Gap | None = None

    def window(self, longest: int) -> Window:
        return Window(self.start, self.cursor, min(self.cursor + longest, self.end))


class Holes:
    def __init__(self, streams: Streams, holes: list[Hole]) -> None:
        self._streams = streams
        self._holes: dict[StreamId, list[Hole]] = {}
        for hole in holes:
            self._add(hole)
        streams.on_resume = self._add_gap

    def state(self) -> list[Hole]:
        return [hole for holes in self._holes.values() for hole in holes]

    def first(self) -> list[Hole]:
        """The hole to work on in each stream, and any of trades behind it that a replay may yet fill."""
        found = []
        for id, holes in self._holes.items():
            fresh = [hole for hole in holes[1:] if id.channel == "trades" and not hole.was_replayed]
            found += holes[:1] + (fresh[:1] if holes and holes[0].was_replayed else [])
        return found

    def add_backfill(self, id: StreamId, start: int, end: int) -> None:
        self._add(Hole(id, start, end, start))

    def find(self, request: Request) -> Hole | None:
        if request.window is None:
            return None
        holes = self._holes.get(request.streams[0], ())
        return next((hole for hole in holes if hole.start == request.window.hole), None)

    def fail(self, hole: Hole, cause: str) -> None:
        """A gap's hole is given up after a few failures in a row. A backfill decides that for itself."""
        hole.failures, hole.cause = hole.failures + 1, cause
        if hole.gap is not None and hole.failures >= _ATTEMPTS:
            hole.is_proven = False
            self._finish(hole)

    def replayed(self, id: StreamId, since: int) -> None:
        """The venue sent everything from `since` until now."""
        for hole in list(self._holes.get(id, ())):
            hole.was_replayed = True
            if hole.gap is not None and since <= hole.gap.start:
                hole.is_proven = True
                self._finish(hole)

    def joined(self, id: StreamId, after_id: int, next_id: int) -> None:
        """`next_id` is the first live trade since `after_id`. Adjacent ids prove that none was missed."""
        for hole in list(self._holes.get(id, ())):
            if hole.after_id == after_id and next_id == after_id + 1:
                self._finish(hole)
            elif hole.after_id == after_id:
                hole.until_id = next_id - 1

    def time_page(self, hole: Hole, window: Window, times: Sequence[int]) -> None:
        """Takes a page of bars or rates, which the venue gives in full for the window asked."""
        inside = [ts for ts in times if window.start <= ts < window.end]
        if times and not inside:
            raise ValueError("the page is not the one that was asked for")
        if window.start != hole.cursor:
            return
        if hole.gap is not None:
            reaches_back = window.start > hole.start or min(inside, default=NEVER) <= hole.gap.start
            # Some venues leave out the forming bar, which the stream itself brings.
            reaches_on = (
                window.end < hole.end or max(inside, default=0) + 2 * period_length(hole.stream.period) > hole.end
            )
            hole.is_proven &= bool(inside) and reaches_back and reaches_on
        hole.cursor, hole.failures = window.end, 0
        if hole.cursor >= hole.end:
            self._finish(hole)

    def trade_page(self, hole: Hole, window: Window, trades: Sequence[Trade], is_full: bool) -> None:
        """Takes a page that begins at `hole.after_id` or, before any id is known, in the window."""
        if hole.after_id is None:
            if trades and trades[0].ts < window.start:
                raise ValueError("the page is not the one that was asked for")
            hole.is_proven = False  # there is nothing to overlap with
            hole.cursor = trades[-1].ts if trades else window.end
            hole.after_id = trades[-1].id if trades else None
            is_done = hole.cursor >= hole.end
        else:
            first, last = _id_range(trades)
            if last < hole.after_id or (last == hole.after_id and (is_full or hole.until_id)):
                raise ValueError(_NOTHING_NEW)
            hole.is_proven &= first <= hole.after_id
            hole.after_id, hole.cursor = last, max(hole.cursor, trades[-1].ts)
            is_done = last >= hole.until_id if hole.until_id else hole.cursor >= hole.end or not is_full
        hole.failures = 0
        if is_done:
            self._finish(hole)

    def trade_page_backwards(self, hole: Hole, trades: Sequence[Trade], is_full: bool) -> None:
        """Takes the newest page, or one that includes `hole.before_id`."""
        if not trades and hole.before_id is None and hole.after_id is None:  # the market has never traded
            hole.is_proven = False
            self._finish(hole)
            return
        first, last = _id_range(trades)
        if last < (hole.before_id or hole.until_id or hole.after_id or 0):
            raise ValueError("the page does not reach the trades that are held")
        if hole.before_id is not None and first >= hole.before_id:
            # Either history begins here or the venue repeated itself, which asking once more tells apart.
            if hole.cause != _NOTHING_NEW or not hole.failures:
                self.fail(hole, _NOTHING_NEW)
            else:
                hole.is_proven = False
                self._finish(hole)
            return
        is_all_there_is = hole.before_id is None and not is_full
        hole.before_id, hole.failures = first, 0
        now = max(self._streams.venue_now, hole.start + 1)  # paging starts now, wherever the hole ends
        done = (hole.end - hole.start) * (now - max(trades[0].ts, hole.start)) // (now - hole.start)
        hole.cursor = max(hole.cursor, hole.start + done)
        # Old trades may be stamped to the second.
        is_back = trades[0].ts < hole.start // SECOND * SECOND if hole.after_id is None else first <= hole.after_id
        if is_back or is_all_there_is:
            hole.is_proven &= is_back
            self._finish(hole)

    def _add(self, hole: Hole) -> None:
        holes = self._holes.setdefault(hole.stream, [])
        if all(other.start != hole.start for other in holes):
            holes.append(hole)
            del holes[:-_KEPT]

    def _add_gap(self, stream: Stream, gap: Gap) -> None:
        if stream.id.channel in ("trades", "candles") and gap.end is not None:
            # From the last bar that had closed when the gap opened, so that there is one to overlap with.
            start = gap.start - (2 * period_length(stream.id.period) if stream.id.period else 0)
            self._add(Hole(stream.id, start, gap.end, start, stream.last_id, gap=gap))

    def _finish(self, hole: Hole) -> None:
        self._holes[hole.stream].remove(hole)
        if hole.gap is not None and hole.is_proven:
            hole.gap.is_repaired = True
            self._streams.record(hole.stream, hole.gap)


def _id_range(trades: Sequence[Trade]) -> tuple[int, int]:
    if not trades or trades[0].id is None or trades[-1].id is None:
        raise ValueError("the page is empty or has no ids")
    return trades[0].id, trades[-1].id
