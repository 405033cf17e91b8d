import os
import shutil
import subprocess
import sys
import time
from datetime import UTC, datetime

import pyarrow.parquet as pq
import pytest

from normalizers.times import DAY, HOUR, from_datetime
from normalizers.venues import phemex
from recorder.errors import TicklakeError
from recorder.pipeline.follower import Follower
from storage import blocks, ingest, lake, manifest, retention
from storage.files import claimed
from storage.journal import Log
from storage.store import Store
from tests.support.phemex import traffic
from tests.support.recorder import query, ticklake
from tests.support.stores import contents, cut, globbed, record, run_rebuild, run_verify, write_journal

BATCH = traffic(2, steps=200, hours=40).batch
DAYS = ["2026-09-21", "2026-09-22", "2026-09-23"]


def midnight(day):
    return from_datetime(datetime.fromisoformat(day).replace(tzinfo=UTC))


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return record(Store.create(tmp_path_factory.mktemp("recorded")), BATCH)


@pytest.fixture
def store(recorded, tmp_path):
    return Store(shutil.copytree(recorded.root, tmp_path / "data"))


@pytest.mark.parametrize("lost", [(), ("lake",), ("hot",), ("state",), ("lake", "hot", "state")])
def test_a_rebuild_gives_the_rows_that_recording_did_whatever_is_lost(store, recorded, lost):
    for folder in lost:
        shutil.rmtree(store.root / folder)
    assert run_rebuild(store) == DAYS
    assert contents(store) == globbed(store) == contents(recorded)


def test_the_command_rebuilds_from_the_segments_alone_in_worker_processes(recorded, tmp_path):
    shutil.copytree(recorded.journal, tmp_path / "journal", ignore=shutil.ignore_patterns("*.checkpoint"))
    done = ticklake("rebuild", "--data", tmp_path)
    assert done.stdout == "Rebuilt phemex: 3 days, 2026-09-21 to 2026-09-23.\n"
    assert '"percent": 100' in done.stderr
    assert globbed(Store(tmp_path)) == contents(recorded)


@pytest.mark.parametrize("day", DAYS)
def test_rebuilding_one_day_leaves_the_others_as_they_are(store, recorded, day, monkeypatch):
    monkeypatch.setattr(lake, "PART_ROWS", 20)
    assert run_rebuild(store, midnight(day) + 5, midnight(day) + 10) == [day]
    assert contents(store) == globbed(store) == contents(recorded)


def test_a_mended_normalizer_mends_the_lake_and_the_state_carried_between_days(recorded, tmp_path, monkeypatch):
    first, second = cut(BATCH, len(BATCH.times) - 30)
    with monkeypatch.context() as patch:
        patch.setattr("normalizers.numbers.units", lambda *scales: (10**9, 10**12))
        patch.setitem(phemex._SIDES, "Buy", "sell")
        store = record(Store.create(tmp_path / "wrong"), first)
    assert any("not in the journal" in problem.what for problem in run_verify(store))
    run_rebuild(store)
    assert contents(record(store, second)) == contents(recorded)


def test_a_damaged_lake_file_is_set_aside_and_its_rows_come_back(store, recorded):
    shutil.rmtree(store.hot)
    victim = next(store.lake.glob("trades/*/*/*"))
    victim.write_bytes(victim.read_bytes()[:-20])
    run_rebuild(store)
    assert globbed(store) == contents(recorded)
    assert len(list(store.root.glob("damaged/trades/*/*/*"))) == 1


def lose_journal(store, how):
    """Of the second day."""
    log = Log.of(store, "phemex")
    segments = [segment for segment in log.segments() if segment.day == DAYS[1]]
    if how == "block":
        with segments[2].path.open("r+b") as file:
            file.seek(next(blocks.scan(file)).start + 30)
            file.write(b"\0\0\0")
    elif how == "checkpoint":
        retention.apply(store, {"journal": (time.time_ns() - midnight(DAYS[1])) // DAY})
        log.checkpoint_path(segments[0].number).write_bytes(b"damaged")
    else:
        segments[0 if how == "first segment" else -1].path.unlink()


@pytest.mark.parametrize("how", ["block", "first segment", "last segment", "checkpoint"])
def test_a_day_whose_journal_was_damaged_later_keeps_its_rows(store, recorded, how):
    lose_journal(store, how)
    assert DAYS[1] not in run_rebuild(store)
    assert contents(store) == globbed(store) == contents(recorded)
    assert [problem.cure.startswith("Restore") for problem in run_verify(store)] == [True]


@pytest.mark.parametrize("how", ["block", "first segment", "last segment"])
def test_lost_journal_is_a_gap_when_the_lake_is_lost_too(store, how):
    lose_journal(store, how)
    for folder in ("lake", "hot", "state"):
        shutil.rmtree(store.root / folder)
    run_rebuild(store)
    assert query(store.root, "SELECT count(*) FROM gaps WHERE reason = 'journal_damage'") != [(0,)]
    assert all("journal is damaged" in problem.what for problem in run_verify(store))


@pytest.mark.parametrize("lost", [f"quotes/*/date={DAYS[1]}/*", "candles/*/*/*"])
def test_a_lost_table_comes_back_from_damaged_journal_and_the_others_keep_every_row(store, recorded, lost):
    lose_journal(store, "block")
    TestVerify.rewrite(store, lost, lambda rows: rows).unlink()
    run_rebuild(store)
    table = lost.partition("/")[0]
    assert query(store.root, f"SELECT count(*) FROM {table} WHERE recv_ts::DATE = ?", DAYS[1]) != [(0,)]
    assert query(store.root, "SELECT count(*) FROM gaps WHERE reason = 'journal_damage'") != [(0,)]
    assert all(contents(store)[name] == contents(recorded)[name] for name in ("trades", "book"))


@pytest.mark.parametrize(("table", "channels"), [("trades", ["trades"]), ("gaps", ["book", "candles", "trades"])])
def test_a_damaged_file_whose_journal_has_expired_becomes_a_gap_that_stays(store, table, channels):
    retention.apply(store, {"journal": (time.time_ns() - midnight(DAYS[1])) // DAY})
    for day in DAYS[:2]:
        TestVerify.rewrite(store, f"{table}/*/date={day}/*", lambda rows: rows).write_bytes(b"damaged")
    for _ in range(2):
        run_rebuild(store)
        lost = "SELECT symbol, channel, epoch_ns(start_ts), epoch_ns(end_ts) FROM gaps WHERE reason = 'lake_damage'"
        assert sorted(query(store.root, lost)) == [("BTCUSD", name, *map(midnight, DAYS[:2])) for name in channels]
    assert run_verify(store) == []


def test_a_damaged_page_puts_only_its_files_times_in_a_gap(store):
    retention.apply(store, {"journal": (time.time_ns() - midnight(DAYS[1])) // DAY})
    victim = TestVerify.rewrite(store, f"trades/*/date={DAYS[0]}/*", lambda rows: rows.slice(0, 1))
    first = from_datetime(pq.ParquetFile(victim).read()["ts"][0].as_py())
    victim.write_bytes(b"PAR1" + bytes(40) + victim.read_bytes()[44:])
    run_rebuild(store)
    lost = "SELECT epoch_ns(start_ts), epoch_ns(end_ts) FROM gaps WHERE reason = 'lake_damage'"
    assert query(store.root, lost) == [(first, (first // HOUR + 1) * HOUR)]


def test_a_restored_journal_without_its_first_day_is_followed_from_its_checkpoint(store, recorded):
    retention.apply(store, {"journal": (time.time_ns() - midnight(DAYS[1])) // DAY})
    for folder in ("lake", "hot", "state"):
        shutil.rmtree(store.root / folder)
    Follower(store, Log.of(store, "phemex")).finish()
    later = "SELECT count(*) FROM book WHERE recv_ts >= ?"
    assert query(store.root, later, DAYS[1]) == query(recorded.root, later, DAYS[1])


def test_rows_compared_in_slices_are_the_same_rows(store, recorded, monkeypatch):
    monkeypatch.setattr(ingest, "_RECONCILED_AT_ONCE", 7)
    run_rebuild(store)
    assert contents(store) == contents(recorded)


def test_damage_to_one_day_does_not_blind_verify_to_the_others(store):
    lose_journal(store, "block")
    TestVerify.rewrite(store, f"quotes/*/date={DAYS[0]}/*", lambda rows: rows.slice(1))
    assert any("1 rows received on 2026-09-21 are missing" in problem.what for problem in run_verify(store))


def test_a_lost_manifest_is_not_replaced_under_a_running_recorder(store):
    manifest.manifest_path(store, "phemex").unlink()
    with claimed(store.recorder_lock), pytest.raises(TicklakeError, match="Stop the recorder"):
        run_rebuild(store)
    assert manifest.is_lost(store, "phemex")


def test_overlapping_imports_are_rebuilt_without_doubling(tmp_path):
    store = Store.create(tmp_path)
    for name, batch in (("import-a", cut(BATCH, 150)[0]), ("import-b", BATCH)):
        Follower(store, write_journal(store, batch, name=name)).finish()
    before = contents(store)
    assert len(before["book"]) == len(set(before["book"]))
    run_rebuild(store)
    assert contents(store) == before


class TestVerify:
    @staticmethod
    def rewrite(store, pattern, change):
        """Changes a lake file behind the recorder's back."""
        lost = manifest.load(store, "phemex")
        lost.parts.clear()
        manifest.save(store, "phemex", lost)
        path = sorted(store.lake.glob(pattern))[0]
        pq.write_table(change(pq.ParquetFile(path).read()), path)
        return path

    def test_a_sound_store_passes_also_when_a_crash_left_the_journal_ahead(self, store):
        assert ticklake("verify", "--data", store.root).stdout == "The store is sound.\n"
        write_journal(store, traffic(1, steps=10, now=BATCH.times[-1]).batch)
        assert run_verify(store) == []

    def test_the_command_exits_1_and_names_the_file_and_the_cure(self, store):
        victim = next(store.lake.glob("book/*/*/*"))
        damaged = bytearray(victim.read_bytes())
        damaged[pq.read_metadata(victim).row_group(0).column(3).data_page_offset - 2] ^= 1
        victim.write_bytes(damaged)
        output = ticklake("verify", "--data", store.root, status=1).stdout
        assert output.startswith(f"{victim}: it cannot be read")
        assert "ticklake rebuild --venue phemex" in output

    def test_a_damaged_or_missing_journal_segment_is_found(self, store):
        segments = Log.of(store, "phemex").segments()
        segments[1].path.write_bytes(b"x" + segments[1].path.read_bytes()[1:])
        segments[3].path.unlink()
        assert [(problem.path, "damaged" in problem.what) for problem in run_verify(store)] == [
            (segments[1].path, True),
            (segments[4].path, True),
        ]

    def test_a_wrong_schema_is_found(self, store):
        path = self.rewrite(store, "trades/*/*/*", lambda rows: rows.drop_columns("side"))
        assert [problem[:2] for problem in run_verify(store)] == [(path, "its columns are not those of `trades`")]

    def test_a_deleted_lake_file_is_found(self, store):
        (path := next(store.lake.glob("quotes/*/*/*"))).unlink()
        assert [problem[:2] for problem in run_verify(store)] == [(path, "it is missing")]

    def test_duplicates_are_found_and_a_rebuild_removes_them(self, store):
        path = next(store.lake.glob("trades/*/*/*"))
        shutil.copy(path, path.with_name("copy.parquet"))
        assert any("more than once" in problem.what and problem.path == path.parent for problem in run_verify(store))
        run_rebuild(store)
        assert run_verify(store) == []

    def test_lost_trades_are_found_against_the_journal_and_against_candles(self, store):
        self.rewrite(store, f"trades/*/date={DAYS[1]}/*", lambda rows: rows.take([0, len(rows) - 1]))
        found = [problem.what for problem in run_verify(store)]
        assert any("are missing" in what for what in found)
        assert any("do not add up to its 1m candle" in what for what in found)

    def test_lost_book_changes_are_found_against_the_snapshots(self, store):
        self.rewrite(store, f"book/*/date={DAYS[1]}/*", lambda rows: rows.filter(rows["is_snapshot"]))
        shutil.rmtree(store.journal)
        assert {"do not lead to its snapshot" in problem.what for problem in run_verify(store)} == {True}


@pytest.mark.parametrize(("parent", "status"), [(os.getpid, 0), (lambda: -1, 1)])
def test_a_worker_whose_rebuild_was_killed_while_it_started_does_not_stay(parent, status):
    code = f"from recorder.pipeline.workers import _prepare_worker; _prepare_worker({parent()})"
    assert subprocess.run([sys.executable, "-c", code]).returncode == status
