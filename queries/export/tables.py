"""The store's tables as Parquet and CSV, row for row."""

from collections.abc import Iterator
from pathlib import Path

from normalizers import schema
from normalizers.schema import TABLES, Column
from queries.export import sql
from queries.export.day import Day, among
from queries.export.manifest import File, Source
from queries.export.request import MARKET_TABLES

FORMATS = ("parquet", "csv")

_TS_NS = Column(schema.TS_NS.name, schema.TS_NS.type, "`ts` in nanoseconds since 1970, with all the venue's digits.")
_ORDER = {
    "trades": "ts, ord",
    "book": "update_no, arrival",
    "quotes": "update_no",
    "candles": "period, ts",
    "instruments": "venue, symbol, ts",
    "gaps": "venue, symbol, channel, period, start_ts",
    "subscriptions": "venue, symbol, channel, period, start_ts",
    "rejects": "venue, recv_ts, arrival",
}
_OPTIONS = {"parquet": "FORMAT parquet, COMPRESSION zstd", "csv": "FORMAT csv, HEADER"}


def columns(table: str) -> list[Column]:
    return [_TS_NS if column == schema.TS_SUB_NS else column for column in TABLES[table].columns]


def files(day: Day, format: str) -> Iterator[File]:
    for source in day.sources:
        if source.table in MARKET_TABLES and day.is_wanted(source, format):
            yield File(path="", format=format, table=source.table, venue=source.venue, symbol=source.symbol)
    for table in TABLES:
        if table not in MARKET_TABLES and any(format in r.formats and r.has_table(table) for r in day.requests):
            yield File(path="", format=format, table=table)


def write(day: Day, file: File, path: Path) -> int:
    """Returns the number of rows."""
    assert file.table is not None
    cells = (
        f'{_as_text(column) if file.format == "csv" else column.name} AS "{column.name}"'
        for column in columns(file.table)
    )
    order = ", ".join(f"held.{name}" for name in _ORDER.get(file.table, "ts_ns, recv_ts, arrival").split(", "))
    query = f"SELECT {', '.join(cells)} FROM {_rows(day, file.table, file)} AS held ORDER BY {order}"
    [(rows,)] = day.connection.execute(f"COPY ({query}) TO {sql.literal(path)} ({_OPTIONS[file.format]})").fetchall()
    return int(rows)


def _rows(day: Day, table: str, file: File) -> str:
    if file.venue is not None:
        return day.of(Source(table, file.venue, file.symbol))
    if table == "rejects":
        return "day_rejects"
    wanted = (market for market in day.markets if day.is_wanted(Source(table, *market), file.format))
    return f"(FROM day_{table} WHERE {among(wanted)})"


def _as_text(column: Column) -> str:
    name = f'held."{column.name}"'
    if column.type == schema.DECIMAL:
        return sql.number(name)
    if column.type == schema.TIME:
        return f"strftime(make_timestamp(epoch_us({name})), '%Y-%m-%dT%H:%M:%S.%fZ')"
    return sql.inert(name) if column.type == schema.TEXT else name
