"""Runs every example in docs/sql.md on a made-up store, where each must find rows."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import duckdb
import pytest
from click.testing import CliRunner

import queries
from queries import named_queries
from recorder.cli import ticklake
from storage import compaction
from storage.store import Store
from tests.queries import reference
from tests.queries.stores import put, put_book, put_instrument

TEXT = reference.PAGE.read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", TEXT, re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("docs")
    (home / "ticklake.toml").write_text('data_dir = "data"\n[venues.phemex]\nsymbols = ["BTCUSDT"]\n')
    (home / "report.sql").write_text("FROM trades")
    store = Store.create(home / "data")
    times = [("13:59:59",), ("14:00:01",), ("14:10",)]
    for venue, kind in (("phemex", "linear"), ("binance", "spot")):
        market = {"venue": venue, "symbol": "BTCUSDT"}
        put_instrument(store, kind, 1, pair="BTC-USDT", **market)
        put_book(store, "13:00", [(99, 5)], [(101, 5)], **market)
        put(store, "trades", "ts", *times, side="buy", price=101, size=1, recv_ts="14:11", **market)
        put(store, "quotes", "ts", *times, bid_price=99, bid_size=5, ask_price=101, ask_size=5, **market)
        put(store, "candles", "ts", ("14:00",), period="1m", volume=1, is_closed=True, **market)
        put(store, "stats", "kind", ("settled_funding_rate",), ("mark_price",), ts="08:00", value=1, **market)
        put(store, "subscriptions", "start_ts", ("00:00",), channel="trades", **market)
        put(store, "gaps", "start_ts end_ts", ("03:00", "03:05"), channel="trades", reason="downtime", **market)
        compaction.seal_all(store, venue)
    return home


@pytest.fixture(scope="module")
def connection(home):
    with queries.connect(home / "data") as connection:
        yield connection


@pytest.fixture(autouse=True)
def at_home(home, monkeypatch):
    monkeypatch.chdir(home)


def test_the_table_reference_is_current():
    assert reference.updated(TEXT) == TEXT, "run: python -m tests.queries.reference"


def test_every_macro_and_named_query_is_documented_and_every_example_is_run(connection):
    public = "SELECT function_name FROM duckdb_functions() WHERE NOT internal AND function_type LIKE '%macro'"
    for (name,) in connection.execute(f"{public} AND function_name[1] != '_'").fetchall():
        assert f"`{name}(" in TEXT
    for name in named_queries.names():
        [row] = re.findall(rf"^\| `{name}` \|.*", TEXT, re.MULTILINE)
        for parameter in named_queries.load(name).parameters:
            assert f"--{parameter.name} {parameter.default or ''}".strip() in row
    assert set(re.findall(r"^```(\w+)", TEXT, re.MULTILINE)) == {"sql", "sh", "python"}


@pytest.mark.parametrize("sql", blocks("sql"), ids=lambda sql: sql[:50])
def test_a_sql_example_finds_rows(connection, sql):
    assert connection.execute(sql).fetchall()


def test_the_python_example_finds_rows(capsys):
    [code] = blocks("python")
    exec(code, {})
    assert "101" in capsys.readouterr().out


@pytest.mark.parametrize("block", blocks("sh"), ids=lambda block: block[:50])
def test_the_commands_find_rows(block):
    for line in block.splitlines():
        command, _, target = line.partition(" > ")
        program, *arguments = shlex.split(command)
        if program == "duckdb":
            assert run_duckdb(*arguments)
            continue
        result = CliRunner().invoke(ticklake, arguments, catch_exceptions=False)
        assert (program, result.exit_code, result.stderr) == ("ticklake", 0, ""), line
        assert len(result.stdout_bytes.splitlines()) > 1 or b"PAR1" in result.stdout_bytes, line
        if target:
            Path(target).write_bytes(result.stdout_bytes)


def run_duckdb(*arguments):
    """With the real program if it is installed, or else with the same engine as a library."""
    if shutil.which("duckdb"):
        return subprocess.run(["duckdb", *arguments], capture_output=True, check=True).stdout
    given = dict(zip(arguments[::2], arguments[1::2], strict=True))
    with duckdb.connect() as plain:
        return plain.execute(Path(given["-init"]).read_text()).execute(given["-c"]).fetchall()
