import time

import pytest

from normalizers.times import DAY, HOUR, to_datetime
from recorder.pipeline.follower import Follower, catch_up
from storage import compaction, retention
from storage.copies import Copies, Copy
from storage.journal import Log
from tests.support.phemex import traffic
from tests.support.recorder import ticklake
from tests.support.stores import contents, globbed, record, run_rebuild, run_verify, write_journal

MIDNIGHT = time.time_ns() // DAY * DAY
DAYS = [to_datetime(MIDNIGHT - ago * DAY).date().isoformat() for ago in (30, 29, 28)]


@pytest.fixture(scope="module")
def batch():
    """Three days, a month ago."""
    return traffic(3, steps=150, hours=60, now=MIDNIGHT - 30 * DAY + HOUR).batch


def journal_days(store, name="live"):
    return sorted({segment.day for segment in Log.of(store, "phemex", name).segments()})


def lake_days(store, table):
    return sorted(path.name.removeprefix("date=") for path in store.lake.glob(f"{table}/*/*"))


def keeping(first):
    """The number of days that reaches back to this one."""
    return (time.time_ns() // DAY * DAY - MIDNIGHT) // DAY + 30 - DAYS.index(first)


def test_each_table_has_its_own_age_and_the_rest_is_kept(store, batch):
    record(store, batch)
    retention.apply(store, {"book": keeping(DAYS[2]), "trades": keeping(DAYS[1])})
    assert {row[2][:10] for row in contents(store)["book"]} == {DAYS[2]}
    compaction.seal_all(store, "phemex")
    assert [lake_days(store, table) for table in ("book", "trades", "quotes")] == [DAYS[2:], DAYS[1:], DAYS]
    assert journal_days(store) == DAYS
    before = contents(store)
    run_rebuild(store)
    assert contents(store) == before
    assert run_verify(store) == []


def test_the_dry_run_lists_what_the_real_one_removes(store, batch, tmp_path):
    record(store, batch)
    config = tmp_path / "ticklake.toml"
    config.write_text(f"[retention]\nbook = {keeping(DAYS[1])}\njournal = {keeping(DAYS[1])}")
    before = globbed(store)
    listed = ticklake("retention", "-c", config, "--dry-run").stdout
    assert f"would remove lake/book/venue=phemex/date={DAYS[0]}" in listed
    assert (globbed(store), journal_days(store)) == (before, DAYS)
    assert ticklake("retention", "-c", config).stdout == listed.replace("would remove", "removed")
    assert lake_days(store, "book") == journal_days(store) == DAYS[1:]


def test_journal_that_the_lake_does_not_hold_yet_is_kept(store, batch):
    write_journal(store, batch)
    expired = retention.apply(store, {"journal": 1})
    assert {entry.kept_because for entry in expired} == {"the lake does not hold its rows yet"}
    assert journal_days(store) == DAYS
    catch_up(store, "phemex")
    retention.apply(store, {"journal": 1})
    assert journal_days(store) == DAYS[2:]  # the last day stays, for the recorder to carry on from


def test_rows_whose_journal_has_expired_survive_a_rebuild(store, batch):
    before = contents(record(store, batch))
    retention.apply(store, {"journal": keeping(DAYS[1])})
    assert run_rebuild(store) == DAYS[1:]
    assert contents(store) == globbed(store) == before
    assert run_verify(store) == []


def test_a_finished_import_goes_whole_and_can_be_imported_again_without_doubling(store, batch):
    Follower(store, write_journal(store, batch, name="import-1")).finish()
    before = contents(store)
    retention.apply(store, {"journal": 1})
    assert Log.all(store, "phemex") == []
    Follower(store, write_journal(store, batch, name="import-1")).finish()
    assert contents(store) == before


def test_with_a_remote_only_files_with_a_verified_copy_go(store, batch):
    record(store, batch)
    copied = [*store.lake.glob(f"book/*/date={DAYS[0]}/*"), *store.journal.glob(f"*/*/*{DAYS[0]}*")]
    Copies("s3://bucket", {str(path.relative_to(store.root)): Copy.of(path) for path in copied}).save(store)
    expired = retention.apply(store, {"book": 1, "journal": 1}, needs_remote_copy=True)
    compaction.seal_all(store, "phemex")
    assert lake_days(store, "book") == journal_days(store) == DAYS[1:]
    assert {entry.kept_because for entry in expired} == {None, "it has no verified remote copy yet"}
