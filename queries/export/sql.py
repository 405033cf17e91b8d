"""Pieces of SQL that the writers share."""

from collections.abc import Iterable
from pathlib import Path

from queries.sources import literal as literal
from queries.sources import pattern


def read(paths: Iterable[Path | str]) -> str:
    listed = ", ".join(pattern(str(path)) for path in paths)
    return f"read_parquet([{listed}], hive_partitioning = false)"


def number(column: str) -> str:
    """A decimal's exact digits, with no trailing zeros."""
    return f"rtrim(rtrim({column}::VARCHAR, '0'), '.')"


def inert(column: str) -> str:
    """Text that a spreadsheet would run gets a leading apostrophe. So does text that has one, so it can be undone."""
    return rf"if(regexp_matches({column}, '^([''\t\r\n]|[\s\pZ]*[-=+@])'), '''' || {column}, {column})"


def field(column: str) -> str:
    """Inert text as one field of a CSV line."""
    text = inert(column)
    return rf"""if(regexp_matches({column}, '[",;\t\r\n]'), '"' || replace({text}, '"', '""') || '"', {text})"""
