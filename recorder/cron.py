"""Cron lines, with the meaning that they have in a crontab. All are in UTC."""

import re
from datetime import UTC, datetime

from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger

_DAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_NICKNAMES = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}


def trigger(line: str) -> BaseTrigger:
    """Raises `ValueError` with the reason."""
    line = line.strip().lower()
    fields = _NICKNAMES.get(line, line).split()
    if len(fields) != 5:
        raise ValueError(f"it has {len(fields)} fields instead of 5")
    minute, hour, day, month, weekday = fields
    days = {"day": day, "day_of_week": _weekdays(weekday)}
    # A crontab that restricts both the day of the month and of the week runs on either. APScheduler wants both.
    choices = [days] if "*" in (day[0], weekday[0]) else [{name: value} for name, value in days.items()]
    either = OrTrigger([CronTrigger(minute=minute, hour=hour, month=month, timezone=UTC, **on) for on in choices])
    if either.get_next_fire_time(None, datetime.now(UTC)) is None:
        raise ValueError("no such day ever comes")
    return either


def _weekdays(field: str) -> str:
    """As names, because APScheduler counts from Monday and a crontab from Sunday."""
    numbers: set[int] = set()
    for part in field.split(","):
        match = re.fullmatch(r"(?:\*|(\w+)(?:-(\w+))?)(?:/([1-7]))?", part)
        if match is None:
            raise ValueError(f"{part!r} is not a day of the week")
        start, end, step = match.groups()
        first = _weekday(start) if start else 0
        last = _weekday(end) if end else first if start and not step else 7
        if last == 0 < first:
            last = 7
        if last < first:
            raise ValueError(f"the days {part!r} run backwards")
        numbers.update(number % 7 for number in range(first, last + 1, int(step or 1)))
    return ",".join(_DAYS[number] for number in sorted(numbers))


def _weekday(text: str) -> int:
    if text in _DAYS:
        return _DAYS.index(text)
    if not re.fullmatch(r"0?[0-7]", text):
        raise ValueError(f"{text!r} is not a day of the week")
    return int(text)
