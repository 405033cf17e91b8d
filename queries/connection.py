"""A DuckDB connection whose views follow the store as it changes."""

import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path

import duckdb

from normalizers.schema import TABLES, Table
from queries import definitions, sources
from storage.snapshot import table_files
from storage.store import Store


def connect(data_dir: Path | str) -> duckdb.DuckDBPyConnection:
    """An in-memory DuckDB connection, in UTC, with every view and macro. Each query sees the newest rows.

    `data_dir` is a data directory, or a prefix that `ticklake sync` fills, as `s3://bucket/prefix`.
    """
    # Left alone, DuckDB would download extensions, and spill into the working directory.
    spill = Path(tempfile.gettempdir(), f"ticklake-{uuid.uuid4().hex}")
    connection = duckdb.connect(config={"autoinstall_known_extensions": False, "temp_directory": str(spill)})
    connection.execute("SET GLOBAL TimeZone = 'UTC'")
    rows_in = _rows_in(data_dir, connection)
    is_defined = False  # defining a view plans it, for which no file need be listed or opened

    def source(table: str) -> str:
        return rows_in(TABLES[table]) if is_defined else sources.no_rows(TABLES[table])

    # DuckDB calls this each time it plans a query, which gives the query one consistent list of files.
    connection.create_function("ticklake_source", source, ["VARCHAR"], "VARCHAR")
    connection.execute("CREATE MACRO _rows(name) AS TABLE FROM query(ticklake_source(name))")
    connection.execute(definitions.views_and_macros())
    is_defined = True
    return connection


def _rows_in(data_dir: Path | str, connection: duckdb.DuckDBPyConnection) -> Callable[[Table], str]:
    if isinstance(data_dir, str) and "://" in data_dir:
        from queries.remote import Remote

        return Remote(data_dir, connection).rows_in
    store = Store.open(data_dir)
    return lambda table: sources.rows_in(table, table_files(store, table.name))
