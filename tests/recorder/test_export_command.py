import signal
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from recorder import cli
from recorder.exporting import export_due
from recorder.settings import ExportSettings, Settings
from tests.queries.export.stores import DAY, NEXT_DAY, assert_whole, export, manifest, put, trade
from tests.support.recorder import toml

KILLED = """
import os, pathlib, signal, sys
from recorder.cli import main

method, name = sys.argv.pop(1), sys.argv.pop(1)
real = getattr(pathlib.Path, method)

def fatal(path, *args, **options):
    if path.name == name:
        os.kill(os.getpid(), signal.SIGKILL)
    return real(path, *args, **options)

setattr(pathlib.Path, method, fatal)
main()
"""


@pytest.fixture
def run(store, monkeypatch, capsys):
    put(store, "trades", trade(1), trade(1, symbol="sETH"))
    put(store, "instruments", {"ts": 0}, {"ts": 0, "symbol": "sETH"})
    monkeypatch.chdir(store.root.parent)

    def run(*args):
        monkeypatch.setattr(sys, "argv", ["ticklake", "export", *map(str, args)])
        with pytest.raises(SystemExit) as exit:
            cli.main()
        return exit.value.code, *capsys.readouterr()

    return run


def data_files(folder):
    return {(file["format"], file["symbol"]) for file in manifest(folder)["files"] if file["symbol"]}


def test_options_replace_the_defaults_of_the_config(run, tmp_path):
    chosen = {"formats": ["csv"], "out": "nightly", "symbols": ["BTC"]}
    (tmp_path / "ticklake.toml").write_text(toml({"venues": {"phemex": {"symbols": ["BTC"]}}, "export": chosen}))
    status, out, _ = run("--date", "2026-03-28 22:00-05:00")
    assert (status, out.split()[-1]) == (0, str(tmp_path / "nightly" / "2026-03-29"))
    assert data_files(tmp_path / "nightly" / "2026-03-29") == {("csv", "BTC")}

    run("--date", DAY, "--format", "Tardis", "--format", "parquet", "--symbol", "seth", "--out", "other")
    assert data_files(tmp_path / "other" / "2026-03-29") == {("tardis", "sETH"), ("parquet", "sETH")}


def test_yesterday_goes_to_the_data_directory_as_parquet_by_default(run, store):
    today = (datetime.now(UTC).date() - DAY).days
    put(store, "trades", trade((today - 1) * NEXT_DAY), trade(today * NEXT_DAY))
    assert run("--data", "data")[0] == 0
    [folder] = store.exports.glob("2*")
    assert (data_files(folder), manifest(folder)["is_finished"]) == ({("parquet", "BTC")}, True)


@pytest.mark.parametrize(
    ("args", "status", "message"),
    [
        (["--date", "03/04/2026"], 2, "ambiguous"),
        (["--date", "2099-01-01"], 2, "in the future"),
        (["--date", "2026-03-01"], 1, "There is no data for 2026-03-01. Apart from candles, the store has 2026-03-29."),
        (["--format", "parket"], 2, "Did you mean 'parquet'?"),
        (["--table", "trade"], 2, "Did you mean 'trades'?"),
        (["--venue", "femex"], 2, "Did you mean 'phemex'?"),
        (["--symbol", "BTX"], 2, "Did you mean 'BTC'?"),
        (["--format", "tardis", "--table", "candles"], 2, "Tardis has no type for candles"),
        (["--out", "data/ticklake.json"], 2, "is not a directory"),
        (["--out", "s3://bucket"], 2, "Name a local one"),
    ],
)
def test_a_mistake_gets_a_plain_message(run, store, args, status, message):
    code, out, err = run("--data", "data", *args)
    assert (code, out) == (status, "")
    assert message in err
    assert not list(store.exports.glob("2*"))


def kill_at(store, method, name):
    command = ["export", "--data", store.root, "--date", str(DAY), "--format", "tardis"]
    assert (
        subprocess.run([sys.executable, "-c", KILLED, method, name, *command], check=False).returncode
        == -signal.SIGKILL
    )


def test_a_killed_export_leaves_no_partial_day_and_the_next_run_completes_it(run, store):
    kill_at(store, "write_text", "report.html")
    assert len(list(store.exports.glob(".*/**/*.csv.gz"))) == 2
    assert not list(store.exports.glob("[!.]*"))

    assert export_due(Settings(store.root, {}, export=ExportSettings(formats=["tardis"]))) == [DAY]
    assert_whole(store.exports / str(DAY))
    assert sorted(path.name for path in store.exports.iterdir()) == [".lock", "2026-03-29"]


def test_a_kill_between_the_two_renames_loses_nothing_of_the_earlier_export(run, store):
    folder = export(store, "csv")
    kill_at(store, "rename", "draft")
    assert not folder.exists()

    export(store, "parquet")
    assert {format for format, _ in data_files(folder)} == {"csv", "parquet"}
    assert_whole(folder)
