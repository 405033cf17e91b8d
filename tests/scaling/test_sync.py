"""One store and its remote."""

import io
import shutil
from datetime import date

import pytest

from queries.export.request import Request
from queries.export.writer import export_day
from recorder import syncing
from recorder.errors import TicklakeError
from recorder.pipeline.follower import Follower
from recorder.settings import ExportSettings, Settings, SyncSettings
from storage import compaction, lake, retention
from storage.remote import bucket
from storage.store import Store, StoreError
from tests.queries.stores import put
from tests.support.phemex import PhemexFeed
from tests.support.remote import DAYS, START, files_in, surplus
from tests.support.stores import contents, cut, globbed, record, run_rebuild, run_verify, write_journal

pytestmark = pytest.mark.xdist_group("s3")


def expire(store, **days):
    expired = retention.apply(store, days, needs_remote_copy=True)
    compaction.seal_all(store, "phemex")
    return {entry.path: entry.kept_because for entry in expired}


def put_trades(store, *sizes, day=DAYS[0]):
    put(store, "trades", "size", *([size] for size in sizes), ts=f"{day} 12:00", price="1", venue="phemex")
    compaction.seal_all(store, "phemex")


def sizes(rows):
    return sorted(int(float(row[7])) for row in rows)


def test_a_sync_copies_everything_and_the_next_only_what_changed(recorded, prefix, after_each_change):
    prefix.sync(recorded)
    prefix.assert_equals(recorded)
    after_each_change((changed := []).append)
    assert prefix.sync(recorded).sent == 0
    put_trades(recorded, 7)
    prefix.sync(recorded)
    assert changed == [f"lake/trades/venue=phemex/date={DAYS[0]}/default.00000.parquet"]
    prefix.assert_equals(recorded)


def test_a_rebuild_that_moves_rows_never_doubles_one_in_the_remote(
    store, batch, prefix, after_each_change, monkeypatch
):
    monkeypatch.setattr(lake, "PART_ROWS", 25)
    record(store, batch, block_records=20)
    prefix.sync(store)
    before, rows = files_in(store.lake), globbed(store)
    run_rebuild(store)
    assert before.keys() - files_in(store.lake).keys()
    doubled = []

    def look(key):
        if key.startswith(("lake/book/", "lake/trades/")):
            doubled.append(surplus(prefix.rows(key.split("/")[1]), rows[key.split("/")[1]]))

    after_each_change(look)
    assert prefix.sync(store).removed
    assert doubled
    assert not any(doubled)
    prefix.assert_equals(store)


def test_rows_that_a_rebuild_drops_leave_the_remote(recorded, prefix):
    right = globbed(recorded)
    put(recorded, "trades", "ts recv_ts", ("2020-01-01 00:00", f"{DAYS[0]} 01:00:01"), venue="phemex")
    compaction.seal_all(recorded, "phemex")
    prefix.sync(recorded)
    assert len(prefix.rows("trades")) == len(right["trades"]) + 1
    run_rebuild(recorded)
    prefix.sync(recorded)
    assert prefix.globbed() == right


def test_a_file_replaced_during_its_upload_is_not_taken_for_copied(store, prefix, after_each_change):
    put_trades(store, 1)
    late = [2]
    after_each_change(lambda key: late and put_trades(store, late.pop()))
    prefix.sync(store)
    assert sizes(prefix.rows("trades")) == [1]
    assert set(expire(store, trades=1).values()) == {"it has no verified remote copy yet"}
    prefix.sync(store)
    assert sizes(prefix.rows("trades")) == [1, 2]


def test_a_growing_segment_is_copied_up_to_its_last_whole_block(store, prefix):
    path = write_journal(store, PhemexFeed().start().snapshot().batch, block_records=3).segments()[-1].path
    whole = path.read_bytes()
    path.write_bytes(whole[:-5])
    prefix.sync(store)
    [copied] = prefix.files("recorders/default/journal/").values()
    assert whole.startswith(copied)
    assert 0 < len(copied) < len(whole) - 5
    path.write_bytes(whole)
    prefix.sync(store)
    prefix.assert_equals(store)


def test_retention_removes_only_what_the_configured_remote_still_has(recorded, prefix):
    first = f"lake/book/venue=phemex/date={DAYS[0]}"
    syncing.sync(recorded, prefix.url)
    assert expire(recorded, book=1)[first]
    rows = globbed(recorded)
    prefix.sync(recorded)
    prefix.delete(f"{first}/default.00000.parquet")
    assert prefix.sync(recorded).sent == 1
    journal = prefix.files("recorders/default/journal/")
    assert expire(recorded, book=1, journal=1)[first] is None
    assert globbed(recorded)["book"] == []
    assert prefix.sync(recorded)[1:] == (0, 0, 0)
    assert prefix.globbed() == rows
    assert prefix.files("recorders/default/journal/") == journal


def test_late_rows_join_those_that_only_the_remote_still_has(store, prefix):
    put_trades(store, 1, 2, 2)
    for late, expected in (((2, 2, 2, 3), [1, 2, 2, 2, 3]), ((1, 4), [1, 2, 2, 2, 3, 4])):
        prefix.sync(store)
        assert set(expire(store, trades=1).values()) == {None}
        put_trades(store, *late)
        assert all(expire(store, trades=1).values())
        prefix.sync(store)
        assert sizes(prefix.rows("trades")) == expected
        assert prefix.sync(store).sent == 0


def test_a_late_revision_replaces_the_bar_that_only_the_remote_still_has(store, prefix):
    for volume, is_closed in (("1", False), ("5", True)):
        put(store, "candles", "ts period volume is_closed", ("2021-01-01", "1d", volume, is_closed), venue="phemex")
        compaction.seal_all(store, "phemex")
        prefix.sync(store)
        latest = globbed(store)["candles"]
        assert set(expire(store, candles=1).values()) == {None}
    assert prefix.rows("candles") == latest


def test_a_rebuild_keeps_late_rows_that_are_still_to_be_copied(recorded, prefix):
    prefix.sync(recorded)
    before = len(prefix.rows("trades"))
    expire(recorded, trades=1)
    feed = PhemexFeed(START + 10 * 86400 * 10**9).start().replay((START + 7, 9))
    Follower(recorded, write_journal(recorded, feed.batch, name="import-1")).finish()
    run_rebuild(recorded)
    assert run_verify(recorded) == []
    prefix.sync(recorded)
    assert len(prefix.rows("trades")) == before + 1


@pytest.mark.parametrize("loss", ["state", "folder", "damage"])
def test_what_the_store_loses_stays_in_the_remote(recorded, prefix, loss):
    prefix.sync(recorded)
    rows = globbed(recorded)
    expire(recorded, journal=29)
    if loss == "state":
        expire(recorded, trades=29, book=29)
        shutil.rmtree(recorded.state)
        run_rebuild(recorded)
    elif loss == "folder":
        shutil.rmtree(recorded.lake / "book")
    else:
        for path in recorded.root.glob(f"*/book/*/date={DAYS[0]}/*.parquet"):
            path.write_bytes(b"damaged")
        with pytest.raises(TicklakeError, match=r"was not copied .* `ticklake verify`"):
            prefix.sync(recorded)
        run_rebuild(recorded)
    assert globbed(recorded) != rows
    prefix.sync(recorded)
    assert prefix.globbed() == rows


def test_a_store_restored_from_the_remote_carries_on(store, batch, prefix, tmp_path):
    first, rest = cut(batch, len(batch.times) * 2 // 3)
    prefix.sync(record(store, first), "tokyo")
    restored = Store(prefix.download("recorders/tokyo/", tmp_path / "restored"))
    rows = globbed(store)
    prefix.sync(restored, "tokyo")
    assert prefix.globbed() == rows
    run_rebuild(restored)
    assert contents(restored) == rows
    prefix.sync(record(restored, rest), "tokyo")
    prefix.assert_equals(restored, "tokyo")
    with pytest.raises(StoreError, match="clone or an old backup of 'tokyo'"):
        prefix.sync(store, "tokyo")
    prefix.assert_equals(restored, "tokyo")


def test_a_remote_segment_is_not_replaced_by_a_damaged_one(recorded, prefix):
    prefix.sync(recorded)
    journal, path = prefix.files("recorders/"), min(recorded.journal.rglob("*.journal"))
    path.write_bytes(bytes(path.stat().st_size))
    with pytest.raises(TicklakeError, match=f"{path.name} differs from"):
        prefix.sync(recorded)
    assert prefix.files("recorders/") == journal


def test_an_exported_day_has_its_manifest_only_while_it_is_whole(store, prefix, tmp_path, after_each_change):
    out, day = tmp_path / "out", date.fromisoformat(DAYS[0])
    settings = Settings(store.root, {}, export=ExportSettings(out=out), sync=SyncSettings(prefix.url))
    after_each_change(
        lambda key: "/exports/" in key and states.append(prefix.files(f"recorders/default/exports/{day}/"))
    )
    for size, format in enumerate(("csv", "parquet")):
        states = []
        put_trades(store, size)
        shutil.rmtree(out, ignore_errors=True)
        export_day(store, day, Request((format,)), out)
        syncing.sync_configured(settings)
        assert states[-1] == files_in(out / str(day))
        assert not any("manifest.json" in state for state in states[:-1])
    shutil.rmtree(out)
    syncing.sync_configured(settings)
    assert prefix.files(f"recorders/default/exports/{day}/") == states[-1]


def test_a_file_sent_in_parts_is_checked_by_reading_it_back(prefix, monkeypatch):
    monkeypatch.setattr(bucket, "LARGEST_PUT", 2**20)
    remote, data = bucket.Bucket(prefix.url), bytes(9 * 2**20)
    stored = remote.upload("large", io.BytesIO(data))
    assert stored.etag.endswith("-2")
    assert remote.holds("large", stored, io.BytesIO(data))
    assert not remote.holds("large", stored, io.BytesIO(data[1:] + b"1"))


def test_an_upload_that_the_server_spoils_does_not_count(store, prefix, monkeypatch):
    put_trades(store, 1)
    make = bucket._client

    def spoiling():
        client = make()
        key = f"lake/trades/venue=phemex/date={DAYS[0]}/default.00000.parquet"
        client.meta.events.register("before-call.s3.HeadObject", lambda **_: prefix.put(key, b"spoiled"))
        return client

    monkeypatch.setattr(bucket, "_client", spoiling)
    with pytest.raises(StoreError, match="differs from what was just sent"):
        prefix.sync(store)
    assert all(expire(store, trades=1).values())


def test_a_lost_file_that_a_rebuild_gives_back_in_part_is_kept_whole_in_the_remote(recorded, prefix):
    prefix.sync(recorded)
    right = prefix.rows("candles")
    retention.apply(recorded, {"journal": 1})
    for folder in (recorded.lake, recorded.hot):
        shutil.rmtree(folder)
    run_rebuild(recorded)
    assert 0 < len(globbed(recorded)["candles"]) < len(right)
    prefix.sync(recorded)
    assert prefix.rows("candles") == right
