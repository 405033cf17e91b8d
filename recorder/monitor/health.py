"""What counts as a problem. /healthz, the alerts, the page and `ticklake status` all go by this."""

from collections.abc import Iterator
from typing import cast

from recorder.monitor.status import Check, Disk, Problem, Status, StreamStatus, VenueStatus

WRITER_BEHIND_AFTER = 60.0

_NAMED = 5
_FAILING = ("refused", "stale", "disconnected")


def problems(status: Status) -> list[Problem]:
    """Causes come before their effects."""
    found = []
    if status.disk is not None and is_nearly_full(status.disk):
        found.append(Problem("disk", f"The disk is nearly full: {status.disk.free / 1e9:.2f} GB is free."))
    for venue in status.venues:
        streams = [stream for stream in status.streams if stream.venue == venue.name]
        found += [Problem(check, f"{venue.name}: {text}", venue.name) for check, text in _of_venue(venue, streams)]
    for name, job in status.jobs.items():
        if job.error is not None:
            found.append(Problem(cast(Check, name), f"The last {name} failed: {job.error}"))
    return found


def is_nearly_full(disk: Disk) -> bool:
    return disk.free < min(disk.size // 20, 10 * 10**9)


def _of_venue(venue: VenueStatus, streams: list[StreamStatus]) -> Iterator[tuple[Check, str]]:
    if venue.journal_error is not None:
        yield "journal", f"the journal cannot be written ({venue.journal_error}), so data is held in memory."
    elif venue.writer_error is not None:
        yield "writer", f"the lake cannot be written ({venue.writer_error})."
    elif venue.writer_lag > WRITER_BEHIND_AFTER:
        yield "writer", f"the writer is {venue.writer_lag:.0f} s behind."
    for cause in venue.unmatched:
        yield "symbols", cause
    if not venue.has_started:
        yield "venue", "no stream has started yet." if streams or venue.unmatched else "the venue has not answered yet."
    for state in _FAILING:
        failing = [stream for stream in streams if stream.state == state]
        if failing:
            names = ", ".join(stream.name for stream in failing[:_NAMED])
            more = f" and {len(failing) - _NAMED} more" if len(failing) > _NAMED else ""
            causes = "; ".join(dict.fromkeys(str(stream.cause) for stream in failing[:_NAMED]))
            why = f": {causes}" if state == "refused" else ""
            yield "streams", f"{names}{more} {'is' if len(failing) == 1 else 'are'} {state}{why}."
