"""`ticklake status`: what the recorder last said, set against what the lake holds."""

import shutil
from datetime import UTC, datetime, timedelta

import duckdb
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

import queries
from queries.script import describe
from recorder.monitor import readings
from recorder.monitor.status import Disk, Problem, Status, StreamStatus, load
from storage.files import is_claimed
from storage.store import Store

_SILENT_AFTER = timedelta(seconds=30)
_COLOURS = {"live": "green", "starting": "yellow", "recovering": "yellow", "stopped": "dim"}
_SUBSCRIBED = """
    SELECT venue, symbol, channel, period FROM subscriptions
    GROUP BY ALL HAVING bool_or(end_ts IS NULL) OR NOT EXISTS (FROM subscriptions WHERE end_ts IS NULL)
    ORDER BY ALL"""


def current(store: Store) -> Status:
    now, marker, usage = datetime.now(UTC), store.marker(), shutil.disk_usage(store.root)
    status = load(store) or Status(now)
    status.is_running, status.is_simulated = is_claimed(store.recorder_lock), marker is not None and marker.is_simulated
    status.disk = Disk(usage.free, usage.total)
    try:
        _add_what_the_lake_says(store, status, now)
    except duckdb.Error as error:
        if not status.is_running:
            _mark_stopped(status, [])
        cause = describe(error).splitlines()[0].rstrip(".")
        status.problems.append(Problem("writer", f"The lake cannot be read: {cause}. Run `ticklake verify`."))
    if status.is_running and now - status.as_of > _SILENT_AFTER:
        silence = _duration((now - status.as_of).total_seconds())
        message = f"The recorder has left no word for {silence}, so all below is that old. Check its log and the disk."
        status.problems.insert(0, Problem("recorder", message))
    return status


def _add_what_the_lake_says(store: Store, status: Status, now: datetime) -> None:
    with queries.connect(store.root) as connection:
        subscribed = connection.execute(_SUBSCRIBED).fetchall()
        missing = readings.missing(connection, now - timedelta(days=1), now)
    if not status.is_running:
        _mark_stopped(status, subscribed)
    for stream in status.streams:
        totals = missing.get((stream.venue, stream.symbol, stream.channel, stream.period), {})
        stream.gaps, stream.missing = totals.get("gaps", 0), round(totals.get("missing", 0), 3)


def show(status: Status) -> None:
    console, now = Console(highlight=False), datetime.now(UTC)
    if status.is_running:
        state = ("Unhealthy", "bold red") if status.problems else ("Healthy", "bold green")
        live = sum(stream.state == "live" for stream in status.streams)
        uptime = _duration((now - (status.started_at or now)).total_seconds())
        console.print(Text.assemble(state, f": {live} of {len(status.streams)} streams live, up for {uptime}."))
    lines = [(problem.message, "red") for problem in status.problems]
    if status.reload_error is not None:
        lines.append((f"The config on disk was refused: {status.reload_error}", "yellow"))
    if status.is_simulated:
        lines.append(("This store holds simulated data.", "yellow"))
    if status.disk is not None:
        lines.append((f"Disk: {status.disk.free / 1e9:,.1f} GB free of {status.disk.size / 1e9:,.1f} GB.", ""))
    if status.is_running and status.venues:
        lines.append((f"Writer lag: {max(venue.writer_lag for venue in status.venues):.1f} s.", ""))
    lines += [(f"Last successful {name}: {_ago(job.succeeded_at, now)}.", "") for name, job in status.jobs.items()]
    for text, style in lines:
        console.print(_plain(text, style), soft_wrap=True)
    if status.streams:
        console.print()
        console.print(_table(status.streams, status.as_of if status.is_running else now), crop=False)


def _mark_stopped(status: Status, subscribed: list[tuple[str, str, str, str | None]]) -> None:
    last = {(s.venue, s.symbol, s.channel, s.period): s.last_message for s in status.streams}
    status.streams = [StreamStatus(*key, "stopped", last_message=last.get(key)) for key in subscribed]
    seen = f" It was last seen at {status.as_of:%Y-%m-%d %H:%M:%S} UTC." if status.started_at else ""
    status.problems, status.reload_error = [Problem("recorder", f"The recorder is not running.{seen}")], None


def _table(streams: list[StreamStatus], now: datetime) -> Table:
    texts = (Column(name, overflow="fold") for name in ("venue", "stream", "state"))
    numbers = (Column(name, justify="right", no_wrap=True) for name in ("msg/s", "lag", "last", "gaps 24 h"))
    table = Table(*texts, *numbers, box=None, pad_edge=False, padding=(0, 1), collapse_padding=True)
    for stream in streams:
        table.add_row(
            _plain(stream.venue),
            _plain(stream.name),
            _plain(stream.state, _COLOURS.get(stream.state, "red")),
            "-" if stream.rate is None else f"{stream.rate:,.1f}",
            "-" if stream.lag is None else f"{stream.lag * 1000:,.0f} ms",
            _ago(stream.last_message, now, never="-"),
            f"{stream.gaps} ({_duration(stream.missing or 0)})" if stream.gaps else "0",
        )
    return table


def _plain(text: str, style: str = "") -> Text:
    """A venue's text can neither be markup nor move the cursor."""
    return Text("".join(char if char.isprintable() else repr(char)[1:-1] for char in text), style)


def _ago(moment: datetime | None, now: datetime, never: str = "never") -> str:
    return never if moment is None else f"{_duration(max(0, (now - moment).total_seconds()))} ago"


def _duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"
