"""The recorder's state at one moment. `ticklake status --json` prints it, so the names here are public."""

from datetime import datetime
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from storage.store import Store

State = Literal["live", "starting", "recovering", "stale", "disconnected", "refused", "stopped"]
Check = Literal["venue", "symbols", "streams", "journal", "writer", "disk", "export", "retention", "sync", "recorder"]


class StreamStatus(Struct):
    venue: str
    symbol: str
    channel: str
    period: str | None
    state: State
    cause: str | None = None
    """The venue's refusal, or else the reason of the open gap."""
    is_in_gap: bool = False
    rate: float | None = None
    """Messages a second, over the last ten seconds."""
    lag: float | None = None
    """Seconds from the venue's time of the last live message to its arrival."""
    last_message: datetime | None = None
    gaps: int | None = None
    """Unrepaired gaps in the last 24 hours. Only `ticklake status` fills this in, and `missing`."""
    missing: float | None = None
    """The seconds that they cover."""

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.symbol, self.channel, self.period)))


class VenueStatus(Struct):
    name: str
    has_started: bool = False
    """A stream has been live since the recorder started."""
    writer_lag: float = 0
    """Seconds for which the oldest message that SQL cannot see has been waiting."""
    clock_offset: float = 0
    """The venue's clock minus the host's, less the latency, in seconds."""
    reconnects: int = 0
    messages: dict[str, int] = {}
    """By channel."""
    rows: dict[str, int] = {}
    """By table."""
    unmatched: list[str] = []
    """Why configured symbols are not recorded."""
    journal_error: str | None = None
    writer_error: str | None = None


class JobStatus(Struct, frozen=True):
    finished_at: datetime | None = None
    succeeded_at: datetime | None = None
    error: str | None = None
    """Why the last run failed, if it did."""


class Disk(Struct):
    free: int
    size: int


class Problem(Struct):
    check: Check
    message: str
    venue: str | None = None


class Status(Struct):
    as_of: datetime
    is_running: bool = False
    is_simulated: bool = False
    started_at: datetime | None = None
    problems: list[Problem] = []
    reload_error: str | None = None
    """Why the config on disk was refused. The old one is in force, so this is no failure of health."""
    disk: Disk | None = None
    jobs: dict[str, JobStatus] = {}
    venues: list[VenueStatus] = []
    streams: list[StreamStatus] = []

    @property
    def summary(self) -> str:
        live = f"{sum(stream.state == 'live' for stream in self.streams)} of {len(self.streams)} streams are live."
        return f"{live} {self.problems[0].message}" if self.problems else live


def save(store: Store, status: Status) -> None:
    """Not synced: after a power cut it would be out of date anyway."""
    draft = _path(store).with_name(".status.json")
    draft.write_bytes(msgspec.json.encode(status))
    draft.replace(_path(store))


def load(store: Store) -> Status | None:
    try:
        return msgspec.json.decode(_path(store).read_bytes(), type=Status)
    except (FileNotFoundError, msgspec.MsgspecError):
        return None


def _path(store: Store) -> Path:
    return store.state / "status.json"
