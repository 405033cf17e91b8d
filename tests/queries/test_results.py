import io
import json
import sys
from datetime import timedelta
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from queries import results

EXACT = """SELECT 1774827000000001007 AS ts_ns, make_timestamp_ns(1774827000000001007) AS t, NULL AS unknown,
    unnest([0, 100, -0.000000000001, 12345678901234567890.10]::DECIMAL(38, 12)[]) AS price"""
PRICES = ["0", "100", "-0.000000000001", "12345678901234567890.1"]
FAILS_LATE = "SELECT if(n < 2_000_000, n, error('too far')) AS n FROM range(3_000_000) AS numbers (n)"


@pytest.fixture
def show(capsysbinary):
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'")

        def show(sql, format, *parameters):
            results.write(connection.sql(sql, params=parameters), format)
            printed = capsysbinary.readouterr().out
            return printed if format == "parquet" else printed.decode()

        yield show


def test_csv_has_a_header_and_exact_numbers_without_exponents_or_trailing_zeros(show):
    rows = [f"1774827000000001007,2026-03-29T23:30:00.000001007,,{price}" for price in PRICES]
    assert show(EXACT, "csv").splitlines() == ["ts_ns,t,unknown,price", *rows]


def test_json_is_one_array_with_exact_numbers(show):
    rows = json.loads(show(EXACT, "json"), parse_float=str, parse_int=str)
    assert [(row["ts_ns"], row["unknown"], row["price"]) for row in rows] == [
        ("1774827000000001007", None, price) for price in PRICES
    ]
    assert json.loads(show("FROM range(20_000) AS numbers (n)", "json")) == [{"n": n} for n in range(20_000)]


def test_json_holds_nested_values_odd_floats_and_repeated_names(show):
    sql = """SELECT [{p: 1.50}, NULL] AS a, MAP {'k': true} AS a, 'nan'::DOUBLE AS "%s", INTERVAL '-90.5 seconds' AS i,
        'infinity'::TIMESTAMPTZ AS t"""
    assert json.loads(show(sql, "json")) == [
        {
            "a": [{"p": 1.5}, None],
            "a_1": [{"key": "k", "value": True}],
            "%s": None,
            "i": "-00:01:30.500000",
            "t": "infinity",
        }
    ]


def test_parquet_keeps_types_nanoseconds_and_intervals(show):
    rows = pq.read_table(io.BytesIO(show(f"SELECT *, INTERVAL '1 day 7 us' AS lag FROM ({EXACT})", "parquet")))
    assert rows["price"].to_pylist() == list(map(Decimal, PRICES))
    assert (rows["ts_ns"][0].as_py(), rows["lag"][0].as_py()) == (1774827000000001007, timedelta(1, 0, 7))


def test_an_empty_result_keeps_its_columns(show):
    sql = "SELECT 1 AS n WHERE false"
    assert [show(sql, format) for format in ("table", "csv", "json")] == ["n\n-\n", "n\n", "[]\n"]
    assert pq.read_table(io.BytesIO(show(sql, "parquet"))).column_names == ["n"]


def test_rows_are_written_as_they_come_and_a_failed_parquet_file_has_no_footer(show, capsysbinary):
    with pytest.raises(duckdb.Error, match="too far"):
        show(FAILS_LATE, "parquet")
    partial = capsysbinary.readouterr().out
    assert len(partial) > 100_000
    with pytest.raises(pa.ArrowInvalid):
        pq.read_table(io.BytesIO(partial))
    assert show("SELECT 1 AS n", "csv") == "n\n1\n"


def test_a_table_aligns_wide_characters_and_shows_escapes_and_markup_as_text(show):
    sql = "SELECT unnest(?) AS symbol, unnest([1.50, NULL, 200]) AS size"
    assert show(sql, "table", ["币安", "[red]x[/]", "\x1b[2J\x9b\n"]).splitlines() == [
        "symbol         size",
        "-------------  ----",
        "币安            1.5",
        "[red]x[/]      NULL",
        r"\x1b[2J\x9b\n   200",
    ]


def test_a_narrow_terminal_gets_whole_values_one_below_the_other_and_no_escapes(show, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "20")
    assert show("SELECT repeat('x', 50) AS long, 1 AS n", "table") == f"long  {'x' * 50}\nn     1\n\n"
    assert show("SELECT chr(27) AS e", "csv") == "e\n\\x1b\n"
