"""Runs SQL that a person wrote, and prints what it returns."""

import re
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import duckdb

from queries import cells, results

Value = TypeVar("Value")

_WITH_ROWS = (
    duckdb.StatementType.SELECT,
    duckdb.StatementType.EXPLAIN,
    duckdb.StatementType.CALL,
    duckdb.StatementType.PRAGMA,
    duckdb.StatementType.EXECUTE,
    duckdb.StatementType.MULTI,  # a PIVOT
)
_REFUSAL = re.compile(r"Could not convert string ['\"]ticklake: (.*?\.)['\"] to INT64", re.DOTALL)
"""How the macro `_refuse` fails."""
_BY_SYMBOL = re.compile(r"\b(book_at|book_series|ohlcv|trades_with_\w+)\s*\(", re.IGNORECASE)
_NO_ROWS = (
    "No rows. Symbols are the venue's own, case and all, and `FROM coverage()` lists what was recorded. "
    "There is no book inside a gap, such as the time since the recorder stopped."
)
_STORE_ERROR = re.compile(r"StoreError: (.*)")
"""How DuckDB passes on a failure to list or read a store."""


def run(connection: duckdb.DuckDBPyConnection, sql: str, format: str, limit: int | None = None) -> None:
    """Prints every result as a table. The other formats hold one result, so they get the last."""
    interruptibly(connection, lambda: _run(connection, sql, format, limit))


def interruptibly(connection: duckdb.DuckDBPyConnection, work: Callable[[], Value]) -> Value:
    """Works in another thread. DuckDB borrows the thread that calls it, which then does not hear Ctrl-C."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        try:
            return future.result()
        finally:
            while not future.done():
                connection.interrupt()
                wait([future], timeout=0.05)


def _run(connection: duckdb.DuckDBPyConnection, sql: str, format: str, limit: int | None) -> None:
    statements = connection.extract_statements(sql)
    printed = [index for index, statement in enumerate(statements) if statement.type in _WITH_ROWS]
    printed = printed if format == "table" else printed[-1:]
    for index, statement in enumerate(statements):
        if index not in printed:
            connection.execute(statement).fetchall()
            continue
        result = connection.sql(statement)
        if index != printed[0]:
            print()
        if format == "table" and statement.type == duckdb.StatementType.EXPLAIN:
            print(*(_printable_lines(row[-1]) for row in result.fetchall()), sep="\n")
        elif not (count := results.write(result, format, limit)):
            if format == "table" and _BY_SYMBOL.search(statement.query):
                print(_NO_ROWS, file=sys.stderr)
        elif count > (limit or sys.maxsize):
            print(
                f"Only the first {limit:,} rows are shown. COPY (...) TO 'rows.csv' writes them all.", file=sys.stderr
            )


def describe(error: Exception) -> str:
    """DuckDB's message, which may quote a venue's text."""
    refusal = _REFUSAL.search(str(error)) or _STORE_ERROR.search(str(error))
    hint = "\nIf it is meant as text, it takes 'single quotes'." if "Referenced column" in str(error) else ""
    return _printable_lines(refusal[1] if refusal else str(error) + hint)


def _printable_lines(text: str) -> str:
    return "\n".join(map(cells.printable, text.rstrip().split("\n")))
