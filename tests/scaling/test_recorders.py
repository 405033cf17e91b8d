"""Several recorders in one prefix."""

import pytest

from recorder.errors import TicklakeError
from storage import compaction
from storage.store import Store, StoreError
from tests.queries.stores import at, put, put_book, put_instrument
from tests.support.recorder import query
from tests.support.remote import overlapping

pytestmark = pytest.mark.xdist_group("s3")


@pytest.fixture
def stores(tmp_path):
    return Store.create(tmp_path / "a"), Store.create(tmp_path / "b")


def sync_both(prefix, stores):
    for store in stores:
        compaction.seal_all(store, "v")
        prefix.sync(store, store.root.name)


def test_recorders_of_one_venue_share_a_prefix_and_joins_double_nothing(prefix, stores, caplog):
    for store, symbol, started in zip(stores, "XY", ("00:00", "00:30"), strict=True):
        for listed in "XY":
            put_instrument(store, "linear", "2", started, symbol=listed)
        put(store, "trades", "ts price size", ("01:00", "10", "3"), symbol=symbol)
    put_instrument(stores[1], "linear", "5", "02:00", symbol="Z")
    sync_both(prefix, stores)
    joined = "SELECT symbol, size * contract_size FROM trades JOIN instruments USING (venue, symbol) ORDER BY 1"
    assert query(prefix.url, joined) == [("X", 6), ("Y", 6)]
    assert query(prefix.url, "SELECT symbol FROM instruments ORDER BY 1") == [("X",), ("Y",), ("Z",)]
    assert not caplog.messages


def test_a_name_belongs_to_the_first_store_that_uses_it(prefix, stores):
    for store in stores:
        put(store, "trades", "ts", ("01:00",), symbol=store.root.name)
        compaction.seal_all(store, "v")
    assert prefix.sync(stores[0]).recorder == "default"
    before = prefix.files()
    with pytest.raises(StoreError, match=r"Another store syncs to .* as 'default'\. Give this one a name"):
        prefix.sync(stores[1])
    assert prefix.sync(stores[0], "renamed").recorder == "default"
    assert prefix.files() == before


def test_two_recorders_of_one_stream_are_named_and_their_rows_shown_once(prefix, tmp_path, caplog):
    a, b = overlapping(tmp_path)
    prefix.sync(a, "a")
    streams = "v S' book, v S' candles 1m, v S' stats, v S' trades"
    with pytest.raises(TicklakeError, match=f"Recorders 'a' and 'b' both hold {streams}, between 2026-03-29 01:00:00"):
        prefix.sync(b, "b")
    assert len(prefix.rows("trades")) == 9
    assert query(prefix.url, "SELECT symbol, size FROM trades ORDER BY ALL") == [
        *[("S'", 1), ("S'", 2), ("S'", 2), ("S'", 3)],
        *[("X", 7), ("Y", 7)],
    ]
    assert f"both hold {streams}" in caplog.text
    assert query(prefix.url, "SELECT volume, is_closed FROM candles") == [(9, True)]
    assert query(prefix.url, "SELECT kind FROM stats ORDER BY 1") == [("index_price",), ("mark_price",)]
    assert query(prefix.url, "SELECT size FROM book ORDER BY ts") == [(1,), (20,), (30,), (40,)]
    sync_both(prefix, (a, b))  # an overlap that has stopped growing fails no further sync
    put_book(a, "04:00", [("99", "4")], [], symbol="S'")
    with pytest.raises(TicklakeError, match="both hold v S' book, between"):
        sync_both(prefix, (a, b))
    assert query(prefix.url, "SELECT size FROM book ORDER BY ts") == [(1,), (3,), (4,)]


def test_a_book_that_moves_to_and_fro_is_no_overlap(prefix, stores):
    for hour in range(4):
        store = stores[hour % 2]
        put(store, "subscriptions", "channel start_ts end_ts", ("book", f"0{hour}:00", f"0{hour}:50"))
        put_book(store, f"0{hour}:10", [("99", "1")], [])
    sync_both(prefix, stores)
    assert query(prefix.url, "SELECT ts FROM book ORDER BY 1") == [(at(f"0{hour}:10"),) for hour in range(4)]
