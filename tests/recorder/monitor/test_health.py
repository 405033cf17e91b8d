"""From the writer's reports to states, problems and metrics, without a clock or a socket."""

import re
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest

from normalizers.records import StreamId
from normalizers.streams import Gap, Stream
from normalizers.times import MILLISECOND, SECOND
from recorder.monitor import health, metrics
from recorder.monitor.status import Disk, JobStatus, Status, StreamStatus, VenueStatus
from recorder.monitor.tally import Tally
from recorder.pipeline.report import VenueReport
from tests.support.operating import tool

BOOK, OTHER = StreamId("BTCUSD", "book"), StreamId("ETHUSD", "book")
NOW = datetime(2026, 3, 29, tzinfo=UTC)
ROOT = Path(__file__).parents[3]


def look(tally, second, *streams):
    report = VenueReport(read_to=second * SECOND, streams=list(streams))
    return tally.streams([stream.id for stream in streams] or [BOOK], report, second * SECOND)


def reasons(venue=None, streams=(), **fields):
    venues = [VenueStatus("phemex", **{"has_started": True} | (venue or {}))]
    return [problem.message for problem in health.problems(Status(NOW, venues=venues, streams=streams, **fields))]


def test_a_short_reconnect_is_no_failure_but_a_long_one_is():
    tally, lost = Tally("phemex"), Stream(BOOK, gap=Gap(0, "disconnect"))
    states = [
        look(tally, 0)[0].state,
        look(tally, 1, Stream(BOOK, is_live=True))[0].state,
        *(look(tally, second, lost)[0].state for second in (100, 115, 116)),
    ]
    assert states == ["starting", "live", "recovering", "recovering", "disconnected"]


def test_silence_and_refusal_are_failures_at_once():
    silent, refused = look(Tally("phemex"), 0, Stream(BOOK, gap=Gap(0, "silent")), Stream(OTHER, refusal="closed"))
    assert reasons(streams=[silent, refused]) == [
        "phemex: ETHUSD book is refused: closed.",
        "phemex: BTCUSD book is stale.",
    ]


def test_the_rate_covers_ten_seconds_and_the_lag_is_that_of_the_last_message():
    tally = Tally("phemex")
    for second, messages in ((0, 0), (10, 1000), (15, 1010), (20, 1050)):
        stream = Stream(BOOK, is_live=True, messages=messages, ts=SECOND, recv=SECOND + 25 * MILLISECOND)
        (seen,) = look(tally, second, stream)
    assert (seen.rate, seen.lag) == (5, 0.025)


def test_the_message_count_ignores_earlier_runs_dropped_streams_and_a_replay():
    tally = Tally("phemex")
    look(tally, 1, Stream(BOOK, messages=5000), Stream(OTHER, messages=70))
    look(tally, 2, Stream(BOOK, messages=5010), Stream(OTHER, messages=73))
    look(tally, 1, Stream(BOOK, messages=5000))
    look(tally, 3, Stream(BOOK, messages=5012))
    assert tally.messages == {"book": 15}


@pytest.mark.parametrize(
    ("venue", "expected"),
    [
        ({"writer_lag": 60}, []),
        ({"writer_lag": 61}, ["phemex: the writer is 61 s behind."]),
        ({"writer_error": "read-only"}, ["phemex: the lake cannot be written (read-only)."]),
        ({"has_started": False}, ["phemex: the venue has not answered yet."]),
        ({"unmatched": ["X is delisted."]}, ["phemex: X is delisted."]),
    ],
)
def test_a_venues_trouble_is_a_reason(venue, expected):
    assert reasons(venue) == expected


@pytest.mark.parametrize(
    ("free", "size", "is_full"), [(6, 100, False), (4, 100, True), (11, 8000, False), (9, 8000, True)]
)
def test_a_disk_is_nearly_full_below_both_five_percent_and_ten_gigabytes(free, size, is_full):
    assert bool(reasons(disk=Disk(free * 10**9, size * 10**9))) == is_full


def test_a_thousand_failing_streams_make_one_reason_and_no_more_series_than_one():
    streams = [StreamStatus("phemex", f"S{number}", "book", None, "stale") for number in range(1000)]
    assert reasons(streams=streams) == ["phemex: S0 book, S1 book, S2 book, S3 book, S4 book and 995 more are stale."]
    one, many = (metrics.render(Status(NOW, streams=some)).decode() for some in (streams[:1], streams))
    assert one.count("\n") == many.count("\n")
    assert 'ticklake_streams{channel="book",state="stale",venue="phemex"} 1000.0' in many


@pytest.fixture
def exposition():
    status = Status(NOW, started_at=NOW, disk=Disk(1, 100), jobs={"export": JobStatus(NOW, NOW)})
    status.venues = [VenueStatus("phemex", True, 2.5, -0.004, 3, {"book": 7}, {"book": 9, "rejects": 2})]
    status.streams = [StreamStatus("phemex", "BTCUSD", "book", None, "live", lag=lag) for lag in (0.01, 0.02, 0.9)]
    status.problems = health.problems(status)
    return metrics.render(status).decode()


def test_metrics_carry_the_status(exposition):
    assert set(exposition.splitlines()) >= {
        "ticklake_healthy 0.0",
        'ticklake_problems{check="disk",venue=""} 1.0',
        'ticklake_problems{check="export",venue=""} 0.0',
        'ticklake_job_last_success_timestamp_seconds{name="export"} 1.7747424e+09',
        'ticklake_messages_total{channel="book",venue="phemex"} 7.0',
        'ticklake_receive_lag_seconds{channel="book",venue="phemex"} 0.02',
        'ticklake_writer_lag_seconds{venue="phemex"} 2.5',
        'ticklake_clock_offset_seconds{venue="phemex"} -0.004',
    }


def test_promtool_finds_no_fault_with_the_metrics(exposition):
    subprocess.run([tool("promtool"), "check", "metrics"], input=exposition, text=True, check=True)


def test_the_alerts_use_metrics_that_exist_and_the_manual_explains_both(exposition):
    names = set(re.findall(r"# TYPE (\w+)", exposition))
    alerts, manual = (ROOT / "deploy/alerts.yml").read_text(), (ROOT / "docs/operations.md").read_text()
    assert set(re.findall(r"ticklake_\w+", alerts)) <= names
    assert [name for name in (*names, *re.findall(r"alert: (\w+)", alerts)) if f"`{name}`" not in manual] == []


def test_the_count_and_the_rate_go_on_when_a_new_writer_counts_from_a_checkpoint():
    tally = Tally("phemex")
    for second, messages in ((10, 5000), (11, 5010), (5, 1), (12, 30), (13, 37)):
        (seen,) = look(tally, second, Stream(BOOK, messages=messages))
    assert (tally.messages, seen.rate) == ({"book": 17}, 7)
