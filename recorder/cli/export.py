"""`export`."""

from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from recorder.cli import options, output
from recorder.errors import TicklakeError, UsageError
from recorder.paths import expanded

if TYPE_CHECKING:
    from recorder.settings import ExportSettings
    from storage.store import Store


@click.command()
@options.data
@click.option(
    "--date", "moments", type=options.Time(), multiple=True, metavar="DAY", help="A UTC day.  [default: yesterday]"
)
@click.option("--format", "formats", multiple=True, metavar="FORMAT", help="parquet, csv, tardis or xlsx.")
@click.option("--out", metavar="DIR", help="Where the day's folder goes.  [default: exports in the data directory]")
@click.option("--venue", "venues", multiple=True, metavar="VENUE", help="Only this venue.")
@click.option(
    "--symbol", "symbols", multiple=True, metavar="SYMBOL", help="Only this symbol, or a pattern like '*USDT'."
)
@click.option("--table", "tables", multiple=True, metavar="TABLE", help="Only this table.")
def export(
    config_path: Path | None,
    data: str | None,
    moments: tuple[int, ...],
    formats: tuple[str, ...],
    out: str | None,
    venues: tuple[str, ...],
    symbols: tuple[str, ...],
    tables: tuple[str, ...],
) -> None:
    """Write a day's files for analysts, with a report.

    Every option but --out can be repeated. What is not given comes from [export] in the config, and is
    otherwise everything, as Parquet. Exporting a day again adds to its folder and brings it up to date.
    """
    from normalizers.schema import TABLES
    from queries.export.request import ExportError
    from queries.export.writer import NoDataError, export_day
    from recorder import config, exporting
    from recorder.settings import ExportSettings

    store = options.store_to_maintain(config_path, data)
    settings = options.settings(config_path) if data is None or config_path is not None else None
    default = (settings and settings.export) or ExportSettings()
    chosen = ExportSettings(
        formats=[config.choose("--format", name, config.EXPORT_FORMATS) for name in _split(formats)] or default.formats,
        out=default.out if out is None else _directory(out),
        venues=[options.venues_in(store, name)[0] for name in _split(venues)] or default.venues,
        symbols=list(symbols) or default.symbols,
        tables=[config.choose("--table", name, TABLES) for name in _split(tables)] or default.tables,
    )
    request, folder = exporting.request_of(store, chosen), exporting.out_of(store, chosen)
    _check(store, chosen, request.symbols if symbols else ())
    failures = []
    for day in _days(moments):
        try:
            with output.progress(f"exporting {day}") as on_progress:
                written = export_day(store, day, request, folder, on_progress)
        except ExportError as error:
            failures.append(f"{error} {_days_held(store)}" if isinstance(error, NoDataError) else str(error))
            continue
        size = sum(file.bytes for file in written.files) / 1e6
        click.echo(f"Exported {len(written.files):,} files ({size:,.1f} MB) to {folder / str(day)}")
        if not written.is_finished:
            click.echo(f"{day} has not ended yet, so this is the day so far.", err=True)
        if kept := sum(file.is_kept for file in written.files):
            click.echo(f"Kept {kept:,} of them from the earlier export: the store no longer has their rows.", err=True)
    if failures:
        raise TicklakeError("\n".join(failures))


def _split(values: tuple[str, ...]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",")]


def _days(moments: tuple[int, ...]) -> list[date]:
    from normalizers.times import to_datetime
    from queries.moments import parse_time

    days = sorted({to_datetime(moment).date() for moment in moments}) or [parse_time("yesterday").date()]
    if days[-1] > datetime.now(UTC).date():
        raise UsageError(f"--date: {days[-1]} is in the future. Days are counted in UTC.")
    if days[0].year < 1970:
        raise UsageError(f"--date: {days[0]} is before 1970. Check the year.")
    return days


def _directory(out: str) -> Path:
    path = expanded("--out", out)
    if "://" in out or not out or (path.exists() and not path.is_dir()):
        raise UsageError(f"--out: {out!r} is not a directory. Name a local one, which is made if need be.")
    return path


def _check(store: "Store", chosen: "ExportSettings", symbols: tuple[str, ...]) -> None:
    from queries.export import tardis
    from recorder.exporting import check_symbols

    check_symbols("--symbol", store, symbols)
    with_type = dict.fromkeys(type.table for type in tardis.TYPES.values())
    if chosen.formats == ["tardis"] and chosen.tables and not with_type.keys() & chosen.tables:
        raise UsageError(f"Tardis has no type for {', '.join(chosen.tables)}. Choose from {', '.join(with_type)}.")


def _days_held(store: "Store") -> str:
    from queries.export.request import MARKET_TABLES
    from storage.snapshot import table_files

    partitions = {Path(path).parent.name for table in MARKET_TABLES for path in table_files(store, table)}
    days = sorted(name.removeprefix("date=") for name in partitions if name.startswith("date="))
    if not days:
        return "Record, import or backfill it first."
    return "Apart from candles, the store has " + (f"{days[0]} to {days[-1]}." if days[1:] else f"{days[0]}.")
