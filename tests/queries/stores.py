"""Made-up stores, written row by row."""

from datetime import UTC, datetime
from decimal import Decimal
from itertools import count, groupby

import pyarrow as pa
from click.testing import CliRunner

from normalizers import schema
from recorder.cli import ticklake
from storage import lake

_numbers = count(1)


def at(text):
    """A UTC time, on 2026-03-29 unless the text has a date."""
    return datetime.fromisoformat(text if "-" in text else f"2026-03-29 {text}").replace(tzinfo=UTC)


def put(store, name, columns, *rows, venue="v", symbol="S", **shared):
    """Adds rows as the recorder does, without sealing them. Times and decimals may be text."""
    table = schema.TABLES[name]
    records = []
    for row in rows:
        given = shared | dict(zip(columns.split(), row, strict=True))
        number = next(_numbers)
        usual = {"recv_ts": given[table.time], "ts_sub_ns": 0, "ord": number, "update_no": number}
        flags = {"is_backfill": False, "is_snapshot": False, "is_repaired": False}
        given = {"venue": venue, "symbol": symbol} | usual | flags | given
        records.append({column.name: _typed(column, given.get(column.name)) for column in table.columns})
    pattern = "%Y-%m" if table.partition == "month" else "%Y-%m-%d"
    (store.journal / venue).mkdir(parents=True, exist_ok=True)
    with lake.transaction(store, venue) as change:
        for key, group in groupby(records, lambda record: record[table.time].strftime(pattern)):
            part = change.last_part(f"{name}/venue={venue}/{table.partition}={key}", len(records))
            change.append(part, pa.Table.from_pylist(list(group), table.schema))


def _typed(column, value):
    if value is not None and column.type == schema.DECIMAL:
        return Decimal(value)
    return at(value) if isinstance(value, str) and column.type == schema.TIME else value


def put_book(store, time, bids, asks, is_snapshot=True, **shared):
    levels = [("bid", *level) for level in bids] + [("ask", *level) for level in asks] or [(None, None, None)]
    put(store, "book", "side price size", *levels, ts=time, update_no=next(_numbers), is_snapshot=is_snapshot, **shared)


def put_instrument(store, kind, contract_size=None, time="00:00", **shared):
    put(store, "instruments", "ts kind contract_size", (time, kind, contract_size), **shared)


def cli(store, *arguments, input=None):
    """Runs a command in this process. A `TicklakeError` is raised, where `main` would print it."""
    return CliRunner().invoke(ticklake, [*arguments, "--data", str(store.root)], input=input, catch_exceptions=False)
