"""Candle periods, and the candles of one period."""

from bisect import bisect_left
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import cache
from typing import Any

from recorder.simulators.records import DAY, HOUR, MINUTE, SECOND, Candle, between, by_time

UNITS = {"s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
MONTHS = {"1mo": 1, "3mo": 3, "1y": 12}
FIRST_MONDAY = 4 * DAY


def bounds(period: str, ts_ns: int) -> tuple[int, int]:
    """When the candle that holds `ts_ns` opens, and when the next one does."""
    if months := MONTHS.get(period):
        day = datetime.fromtimestamp(ts_ns // SECOND, UTC)
        first = (day.year * 12 + day.month - 1) // months * months
        return _month_start(first), _month_start(first + months)
    length = _length(period)
    start = ts_ns - (ts_ns - (FIRST_MONDAY if period.endswith("w") else 0)) % length
    return start, start + length


@cache
def _length(period: str) -> int:
    return int(period[:-1]) * UNITS[period[-1]]


def _month_start(month: int) -> int:
    return int(datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC).timestamp()) * SECOND


def merge(ts_ns: int, parts: Iterable[Candle]) -> Candle:
    """One candle from consecutive ones. Those without trades only lend it a price if it has no other."""
    every = list(parts)
    traded = [part for part in every if part.trade_count] or every
    _, opens, highs, lows, closes, *amounts = zip(*traded, strict=True)
    totals: list[Any] = [sum(column) for column in amounts]
    return Candle(ts_ns, opens[0], max(highs), min(lows), closes[-1], *totals)


class Chart:
    """The candles of one period, oldest first. A period without trades is flat at the close before it."""

    def __init__(self, period: str, parts: Iterable[Candle]) -> None:
        self.period = period
        self.candles: list[Candle] = []
        self._end_ns = 0
        pending: list[Candle] = []
        for part in parts:
            if part.ts_ns >= self._end_ns:
                self._absorb(pending)
                pending = []
                self._open(part)
            pending.append(part)
        self._absorb(pending)

    def add(self, part: Candle) -> None:
        """Take in a trade, given as a candle of its own."""
        self.roll(part.ts_ns)
        self._absorb([part])

    def roll(self, now_ns: int) -> None:
        """Open every candle that is due by `now_ns`."""
        while self._end_ns <= now_ns:
            close = self.candles[-1].close
            self.candles.append(Candle(self._end_ns, close, close, close, close))
            _, self._end_ns = bounds(self.period, self._end_ns)

    def between(self, first_ns: int | None, last_ns: int | None) -> list[Candle]:
        return between(self.candles, first_ns, last_ns)

    def before(self, candle: Candle) -> Candle:
        """The candle before this one; for the first, itself."""
        return self.candles[max(bisect_left(self.candles, candle.ts_ns, key=by_time) - 1, 0)]

    def end_of(self, candle: Candle) -> int:
        return bounds(self.period, candle.ts_ns)[1]

    def is_closed(self, candle: Candle) -> bool:
        return candle.ts_ns < self.candles[-1].ts_ns

    def _open(self, part: Candle) -> None:
        if self.candles:
            self.roll(part.ts_ns)
        else:
            start, self._end_ns = bounds(self.period, part.ts_ns)
            self.candles.append(Candle(start, part.open, part.open, part.open, part.open))

    def _absorb(self, parts: list[Candle]) -> None:
        if not parts:
            return
        current = self.candles[-1]
        if len(parts) == 1 and parts[0].ts_ns == current.ts_ns and not current.trade_count:
            self.candles[-1] = parts[0]
        else:
            self.candles[-1] = merge(current.ts_ns, [current, *parts])


class Follower:
    """One subscriber's place in a chart."""

    def __init__(self, chart: Chart) -> None:
        self._chart = chart
        self._seen = chart.candles[-1]

    def news(self) -> list[Candle]:
        """Nothing, or the candle last seen as it is now, and all after it."""
        seen, self._seen = self._seen, self._chart.candles[-1]
        return [] if seen == self._seen else self._chart.between(seen.ts_ns, None)
