"""`init`, `check-config` and `symbols`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.cli import options
from recorder.errors import TicklakeError, UsageError

if TYPE_CHECKING:
    from normalizers.values import Instrument
    from recorder.collectors.base import Collector


@click.command()
@options.config
@click.option("--venue", default="phemex", show_default=True, help="The venue to start with.")
def init(config_path: Path | None, venue: str) -> None:
    """Write a commented config file."""
    import json
    from importlib.resources import files
    from string import Template

    path, collector = (config_path or options.DEFAULT_CONFIG).expanduser(), options.collector(venue, None)
    text = Template(files("recorder").joinpath("ticklake.toml.in").read_text()).substitute(
        venue=collector.settings.name,
        symbols=json.dumps(collector.example_symbols),
        channels=json.dumps(collector.channels),
        periods=" ".join(collector.periods),
        ws_url=collector.ws_url,
        rest_url=collector.rest_url,
    )
    try:
        with path.open("x") as file:
            file.write(text)
    except FileExistsError:
        raise UsageError(f"{path} exists already. Edit it, or name another file with -c.") from None
    click.echo(f"Wrote {path}. Choose your symbols in it, then run `ticklake record`.")


@click.command()
@options.config
@click.option("--offline", is_flag=True, help="Do not ask the venues whether the symbols exist.")
def check_config(config_path: Path | None, offline: bool) -> None:
    """Check a config file, and its symbols against the venues."""
    from recorder.daemon import collectors_for
    from recorder.live import plan

    settings, problems = options.settings(config_path), []
    for name, collector in collectors_for(settings).items():
        try:
            planned = None if offline else plan.make(collector, _instruments(collector))
        except UsageError:
            raise
        except TicklakeError as error:
            click.echo(f"Warning: {error}", err=True)
            planned = None
        if planned is None:
            click.echo(f"{name}: symbols not checked")
            continue
        symbols = {stream.symbol for stream in planned.streams}
        click.echo(f"{name}: {len(symbols)} symbols, {len(planned.streams)} streams")
        problems += planned.problems
    if problems:
        raise UsageError("\n".join(problems))
    click.echo(f"{settings.path} is valid.")


@click.command()
@options.config
@click.argument("venue")
@click.option("--format", "format_", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True)
def symbols(config_path: Path | None, venue: str, format_: str) -> None:
    """List a venue's instruments."""
    import duckdb

    from normalizers.market import Market, State
    from queries import results

    collector = options.collector(venue, options.settings_if_any(config_path))
    market = Market(collector.settings.name, State())
    for instrument in _instruments(collector).values():
        market.catalog.put(instrument)
    with duckdb.connect() as connection:
        connection.register("listed", market.rows.drain()["instruments"])
        query = "SELECT * EXCLUDE (venue, ts, recv_ts, ts_sub_ns) FROM listed ORDER BY symbol"
        results.write(connection.execute(query), format_)


def _instruments(collector: "Collector") -> "dict[str, Instrument]":
    import asyncio

    from recorder.live.requests import fetch_catalog
    from recorder.net.limiter import BACKFILL_SHARE
    from recorder.net.rest import RequestError, Rest

    async def fetch() -> "dict[str, Instrument]":
        rest = Rest(collector, BACKFILL_SHARE)
        try:
            return (await fetch_catalog(collector, rest, {}))[0]
        except RequestError as error:
            raise TicklakeError(f"Cannot list the instruments at {collector.rest_url}: {error}") from None
        finally:
            await rest.close()

    return asyncio.run(fetch())
