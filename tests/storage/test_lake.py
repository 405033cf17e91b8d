"""Adding rows, sealing them, and what readers see meanwhile."""

import time

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import queries
from normalizers.schema import TABLES, TRADES
from normalizers.times import DAY, MINUTE, SECOND
from normalizers.values import Candle, Trade
from storage import compaction, ingest, lake, manifest, parquet
from storage.store import Store, StoreError
from tests.support.feed import START
from tests.support.phemex import PhemexFeed, traffic
from tests.support.recorder import query
from tests.support.stores import contents, globbed, record


def commit(store, feed):
    with lake.transaction(store, "phemex") as change:
        return {name: ingest.add(change, TABLES[name], rows) for name, rows in feed.normalizer.drain().items()}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(lake, "PART_ROWS", 3)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), block_records=st.integers(10, 60))
def test_stored_rows_do_not_depend_on_when_commits_fall(tmp_path_factory, seed, block_records):
    batch = traffic(seed, steps=80, hours=12).batch
    at_once, in_steps = (Store.create(tmp_path_factory.mktemp("data")) for _ in range(2))
    assert contents(record(in_steps, batch, block_records, seal=False)) == contents(record(at_once, batch, 10**6))


@pytest.mark.parametrize("commits", [0, 1, 5])
def test_sealing_none_one_or_many_pieces_any_number_of_times_keeps_every_row(store, commits):
    feed = PhemexFeed()
    for size in range(commits):
        commit(store, feed.trades((feed.now, size)))
    before = contents(store)
    assert len(before["trades"]) == commits
    assert [bool(compaction.seal_all(store, "phemex")) for _ in range(3)] == [bool(commits), False, False]
    assert contents(store) == globbed(store) == before


def test_late_and_overlapping_rows_are_merged_into_a_sealed_day(store, monkeypatch):
    monkeypatch.setattr(compaction, "CLOSE_AFTER", 0)
    commit(store, PhemexFeed().trades((START + 5, 1), (START + 5, 1), (START + 9 * SECOND, 3)))
    compaction.seal_all(store, "phemex")
    assert manifest.load(store, "phemex").parts == {}
    restarted = PhemexFeed(START + DAY).replay((START - DAY, 7), *[(START + 5, 1)] * 3, (START + SECOND, 2))
    assert commit(store, restarted) == {"trades": 3, "instruments": 0, "subscriptions": 1}
    compaction.seal_all(store, "phemex")
    assert query(store.root, "SELECT ts_ns - ?, size FROM trades ORDER BY ts, ord", START) == [
        (-DAY, 7),
        *[(5, 1)] * 3,
        (SECOND, 2),
        (9 * SECOND, 3),
    ]
    assert len(list(store.lake.glob("trades/*/*/*"))) == 2


def test_a_trade_is_matched_by_id_when_history_cuts_its_time_and_by_count_when_history_has_no_ids(store):
    feed = PhemexFeed()
    live = [Trade(START + 123_000_000, "buy", 1, 1, id) for id in (7, 8)]
    feed.market.trades.live("BTCUSD", live)
    commit(store, feed)
    feed.market.trades.recent("BTCUSD", [trade._replace(ts=START) for trade in live], is_full=False)
    feed.market.trades.recent("BTCUSD", [trade._replace(id=None) for trade in live], is_full=False)
    assert commit(store, feed)["trades"] == 0


@pytest.mark.usefixtures("small_parts")
def test_a_revised_bar_stays_in_its_file_so_a_glob_never_holds_two(store):
    feed, minute = PhemexFeed(), START // MINUTE * MINUTE
    for bar in range(7):
        commit(store, feed.candles((minute - (9 - bar) * MINUTE, 1)))
    compaction.seal_all(store, "phemex")
    commit(store, feed.candles((minute - 9 * MINUTE, 5), type="snapshot"))
    assert [name[-13:] for name, part in manifest.load(store, "phemex").parts.items() if not part.is_sealed] == [
        "00000.parquet"
    ]
    assert query(store.root, "SELECT list(volume::INT ORDER BY ts) FROM candles") == [([5, 1, 1, 1, 1, 1, 1],)]
    compaction.seal_all(store, "phemex")
    assert globbed(store) == contents(store)


def test_the_number_of_files_does_not_grow_with_uptime(store, monkeypatch):
    clock = [time.time()]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    feed, counts = PhemexFeed(), []
    for commit_no in range(60):  # three hours
        clock[0] += 180
        commit(store, feed.trades((feed.now, 1)))
        compaction.tidy(store, "phemex", seconds=60)
        if commit_no % 2:
            compaction.sweep(store, "phemex")
            counts.append(len(list(store.root.rglob("*.parquet"))))
    assert max(counts[20:]) <= max(counts[:10]) < 20
    assert len(contents(store)["trades"]) == 60
    assert len(globbed(store)["trades"]) >= 55  # at most a quarter of an hour behind


def test_small_pieces_are_merged_before_their_part_is_due(store):
    feed = PhemexFeed()
    for _ in range(40):
        commit(store, feed.trades((feed.now, 1)))
        compaction.tidy(store, "phemex", seconds=60)
        assert all(len(part.pieces) <= compaction.MOST_PIECES for part in manifest.load(store, "phemex").parts.values())
    assert (len(contents(store)["trades"]), globbed(store)["trades"]) == (40, [])


def test_a_failed_transaction_changes_nothing(store):
    feed = PhemexFeed().trades((START, 1))
    commit(store, feed)
    before, files = contents(store), set(store.hot.rglob("*.parquet"))

    def add_then_fail():
        with lake.transaction(store, "phemex") as change:
            ingest.add(change, TRADES, feed.trades((START + 1, 2)).normalizer.drain()["trades"])
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        add_then_fail()
    assert (contents(store), set(store.hot.rglob("*.parquet"))) == (before, files)


@given(
    st.lists(
        st.lists(st.tuples(st.sampled_from(["a", "B", "é"]), st.integers(0, 5)), min_size=1, max_size=20),
        min_size=1,
        max_size=4,
    )
)
def test_a_merge_is_sorted_and_keeps_ties_in_order(tmp_path_factory, files):
    folder, feed, expected = tmp_path_factory.mktemp("merge"), PhemexFeed(), []
    for number, rows in enumerate(files):
        for symbol, second in rows:
            expected.append((symbol, second, len(expected)))
            feed.market.trades.live(symbol, [Trade(START + second * SECOND, "buy", 1, 1, expected[-1][2])])
        sorted_rows = parquet.sort(TRADES, feed.normalizer.drain()["trades"].select(TRADES.names))
        parquet.write(TRADES, folder / f"{number}.parquet", [sorted_rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parquet, "_BATCH", 8)
        merged = pa.concat_tables(parquet.merge(TRADES, sorted(folder.iterdir())))
    assert merged["ord"].to_pylist() == [order for *_, order in sorted(expected)]


def test_a_plain_glob_from_duckdb_polars_or_pandas_equals_the_views(store):
    record(store, traffic(1, hours=30).batch)
    with queries.connect(store.root) as views, duckdb.connect() as plain:
        for name in ("trades", "book", "quotes", "candles", "instruments", "gaps", "subscriptions", "rejects"):
            columns, pattern = (
                ", ".join(f'"{column}"' for column in TABLES[name].names),
                f"{store.lake}/{name}/**/*.parquet",
            )
            expected = views.execute(f"SELECT {columns} FROM {name} ORDER BY ALL").fetchall()
            assert expected
            assert (
                plain.execute(f"SELECT {columns} FROM read_parquet(?) ORDER BY ALL", [pattern]).fetchall() == expected
            )
            assert set(pl.read_parquet(pattern).rows()) == set(expected)
            assert len(pd.read_parquet(store.lake / name)) == len(expected)
    assert pq.read_metadata(next(store.lake.rglob("*.parquet"))).row_group(0).column(0).compression == "ZSTD"


def test_rows_are_not_added_to_a_lake_whose_manifest_is_lost(store):
    record(store, traffic(1, steps=20).batch)
    manifest.manifest_path(store, "phemex").unlink()
    with pytest.raises(StoreError, match="ticklake rebuild"):
        commit(store, PhemexFeed())


def test_a_newer_format_is_refused_by_name(store):
    (store.root / "ticklake.json").write_text('{"format": 2}')
    for use in (Store.open, Store.create, queries.connect):
        with pytest.raises(StoreError, match="storage format 2"):
            use(store.root)


def test_an_empty_store_answers_every_table_with_no_rows(tmp_path):
    assert [query(tmp_path, f"FROM {name}") for name in TABLES] == [[]] * len(TABLES)


def test_a_damaged_piece_does_not_hold_up_the_other_tables(store):
    feed = PhemexFeed().snapshot()
    for _ in range(2):
        commit(store, feed.book([(98, 1)]).trades((feed.now, 1)))
    next(store.hot.glob("book/*/*/*")).write_bytes(b"damaged")
    with pytest.raises(StoreError, match="Cannot seal book/venue=phemex"):
        compaction.seal_all(store, "phemex")
    assert len(globbed(store)["trades"]) == 2


def test_a_large_piece_is_rewritten_once_however_many_of_its_bars_are_forming(store):
    feed, minute = PhemexFeed(), START // MINUTE * MINUTE

    def revise(symbol, volume):
        feed.market.candles.live(symbol, "1m", [Candle(minute - n * MINUTE, 1, 1, 1, 1, n or volume) for n in range(9)])
        commit(store, feed)
        return next(part for name, part in manifest.load(store, "phemex").parts.items() if "candles" in name).pieces

    for symbol in "abc":
        revise(symbol, 1)
    compaction.seal_all(store, "phemex")
    closed = revise("a", 2)[0]
    assert (closed.rows, revise("b", 2)[0], revise("c", 2)[0]) == (24, closed, closed)
    assert len(contents(store)["candles"]) == 27
