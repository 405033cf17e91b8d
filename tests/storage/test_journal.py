import io
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from normalizers.records import Batch
from normalizers.times import HOUR, MICROSECOND
from storage import blocks, journal
from storage.journal import Appender, Log
from tests.support.feed import START
from tests.support.stores import write_journal

records = st.tuples(
    st.integers(0, 60_000_000), st.integers(0, 2**32 - 1), st.binary(max_size=40) | st.just(b"TLJ1" * 9)
)


def batch_of(rows):
    times, links, bodies = map(list, zip(*rows, strict=True))
    return Batch([START + time * MICROSECOND for time in times], links, bodies)


batches = st.lists(st.lists(records, min_size=1, max_size=3).map(batch_of), min_size=1, max_size=4)


def encoded(written):
    return [block.data for batch in written for block in blocks.encode(batch)]


@given(batches)
def test_a_journal_cut_at_any_byte_recovers_every_complete_block(written):
    data = b"".join(encoded(written))
    ends = [found.end for found in blocks.scan(io.BytesIO(data))]
    assert ends[-1] == len(data)
    for cut in range(len(data) + 1):
        complete = [end for end in ends if end <= cut]
        assert [found.batch for found in blocks.scan(io.BytesIO(data[:cut]))] == written[: len(complete)]
        assert blocks.end_of_last(io.BytesIO(data[:cut])) == max(complete, default=0)


@given(batches, st.data())
def test_a_damaged_byte_costs_its_block_alone(written, data):
    pieces = encoded(written)
    victim = data.draw(st.integers(0, len(pieces) - 1))
    damaged = bytearray(pieces[victim])
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= data.draw(st.integers(1, 255))
    pieces[victim] = bytes(damaged)
    found = [found.batch for found in blocks.scan(io.BytesIO(b"".join(pieces)))]
    assert found == written[:victim] + written[victim + 1 :]


def test_a_segment_holds_one_hour_even_when_the_clock_steps_back(store):
    times = [START, START + HOUR, START + 1000, START + 2000]
    log = write_journal(store, Batch(times, [1] * 4, [b"a", b"b", b"c", b"d"]))
    held = [
        [body for entry in journal.read(s, is_finished=True) for body in entry.batch.bodies] for s in log.segments()
    ]
    assert held == [[b"a"], [b"b"], [b"c", b"d"]]
    assert log.segments()[0].path.name == "00000001-2026-09-21T14.phemex.journal"


@pytest.mark.parametrize("tail", [b"TLJ1\x10", bytes(100)])
def test_a_torn_tail_is_cut_and_counted_and_a_restart_only_adds(store, tail):
    log = write_journal(store, Batch([START], [1], [b"whole"]))
    (segment,) = log.segments()
    whole = segment.path.read_bytes()
    segment.path.write_bytes(whole + tail)
    assert not any(entry.is_damage for entry in journal.read(segment, is_finished=False))
    assert Appender(Log.of(store, "phemex"), "phemex").recover() == len(tail)
    write_journal(store, Batch([START], [1], [b"more"]))
    assert segment.path.read_bytes() == whole
    assert [segment.number for segment in log.segments()] == [1, 2]


def test_a_remembered_listing_gives_way_to_a_new_segment(store):
    log = Log.of(store, "phemex")
    log.path.mkdir(parents=True)
    for count in (1, 2):
        (log.path / f"{count:08}-2026-03-29T00.phemex.journal").touch()
        assert len(log.segments()) == count
        os.utime(log.path, (count, count))
        assert [segment.number for segment in log.segments(count)] == [count]
