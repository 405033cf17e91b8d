from collections import defaultdict
from decimal import Decimal
from itertools import pairwise

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from normalizers.normalizer import Normalizer
from normalizers.records import Batch, Oversize
from normalizers.schema import TABLES
from normalizers.venues.phemex import Phemex
from tests.support.phemex import INVERSE, PhemexFeed, products, traffic


def derive(batch, cuts, restart=False):
    normalizer, tables = Normalizer("phemex", Phemex), defaultdict(list)
    for start, end in pairwise([0, *sorted(cuts), len(batch.times)]):
        normalizer.feed(Batch(*(column[start:end] for column in batch)))
        for name, rows in normalizer.drain().items():
            tables[name] += rows.to_pylist()
        if restart:
            normalizer = Normalizer("phemex", Phemex, normalizer.checkpoint())
    tables["book"].sort(key=lambda row: row["update_no"])
    return tables


@given(seed=st.integers(0, 1000), cuts=st.lists(st.integers(0, 150), max_size=6), restart=st.booleans())
def test_rows_do_not_depend_on_batches_or_on_restoring_a_checkpoint(seed, cuts, restart):
    batch = traffic(seed, steps=100, hours=3).batch
    assert derive(batch, cuts, restart) == derive(batch, [])


def trade(row):
    return {"symbol": "BTCUSD", "trades": [row], "type": "incremental"}


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"<html>", "malformed"),
        (b"", "truncated"),
        (b"\xff\xfe\x00", "malformed"),
        (b'{"trades":[[1,', "truncated"),
        (b"[" * 100_000, "array"),
        (b'{"data":' + b"[" * 100_000, "Recursion"),
        ([1, 2], "Expected `object`"),
        ({"surprise": 1}, "not a frame"),
        (trade([1, "Buy", 1]), "length 4"),
        (trade([1, "Hold", 1, 1]), "Hold"),
        (trade([1, "Buy", -1, 1]), ">= 0"),
        (trade([1, "Buy", 1, 2**70]), "<="),
        (trade([10**19, "Buy", 1, 1]), "out of range"),
        (trade([1, "Buy", 1, 1]) | {"symbol": "NOPE"}, "'NOPE' is not among"),
        ({"symbol": "BTCUSDT", "trades_p": [[1, "Buy", "1e40", "1"]]}, "out of range"),
        ({"symbol": "BTCUSD", "book": {"bids": [[1, 1]], "asks": []}, "type": "incremental", "timestamp": -5}, "range"),
        ({"symbol": "BTCUSD", "book": {"bids": [], "asks": []}, "type": "snapshot", "sequence": 2**64}, "sequence"),
        ({"symbol": "BTCUSD", "kline": [[10**15, 60, 1, 1, 1, 1, 1, 1, 1]]}, "out of range"),
        ({"symbol": "BTCUSD", "kline": [[60, 61, 1, 1, 1, 1, 1, 1, 1]]}, "61"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_frame_is_a_reject_and_its_neighbours_are_stored(frame, reason):
    feed = PhemexFeed().start().snapshot()
    feed.trades((feed.now, 1)).send(frame)
    received = feed.now
    feed.trades((feed.now, 2)).book([(98, 5)])
    ((recv_ts, why),) = feed.rows("rejects", "recv_ts", "reason")
    assert (recv_ts, reason in why) == (received, True), why
    assert feed.rows("trades", "size") == [(1,), (2,)]
    assert feed.rows("book", "price") == [(99,), (101,), (98,)]


def test_unknown_keys_are_ignored():
    feed = PhemexFeed().send(trade([0, "Buy", 10_000, 3]) | {"dts": 1, "new": {"a": [1]}})
    assert (feed.rows("trades", "price", "size"), feed.rejects) == ([(1, 3)], [])


def test_a_frame_refused_for_its_size_is_a_reject():
    assert PhemexFeed().event(Oversize(1)).rejects == ["frame over 32 MiB"]


def test_a_value_that_loses_precision_is_stored_and_reported():
    feed = PhemexFeed().send({"symbol": "BTCUSDT", "trades_p": [[0, "Buy", "0.0000000012345", "1"]]})
    assert feed.rows("trades", "price") == [(Decimal("0.000000001234"),)]
    assert feed.rejects == ["rounded to 12 decimal places: 0.0000000012345"]


def test_prices_on_both_sides_of_a_tick_size_change_are_exact():
    feed = PhemexFeed().send(trade([0, "Buy", 800_005_000, 1]))
    feed.reply("/public/products", products(INVERSE | {"tickSize": "0.000001", "priceScale": 6}))
    feed.send(trade([0, "Buy", 80_000_500_001, 1]))
    assert feed.rows("trades", "price") == [(Decimal("80000.5"),), (Decimal("80000.500001"),)]


def test_whole_numbers_and_nulls_do_not_change_a_columns_type():
    feed = PhemexFeed().start().snapshot([], []).candles((0, 1)).disconnect().send(b"junk")
    feed.send({"market24h": {"symbol": "BTCUSD"}})
    tables = feed.normalizer.drain()
    assert len(tables) >= 7
    for name, rows in tables.items():
        assert isinstance(rows, pa.Table)
        assert rows.schema == TABLES[name].schema
