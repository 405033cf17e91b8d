"""Turns stored book messages into a stream that gives a reader the right book after every message.

A Tardis reader knows nothing of gaps, starts afresh only where a snapshot follows a change, and has no way
to be told of an empty snapshot. So the book is kept here, and restated in the form that the reader will follow.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple, TypeAlias

Change: TypeAlias = tuple[str, str, str]
"""A side, a price and a size, as they are written."""
Levels: TypeAlias = dict[tuple[str, str], str]
"""Sizes by side and price."""


class Message(NamedTuple):
    ts: int
    recv: int
    is_snapshot: bool
    changes: list[Change]


class Doubt:
    """The stretches of time in which a stream may be wrong."""

    def __init__(self, spans: Iterable[tuple[int, int]]) -> None:
        self._starts: list[int] = []
        self._ends: list[int] = []
        for start, end in sorted(spans):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(end, self._ends[-1])
            else:
                self._starts.append(start)
                self._ends.append(end)

    def until(self, ts: int) -> int | None:
        """The end of the stretch that `ts` lies in, if there is one."""
        index = bisect_right(self._starts, ts) - 1
        return self._ends[index] if index >= 0 and ts < self._ends[index] else None


class Ladder:
    """A book whose sides are kept best first."""

    def __init__(self) -> None:
        self._ranks: dict[str, list[Decimal]] = {"bid": [], "ask": []}
        self.cells: dict[str, list[str]] = {"bid": [], "ask": []}
        """Each level as `price,size`."""

    def apply(self, message: Message) -> None:
        if message.is_snapshot:
            for side in self.cells:
                self._ranks[side].clear()
                self.cells[side].clear()
        for side, price, size in message.changes:
            ranks, cells = self._ranks[side], self.cells[side]
            rank = Decimal(price if side == "ask" else "-" + price)
            index = bisect_left(ranks, rank)
            if index == len(ranks) or ranks[index] != rank:
                if size != "0":
                    ranks.insert(index, rank)
                    cells.insert(index, f"{price},{size}")
            elif size == "0":
                del ranks[index], cells[index]
            else:
                cells[index] = f"{price},{size}"

    def levels(self) -> Levels:
        pairs = ((side, cell.split(",")) for side, cells in self.cells.items() for cell in cells)
        return {(side, price): size for side, (price, size) in pairs}


class Replay:
    def __init__(self, doubt: Doubt) -> None:
        self.book = Ladder()
        """As of the message that was yielded last."""
        self._doubt = doubt
        self._last: Message | None = None
        self._shown: Levels | None = {}
        """The reader's book, while it may differ from ours."""
        self._missed: tuple[int, int] | None = None
        """The end of the gap that messages were left out of, and when the last of them was received."""

    def run(self, messages: Iterable[Message], end: int) -> Iterator[Message]:
        """`messages` begin with a snapshot. A gap that lasts until `end` is never mended."""
        for message in messages:
            if self._missed is not None and self._missed[0] < message.ts:
                yield from self._restate(*self._missed)
            gap_end = self._doubt.until(message.ts)
            if self._shown is None and (message.is_snapshot or gap_end is not None):
                self._shown = self.book.levels()
            self.book.apply(message)
            if gap_end is not None:
                self._missed = gap_end, message.recv
            elif self._shown is not None:
                yield from self._restate(message.ts, message.recv)
            else:
                self._last = message
                yield message
        if self._missed is not None and self._missed[0] < end:
            yield from self._restate(*self._missed)

    def _restate(self, ts: int, recv: int) -> Iterator[Message]:
        shown, levels, last = self._shown or {}, self.book.levels(), self._last
        self._missed = None
        if levels != shown:
            is_snapshot = bool(levels) and not (last and last.is_snapshot)
            changes = [(*level, size) for level, size in levels.items() if is_snapshot or shown.get(level) != size]
            deletions = [] if is_snapshot else [(*level, "0") for level in shown if level not in levels]
            # A quiet book's snapshot bears the time of its last change, which readers would sort it back to.
            self._last = Message(max(ts, last.ts) if last else ts, recv, is_snapshot, deletions + changes)
            yield self._last
        if self._last is not None:  # until then, the file still needs its opening snapshot
            self._shown = None
