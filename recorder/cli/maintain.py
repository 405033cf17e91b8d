"""Commands that look after a store."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.cli import options, output
from recorder.errors import TicklakeError

if TYPE_CHECKING:
    from recorder.pipeline.workers import Workers
    from storage.store import Store

_venue = click.option("--venue", help="Only this venue.")


@click.command()
@options.data
@_venue
@options.time_range
@click.option("--events", is_flag=True, help="Also print connects, subscriptions and the recorder's other notes.")
def raw(
    config_path: Path | None, data: str | None, venue: str | None, start: int | None, end: int | None, events: bool
) -> None:
    """Print the journal's frames as lines of JSON."""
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

    store, sealed = options.store_to_maintain(config_path, data), 0
    for name in options.venues_in(store, venue):
        catch_up(store, name)
        sealed += seal_all(store, name)
    click.echo(f"Sealed {sealed} files." if sealed else "The lake is up to date.")


@click.command()
@options.data
@_venue
@options.time_range
@options.engine("local")
def rebuild(
    config_path: Path | None,
    data: str | None,
    venue: str | None,
    start: int | None,
    end: int | None,
    engine: str,
    master: str | None,
) -> None:
    """Derive the lake from the journal again.

    --from and --to choose whole UTC days, by when the data was received. Rows whose journal is gone are kept.
    """
    from recorder.pipeline.rebuild import rebuild
    from storage.store import Store

    options.check_engine(engine, master)
    options.check_range(start, end)
    store = options.store_to_maintain(config_path, data)
    if store.marker() is None:  # only the journal was restored
        store = Store.create(store.root)
    venues = options.venues_in(store, venue)
    with _workers(store, engine, master) as workers, output.progress("rebuilding") as on_progress:
        days = rebuild(store, venues, (start, end), workers, on_progress)
    for name in sorted({day.venue for day in days}):
        dates = [day.date for day in days if day.venue == name]
        click.echo(
            f"Rebuilt {name}: " + (f"{len(dates)} days, {dates[0]} to {dates[-1]}." if dates[1:] else f"{dates[0]}.")
        )
    if not days:
        click.echo("There is no whole day of journal to rebuild from" + (" in this period." if start or end else "."))


@contextmanager
def _workers(store: "Store", engine: str, master: str | None) -> Iterator["Workers"]:
    if engine == "spark":
        from recorder import spark
        from recorder.pipeline.spark_workers import spark_workers

        with spark.started(master) as session, spark_workers(session.sparkContext, store) as workers:
            yield workers
    else:
        from recorder.pipeline.workers import local_workers

        with local_workers() as workers:
            yield workers


@click.command()
@options.data
@_venue
@options.time_range
def verify(config_path: Path | None, data: str | None, venue: str | None, start: int | None, end: int | None) -> None:
    """Check the store. Exit with 1 if anything is wrong."""
    from recorder.pipeline.workers import local_workers
    from recorder.verify import verify

    options.check_range(start, end)
    store = options.store_to_maintain(config_path, data)
    with local_workers() as workers, output.progress("verifying") as on_progress:
        problems = list(verify(store, options.venues_in(store, venue), (start, end), workers, on_progress))
    for problem in problems:
        click.echo(problem)
    if problems:
        raise TicklakeError(f"Problems found: {len(problems)}.")
    click.echo("The store is sound." if store.venues() else f"{store.root} is empty, so nothing was checked.")


@click.command()
@options.config
@click.option("--dry-run", is_flag=True, help="List what would be removed, and remove nothing.")
def retention(config_path: Path | None, dry_run: bool) -> None:
    """Remove what is older than the config's [retention] allows."""
    from rich.filesize import decimal

    from storage import compaction, retention

    settings, store = options.settings(config_path), options.store(config_path, None)
    if not settings.retention:
        click.echo("The config has no [retention], so everything is kept.")
        return
    expired = retention.apply(store, settings.retention, needs_remote_copy=settings.sync is not None, dry_run=dry_run)
    for path, size, kept_because in expired:
        removed = f"{'would remove' if dry_run else 'removed'} {path} ({decimal(size)})"
        click.echo(f"keeping {path}: {kept_because}" if kept_because else removed)
    if not expired:
        click.echo("Nothing is old enough to remove.")
    for venue in store.venues() if expired and not dry_run else ():
        compaction.seal_all(store, venue)
