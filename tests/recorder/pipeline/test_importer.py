import json
import tracemalloc

import pytest

from normalizers.records import MAX_FRAME
from normalizers.times import DAY
from recorder.errors import UsageError
from recorder.pipeline.importer import import_captures
from recorder.pipeline.raw import lines
from storage import retention
from tests.support.feed import START
from tests.support.phemex import PhemexFeed, products
from tests.support.recorder import query
from tests.support.stores import record, write_journal

LISTING = f"https://host/public/products -> 1790000000.0: {json.dumps(products())}"


def trade(second):
    return f'{1790000000 + second}.5: {{"symbol":"BTCUSD","trades":[[{START + second},"Buy",1,{second}]]}}'


def take_in(store, tmp_path, *text):
    path = tmp_path / "capture"
    path.write_text("\r\n".join(text), encoding="utf-8-sig")
    return import_captures(store, "phemex", "phemex", [path])


def test_bad_lines_are_rejects_and_a_reconnect_is_a_gap(store, tmp_path):
    connect = "wss://host/ws <-> 179000000{}.0".format
    take_in(store, tmp_path, LISTING, connect(0), trade(1), "torn", r"1790000002.0: b'\xff'", connect(3), trade(4))
    assert query(store.root, "SELECT size FROM trades ORDER BY ts_ns") == [(1,), (4,)]
    assert query(store.root, "SELECT excerpt FROM rejects ORDER BY recv_ts") == [("torn",), (r"\xff",)]
    assert ("disconnect",) in query(store.root, "SELECT reason FROM gaps")
    (line,) = lines(store, ["phemex"], START + 2 * 10**9, START + 3 * 10**9, with_events=False)
    assert json.loads(line) == {"recv_ts": "2026-09-21T14:13:22Z", "venue": "phemex", "link": 1, "data_base64": "/w=="}


def test_a_line_over_the_limit_is_refused_without_being_read_whole(store, tmp_path):
    path = tmp_path / "capture"
    with path.open("w") as file:
        file.writelines([LISTING, "\n1790000001.0: ", *["x" * MAX_FRAME] * 4, "\n", trade(2)])
    tracemalloc.start()
    try:
        import_captures(store, "phemex", "phemex", [path])
        assert tracemalloc.get_traced_memory()[1] < 3 * MAX_FRAME
    finally:
        tracemalloc.stop()
    assert query(store.root, "SELECT reason, (SELECT count(*) FROM trades) FROM rejects") == [("frame over 32 MiB", 1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (["time,price", "1,2"], "not a cryptofeed capture: line 1"),
        ([], "nothing in it"),
        ([trade(1)], "no list of phemex's instruments"),
    ],
)
def test_a_file_that_cannot_be_imported_says_why_and_adds_nothing(store, tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        take_in(store, tmp_path, *text)
    assert store.venues() == []


def test_a_capture_from_a_time_that_was_recorded_live_is_refused(store, tmp_path):
    write_journal(store, PhemexFeed(START + 5 * 10**9).batch)
    assert take_in(store, tmp_path, LISTING, trade(1))["trades"] == 1
    with pytest.raises(UsageError, match="recorded live"):
        take_in(store, tmp_path, LISTING, trade(9))
    assert len(list(store.journal.glob("phemex/*"))) == 2


@pytest.mark.parametrize(("venue", "files"), [("binance", "BINANCE_FUTURES.*"), ("binance_futures", "BINANCE.*")])
def test_a_capture_of_the_other_binance_market_is_refused(store, captures, venue, files):
    with pytest.raises(UsageError, match="Check --venue"):
        import_captures(store, venue, venue, list(captures.glob(files)))


def test_a_time_that_was_recorded_live_is_refused_also_after_its_journal_has_expired(store, tmp_path):
    feed = PhemexFeed(START + 5 * 10**9).snapshot()
    feed.now += 2 * DAY
    record(store, feed.snapshot().batch)
    retention.apply(store, {"journal": 1})
    with pytest.raises(UsageError, match="whose journal has expired"):
        take_in(store, tmp_path, LISTING, trade(9))
    assert take_in(store, tmp_path, LISTING, trade(1))["trades"] == 1
