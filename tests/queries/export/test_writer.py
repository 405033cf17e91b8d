import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from queries.export import report
from queries.export.request import ExportError, Request
from queries.export.writer import NoDataError, export_day
from storage import lake, retention
from storage.store import Store
from tests.queries.export.stores import (
    DAY,
    assert_whole,
    candle,
    export,
    manifest,
    message,
    path_of,
    put,
    records,
    trade,
)


@pytest.fixture(autouse=True)
def one_trade(store, monkeypatch):
    monkeypatch.setattr(report, "get_plotlyjs", str)  # 5 MB that these tests never look at
    put(store, "trades", trade(1))


def trade_files(folder):
    return {(f["format"], f["symbol"]): f["rows"] for f in manifest(folder)["files"] if f["table"] == "trades"}


def test_a_second_export_adds_to_the_folder_and_brings_all_of_it_up_to_date(store):
    folder = export(store, "csv", symbols=("BTC",))
    (folder / "notes.txt").write_text("mine")
    put(store, "trades", trade(2), trade(2, symbol="ETH"))
    export(store, "parquet")

    assert trade_files(folder) == {("csv", "BTC"): 2, ("parquet", "BTC"): 2, ("parquet", "ETH"): 1}
    assert (folder / "notes.txt").read_text() == "mine"
    (folder / "notes.txt").unlink()
    assert_whole(folder)


def test_rows_that_the_store_has_lost_stay_in_the_folder(store):
    put(store, "trades", trade(2))
    put(store, "book", *message(1, 1, "bid 9 1", True))
    folder = export(store, "csv", "tardis", "xlsx")
    before = {file["path"]: file["sha256"] for file in manifest(folder)["files"] if file["table"] or file["rows"]}
    retention.apply(store, {"trades": 1, "book": 1})
    put(store, "trades", trade(2))  # a venue's replay brings back one of the two
    put(store, "candles", candle(0))

    for _ in range(2):
        export(store, "csv")
        assert before.items() < {file["path"]: file["sha256"] for file in manifest(folder)["files"]}.items()
        assert len(records(path_of(folder, table="candles"))) == 1
        assert_whole(folder)


def test_rows_that_a_rebuild_took_away_leave_the_folder(store):
    put(store, "trades", trade(2), trade(1, symbol="TYPO"))
    export(store, "csv")
    with lake.transaction(store, "phemex") as change:
        change.empty(f"trades/venue=phemex/date={DAY}/00000.parquet")
    put(store, "trades", trade(2))
    folder = export(store, "csv")
    assert trade_files(folder) == {("csv", "BTC"): 1}
    assert_whole(folder)


def test_an_export_outlasts_the_files_that_it_began_with(store):
    put(store, "trades", trade(1, symbol="ETH"))

    def expire(done):
        shutil.rmtree(store.hot, ignore_errors=True)

    export_day(store, DAY, Request(("csv",)), store.exports, on_progress=expire)
    assert trade_files(store.exports / str(DAY)) == {("csv", "BTC"): 1, ("csv", "ETH"): 1}


def test_exports_at_the_same_time_all_end_up_in_the_folder(store):
    with ThreadPoolExecutor() as pool:
        folder, *_ = list(pool.map(lambda format: export(store, format), ["csv", "parquet", "tardis"]))
    assert {format for format, _ in trade_files(folder)} == {"csv", "parquet", "tardis"}
    assert_whole(folder)


def test_a_failure_while_the_folder_is_replaced_puts_the_earlier_one_back(store, monkeypatch):
    folder, rename = export(store, "csv"), Path.rename

    def failing(path, target):
        if path.name == "draft":
            raise OSError("no space")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(OSError, match="no space"):
        export(store, "parquet")
    assert trade_files(folder) == {("csv", "BTC"): 1}
    assert_whole(folder)


def test_a_day_without_data_leaves_no_folder(store):
    with pytest.raises(NoDataError, match="There is no data for 2026-03-28"):
        export(store, "csv", day=DAY.replace(day=28))
    assert [path.name for path in store.exports.iterdir()] == [".lock"]


def test_a_folder_that_is_not_an_export_is_left_alone(store):
    theirs = store.exports / str(DAY) / "report.html"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    with pytest.raises(ExportError, match="left alone"):
        export(store, "csv")
    assert theirs.read_text() == "mine"


def test_simulated_data_never_replaces_real_data(store, tmp_path):
    export(store, "csv")
    simulated = Store.create(tmp_path / "demo", is_simulated=True)
    put(simulated, "trades", trade(1))
    with pytest.raises(ExportError, match="holds real data"):
        export_day(simulated, DAY, Request(("csv",)), store.exports)
