"""Stores filled row by row, and readers for what is exported of them."""

import csv
import gzip
import hashlib
import json
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa

from normalizers.schema import DECIMAL, TABLES, TIME
from queries.export.request import Request
from queries.export.writer import export_day
from storage import ingest, lake

DAY = date(2026, 3, 29)
MIDNIGHT = 1_774_742_400_000_000
"""The start of that day, in microseconds."""
SECOND = 1_000_000
NEXT_DAY = 86_400 * SECOND


def put(store, name, *rows, venue="phemex"):
    """Adds rows, whose times are microseconds since `MIDNIGHT`. `recv_ts` is 5 later than `ts` unless given."""
    table = TABLES[name]

    def cell(column, row):
        defaults = {"venue": venue, "symbol": "BTC", "ts_sub_ns": 0, "recv_ts": row.get("ts", 0) + 5}
        value = (defaults | row).get(column.name)
        if value is not None and column.type == TIME:
            return datetime(2026, 3, 29, tzinfo=UTC) + timedelta(microseconds=value)
        return Decimal(value) if value is not None and column.type == DECIMAL else value

    cells = [{column.name: cell(column, row) for column in table.columns} for row in rows]
    (store.journal / venue).mkdir(parents=True, exist_ok=True)
    with lake.transaction(store, venue) as change:
        ingest.add(change, table, pa.Table.from_pylist(cells, table.schema))


def trade(ts, price="100", size="1", **others):
    return {"ts": ts, "ord": 0, "side": "buy", "price": price, "size": size, "is_backfill": False} | others


def quote(ts, bid, ask, **others):
    return {"ts": ts, "update_no": ts, "bid_price": bid, "bid_size": 1, "ask_price": ask, "ask_size": 2} | others


def candle(ts, period="1m", **others):
    return {
        "ts": ts,
        "period": period,
        "open": 1,
        "high": 4,
        "low": 1,
        "close": 2,
        "volume": 9,
        "is_closed": True,
    } | others


def gap(start, end, channel="book", **others):
    return {"channel": channel, "start_ts": start, "end_ts": end, "reason": "disconnect", "is_repaired": False} | others


def message(update_no, ts, levels, is_snapshot=False, **others):
    """`levels` is text such as `bid 99 1, ask 101 2`."""
    head = {"update_no": update_no, "ts": ts, "is_snapshot": is_snapshot} | others
    return [head | dict(zip(("side", "price", "size"), level.split(), strict=False)) for level in levels.split(",")]


def export(store, *formats, day=DAY, **choices):
    export_day(store, day, Request(formats, **choices), store.exports)
    return store.exports / str(day)


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def path_of(folder, **wanted):
    [file] = [file for file in manifest(folder)["files"] if wanted.items() <= file.items()]
    return folder / file["path"]


def records(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_whole(folder):
    """The folder has exactly the files of its manifest, byte for byte."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "manifest.json")
    found = {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    assert found == {file["path"]: file["sha256"] for file in manifest(folder)["files"]}
