from datetime import UTC, datetime, timedelta

import pytest

from queries.moments import parse_time
from tests.queries.stores import at


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2026-03-29", "00:00"),
        ("20260329", "00:00"),
        (" 2026/3/29 9:05 ", "09:05"),
        ("2026-03-29 14:00", "14:00"),
        ("2026-03-29T14:00:01.25Z", "14:00:01.25"),
        ("2026-03-29 14:00 UTC", "14:00"),
        ("2026-03-29 14:00 +02:00", "12:00"),
        ("2026-03-29t14:00-0530", "19:30"),
        ("2026-03-29+02:00", "2026-03-28 22:00"),
    ],
)
def test_a_time_is_utc_unless_it_says_otherwise(text, utc):
    assert parse_time(text) == at(utc)
    assert parse_time(text).tzinfo is UTC


def test_yesterday_starts_at_midnight_utc_and_may_have_a_time():
    before = datetime.now(UTC)
    start, afternoon = parse_time("Yesterday"), parse_time("yesterday 14:00")
    days = {f"{(now - timedelta(days=1)).date()}" for now in (before, datetime.now(UTC))}
    assert start in {at(day) for day in days}
    assert afternoon in {at(f"{day} 14:00") for day in days}


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("03/04/2026", "ambiguous"),
        ("3.4.26 14:00", "ambiguous"),
        ("2026-02-30", "day .*range"),
        ("2026-03-29 25:00", "hour"),
        ("0001-01-01 00:00+02:00", "not a time"),
        ("2026-03-29 14:00 CET", "Write one like"),
        ("", "Write one like"),
    ],
)
def test_anything_else_is_refused_with_the_reason(text, reason):
    with pytest.raises(ValueError, match=reason):
        parse_time(text)
