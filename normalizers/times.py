"""Times as integer nanoseconds since 1970, and candle periods."""

import re
from datetime import UTC, datetime, timedelta
from functools import cache

MICROSECOND = 1_000
MILLISECOND = 1_000_000
SECOND = 1_000_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NEVER = 4_102_444_800 * SECOND
"""The year 2100, which no valid time reaches."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EARLIEST = 1_000_000_000 * SECOND  # 2001; anything before is a placeholder, not a time
_UNITS = {"s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY, "mo": 31 * DAY, "y": 366 * DAY}
_MONTHS = {"mo": 1, "y": 12}


def to_datetime(ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=ns // MICROSECOND)


def from_datetime(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * MICROSECOND


def checked(ns: int) -> int:
    if not 0 <= ns < NEVER:
        raise ValueError(f"time {ns} ns is out of range")
    return ns


def event_time(ns: int, received: int) -> int:
    """The venue's time, or the receive time where the venue sent 0 or another placeholder."""
    return ns if checked(ns) >= _EARLIEST else received


@cache
def _split(period: str) -> tuple[int, str]:
    match = re.fullmatch(r"([1-9]\d*)(s|mo|m|h|d|w|y)", period)
    if match is None:
        raise ValueError(f"unknown candle period {period!r}")
    return int(match[1]), match[2]


def period_length(period: str) -> int:
    """The length of a bar; for months and years, of the longest."""
    count, unit = _split(period)
    return count * _UNITS[unit]


def bar_end(start: int, period: str) -> int:
    count, unit = _split(period)
    if unit not in _MONTHS:
        return start + period_length(period)
    # A venue's month may begin some hours off UTC's, so step from the nearest first of a month.
    near = to_datetime(start + DAY)
    year, month = divmod(near.year * 12 + near.month - 1 + count * _MONTHS[unit], 12)
    first, following = (
        datetime(near.year, near.month, 1, tzinfo=UTC),
        datetime(year, month + 1, 1, tzinfo=UTC),
    )
    return start + from_datetime(following) - from_datetime(first)
