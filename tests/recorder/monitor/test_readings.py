from datetime import UTC, datetime

import duckdb
import pytest

from recorder.monitor import readings

KEY = ("phemex", "BTCUSD", "trades", None)


def at(minute):
    return datetime.fromtimestamp(minute * 60, UTC)


@pytest.fixture
def lake():
    with duckdb.connect() as connection:
        stream = "venue TEXT, symbol TEXT, channel TEXT, period TEXT, start_ts TIMESTAMPTZ, end_ts TIMESTAMPTZ"
        connection.execute(
            f"CREATE TABLE subscriptions ({stream}); CREATE TABLE gaps ({stream}, reason TEXT, is_repaired BOOL)"
        )
        connection.execute("INSERT INTO subscriptions VALUES (?, ?, ?, ?, ?, NULL)", [*KEY, at(10)])
        for start, end, *rest in (
            (20, 30, "disconnect", False),
            (55, 62, "downtime", False),
            (70, 75, "silent", False),
            (72, 74, "crossed", False),
            (80, 90, "disconnect", True),
            (118, None, "refused", False),
        ):
            connection.execute(
                "INSERT INTO gaps VALUES (?, ?, ?, ?, ?, ?, ?, ?)", [*KEY, at(start), end and at(end), *rest]
            )
        yield connection


def test_missing_time_is_clipped_counts_overlap_once_and_leaves_out_repairs(lake):
    assert readings.missing(lake, at(60), at(120)) == {KEY: {"gaps": 4, "missing": (2 + 5 + 2) * 60}}


def test_a_timeline_holds_the_subscription_and_its_gaps(lake):
    ((key, timeline),) = readings.coverage(lake, 1, at(120))["streams"]
    assert (key, timeline["subscribed"]) == (KEY, [[60 * 60_000, 120 * 60_000]])
    marks = [(mark["start"] / 60_000, mark["end"] / 60_000, mark["is_repaired"]) for mark in timeline["marks"]]
    assert marks == [(80, 90, True), (60, 62, False), (70, 75, False), (72, 74, False), (118, 120, False)]


def test_a_young_stores_timeline_starts_with_the_recording(lake):
    assert readings.coverage(lake, 24, at(120))["start"] == at(10)


def test_gaps_too_close_to_tell_apart_are_drawn_as_one(lake):
    ((_, timeline),) = readings.coverage(lake, 720, at(10 + 300 * 100))["streams"]  # a slice is 100 minutes
    assert [(mark["count"], mark["reason"]) for mark in timeline["marks"]] == [
        (1, "disconnect"),
        (4, "crossed, disconnect, downtime, silent"),
        (1, "refused"),
    ]
