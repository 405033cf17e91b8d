"""`sql`, `query` and `views`."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from recorder.cli import options
from recorder.errors import TicklakeError, UsageError, suggest

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

    from storage.store import Store

_NUMBERS = {"size": (r"\d{0,24}(\.\d{0,12})?", "100 or 0.5"), "depth": (r"\d{1,9}", "10")}

_format = click.option(
    "--format",
    "format_",
    type=click.Choice(["table", "csv", "json", "parquet"], case_sensitive=False),
    default="table",
    show_default=True,
    help="How to write the result to standard output.",
)


@click.command()
@options.data_or_remote
@_format
@options.engine("duckdb")
@click.argument("words", nargs=-1, metavar="[QUERY]")
def sql(
    config_path: Path | None, data: str | None, format_: str, engine: str, master: str | None, words: tuple[str, ...]
) -> None:
    """Run SQL over the store.

    QUERY is SQL, or the name of a file of SQL. Without it, SQL is read from standard input or, at a terminal,
    a shell opens.
    """
    from queries import script

    if len(words) > 1:
        raise UsageError('The query must be one argument. Put it in quotes, as in: ticklake sql "SELECT 1"')
    query = words[0] if words else None
    options.check_engine(engine, master)
    is_interactive = query is None and sys.stdin.isatty()
    if is_interactive and engine == "spark":
        raise UsageError("Spark has no shell here. Give a query, or the name of a file of SQL.")
    if is_interactive and format_ == "parquet":
        raise UsageError("The shell cannot print Parquet. Give a query, or use COPY (...) TO 'rows.parquet' in it.")
    store = options.store_or_remote(config_path, data)
    if engine == "spark":
        options.start_logging()
        _run_on_spark(store, master, _read_sql(query), format_)
        return
    with _connected(store, format_) as connection:
        if is_interactive:
            from queries import shell

            shell.run(connection, format_)
        else:
            script.run(connection, _read_sql(query), format_)


@click.command()
@options.data
def views(config_path: Path | None, data: str | None) -> None:
    """Print the views and macros for the DuckDB CLI."""
    from queries.standalone import sql_file

    click.echo(sql_file(options.store(config_path, data)), nl=False)


class _NamedQueries(click.Group):
    """Makes a command of each SQL file, when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        from queries import named_queries

        return named_queries.names()

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in (names := self.list_commands(ctx)):
            raise UsageError(f"There is no query named {cmd_name!r}. {suggest(cmd_name, names)}")
        return _named_command(cmd_name)


@click.command(cls=_NamedQueries, options_metavar="", subcommand_metavar="NAME [OPTIONS]")
def query() -> None:
    """Run a ready-made query: spread, slippage, basis and more."""


def _named_command(name: str) -> click.Command:
    from normalizers.times import to_datetime
    from queries import named_queries, results, script

    named = named_queries.load(name)

    @options.time_range
    @_format
    @options.data_or_remote
    def run(
        config_path: Path | None, data: str | None, format_: str, start: int | None, end: int | None, **values: Any
    ) -> None:
        options.check_range(start, end)
        store = options.store_or_remote(config_path, data)
        if values.get("venue") is not None:
            [values["venue"]] = options.venues_in(store, values["venue"])
        for bound, time in (("start_ts", start), ("end_ts", end)):
            values[bound] = None if time is None else to_datetime(time).isoformat()
        with _connected(store, format_) as connection:
            _check_values(connection, values)
            result = connection.sql(named.sql, params=values)
            if not script.interruptibly(connection, lambda: results.write(result, format_)):
                click.echo(_why_empty(connection, name, values), err=True)

    for parameter in reversed(named.parameters):
        default: dict[str, Any] = {} if parameter.default is None else {"default": parameter.default}
        flag, text = f"--{parameter.name}", parameter.description
        click.option(flag, required=parameter.is_required, help=text, show_default=True, **default)(run)
    return click.command(name, help=named.summary, short_help=named.summary)(run)


def _check_values(connection: "DuckDBPyConnection", values: dict[str, Any]) -> None:
    """A query over no rows would never look at a wrong value."""
    import duckdb

    from queries import script

    for name in values.keys() & {"bucket", "step"}:
        try:
            connection.execute("SELECT _interval(?)", [values[name]]).fetchall()
        except duckdb.Error as error:
            raise UsageError(f"--{name}: {script.describe(error)}") from None
    for name in values.keys() & _NUMBERS.keys():
        pattern, example = _NUMBERS[name]
        if not re.fullmatch(pattern, values[name], re.ASCII) or not values[name].strip("0."):
            raise UsageError(f"--{name}: {values[name]!r} will not do. Write a positive number like {example}.")


def _why_empty(connection: "DuckDBPyConnection", query: str, values: dict[str, Any]) -> str:
    from queries.cells import printable

    for column in ("symbol", "pair"):
        if (wanted := values.get(column)) is not None:
            listed = f"SELECT DISTINCT {column} FROM instruments WHERE coalesce(venue = ?, true) AND {column} != ''"
            known = sorted(name for (name,) in connection.execute(listed, [values.get("venue")]).fetchall())
            if (wanted.upper() if column == "pair" else wanted) not in known:
                return printable(f"No rows: the store has no {column} {wanted!r}. {suggest(wanted, known)}".strip())
    if query == "funding":
        return "No rows. Settled rates come from `ticklake backfill VENUE SYMBOL --channel funding --from DATE`."
    return "No rows: the store has no data for this query in that time. `ticklake query quality` lists what it has."


@contextmanager
def _connected(store: "Store | str", format_: str) -> Iterator["DuckDBPyConnection"]:
    import duckdb

    import queries
    from queries import script

    _check_format(format_)
    with queries.connect(store if isinstance(store, str) else store.root) as connection:
        connection.execute("SET enable_progress_bar = false")  # it would be drawn on standard output
        try:
            yield connection
        except duckdb.Error as error:
            raise TicklakeError(script.describe(error)) from None


def _run_on_spark(store: "Store | str", master: str | None, sql: str, format_: str) -> None:
    import duckdb

    import queries.spark
    from recorder import spark

    _check_format(format_)
    if isinstance(store, str):
        from storage.remote.layout import open_prefix

        define = partial(queries.spark.define_remote, bucket=open_prefix(store))
    else:
        define = partial(queries.spark.define_local, store=store)
    with spark.started(master) as session:
        define(session)
        try:
            queries.spark.run(session, sql, format_)
        except duckdb.Error as error:  # the format cannot hold the result
            raise TicklakeError(str(error)) from None


def _check_format(format_: str) -> None:
    if format_ == "parquet" and sys.stdout.isatty():
        raise UsageError("Parquet is not for a terminal. Send it to a file, as with > rows.parquet.")


def _read_sql(query: str | None) -> str:
    if query is None or query == "-":
        source, content = "Standard input", sys.stdin.buffer.read()
    elif os.path.exists(query) and not os.path.isdir(query):  # noqa: PTH110, PTH112 (Path refuses long names)
        source, content = query, Path(query).read_bytes()
    elif query.endswith(".sql") and len(query.split()) == 1:
        raise UsageError(f"There is no file {query}.")
    else:
        source, content = "The query", os.fsencode(query)
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise UsageError(f"{source} is not UTF-8 text. Save it as UTF-8.") from None
    if not text.strip():
        raise UsageError(f"{source} is empty. Give some SQL, such as 'FROM trades LIMIT 10'.")
    return text
