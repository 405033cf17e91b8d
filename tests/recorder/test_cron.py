from datetime import UTC, datetime, timedelta

import pytest

from recorder import cron


def days_in_march(line):
    """The first of March 2026 is a Sunday."""
    trigger, moment, days = cron.trigger(line), datetime(2026, 3, 1, tzinfo=UTC), []
    while (moment := trigger.get_next_fire_time(None, moment)).month == 3:
        days.append(moment.day)
        moment += timedelta(days=1)
    return days


@pytest.mark.parametrize(
    ("line", "first_week"),
    [
        ("0 0 * * 0", [1]),
        ("0 0 * * 7", [1]),
        ("0 0 * * 1-5", [2, 3, 4, 5, 6]),
        ("0 0 * * 5-7", [1, 6, 7]),
        ("0 0 * * 0-7", [1, 2, 3, 4, 5, 6, 7]),
        ("0 0 * * SUN-Tue", [1, 2, 3]),
        ("0 0 * * sat-sun", [1, 7]),
        ("0 0 * * */2", [1, 3, 5, 7]),
        ("0 0 * * 1,wed", [2, 4]),
        (" @weekly", [1]),
    ],
)
def test_days_of_the_week_count_from_sunday(line, first_week):
    assert [day for day in days_in_march(line) if day <= 7] == first_week


def test_a_day_of_the_month_and_a_day_of_the_week_mean_either():
    assert days_in_march("0 0 4 * 1") == [2, 4, 9, 16, 23, 30]
    assert days_in_march("0 0 4 * *") == [4]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("15 0 * *", "4 fields"),
        ("0 0 * * 8", "not a day of the week"),
        ("0 0 * * 5-2", "backwards"),
        ("61 0 * * *", "61"),
        ("0 0 30 2 *", "no such day"),
    ],
)
def test_a_wrong_line_is_refused_with_the_reason(line, reason):
    with pytest.raises(ValueError, match=reason):
        cron.trigger(line)
