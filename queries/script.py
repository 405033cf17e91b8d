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
        elif results.write(result, format, limit) > (limit or sys.maxsize):
            print(
                f"Only the first {limit:,} rows are shown. COPY (...) TO 'rows.csv' writes them all.", file=sys.stderr
            )


def describe(error: Exception) -> str:
    """DuckDB's message, which may quote a venue's text."""
    refusal = _REFUSAL.search(str(error)) or _STORE_ERROR.search(str(error))
    return _printable_lines(refusal[1] if refusal else str(error))


def _printable_lines(text: str) -> str:
    return "\n".join(map(cells.printable, text.rstrip().split("\n")))
