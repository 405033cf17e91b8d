"""The options that commands share, and what they resolve to."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from recorder.errors import UsageError, suggest
from recorder.paths import expanded

if TYPE_CHECKING:
    from recorder.collectors.base import Collector
    from recorder.settings import Settings, VenueSettings
    from storage.store import Store

DEFAULT_CONFIG = Path("ticklake.toml")

Command = TypeVar("Command", bound=Callable[..., Any])

config = click.option(
    "-c",
    "--config",
    "config_path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help=f"The config file.  [default: {DEFAULT_CONFIG}]",
)


def data(command: Command) -> Command:
    """Adds `-c FILE` and `--data DIR`, which `store` takes."""
    return config(click.option("--data", metavar="DIR", help="The data directory, in place of a config.")(command))


def data_or_remote(command: Command) -> Command:
    """As `data`, for commands that can also read object storage."""
    text = "The data directory or s3://bucket/prefix, in place of a config."
    return config(click.option("--data", metavar="DIR", help=text)(command))


def engine(default: str) -> Callable[[Command], Command]:
    """Adds `--engine` and `--master`, which `check_engine` takes."""
    choice = click.Choice([default, "spark"], case_sensitive=False)
    engine = click.option("--engine", type=choice, default=default, show_default=True, help="What does the work.")
    master = click.option("--master", metavar="URL", help="Spark's master.  [default: local[*]]")
    return lambda command: engine(master(command))


def start_logging() -> None:
    from recorder import logs

    logs.configure()


def check_engine(engine: str, master: str | None) -> None:
    if master is not None and engine != "spark":
        raise UsageError("--master is for Spark. Add --engine spark.")


class Time(click.ParamType[int]):
    """Gives nanoseconds."""

    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        from normalizers.times import from_datetime
        from queries.moments import parse_time

        try:
            return from_datetime(parse_time(value))
        except ValueError as error:
            self.fail(str(error), param, ctx)


def time_range(command: Command) -> Command:
    """Adds `--from` and `--to`, as `start` and `end`."""
    start = click.option("--from", "start", type=Time(), help="From this time, such as '2026-03-29 14:00' (UTC).")
    return start(click.option("--to", "end", type=Time(), help="Up to, but not including, this time.")(command))


def check_range(start: int | None, end: int | None) -> None:
    if start is not None and end is not None and start >= end:
        raise UsageError("--from must be before --to. A date alone means the start of that day.")


def settings(config_path: Path | None) -> "Settings":
    from recorder import config

    return config.load(config_path or DEFAULT_CONFIG)


def settings_if_any(config_path: Path | None) -> "Settings | None":
    return settings(config_path) if config_path is not None or DEFAULT_CONFIG.exists() else None


def data_dir(config_path: Path | None, data: str | None) -> Path:
    if data is not None:
        if "://" in data:
            raise UsageError("--data: this command needs a local directory. Only `sql` and `query` read from S3.")
        return expanded("--data", data)
    if config_path is None and not DEFAULT_CONFIG.exists():
        raise UsageError(f"There is no {DEFAULT_CONFIG} here. Name a config with -c FILE, or a store with --data DIR.")
    return settings(config_path).data_dir


def store(config_path: Path | None, data: str | None) -> "Store":
    """An existing store. A config whose data directory is still to be made names an empty one."""
    from storage.store import Store

    root = data_dir(config_path, data)
    if data is not None and not root.is_dir():
        raise UsageError(f"--data: {root} is not a directory.")
    root.mkdir(parents=True, exist_ok=True)
    return Store.open(root) if data is None else _not_something_else(Store.open(root))


def store_to_maintain(config_path: Path | None, data: str | None) -> "Store":
    """Stricter with a config, whose store may be yet to be made among other files."""
    return _not_something_else(store(config_path, data))


def _not_something_else(found: "Store") -> "Store":
    """A mistyped path must not pass for a sound, empty store, or get files put in it."""
    if found.is_something_else:
        raise UsageError(f"{found.root} holds no store. Name the folder that has `journal` and `lake` in it.")
    return found


def check_remote(url: str) -> None:
    from storage.remote.bucket import parse

    try:
        parse(url)
    except ValueError as error:
        raise UsageError(str(error)) from None


def store_or_remote(config_path: Path | None, data: str | None) -> "Store | str":
    if data is not None and "://" in data:
        start_logging()
        check_remote(data)
        return data
    return store(config_path, data)


def venue_settings(name: str, configured: "Settings | None") -> "VenueSettings":
    """A venue as configured, or else with its defaults."""
    from recorder import config
    from recorder.venues import PROTOCOLS

    venues = configured.venues if configured else {}
    if name.lower() not in (*venues, *PROTOCOLS):
        raise UsageError(f"Unknown venue {name!r}. {suggest(name, [*venues, *PROTOCOLS])}")
    return venues.get(name.lower()) or config.venue(name.lower(), {})


def collector(name: str, configured: "Settings | None") -> "Collector":
    from recorder.venues import collector_class

    venue = venue_settings(name, configured)
    return collector_class(venue.protocol)(venue)


def venues_in(store: "Store | str", name: str | None) -> list[str]:
    """The venue that `--venue` names, or all that the store holds."""
    if isinstance(store, str):
        from storage.remote import layout, snapshot

        where, venues = store, snapshot.venues(layout.open_prefix(store))
    else:
        where, venues = str(store.root), store.venues()
    if name is not None and name.lower() not in venues:
        raise UsageError(f"--venue: {where} holds nothing of {name!r}. {suggest(name, venues)}".strip())
    return venues if name is None else [name.lower()]
