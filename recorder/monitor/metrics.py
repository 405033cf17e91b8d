"""A `Status` in Prometheus's format. No label holds a symbol, so the series do not grow with the listings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from statistics import median
from typing import Any, get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from recorder.monitor.status import State, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_VERSION = version("ticklake")
_STATES = [state for state in get_args(State) if state != "stopped"]
_VENUE_CHECKS = ("venue", "symbols", "streams", "journal", "writer")


def render(status: Status) -> bytes:
    return generate_latest(_Metrics(status))


class _Metrics(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterable[Metric]:
        return [*_of_recorder(self._status), *_of_venues(self._status), *_of_streams(self._status)]


def _of_recorder(status: Status) -> Iterator[Metric]:
    problems = Counter({(check, venue.name): 0 for venue in status.venues for check in _VENUE_CHECKS})
    problems.update({(check, ""): 0 for check in ("disk", *status.jobs)})
    problems.update((problem.check, problem.venue or "") for problem in status.problems)
    successes = {(name,): job.succeeded_at.timestamp() if job.succeeded_at else 0 for name, job in status.jobs.items()}
    yield _family("build_info", "Always 1.", {(_VERSION,): 1}, "version")
    yield _family("healthy", "1 while /healthz answers 200.", {(): not status.problems})
    yield _family("problems", "Reasons that /healthz gives.", problems, "check", "venue")
    yield _family("reload_failed", "1 while the config on disk is refused.", {(): status.reload_error is not None})
    yield _family("job_last_success_timestamp_seconds", "When a job last succeeded, or 0.", successes, "name")
    if status.started_at is not None:
        yield _family("start_timestamp_seconds", "When the recorder started.", {(): status.started_at.timestamp()})
    if status.disk is not None:
        yield _family("disk_free_bytes", "Free space on the store's disk.", {(): status.disk.free})
        yield _family("disk_size_bytes", "Size of the store's disk.", {(): status.disk.size})


def _of_venues(status: Status) -> Iterator[Metric]:
    venues = {(venue.name,): venue for venue in status.venues}.items()
    messages = {(*key, channel): count for key, venue in venues for channel, count in venue.messages.items()}
    rows = {(*key, table): count for key, venue in venues for table, count in venue.rows.items()}
    rejects = {key: venue.rows.get("rejects", 0) for key, venue in venues}
    reconnects = {key: venue.reconnects for key, venue in venues}
    lags = {key: venue.writer_lag for key, venue in venues}
    offsets = {key: venue.clock_offset for key, venue in venues}
    yield _family("messages_total", "Messages received.", messages, "venue", "channel")
    yield _family("rows_total", "Rows stored or revised.", rows, "venue", "table")
    yield _family("rejects_total", "Rows added to the rejects table.", rejects, "venue")
    yield _family("reconnects_total", "Sockets lost.", reconnects, "venue")
    yield _family("writer_lag_seconds", "Age of the oldest message that SQL cannot see.", lags, "venue")
    yield _family("clock_offset_seconds", "The venue's clock minus the host's, less the latency.", offsets, "venue")


def _of_streams(status: Status) -> Iterator[Metric]:
    channels = [(venue.name, channel) for venue in status.venues for channel in venue.messages]
    states: dict[tuple[str, ...], int] = {(*key, state): 0 for key in channels for state in _STATES}
    gaps, lags = dict.fromkeys(channels, 0), defaultdict(list)
    for stream in status.streams:
        key = stream.venue, stream.channel
        states[*key, stream.state] = states.get((*key, stream.state), 0) + 1
        gaps[key] = gaps.get(key, 0) + stream.is_in_gap
        if stream.lag is not None:
            lags[key].append(stream.lag)
    medians = {key: median(samples) for key, samples in lags.items()}
    yield _family("streams", "Streams in each state.", states, "venue", "channel", "state")
    yield _family("open_gaps", "Streams that are in a gap.", gaps, "venue", "channel")
    yield _family("receive_lag_seconds", "Median of recv_ts - ts over the last messages.", medians, "venue", "channel")


def _family(name: str, meaning: str, values: Mapping[Any, float], *labels: str) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"ticklake_{name}", meaning, labels=labels)
    for key, value in values.items():
        family.add_metric(key, float(value))
    return family
