"""A crash at any step, and the order of syncs that a power cut depends on."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from normalizers.records import EVENT
from recorder.pipeline.follower import Follower, catch_up
from recorder.pipeline.importer import import_captures
from storage import blocks, compaction, lake, manifest
from storage.journal import Log
from storage.store import Store
from tests.support.feed import as_bytes
from tests.support.phemex import products, traffic
from tests.support.recorder import query
from tests.support.stores import contents, cut, globbed, record, run_rebuild, write_journal

BATCH = traffic(5, steps=60, hours=12).batch


@contextmanager
def crashes(store, folder):
    """Copies the store before each call that changes a name on disk. Each copy is what `kill -9` would leave."""
    copies, is_copying = [], False

    def copying_first(call):
        def wrapper(*args, **kwargs):
            nonlocal is_copying
            if not is_copying and ".scratch" not in str(args[-1]):
                is_copying = True
                copies.append(
                    Store(shutil.copytree(store.root, folder / str(len(copies)), ignore=lambda *_: [".scratch"]))
                )
                is_copying = False
            return call(*args, **kwargs)

        return wrapper

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", copying_first(os.replace))
        yield copies
    assert len(copies) > 5


def next_start(store):
    catch_up(store, "phemex")
    compaction.seal_all(store, "phemex")
    assert globbed(store) == contents(store)
    return contents(store)


def has_no_duplicates(tables):
    return all(len(rows) == len(set(rows)) for rows in tables.values())


def test_a_crash_while_deriving_or_sealing_loses_and_doubles_nothing(store, tmp_path):
    first, second = cut(BATCH, len(BATCH.times) // 2 + 1)
    record(store, first)
    write_journal(store, second)
    with crashes(store, tmp_path / "crashes") as copies:
        expected = next_start(store)
    for copy in copies:
        assert has_no_duplicates(contents(copy))
        assert has_no_duplicates(globbed(copy))
        assert next_start(copy) == expected


def test_a_crash_while_rebuilding_leaves_every_row_once(store, tmp_path, monkeypatch):
    monkeypatch.setattr(lake, "PART_ROWS", 10)
    expected = contents(record(store, BATCH, block_records=30))
    with crashes(store, tmp_path / "crashes") as copies:
        run_rebuild(store)
    for copy in copies:
        assert contents(copy) == expected
        assert has_no_duplicates(globbed(copy))
    for copy in copies[::5]:
        assert next_start(copy) == expected


def test_a_crash_while_rebuilding_from_the_journal_alone_is_finished_by_the_next_start(store, tmp_path):
    write_journal(store, BATCH)
    with crashes(store, tmp_path / "crashes") as copies:
        run_rebuild(store)
    for copy in copies[::3]:
        assert next_start(copy) == contents(store)


def test_a_crash_while_importing_takes_all_of_the_capture_or_none(store, tmp_path):
    lines = [b"https://host/public/products -> 1790000000.0: " + as_bytes(products())]
    lines += [
        b"%d.%06d: %s" % (*divmod(time // 1000, 10**6), body) for time, link, body in BATCH.records() if link != EVENT
    ]
    capture = tmp_path / "capture"
    capture.write_bytes(b"\n".join(lines))
    with crashes(store, tmp_path / "crashes") as copies:
        import_captures(store, "phemex", "phemex", [capture])
    expected = contents(store)
    assert not any(next_start(copies[0]).values())
    for copy in copies[1::2]:
        assert next_start(copy) == expected
    import_captures(copies[0], "phemex", "phemex", [capture])
    assert contents(copies[0]) == expected


def test_two_processes_deriving_one_log_double_nothing(store, tmp_path):
    log = write_journal(store, BATCH)
    slow, fast = Follower(store, log), Follower(store, log)
    slow.read()
    fast.finish()
    slow.finish()
    assert contents(store) == contents(record(Store.create(tmp_path / "alone"), BATCH))


def test_a_damaged_block_costs_that_block_alone_and_becomes_a_gap(store, tmp_path):
    batch = traffic(8, steps=200).batch
    whole = contents(record(Store.create(tmp_path / "whole"), batch))
    (segment,) = write_journal(store, batch, block_records=10).segments()
    with segment.path.open("r+b") as file:
        victim = list(blocks.scan(file))[12]
        file.seek(victim.start + 30)
        file.write(b"\0\0\0")
    catch_up(store, "phemex")
    assert query(store.root, "SELECT count(*) FROM gaps WHERE reason = 'journal_damage'") == [(3,)]
    lost = query(
        store.root,
        "SELECT count(*) FROM book WHERE epoch_ns(recv_ts) BETWEEN ? AND ?",
        victim.batch.times[0],
        victim.batch.times[-1],
    )
    was_there = query(
        tmp_path / "whole",
        "SELECT count(*) FROM book WHERE epoch_ns(recv_ts) BETWEEN ? AND ?",
        victim.batch.times[0],
        victim.batch.times[-1],
    )
    assert lost == [(0,)]
    assert len(contents(store)["book"]) == len(whole["book"]) - was_there[0][0] < len(whole["book"])


def test_a_missing_or_damaged_checkpoint_only_costs_time(store, tmp_path):
    first, second = cut(BATCH, len(BATCH.times) - 20)
    record(store, first)
    checkpoints = sorted(store.journal.rglob("*.checkpoint"))
    checkpoints[-1].write_bytes(checkpoints[-1].read_bytes()[:-3] + b"xyz")
    for checkpoint in checkpoints[:-1]:
        checkpoint.unlink()
    assert contents(record(store, second)) == contents(record(Store.create(tmp_path / "whole"), BATCH))


def test_syncs_come_in_an_order_that_survives_a_power_cut(store, monkeypatch):
    """Data, then rename, then directory; and the journal and pieces before the manifest that needs them."""
    durable, unsynced_directories, renames = set(), set(), []
    real_fsync, real_replace = os.fsync, os.replace

    def version(status):
        return status.st_ino, status.st_size, status.st_mtime_ns

    def is_durable(path):
        names = [parent for parent in (path, *path.parents) if store.root in parent.parents]
        return version(path.stat()) in durable and all(
            (name.parent.stat().st_ino, name.name) in durable for name in names
        )

    def fsync(descriptor):
        real_fsync(descriptor)
        status = os.fstat(descriptor)
        durable.add(version(status))
        if Path(f"/dev/fd/{descriptor}").is_dir():
            durable.update((status.st_ino, name) for name in os.listdir(descriptor))  # noqa: PTH208
            unsynced_directories.discard(status.st_ino)

    def replace(source, target):
        assert not unsynced_directories, "a directory was not synced after the last rename"
        assert version(source.stat()) in durable, f"{target} was renamed before its data was synced"
        if target.name == "manifest.json":
            new = manifest._manifests.decode(source.read_bytes())
            assert all(
                is_durable(store.hot / manifest.piece_path(n, p)) for n, part in new.parts.items() for p in part.pieces
            )
            assert all(
                is_durable(store.lake / name) for name, part in new.parts.items() if part.is_sealed and part.pieces
            )
            assert all(is_durable(segment.path) for segment in Log.of(store, "phemex").segments())
        real_replace(source, target)
        unsynced_directories.add(target.parent.stat().st_ino)
        renames.append(target)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "replace", replace)
    record(store, BATCH, block_records=30)
    assert not unsynced_directories
    assert {path.suffix for path in renames} == {".json", ".parquet", ".checkpoint"}
