"""`init`, `check-config` and `symbols`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.cli import options
from recorder.errors import TicklakeError, UsageError
from recorder.paths import expanded

if TYPE_CHECKING:
    from recorder.settings import Settings
    from storage.store import Store


@click.command()
@options.config
@click.option("--venue", default="phemex", show_default=True, help="The venue to start with.")
def init(config_path: Path | None, venue: str) -> None:
    """Write a commented config file."""
    import json
    import shlex
    from importlib.resources import files
    from string import Template

    path, collector = expanded("-c", config_path or options.DEFAULT_CONFIG), options.collector(venue, None)
    text = Template(files("recorder").joinpath("ticklake.toml.in").read_text()).substitute(
        venue=collector.settings.name,
        symbols=json.dumps(collector.example_symbols),
        channels=json.dumps(collector.channels),
        periods=" ".join(collector.periods),
        ws_url=collector.ws_url,
        rest_url=collector.rest_url,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("x") as file:
            file.write(text)
    except FileExistsError:
        raise UsageError(f"{path} exists already. Edit it, or name another file with -c.") from None
    flag = "" if path == options.DEFAULT_CONFIG else f" -c {shlex.quote(str(path))}"
    click.echo(f"Wrote {path}. Choose your symbols in it, then run `ticklake record{flag}`.")


@click.command()
@options.config
@click.option("--offline", is_flag=True, help="Do not ask the venues whether the symbols exist.")
def check_config(config_path: Path | None, offline: bool) -> None:
    """Check a config file, and its symbols against the venues."""
    import asyncio
    from importlib.util import find_spec

    from recorder.checking import collectors_for, list_instruments
    from recorder.live import plan

    settings, problems = options.settings(config_path), []
    store = _store_of(settings)
    for name, collector in collectors_for(settings).items():
        try:
            planned = None if offline else plan.make(collector, asyncio.run(list_instruments(collector, store)))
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
    if settings.sync is not None and find_spec("boto3") is None:
        problems.append(
            "[sync] needs the `s3` extra. In the source folder: pip install -c constraints.txt -e '.[s3]' or, "
            "for the service, sudo deploy/install.sh --extras s3"
        )
    if problems:
        raise UsageError("\n".join(problems))
    click.echo(f"{settings.path} is valid.")


@click.command()
@options.config
@click.argument("venue")
@click.option("--format", "format_", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True)
def symbols(config_path: Path | None, venue: str, format_: str) -> None:
    """List a venue's instruments."""
    import asyncio

    import duckdb

    from normalizers.market import Market, State
    from queries import results
    from recorder.checking import list_instruments

    settings = options.settings_if_any(config_path)
    collector = options.collector(venue, settings)
    market = Market(collector.settings.name, State())
    for instrument in asyncio.run(list_instruments(collector, _store_of(settings))).values():
        market.catalog.put(instrument)
    with duckdb.connect() as connection:
        connection.register("listed", market.rows.drain()["instruments"])
        query = "SELECT * EXCLUDE (venue, ts, recv_ts, ts_sub_ns) FROM listed ORDER BY symbol"
        results.write(connection.execute(query), format_)


def _store_of(settings: "Settings | None") -> "Store | None":
    """The store remembers a ban, and calling a venue during one can make it permanent."""
    from storage.store import Store

    return Store(settings.data_dir) if settings is not None and settings.data_dir.is_dir() else None
