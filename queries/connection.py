"""A DuckDB connection whose views follow the store as it changes."""

import glob
from pathlib import Path

import duckdb
import pyarrow as pa

from normalizers import schema
from storage.snapshot import table_files
from storage.store import Store

_SQL_TYPES = {
    schema.TIME: "TIMESTAMPTZ",
    schema.DECIMAL: "DECIMAL(38, 12)",
    schema.INTEGER: "BIGINT",
    schema.FLAG: "BOOLEAN",
    pa.int16(): "SMALLINT",
}


def connect(data_dir: Path | str) -> duckdb.DuckDBPyConnection:
    """An in-memory DuckDB connection, in UTC, with a view for every table."""
    store = Store.open(data_dir)
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute("SET GLOBAL TimeZone = 'UTC'")
    is_ready = False

    def source(table: str) -> str:
        return _select(schema.TABLES[table], table_files(store, table) if is_ready else [])

    # DuckDB calls this each time it plans a query, which gives the query one consistent list of files.
    connection.create_function("ticklake_source", source, ["VARCHAR"], "VARCHAR")
    for name, table in schema.TABLES.items():
        exact = ", epoch_us(ts) * 1000 + ts_sub_ns AS ts_ns" if "ts" in table.names else ""
        connection.execute(f"CREATE VIEW {name} AS SELECT *{exact} FROM query(ticklake_source('{name}'))")
    for path in sorted(Path(__file__).with_name("macros").glob("*.sql")):
        connection.execute(path.read_text())
    is_ready = True
    return connection


def _select(table: schema.Table, files: list[str]) -> str:
    if not files:
        nulls = (f'NULL::{_SQL_TYPES.get(column.type, "VARCHAR")} AS "{column.name}"' for column in table.columns)
        return f"SELECT {', '.join(nulls)} WHERE false"
    columns = ", ".join(f'"{name}"' for name in table.names)
    paths = ", ".join("'" + glob.escape(path).replace("'", "''") + "'" for path in files)
    return f"SELECT {columns} FROM read_parquet([{paths}], hive_partitioning = true, hive_types_autocast = false)"
