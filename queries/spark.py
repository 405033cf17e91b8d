"""The tables as views of a Spark session, with the names and columns that they have in DuckDB."""

import re
from collections.abc import Collection, Mapping
from functools import reduce
from typing import TYPE_CHECKING

import pyarrow as pa

from normalizers.schema import TABLES, TIME, Table
from queries import results, shared, sources
from storage.snapshot import table_files
from storage.store import Store, StoreError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from storage.remote.bucket import Bucket
    from storage.remote.overlaps import Overlap

_SPARK = shared.Dialect(lambda text: "'" + re.sub(r"(['\\])", r"\\\1", text) + "'", "timestamp_micros")
_TOKEN = re.compile(
    r"""(?P<comment>--[^\n]*|/\*(?!\+).*?\*/) | r'[^']*' | '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*" | `[^`]*` | \w+ | .""",
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)


def define_local(session: "SparkSession", store: Store) -> None:
    """The views hold the rows that the store has now."""
    # Spark would start a job to look at files that we have just listed.
    session.conf.set("spark.sql.sources.parallelPartitionDiscovery.threshold", 2**31 - 1)
    for table in TABLES.values():
        files = table_files(store, table.name)
        folders = (f"{base}/{table.name}" for base in (store.lake, store.hot))
        by_folder = {f"file:{at}": [f"file:{path}" for path in files if path.startswith(f"{at}/")] for at in folders}
        _define(session, table, _read(session, table, by_folder))


def define_remote(session: "SparkSession", bucket: "Bucket", root: str | None = None) -> None:
    """`root` is where Spark finds the prefix, by default through its own S3 connector."""
    from storage.remote import overlaps, snapshot

    if root is None:
        _check_connector(session)
        root = bucket.url.replace("s3://", "s3a://", 1)
    overlaps.warn(bucket)
    for table in TABLES.values():
        listed = snapshot.of_table(bucket, table.name)
        rows = _read(session, table, {f"{root}/lake/{table.name}": [f"{root}/{file.key}" for file in listed.files]})
        if listed.overlaps or (table.name in shared.ONCE_PER_VENUE and listed.has_shared_venue):
            rows = _once(session, table, rows, listed.overlaps)
        _define(session, table, rows)


def run(session: "SparkSession", sql: str, format: str) -> None:
    """Prints every result as a table. The other formats hold one result, so they get the last."""
    last = None
    for statement in statements(sql):
        if (result := session.sql(statement)).columns:
            if format == "table":
                print(end="" if last is None else "\n")
                _write(result, format)
            last = result
    if last is not None and format != "table":
        _write(last, format)


def statements(sql: str) -> list[str]:
    """Spark takes one at a time."""
    found: list[list[str]] = [[]]
    for token in _TOKEN.finditer(sql):
        if token[0] == ";":
            found.append([])
        else:
            found[-1].append(" " if token["comment"] else token[0])
    return [text for tokens in found if (text := "".join(tokens).strip())]


def _write(result: "DataFrame", format: str) -> None:
    rows = result.toArrow()
    results.write_batches(rows.to_reader(results.batch_rows(format)), format)


def _read(session: "SparkSession", table: Table, by_folder: Mapping[str, list[str]]) -> "DataFrame":
    types = {column.name: _type(column.type, sources.sql_type(column)) for column in table.columns}
    schema = ", ".join(f"`{name}` {kind}" for name, kind in types.items())
    recorder = "substring_index(_metadata.file_name, '.', 1) AS recorder"
    reads = [
        # With the folder as its base, `venue` comes from the path, and a filter on it skips files.
        session.read.schema(schema).option("basePath", folder).parquet(*map(_escaped, files))
        for folder, files in by_folder.items()
        if files
    ]
    nulls = ", ".join(f"CAST(NULL AS {kind}) AS `{name}`" for name, kind in types.items())
    chosen = [read.selectExpr(*table.names, recorder) for read in reads]
    return reduce(lambda a, b: a.union(b), chosen) if chosen else session.sql(f"SELECT {nulls} LIMIT 0")


def _once(session: "SparkSession", table: Table, rows: "DataFrame", overlaps: Collection["Overlap"]) -> "DataFrame":
    rows.createOrReplaceTempView(f"_{table.name}")
    every = f"SELECT * FROM _{table.name}"
    if table.name in shared.ONCE_PER_VENUE:
        return session.sql(shared.once(table, every, overlaps, _SPARK))
    keys = ", ".join(sorted({_SPARK.text(span.partition.rpartition("=")[2]) for span, _ in overlaps}))
    is_disputed = f"date_format(ts, '{'yyyy-MM' if table.partition == 'month' else 'yyyy-MM-dd'}') IN ({keys})"
    disputed = session.sql(shared.once(table, f"{every} WHERE {is_disputed}", overlaps, _SPARK))
    return rows.where(f"NOT {is_disputed}").select(*table.names).union(disputed.select(*table.names))


def _define(session: "SparkSession", table: Table, rows: "DataFrame") -> None:
    exact = ["unix_micros(ts) * 1000 + ts_sub_ns AS ts_ns"] if "ts" in table.names else []
    rows.selectExpr(*table.names, *exact).createOrReplaceTempView(table.name)


def _type(kind: pa.DataType, in_duckdb: str) -> str:
    return "TIMESTAMP" if kind == TIME else in_duckdb.replace("VARCHAR", "STRING")


def _escaped(path: str) -> str:
    """Hadoop takes every path for a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def _check_connector(session: "SparkSession") -> None:
    configuration = session.sparkContext._jsc.hadoopConfiguration()
    if configuration.getClassByNameOrNull("org.apache.hadoop.fs.s3a.S3AFileSystem") is None:
        raise StoreError(
            "This Spark has no S3 connector, which does not come with pyspark. Add hadoop-aws and its AWS SDK to "
            "Spark's jars, or leave out --engine spark to read the prefix with DuckDB."
        )
