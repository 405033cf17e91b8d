"""DuckDB on a prefix."""

import duckdb
import pytest

import queries
from queries import remote, script
from storage import compaction
from storage.remote.bucket import Bucket
from storage.store import Store
from tests.queries.stores import put, put_book
from tests.support.recorder import query, ticklake
from tests.support.remote import Prefix

pytestmark = pytest.mark.xdist_group("s3")


@pytest.fixture(scope="module")
def days(server, tmp_path_factory):
    """Two venues, each with a trade and a book on five days."""
    store, prefix = Store.create(tmp_path_factory.mktemp("days")), Prefix(server, "days")
    for venue in "vw":
        for day in range(1, 6):
            put(store, "trades", "ts size", (f"2026-03-0{day} 12:00", str(day)), venue=venue)
            put_book(store, f"2026-03-0{day} 12:00", [("99", str(day))], [], venue=venue)
        compaction.seal_all(store, venue)
    prefix.sync(store)
    return prefix


@pytest.mark.parametrize(
    ("sql", "total", "partitions"),
    [
        ("trades WHERE ts >= '2026-03-03 06:00' AND ts < '2026-03-04'", 6, ["v 03", "w 03"]),
        ("trades WHERE ts > '2026-03-04' AND venue = 'w'", 9, ["w 04", "w 05"]),
        ("book_at('v', 'S', '2026-03-03 12:30')", 3, ["v 02", "v 03"]),  # its snapshot may be a day old
        ("trades_with_amounts('w', 'S', '2026-03-02', '2026-03-03')", 2, ["w 02"]),
    ],
)
def test_a_query_reads_only_the_partitions_that_it_needs(days, monkeypatch, sql, total, partitions):
    read, get_range = set(), Bucket.get_range

    def watched(bucket, key, *where):
        read.add(f"{key.split('/')[2][-1]} {key.split('/')[3][-2:]}")
        return get_range(bucket, key, *where)

    monkeypatch.setattr(Bucket, "get_range", watched)
    assert query(days.url, f"SELECT sum(size) FROM {sql}") == [(total,)]
    assert sorted(read) == partitions


def test_macros_and_named_queries_answer_as_they_do_locally(real, prefix, monkeypatch):
    monkeypatch.setattr(remote, "_SMALL", 0)  # read by ranges, as large files are
    prefix.sync(real)
    with queries.connect(real.root) as here, queries.connect(prefix.url) as there:
        for sql in (
            "FROM book_at('phemex', 'XMRUSD', (SELECT max(ts) FROM book))",
            "FROM book_series('phemex', 'XMRUSD', '5s')",
            "FROM trades_with_quotes('phemex', 'sENJUSDT')",
            "SELECT * EXCLUDE (vwap) FROM ohlcv('phemex', 'ENJUSD', '1h')",
            "FROM coverage()",
        ):
            assert there.cursor().execute(sql).fetchall() == here.execute(sql).fetchall() != []
        assert there.execute("FROM duckdb_extensions() WHERE loaded AND extension_name = 'httpfs'").fetchall() == []
    spread = ("query", "spread", "--venue", "phemex", "--symbol", "XMRUSD", "--data")
    assert ticklake(*spread, prefix.url).stdout == ticklake(*spread, real.root).stdout


def test_a_connection_follows_the_remote_and_never_mixes_two_versions_of_a_file(store, prefix, monkeypatch):
    def add_trade():
        put(store, "trades", "ts", ("12:00",))
        compaction.seal_all(store, "v")
        prefix.sync(store)

    add_trade()
    monkeypatch.setattr(remote, "LISTING_LIFE", 3600)
    with queries.connect(prefix.url) as connection:
        assert connection.execute("FROM trades WHERE venue = 'other'").fetchall() == []
        add_trade()
        with pytest.raises(duckdb.Error) as raised:
            connection.execute("FROM trades").fetchall()
        assert script.describe(raised.value) == (
            f"A sync replaced a file in {prefix.url} while it was being read. Try again."
        )
        monkeypatch.setattr(remote, "LISTING_LIFE", 0)
        assert len(connection.execute("FROM trades").fetchall()) == 2
