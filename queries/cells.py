"""Arrow columns as exact text. Python's own types would lose nanoseconds, and print decimals with exponents."""

import re
from decimal import Decimal
from json.encoder import encode_basestring_ascii as quoted

import pyarrow as pa
from pyarrow import types

Cells = list[str | None]

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")
"""Control characters, and those that reverse the text around them."""
_INFINITE_TIMES = {2**63 - 1: "infinity", 1 - 2**63: "-infinity"}


def printable(text: str) -> str:
    """With whatever a terminal would act on spelled out."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def is_number(kind: pa.DataType) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def as_text(column: pa.Array) -> Cells:
    """NULL is None. Lists, structs and maps are JSON."""
    kind = column.type
    if types.is_nested(kind):
        return [None if cell == "null" else cell for cell in as_json(column)]
    if types.is_interval(kind):
        return [span and _interval(*span) for span in column.to_pylist()]
    if types.is_duration(kind):  # Spark's intervals
        counts = column.cast(pa.duration("us")).cast(pa.int64()).to_pylist()
        return [None if us is None else _interval(0, 0, us * 1000) for us in counts]
    if types.is_binary(kind) or types.is_large_binary(kind):
        return [blob if blob is None else "\\x" + blob.hex() for blob in column.to_pylist()]
    cells: Cells = column.cast(pa.large_string()).to_pylist()
    if types.is_decimal(kind) and kind.scale:
        return [cell and _plain(cell) for cell in cells]
    if types.is_timestamp(kind):
        counts = column.view(pa.int64()).to_pylist()
        return [
            _INFINITE_TIMES.get(n) or (cell and cell.replace(" ", "T")) for n, cell in zip(counts, cells, strict=True)
        ]
    return cells


def as_json(column: pa.Array) -> list[str]:
    kind = column.type
    cells: Cells
    if types.is_struct(kind):
        cells = list(json_objects(kind.names, column.flatten()))
    elif types.is_map(kind):
        return as_json(column.cast(pa.list_(pa.struct([kind.key_field, kind.item_field]))))
    elif types.is_nested(kind):
        cells = [f"[{','.join(as_json(items.values))}]" if items.is_valid else None for items in column]
    elif types.is_floating(kind):  # JSON has no NaN or infinity
        cells = [None if cell in ("nan", "-nan", "inf", "-inf") else cell for cell in as_text(column)]
    elif is_number(kind) or types.is_boolean(kind):
        cells = as_text(column)
    else:
        cells = [cell if cell is None else quoted(cell) for cell in as_text(column)]
    if types.is_struct(kind) and column.null_count:
        cells = [cell if row.is_valid else None for cell, row in zip(cells, column, strict=True)]
    return [cell or "null" for cell in cells]


def json_objects(names: list[str], columns: list[pa.Array]) -> list[str]:
    template = "{" + ",".join(quoted(name).replace("%", "%%") + ":%s" for name in names) + "}"
    return [template % row for row in zip(*map(as_json, columns), strict=True)]


def _plain(decimal: str) -> str:
    digits = f"{Decimal(decimal):f}" if "E" in decimal else decimal
    return digits.rstrip("0").rstrip(".")


def _interval(months: int, days: int, nanoseconds: int) -> str:
    """As DuckDB reads it back."""
    seconds, micros = divmod(abs(nanoseconds) // 1000, 1_000_000)
    clock = f"{'-' * (nanoseconds < 0)}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    calendar = [
        f"{count} {unit}{'s' * (abs(count) != 1)}" for count, unit in ((months, "month"), (days, "day")) if count
    ]
    return " ".join(
        [*calendar, clock + (f".{micros:06}" if micros else "")] if nanoseconds or not calendar else calendar
    )
