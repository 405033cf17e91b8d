"""The settings of `ticklake.toml`, as the rest of the program sees them. `config` reads the file."""

from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct, field

Seconds = Annotated[float, Meta(gt=0, le=365 * 86400)]
Days = Annotated[int, Meta(ge=1, le=100_000)]


class VenueSettings(Struct, frozen=True, kw_only=True):
    name: str
    protocol: str
    symbols: list[str] = []
    """Symbols, or patterns with `*` and `?`."""
    channels: list[str] = []
    candle_periods: list[str] = []
    ws_url: str | None = None
    rest_url: str | None = None
    stale_after: Seconds | None = None
    poll_interval: Seconds | None = None
    api_key_env: str | None = None
    api_secret_env: str | None = None
    options: dict[str, Any] = {}
    """The settings that only this venue has, with their defaults filled in."""


class MonitorSettings(Struct, frozen=True):
    listen: str = "127.0.0.1:9464"

    @property
    def address(self) -> tuple[str, int]:
        """A port alone means loopback."""
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]") or "127.0.0.1", int(port)


class ExportSettings(Struct, frozen=True):
    cron: str = "15 0 * * *"
    formats: list[str] = field(default_factory=lambda: ["parquet"])
    out: Path | None = None
    """By default, `exports` in the data directory."""
    venues: list[str] = []
    """Here and below, an empty list means all."""
    symbols: list[str] = []
    tables: list[str] = []


class SyncSettings(Struct, frozen=True):
    url: str
    cron: str = "*/15 * * * *"


class Settings(Struct, frozen=True):
    data_dir: Path
    venues: dict[str, VenueSettings]
    name: str | None = None
    """Tells this recorder's files from others' in object storage."""
    monitor: MonitorSettings | None = None
    export: ExportSettings | None = None
    sync: SyncSettings | None = None
    retention: dict[str, Days] = {}
    """Days to keep, by table or `journal`. What is not named is kept for ever."""
    path: Path | None = None
    """The file these came from."""
