import errno

import pytest
from structlog.testing import capture_logs

from recorder.pipeline import follower, writer
from recorder.pipeline.writer import VenueWriter
from storage import parquet
from storage.store import Store
from tests.support.phemex import BOOK, PhemexFeed, traffic
from tests.support.stores import contents, cut, globbed, record, write_journal

BATCH = traffic(4, steps=150).batch


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(writer, "COMMIT_EVERY", 0)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return contents(record(Store.create(tmp_path_factory.mktemp("expected")), BATCH))


def test_a_backlog_stays_in_the_journal_and_its_lag_is_reported(store, expected, monkeypatch):
    monkeypatch.setattr(follower, "BATCH_ROWS", 200)
    write_journal(store, BATCH, block_records=10)
    behind, progress = VenueWriter(store, "phemex"), []
    while not behind.work():
        progress.append(behind.report().committed_to)
    assert len(progress) > 2
    assert progress == sorted(set(progress))
    assert progress[0] < BATCH.times[-1] == behind.report().committed_to
    assert contents(store) == expected


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_no_parquet_is_logged_once_and_costs_nothing(store, expected, monkeypatch, code):
    def half_written(table, path, chunks):
        path.write_bytes(b"PAR1")
        raise OSError(code, "no room")

    write_journal(store, BATCH)
    stuck = VenueWriter(store, "phemex")
    with capture_logs() as logs:
        with monkeypatch.context() as patch:
            patch.setattr(parquet, "write", half_written)
            for _ in range(3):
                stuck.work()
            assert "no room" in stuck.report().error
            assert list(store.root.rglob("*.parquet")) == []
        stuck.work(is_stopping=True)
    assert [line["event"][:21] for line in logs if "lake" in line["event"]] == [
        "cannot write the lake",
        "the lake can be writt",
    ]
    assert stuck.report().error is None
    assert globbed(store) == expected


def test_the_writer_finishes_an_import_that_was_interrupted(store, expected):
    write_journal(store, BATCH, name="import-1")
    resumed = VenueWriter(store, "phemex")
    while not resumed.work():
        pass
    assert contents(store) == expected


def test_broken_streams_are_still_reported_while_the_lake_takes_nothing(store, monkeypatch):
    def full(table, path, chunks):
        raise OSError(errno.ENOSPC, "no room")

    monkeypatch.setattr(parquet, "write", full)
    feed, stuck = PhemexFeed().start().snapshot(), VenueWriter(store, "phemex")
    write_journal(store, feed.batch)
    stuck.work()
    write_journal(store, cut(feed.book([(102, 1)]).batch, len(feed.batch.times) - 1)[1])
    stuck.work()
    assert [stream.id for stream in stuck.report().streams if stream.needs_renewal] == [BOOK]


def test_a_command_stops_following_once_the_recorder_has_passed_where_it_began(store):
    first, *later = cut(BATCH, 20)
    log = write_journal(store, first)
    command, recorder = follower.Follower(store, log), follower.Follower(store, log)
    commit = command.commit

    def commit_too_late():
        recorder.finish()
        write_journal(store, later.pop(0))
        commit()

    command.commit, count = commit_too_late, len(later)
    command.finish()
    assert len(later) == count - 1
