"""Lays rows out for a terminal, a batch at a time. No value is cut, and none is read as markup or an escape."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
from rich.cells import cell_len

from queries import cells


def lines(schema: pa.Schema, batches: Iterable[pa.RecordBatch], width: int | None) -> Iterator[str]:
    """Columns side by side or, if they need more than `width`, one below the other."""
    names = [cells.printable(name) for name in schema.names]
    is_number = [cells.is_number(kind) for kind in schema.types]
    widths = [cell_len(name) for name in names]
    is_stacked = None
    for batch in batches:
        columns = [_shown(column) for column in batch.columns]
        widths = [max(least, *map(cell_len, column)) for least, column in zip(widths, columns, strict=True)]
        if is_stacked is None:
            is_stacked = width is not None and len(names) > 1 and sum(widths) + 2 * (len(widths) - 1) > width
            if not is_stacked:
                yield from _heading(names, widths, is_number)
        for row in zip(*columns, strict=True):
            yield _record(names, row) if is_stacked else _line(row, widths, is_number)
    if is_stacked is None:
        yield from _heading(names, widths, is_number)


def _shown(column: pa.Array) -> list[str]:
    texts = cells.as_text(column)
    if pa.types.is_timestamp(column.type):
        is_whole = column.type.unit == "us" and all(".000000" in text for text in texts if text)
        texts = [text and text.replace("T", " ").replace(".000000", "" if is_whole else ".000000") for text in texts]
    return ["NULL" if text is None else cells.printable(text) for text in texts]


def _heading(names: list[str], widths: list[int], is_number: list[bool]) -> list[str]:
    return [_line(names, widths, is_number), "  ".join("-" * width for width in widths)]


def _line(row: Iterable[str], widths: list[int], is_number: list[bool]) -> str:
    padded = []
    for text, width, is_right in zip(row, widths, is_number, strict=True):
        padding = " " * (width - cell_len(text))
        padded.append(padding + text if is_right else text + padding)
    return "  ".join(padded).rstrip(" ")


def _record(names: list[str], row: Iterable[str]) -> str:
    widths = [max(map(cell_len, names)), 0]
    return "".join(_line(pair, widths, [False, False]) + "\n" for pair in zip(names, row, strict=True))
