"""Dates and times as people type them."""

import re
from datetime import UTC, datetime, timedelta

_DAYS_AGO = {"today": 0, "yesterday": 1}


def parse_time(text: str) -> datetime:
    """In UTC unless the text says otherwise. Raises `ValueError` with the reason."""
    cleaned, now = text.strip().lower(), datetime.now(UTC)
    if cleaned == "now":
        return now
    if cleaned in _DAYS_AGO:
        return now.replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=_DAYS_AGO[cleaned])
    if re.match(r"\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}", cleaned):
        raise ValueError(f"{text!r} is ambiguous, as the day or the month may come first. Write it as YYYY-MM-DD.")
    try:
        moment = datetime.fromisoformat(re.sub(r"\s*(utc|z)$", "+00:00", cleaned).replace("/", "-").upper())
    except ValueError:
        raise ValueError(
            f"{text!r} is not a time. Write one like 2026-03-29, '2026-03-29 14:00' or yesterday."
        ) from None
    return moment.replace(tzinfo=UTC) if moment.tzinfo is None else moment.astimezone(UTC)
