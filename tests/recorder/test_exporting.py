import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest

from queries.export import changes, report
from recorder.errors import TicklakeError
from recorder.exporting import export_due
from recorder.settings import ExportSettings, Settings
from storage import compaction, lake, retention
from storage.snapshot import table_files
from tests.queries.export.stores import DAY, MIDNIGHT, NEXT_DAY, candle, gap, manifest, path_of, put, records, trade

SECOND_DAY = DAY + timedelta(days=1)


@pytest.fixture
def run(store, monkeypatch):
    monkeypatch.setattr(report, "get_plotlyjs", str)  # 5 MB that these tests never look at

    def run(formats=("csv",), **choices):
        export = ExportSettings(formats=list(formats), **choices)
        return export_due(Settings(store.root, {}, export=export))

    return run


def test_each_finished_day_is_exported_once_and_again_when_it_changes(store, run):
    assert run() == []
    tomorrow = time.time_ns() // 1000 - MIDNIGHT + NEXT_DAY
    put(store, "trades", trade(1), trade(NEXT_DAY), trade(tomorrow))
    put(store, "gaps", gap(5, 9, "trades"))
    assert run() == [DAY, SECOND_DAY]
    assert run() == []

    put(store, "candles", candle(NEXT_DAY))
    assert run() == [SECOND_DAY]
    put(store, "gaps", gap(5, 9, "trades", is_repaired=True))
    assert run() == [DAY]
    assert manifest(store.exports / str(DAY))["gaps"][0]["is_repaired"]
    with lake.transaction(store, "phemex") as change:
        change.empty(f"trades/venue=phemex/date={DAY}/00000.parquet")
    put(store, "trades", trade(1, "101"))  # a rebuild: as many rows as before
    assert run() == [DAY]
    assert records(path_of(store.exports / str(DAY), table="trades"))[0]["price"] == "101"


def test_today_is_not_exported(store, run):
    today = datetime.now(UTC).date()
    put(store, "trades", trade((today - DAY).days * NEXT_DAY))
    assert run() == [] or datetime.now(UTC).date() != today


def test_compaction_and_later_events_are_no_change_and_unchanged_files_are_not_read(store, run, monkeypatch):
    put(store, "trades", trade(2))
    put(store, "trades", trade(1))
    put(store, "gaps", gap(5, None))
    put(store, "subscriptions", {"channel": "book", "start_ts": 0})
    put(store, "candles", candle(0, "1mo", is_closed=False))
    assert run() == [DAY]
    files = table_files(store, "trades")

    compaction.seal_all(store, "phemex")
    put(store, "gaps", gap(5, 3 * NEXT_DAY, recv_ts=3 * NEXT_DAY))
    put(store, "subscriptions", {"channel": "book", "start_ts": 0, "end_ts": 4 * NEXT_DAY})
    put(store, "candles", candle(0, "1mo", is_closed=False, volume=10))
    assert table_files(store, "trades") != files
    assert run() == []
    monkeypatch.delattr(changes.Census, "_digest")
    assert run() == []


def test_years_of_daily_bars_do_not_become_years_of_folders(store, run):
    put(store, "candles", *(candle(-days * NEXT_DAY, "1d") for days in range(40)))
    put(store, "subscriptions", {"channel": "candles", "period": "1d", "start_ts": 0})
    assert run() == [DAY]


def test_a_deleted_export_comes_back_only_when_its_day_changes(store, run):
    put(store, "trades", trade(1))
    run()
    shutil.rmtree(store.exports)
    assert run() == []
    put(store, "trades", trade(2))
    assert run() == [DAY]


def test_a_new_choice_applies_to_the_folders_that_are_still_there(store, run):
    put(store, "trades", trade(1), trade(1, symbol="ETH"), trade(NEXT_DAY), trade(NEXT_DAY, symbol="ETH"))
    run(symbols=["BTC"])
    put(store, "trades", trade(2, symbol="ETH"))
    assert run(symbols=["BTC"]) == []
    shutil.rmtree(store.exports / str(DAY))
    assert run(formats=["parquet"]) == [SECOND_DAY]
    assert run(formats=["parquet"]) == []


def test_retention_never_shrinks_an_export(store, run):
    put(store, "trades", trade(1), trade(2))
    put(store, "stats", {"ts": 1, "kind": "mark_price", "value": 1})
    run()
    retention.apply(store, {"trades": 1})
    assert run() == []
    put(store, "trades", trade(2))
    assert run() == []

    put(store, "candles", candle(0))
    assert run() == [DAY]
    folder = store.exports / str(DAY)
    assert [len(records(path_of(folder, table=table))) for table in ("trades", "candles")] == [2, 1]
    assert run() == []


def test_a_failing_day_does_not_hold_up_the_others_and_is_tried_again(store, run):
    put(store, "trades", trade(1), trade(NEXT_DAY), trade(2 * NEXT_DAY))
    piece = store.root / table_files(store, "trades")[1]
    sound = piece.read_bytes()
    piece.write_bytes(b"damaged")
    obstacle = store.exports / "2026-03-31"
    store.exports.mkdir()
    obstacle.touch()

    with pytest.raises(TicklakeError, match=r"2026-03-30 \(and 1 more\) failed"):
        run()
    assert (store.exports / str(DAY) / "manifest.json").exists()
    piece.write_bytes(sound)
    obstacle.unlink()
    assert run() == [SECOND_DAY, DAY.replace(day=31)]


def test_a_mistyped_symbol_fails_the_job_after_the_others_are_exported(store, run):
    put(store, "trades", trade(1))
    put(store, "subscriptions", {"channel": "trades", "start_ts": 0, "end_ts": 5})
    with pytest.raises(TicklakeError, match=r"export\.symbols: .* Did you mean 'BTC'"):
        run(symbols=["BTC", "BTX"])
    assert len(records(path_of(store.exports / str(DAY), table="trades"))) == 1


def test_a_stream_that_left_the_config_is_a_gap_on_that_day_alone(store, run):
    put(store, "trades", trade(1), trade(NEXT_DAY))
    put(store, "subscriptions", {"channel": "book", "start_ts": 0, "end_ts": 5})
    put(store, "gaps", gap(5, None, reason="unsubscribed"))
    assert [len(manifest(store.exports / str(day))["gaps"]) for day in run()] == [1, 0]
