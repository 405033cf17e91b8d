"""What a newcomer gets wrong on the command line."""

import sys

import pytest
from click.testing import CliRunner

from recorder.cli.setup import check_config
from recorder.errors import UsageError
from tests.support.phemex import traffic
from tests.support.recorder import ticklake
from tests.support.stores import record


@pytest.mark.parametrize("command", ["verify", "rebuild", "status", "sql"])
def test_a_folder_that_is_no_store_is_refused_and_left_alone(tmp_path, command):
    (tmp_path / "notes.txt").touch()
    assert "holds no store" in ticklake(command, "--data", tmp_path, status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("status --data ~no-such-user", "--data: the home directory"),
        ("record -c ~no-such-user.toml", "-c: the home directory"),
        ("record --data somewhere", "Set data_dir in the config"),
    ],
)
def test_a_misplaced_path_is_named(words, hint):
    assert hint in ticklake(*words.split(), status=2).stderr


def test_the_lake_folder_is_not_taken_for_an_empty_store(store):
    record(store, traffic(1, steps=5).batch)
    assert f"Did you mean {store.root}?" in ticklake("sql", "--data", store.lake, "FROM trades", status=1).stderr


@pytest.mark.parametrize(
    ("words", "status", "hint"),
    [
        (["FROM ohlcv('phemex', 'btcusd', '1m')"], 0, "No rows. Symbols are"),
        (['FROM trades WHERE symbol = "BTCUSD"'], 1, "'single quotes'"),
        (['FROM ohlcv("phemex", "BTCUSD", "1m")'], 1, "'single quotes'"),
        (["SELECT", "1"], 2, "Put it in quotes"),
    ],
)
def test_sql_says_what_may_be_wrong(store, words, status, hint):
    assert hint in ticklake("sql", "--data", store.root, *words, status=status).stderr


def test_an_empty_folder_is_not_called_a_sound_store(tmp_path):
    assert "is empty, so nothing was checked" in ticklake("verify", "--data", tmp_path).stdout


def test_a_sync_without_its_extra_fails_the_config_check(tmp_path, monkeypatch):
    (path := tmp_path / "ticklake.toml").write_text('[venues.phemex]\nsymbols = ["A"]\n[sync]\nurl = "s3://ticks"')
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(UsageError, match="needs the `s3` extra"):
        CliRunner().invoke(check_config, ["--offline", "-c", str(path)], catch_exceptions=False)
