"""`import` and `backfill`."""

from pathlib import Path

import click

from recorder.cli import options, output
from recorder.errors import TicklakeError, UsageError


@click.command("import")
@options.data
@click.option("--format", "format_", type=click.Choice(["cryptofeed"]), default="cryptofeed", show_default=True)
@click.option("--venue", required=True, help="The venue that was captured.")
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path))
def import_(config_path: Path | None, data: str | None, format_: str, venue: str, files: tuple[Path, ...]) -> None:
    """Take in raw captures. Importing them again adds nothing."""
    from recorder.pipeline.importer import import_captures
    from storage.store import Store

    is_configured = data is None or config_path is not None
    settings = options.venue_settings(venue, options.settings_if_any(config_path) if is_configured else None)
    store = Store.create(options.data_dir(config_path, data))
    output.echo_added(import_captures(store, settings.name, settings.protocol, files))


@click.command()
@options.data
@click.argument("venue")
@click.argument("symbol")
@options.time_range
@click.option(
    "--channel", default="candles", show_default=True, metavar="[candles|trades|funding]", help="What to fetch."
)
@click.option("--period", help="The candle period.  [default: the configured ones]")
def backfill(
    config_path: Path | None,
    data: str | None,
    venue: str,
    symbol: str,
    start: int | None,
    end: int | None,
    channel: str,
    period: str | None,
) -> None:
    """Fetch history from a venue. Run it again to resume.

    --from is required, and --to is now by default.
    """
    import asyncio
    import time

    from msgspec.structs import replace

    from recorder import config
    from recorder.pipeline.backfill import backfill
    from recorder.venues import collector_class
    from storage.store import Store

    if start is None:
        raise UsageError("--from is missing. Say where the history should start, such as --from 2026-03-01.")
    if start >= time.time_ns():
        raise UsageError("--from is in the future.")
    options.check_range(start, end)
    kind = "funding" if channel.lower() == "stats" else channel.lower()
    if period is not None and kind != "candles":
        raise UsageError(f"--period is for candles, not for {kind}. Leave it out.")
    settings = options.venue_settings(venue, options.settings_if_any(config_path))
    collector = collector_class(settings.protocol)(replace(settings, symbols=[symbol]))
    periods = settings.candle_periods or ["1m"]
    if period is not None:  # one that the venue lacks is refused later, with those it has for this symbol
        periods = [config.period("--period", period, [*collector.periods, period.strip().lower()])]
    store = Store.create(options.data_dir(config_path, data))
    try:
        with output.progress(f"fetching {kind}") as on_progress:
            result = asyncio.run(backfill(store, collector, symbol, kind, periods, start, end, on_progress))
    except KeyboardInterrupt:
        raise TicklakeError("Interrupted. What was fetched is stored; run the same command to resume.") from None
    if result.is_empty and not result.added:
        click.echo("Nothing added.")
    else:
        output.echo_added(result.added)
