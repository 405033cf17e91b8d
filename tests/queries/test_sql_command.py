import json
import signal
import sys
import threading
import time

import pytest
from prompt_toolkit.application import create_app_session
from prompt_toolkit.input import create_pipe_input
from prompt_toolkit.output import DummyOutput

from queries import script, shell
from recorder.errors import TicklakeError, UsageError
from tests.queries.stores import cli, put, put_book

SCRIPT = "CREATE TABLE t AS SELECT 1 AS n; SELECT 'a;b' AS first; FROM t; SET threads = 1; -- done"


def test_sql_comes_from_an_argument_a_file_or_standard_input(store, tmp_path):
    (tmp_path / "my report.sql").write_text(SCRIPT, "utf-8-sig")
    for arguments in ([SCRIPT], [str(tmp_path / "my report.sql")], ["-"], []):
        assert cli(store, "sql", *arguments, input=SCRIPT).stdout == "first\n-----\na;b\n\nn\n-\n1\n"


def test_a_format_that_holds_one_result_gets_the_last(store):
    assert json.loads(cli(store, "sql", "--format", "json", SCRIPT).stdout) == [{"n": 1}]
    pivot = "PIVOT (SELECT 'buy' AS side) ON side USING count(*)"
    assert cli(store, "sql", "--format", "csv", pivot).stdout == "buy\n1\n"


@pytest.mark.parametrize(
    ("query", "error", "message"),
    [
        ("SELEC 1", TicklakeError, 'syntax error at or near "SELEC"'),
        ("FROM trade", TicklakeError, 'Did you mean "trades"'),
        ("FROM book_at('v', 'S', '03/04/2026')", TicklakeError, r"^'03/04/2026' is ambiguous.* YYYY-MM-DD\.$"),
        ("SELECT symbol::INT FROM trades", TicklakeError, r"'\\x1b\[2J'"),
        ("SELECT 1::VARIANT AS v", TicklakeError, "Cast it"),
        ("missing.sql", UsageError, "no file missing.sql"),
        (" ", UsageError, "is empty"),
        ("SELECT '\udcff'", UsageError, "not UTF-8"),
    ],
)
def test_a_mistake_gets_a_plain_message(store, query, error, message):
    put(store, "trades", "ts", ("10:00",), symbol="\x1b[2J")
    put_book(store, "10:00", [(9, 1)], [])
    with pytest.raises(error, match=message):
        cli(store, "sql", query)


def test_ctrl_c_stops_a_query_that_has_returned_nothing_yet(db, ask):
    main = threading.get_ident()

    def work():
        while sys._current_frames()[main].f_back.f_code.co_name != "result":  # until the caller waits for us
            time.sleep(0.001)
        signal.pthread_kill(main, signal.SIGINT)
        db.sql("SELECT sum(hash(range)) FROM range(100_000_000_000)").to_arrow_reader()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
    with pytest.raises(KeyboardInterrupt):
        script.interruptibly(db, work)
    signal.signal(signal.SIGINT, previous)
    assert ask("SELECT 1") == [(1,)]


@pytest.fixture
def type_in(db, capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))

    def type_in(*lines):
        with create_pipe_input() as keys, create_app_session(keys, DummyOutput()):
            keys.send_text("\r".join([*lines, ".quit", ""]))
            keys.close()
            shell.run(db, "csv")
        return capsys.readouterr()

    return type_in


def test_the_shell_reads_until_a_semicolon_survives_errors_and_keeps_history(type_in, tmp_path):
    out, err = type_in("SELEC 1;", "SELECT 'é;", "' AS text,", "2 AS n; -- two")
    assert out.endswith('text,n\n"é;\n",2\n')
    assert "syntax error" in err
    assert "2 AS n;" in (tmp_path / "ticklake" / "sql_history").read_text()


def test_the_shell_lists_tables_columns_and_macros(type_in):
    out, _ = type_in(".tables", ".schema gaps", ".macros", ".what")
    for line in ("trades,One row per trade.", "is_repaired,BOOLEAN,", "book_at,", ".quit"):
        assert f"\n{line}" in out
    assert "_rows" not in out


def test_the_shell_says_when_it_shows_only_the_first_rows(type_in):
    out, err = type_in("FROM range(1000);")
    assert (out.splitlines()[-1], err) == ("999", "")
    out, err = type_in("FROM range(1_000_000);", "SELECT 7 AS n;")
    assert out.endswith("\n999\nn\n7\n")
    assert "Only the first 1,000 rows" in err
