"""The interactive shell of `ticklake sql`."""

import os
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

import duckdb
from prompt_toolkit import PromptSession
from prompt_toolkit.completion import WordCompleter
from prompt_toolkit.filters import Condition
from prompt_toolkit.history import FileHistory, History, InMemoryHistory

from normalizers.schema import TABLES
from queries import definitions, script, sources

_ROWS_SHOWN = 1_000
_HELP = """\
End a query with ; to run it. Tab completes names, and Ctrl-C stops a query.
.tables        list the tables
.schema TABLE  describe a table's columns
.macros        list the macros
.quit          leave, as does Ctrl-D"""
_MACROS = """
    SELECT function_name AS macro, array_to_string(parameters, ', ') AS arguments FROM duckdb_functions()
    WHERE NOT internal AND function_type LIKE '%macro' AND function_name[1] != '_' ORDER BY ALL"""


def run(connection: duckdb.DuckDBPyConnection, format: str) -> None:
    names = {column.name for table in TABLES.values() for column in definitions.columns(table)}
    macros = [name for name, _ in connection.execute(_MACROS).fetchall()]
    session: PromptSession[str] = PromptSession(
        "ticklake> ",
        prompt_continuation="      ... ",
        multiline=Condition(lambda: not is_complete(session.default_buffer.text)),
        history=_history(),
        completer=WordCompleter([*TABLES, *macros, *sorted(names - set(TABLES))], ignore_case=True),
        complete_while_typing=False,
    )
    print(textwrap.fill(f"Tables: {', '.join(TABLES)}."))
    print("Times are in UTC. End a query with ; or type .help.")
    for entry in _entries(session):
        try:
            _answer(connection, entry, format)
        except KeyboardInterrupt:
            print("Stopped.", file=sys.stderr)
        except duckdb.Error as error:
            print(script.describe(error), file=sys.stderr)


def is_complete(entry: str) -> bool:
    """Whether Enter should run it: it is a command, or ends in a semicolon outside any string or comment."""
    starts = [start for start, kind in duckdb.tokenize(entry) if kind != duckdb.token_type.comment]
    return not starts or entry.lstrip().startswith(".") or entry.encode()[starts[-1]] == ord(";")


def _entries(session: PromptSession[str]) -> Iterator[str]:
    while True:
        try:
            entry = session.prompt().strip()
        except KeyboardInterrupt:
            continue
        except EOFError:
            return
        if entry.rstrip(";").lower() in (".quit", ".exit", "quit", "exit"):
            return
        yield entry


def _answer(connection: duckdb.DuckDBPyConnection, entry: str, format: str) -> None:
    match entry.rstrip(";").lower().split():
        case [".tables"]:
            rows = [(table.name, table.description) for table in TABLES.values()]
            script.run(connection, _values(rows, '"table", description'), format)
        case [".schema", name] if name in TABLES:
            columns = [(c.name, sources.sql_type(c), c.description) for c in definitions.columns(TABLES[name])]
            script.run(connection, _values(columns, '"column", type, description'), format)
        case [".schema", *_]:
            print(f"Name one of {', '.join(TABLES)}.", file=sys.stderr)
        case [".macros"]:
            script.run(connection, _MACROS, format)
        case [command, *_] if command.startswith("."):
            print(_HELP)
        case _:
            script.run(connection, entry, format, _ROWS_SHOWN)


def _values(rows: list[tuple[str, str]] | list[tuple[str, str, str]], columns: str) -> str:
    values = ", ".join(f"({', '.join(map(sources.literal, row))})" for row in rows)
    return f"FROM (VALUES {values}) AS listed ({columns})"


def _history() -> History:
    try:
        path = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "ticklake", "sql_history")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o600)
    except (OSError, RuntimeError):  # a service account may have no home to write to
        return InMemoryHistory()
    return FileHistory(path)
