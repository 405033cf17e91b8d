import os
import subprocess
import sys
from datetime import timedelta

import duckdb
import pytest

import queries
from normalizers.schema import TABLES
from queries import sources
from storage import compaction
from storage.store import Store, StoreError
from tests.queries.stores import at, cli, put, put_book

ODD_PATH = "it's [a] *? $$ $root side=x/venue=y"


def standalone(store):
    """A DuckDB that has only read the SQL file."""
    connection = duckdb.connect()
    connection.execute(cli(store, "views").stdout)
    return connection


def test_views_have_the_documented_columns_with_or_without_rows(store, ask):
    empty = {name: [row[:2] for row in ask(f"DESCRIBE {name}")] for name in TABLES}
    for name, table in TABLES.items():
        put(store, name, table.time, ("10:00",))
        assert [column for column, _ in empty[name]] == table.names + ["ts_ns"] * ("ts" in table.names)
        assert [row[:2] for row in ask(f"DESCRIBE FROM {name}")] == empty[name]
        assert ask(f"SELECT venue FROM {name}") == [("v",)]
    assert sorted(ask("SHOW TABLES")) == sorted((name,) for name in TABLES)


def test_a_long_lived_connection_sees_each_row_once_through_writes_and_compaction(store, db, monkeypatch):
    sizes = db.sql("SELECT list(size ORDER BY size) FROM trades")
    monkeypatch.setattr(compaction, "CLOSE_AFTER", 0)
    monkeypatch.setattr(compaction, "GRACE", 0)
    for count in range(1, 5):
        put(store, "trades", "ts size", ("10:00", count))
        assert sizes.fetchall() == [([*range(1, count + 1)],)]
        if count % 2 == 0:
            compaction.seal_all(store, "v")
            assert not list(store.hot.rglob("*.parquet"))
            assert db.cursor().execute("SELECT count(*) FROM trades").fetchall() == [(count,)]


@pytest.mark.parametrize("files_per_scan", [sources._FILES_PER_SCAN, 5], ids=["small days", "large days"])
def test_a_filter_on_time_or_venue_opens_no_distant_file_and_loses_no_row(store, ask, monkeypatch, files_per_scan):
    monkeypatch.setattr(sources, "_FILES_PER_SCAN", files_per_scan)
    days = [at("2026-01-01") + timedelta(days=n) for n in range(40)]
    times = [(time,) for day in days for time in (day, day + timedelta(days=1, microseconds=-1))]
    put(store, "trades", "ts", *times)
    put(store, "trades", "ts", (days[35],), venue="w")
    put(store, "candles", "ts", *[(at(f"{year}-{month:02}-28"),) for year in (2024, 2025) for month in range(1, 13)])
    assert ask("SELECT ts FROM trades WHERE venue = 'v' ORDER BY ts") == times
    assert ask("SELECT count(*) FROM candles") == [(24,)]
    for partition in ("venue=v/date=2026-01-05", "venue=w/date=2026-02-05"):
        next((store.hot / "trades" / partition).iterdir()).write_bytes(b"opening this would fail")
    assert ask("SELECT count(*) FROM trades WHERE ts >= '2026-01-20' AND ts < '2026-01-21'") == [(2,)]
    assert ask("SELECT count(*) FROM trades WHERE venue = 'v' AND ts >= '2026-02-05'") == [(10,)]
    assert ask("SELECT sum(trade_count) FROM ohlcv('v', 'S', '1h', '2026-01-06', '2026-01-07')") == [(2,)]
    with pytest.raises(duckdb.Error):
        ask("SELECT max(ts) FROM trades")


@pytest.mark.parametrize("connect", [lambda store: queries.connect(store.root), standalone], ids=["python", "sql file"])
def test_sealed_and_changing_files_give_each_row_once_under_any_path(tmp_path, monkeypatch, connect):
    store = Store.create(tmp_path / ODD_PATH)
    with connect(store) as db:
        assert db.execute("FROM trades").fetchall() == []
    monkeypatch.setattr(compaction, "CLOSE_AFTER", 0)
    put(store, "trades", "ts size", ("2026-03-28", 1), ("10:00", 2), side="buy", symbol="a'b")
    compaction.seal_all(store, "v")
    put(store, "trades", "ts size", ("11:00", 3), side="buy", symbol="a'b")
    put_book(store, "10:00", [(9, 1)], [], symbol="a'b", venue="w")
    with connect(store) as db:
        assert db.execute("SELECT venue, side, size FROM trades ORDER BY ts").fetchall() == [
            ("v", "buy", size) for size in (1, 2, 3)
        ]
        assert db.execute("FROM book_at('w', 'a''b', '2026-03-29 10:00')").fetchall() == [("bid", 1, 9, 1)]


def test_the_sql_file_is_refused_for_a_path_that_duckdb_cannot_list(tmp_path):
    with pytest.raises(StoreError, match="backslash"):
        cli(Store.create(tmp_path / "a\\b"), "views")


def test_reading_the_sql_file_again_brings_newer_rows(store):
    text = cli(store, "views").stdout
    with duckdb.connect() as db:
        for count in (1, 2):
            put(store, "trades", "ts", ("10:00",))
            assert db.execute(text).execute("SELECT count(*) FROM trades").fetchall() == [(count,)]


def test_the_command_prints_the_same_under_any_tz(store):
    put(store, "trades", "ts ts_sub_ns", ("23:30:00.000001", 7))
    query = "SELECT ts, ts::DATE AS day, ts_ns FROM trades WHERE ts >= '2026-03-29 23:00' AND ts < DATE '2026-03-30'"
    command = [sys.executable, "-m", "recorder", "sql", "--data", store.root, "--format", "csv", query]
    done = subprocess.run(command, env=os.environ | {"TZ": "Pacific/Auckland"}, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == (
        "ts,day,ts_ns\n2026-03-29T23:30:00.000001Z,2026-03-29,1774827000000001007\n",
        "",
    )
