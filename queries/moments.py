"""Dates and times as people type them."""

import re
from datetime import UTC, date, datetime, time, timedelta

_DAYS_AGO = {"today": 0, "yesterday": 1}
_TIME = re.compile(
    r"""(?: (?P<word>today|yesterday) | (\d{4})[-/.](\d\d?)[-/.](\d\d?) | (\d{4})(\d\d)(\d\d) )
        (?: (?:t|\s+) (?P<clock>\d\d?(?::\d\d(?::\d\d(?:\.\d+)?)?)?) )?
        \s* (?: z | utc | (?P<offset>[+-]\d\d(?::?[0-5]\d)?) )?""",
    re.VERBOSE | re.ASCII,
)


def parse_time(text: str) -> datetime:
    """In UTC unless the text says otherwise. Raises `ValueError` with the reason."""
    cleaned = text.strip().lower()
    if cleaned == "now":
        return datetime.now(UTC)
    if re.match(r"\d\d?[/.-]\d\d?[/.-]\d", cleaned):
        raise ValueError(f"{text!r} is ambiguous, as the day or the month may come first. Write it as YYYY-MM-DD.")
    match = _TIME.fullmatch(cleaned)
    if match is None:
        raise ValueError(f"{text!r} is not a time. Write one like 2026-03-29, '2026-03-29 14:00' or yesterday.")
    try:
        return _moment(match)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{text!r} is not a time: {error}.") from None


def _moment(match: re.Match[str]) -> datetime:
    hour, colon, rest = (match["clock"] or "0").partition(":")
    clock = time.fromisoformat(f"{hour:0>2}{colon}{rest}{match['offset'] or 'Z'}")
    if match["word"]:
        day = datetime.now(clock.tzinfo).date() - timedelta(days=_DAYS_AGO[match["word"]])
    else:
        day = date(*(int(number) for number in match.groups()[1:7] if number))
    return datetime.combine(day, clock).astimezone(UTC)
