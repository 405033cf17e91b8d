"""An order book in whole ticks and lots that remembers every state it has been in."""

from array import array
from bisect import bisect_right
from collections.abc import Iterator
from random import Random

from recorder.simulators.instruments import Instrument
from recorder.simulators.records import ZERO, Depth, Level, Side

BID, ASK = -1, 1
CHECKPOINT_EVERY = 500
MOST_LOTS = 400

Levels = dict[int, int]
"""Lots by price in ticks, negated for bids: on either side, the smaller key is the better price."""


class Book:
    def __init__(self, instrument: Instrument, levels: int, random: Random) -> None:
        self.spacing = max(instrument.usual_ticks // 100_000, 1)
        """The usual distance between levels, in ticks."""
        self.depth = Depth([], [])
        """The book as of the last `commit`."""
        self.ts_ns = 0
        self._instrument = instrument
        self._levels_a_side = levels
        self._random = random
        self._levels: Levels = {}
        self._committed: Levels = {}
        # The past is a flat log of changed levels: as objects, an hour would take hundreds of megabytes.
        self._times = array("q")
        self._ends = array("q")
        self._log = array("q")
        self._checkpoints: list[Levels] = []

    def take(self, side: Side, lots: int) -> list[tuple[int, int]]:
        """Match a market order against the best three levels at most. Gives each fill's ticks and lots."""
        fills = []
        for key in self._keys(ASK if side == "buy" else BID)[:3]:
            taken = min(lots, self._levels[key])
            fills.append((abs(key), taken))
            self._levels[key] -= taken
            if not self._levels[key]:
                del self._levels[key]
            lots -= taken
            if not lots:
                break
        return fills

    def requote(self, mid: int) -> None:
        """Let the makers move their orders. Bids end up below `mid` and asks above it."""
        below = self._random.randrange
        for sign in (BID, ASK):
            edge = sign * mid + 1
            for key in self._keys(sign):
                if key < edge:
                    del self._levels[key]
            self._levels[edge + below(3 * self.spacing)] = 1 + below(MOST_LOTS)
            keys = set(self._keys(sign))
            while len(keys) < self._levels_a_side:
                keys.add(key := edge + below(2 * self._levels_a_side * self.spacing))
                self._levels.setdefault(key, 1 + below(MOST_LOTS))
            for key in sorted(keys)[self._levels_a_side :]:
                del self._levels[key]
        self._levels[self._random.choice(list(self._levels))] = 1 + below(MOST_LOTS)

    def commit(self, ts_ns: int) -> None:
        """Make everything since the last commit one change, at `ts_ns`."""
        for key, _ in self._levels.items() ^ self._committed.items():
            self._log.extend((key, self._levels.get(key, 0)))
        self._committed = dict(self._levels)
        if len(self._times) % CHECKPOINT_EVERY == 0:
            self._checkpoints.append(self._committed)
        self._times.append(ts_ns)
        self._ends.append(len(self._log))
        self.depth, self.ts_ns = self._priced(self._levels), ts_ns

    def at(self, ts_ns: int) -> Depth:
        """The book after the last change at or before `ts_ns`."""
        change = bisect_right(self._times, ts_ns) - 1
        if change < 0:
            raise ValueError(f"the book of {self._instrument.symbol} begins at {self._times[0]}, after {ts_ns}")
        checkpoint = change // CHECKPOINT_EVERY
        levels = dict(self._checkpoints[checkpoint])
        self._replay(levels, self._ends[checkpoint * CHECKPOINT_EVERY], self._ends[change])
        return self._priced(levels)

    def states(self) -> Iterator[tuple[int, Depth]]:
        levels: Levels = {}
        start = 0
        for ts_ns, end in zip(self._times, self._ends, strict=True):
            self._replay(levels, start, end)
            start = end
            yield ts_ns, self._priced(levels)

    def _keys(self, sign: int) -> list[int]:
        return sorted(key for key in self._levels if key * sign > 0)

    def _replay(self, levels: Levels, start: int, end: int) -> None:
        levels.update(zip(self._log[start:end:2], self._log[start + 1 : end : 2], strict=True))
        for key in [key for key, lots in levels.items() if not lots]:
            del levels[key]

    def _priced(self, levels: Levels) -> Depth:
        tick, lot = self._instrument.tick, self._instrument.lot
        depth = Depth([], [])
        for key in sorted(levels):
            (depth.bids if key < 0 else depth.asks).append((abs(key) * tick, levels[key] * lot))
        return depth


def changes(before: Depth, after: Depth) -> Depth:
    """The levels that turn one book into another. Deletes come last, so they are not in price order."""
    return Depth(_side_changes(before.bids, after.bids), _side_changes(before.asks, after.asks))


def _side_changes(before: list[Level], after: list[Level]) -> list[Level]:
    gone = dict(before)
    changed = [(price, size) for price, size in after if gone.pop(price, None) != size]
    return changed + [(price, ZERO) for price in gone]
