"""Where a table's rows come from: the SQL that reads a list of Parquet files."""

import glob
from collections import defaultdict

import pyarrow as pa

from normalizers import schema

_SQL_TYPES = {
    schema.TIME: "TIMESTAMPTZ",
    schema.DECIMAL: "DECIMAL(38, 12)",
    schema.INTEGER: "BIGINT",
    schema.FLAG: "BOOLEAN",
    pa.int16(): "SMALLINT",
}
_PARTITIONS_PER_SCAN = 16
"""More scans take longer to plan; longer ones read more footers of files outside the times asked for."""


def sql_type(column: schema.Column) -> str:
    return _SQL_TYPES.get(column.type, "VARCHAR")


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def pattern(path: str) -> str:
    """A glob for just this path."""
    return literal(glob.escape(path))


def no_rows(table: schema.Table) -> str:
    nulls = ", ".join(f'NULL::{sql_type(column)} AS "{column.name}"' for column in table.columns)
    return f'SELECT {nulls}, NULL::VARCHAR AS "{table.partition}" WHERE false'


def scan(table: schema.Table, paths: str, *, with_recorder: bool = False) -> str:
    """Reads the files that the SQL expression `paths` lists. A filter on the venue or the partition skips files."""
    recorder = "split_part(split_part(filename, '/', -1), '.', 1) AS recorder, " if with_recorder else ""
    # DuckDB's own hive partitioning would also take any `name=value` in the data directory's path for a column.
    return (
        f"SELECT * EXCLUDE (filename) REPLACE (split_part(filename, '/', -3)[7:] AS venue), {recorder}"
        f"split_part(filename, '/', -2)[{len(table.partition) + 2}:] AS \"{table.partition}\" "
        f"FROM read_parquet({paths}, hive_partitioning = false, filename = true)"
    )


def rows_in(table: schema.Table, files: list[str]) -> str:
    """A scan for each run of partitions, with its bounds stated, so that a filter on time drops the other scans."""
    by_partition = defaultdict(list)
    for path in files:
        by_partition[path.rsplit("/", 2)[1]].append(pattern(path))
    partitions = sorted(by_partition)
    scans = []
    for first in range(0, len(partitions), _PARTITIONS_PER_SCAN):
        end = first + _PARTITIONS_PER_SCAN
        paths = ",".join(path for partition in partitions[first:end] for path in by_partition[partition])
        bounds = f"{table.time} >= {_start(table, partitions[first])}"
        if end < len(partitions):
            bounds += f" AND {table.time} < {_start(table, partitions[end])}"
        scans.append(f"{scan(table, f'[{paths}]')} WHERE {bounds}")
    return " UNION ALL ".join(scans) or no_rows(table)


def _start(table: schema.Table, partition: str) -> str:
    day = partition.partition("=")[2] + ("-01" if table.partition == "month" else "")
    return f"TIMESTAMPTZ {literal(f'{day} 00:00:00+00')}"
