"""Where a table's rows come from: the SQL that reads a list of Parquet files."""

import glob
from collections import defaultdict
from itertools import zip_longest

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
_FILES_PER_SCAN = 256
"""More scans take longer to plan. In longer ones, more files outside the times asked for are looked at one by one."""


def sql_type(column: schema.Column) -> str:
    return _SQL_TYPES.get(column.type, "VARCHAR")


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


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
    runs, scans = _runs(files), []
    for (first, paths), following in zip_longest(runs.items(), list(runs)[1:]):
        bounds = f"{table.time} >= {_start(table, first)}"
        if following is not None:
            bounds += f" AND {table.time} < {_start(table, following)}"
        listed = ",".join(map(pattern, paths))
        scans.append(f"{scan(table, f'[{listed}]')} WHERE {bounds}")
    return " UNION ALL ".join(scans) or no_rows(table)


def _runs(files: list[str]) -> dict[str, list[str]]:
    """The files of each scan, by the first of its partitions."""
    by_partition = defaultdict(list)
    for path in files:
        by_partition[path.rsplit("/", 2)[1]].append(path)
    runs: dict[str, list[str]] = {}
    run: list[str] = []
    for index, (partition, paths) in enumerate(sorted(by_partition.items())):
        if index % _PARTITIONS_PER_SCAN == 0 or len(run) + len(paths) > _FILES_PER_SCAN:
            run = runs[partition] = []
        run += paths
    return runs


def _start(table: schema.Table, partition: str) -> str:
    day = partition.partition("=")[2] + ("-01" if table.partition == "month" else "")
    return f"TIMESTAMPTZ {literal(f'{day} 00:00:00+00')}"
