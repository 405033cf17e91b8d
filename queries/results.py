"""Prints query results."""

import csv
import sys
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import duckdb
import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text


def write(result: duckdb.DuckDBPyConnection, format: str) -> None:
    names = [column[0] for column in result.description]
    if format == "table":
        write_table(result)
    elif format == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(names)
        writer.writerows([_text(value) for value in row] for row in _rows(result))
    else:
        sys.stdout.buffer.write(msgspec.json.encode([dict(zip(names, row, strict=True)) for row in _rows(result)]))


def write_table(result: duckdb.DuckDBPyConnection) -> None:
    table = Table(*(column[0] for column in result.description))
    for row in _rows(result):
        table.add_row(*(Text(_text(value)) for value in row))
    Console().print(table)


def _rows(result: duckdb.DuckDBPyConnection) -> Iterator[tuple[Any, ...]]:
    while rows := result.fetchmany(10_000):
        yield from rows


def _text(value: object) -> str:
    if isinstance(value, Decimal):
        return f"{value:f}".rstrip("0").rstrip(".") if "." in f"{value:f}" else f"{value:f}"
    return "" if value is None else str(value)
