"""Commands that look after a store."""

import sys
from pathlib import Path

import click

from recorder.cli import options

_venue = click.option("--venue", help="Only this venue.")


@click.command()
@options.data
@_venue
@options.time_range
@click.option("--events", is_flag=True, help="Also print connects, subscriptions and the recorder's other notes.")
def raw(
    config_path: Path | None, data: str | None, venue: str | None, start: int | None, end: int | None, events: bool
) -> None:
    """Print the journal's frames and replies, one JSON object per line."""
    from recorder.pipeline.raw import lines

    options.check_range(start, end)
    store, out = options.store(config_path, data), sys.stdout.buffer
    out.writelines(lines(store, options.venues_in(store, venue), start, end, with_events=events))
    out.flush()


@click.command()
@options.data
@_venue
def compact(config_path: Path | None, data: str | None, venue: str | None) -> None:
    """Seal every row into the lake. Safe while recording."""
    from recorder.pipeline.follower import catch_up
    from storage.compaction import seal_all

    store, sealed = options.store(config_path, data), 0
    for name in options.venues_in(store, venue):
        catch_up(store, name)
        sealed += seal_all(store, name)
    click.echo(f"Sealed {sealed} files." if sealed else "The lake is up to date.")
