"""Collects rows as Python values and hands them over as Arrow tables."""

from typing import Any

import numpy as np
import pyarrow as pa

from normalizers import columns, schema
from normalizers.book_rows import Keys, Messages
from normalizers.numbers import Units
from normalizers.schema import DECIMAL, TIME, Table

OCCURRENCE = "occurrence"
"""A column that new trades carry as far as `identity.reconcile`: how many identical ones came before."""

_EXCERPT = 200
_TUPLE_WEIGHT = 4


class Rows:
    """The rows derived since the last `drain`."""

    def __init__(self, venue: str) -> None:
        self._venue = venue
        self.tables: dict[str, list[tuple[Any, ...]]] = {name: [] for name in schema.TABLES}
        """A row is a tuple in the order of the table's columns, without `venue` and `ts_sub_ns`."""
        self._keys: Keys = {}
        self.book, self.quotes = Messages(self._keys), Messages(self._keys)
        """The rows of these two tables, but for the one that stands for an empty book."""

    @property
    def weight(self) -> int:
        """The memory that these rows take, as a number of book rows."""
        return len(self.book) + len(self.quotes) // 2 + _TUPLE_WEIGHT * sum(map(len, self.tables.values()))

    def key(self, symbol: str, units: Units) -> int:
        """For the heads of book messages."""
        return self._keys.setdefault((symbol, units), len(self._keys))

    def convert_levels(self) -> None:
        self.book.convert_levels()
        self.quotes.convert_levels()

    def reject(self, now: int, reason: str, frame: bytes) -> None:
        excerpt = frame[:_EXCERPT].decode(errors="backslashreplace")
        self.tables["rejects"].append((now, reason[:_EXCERPT], excerpt))

    def drain(self) -> dict[str, pa.Table]:
        drained = {name: self._table(schema.TABLES[name], rows) for name, rows in self.tables.items() if rows}
        if len(self.book):
            empty_books = [drained["book"]] if "book" in drained else []
            drained["book"] = pa.concat_tables([self.book.as_book(self._venue), *empty_books])
        if self.quotes.heads:
            drained["quotes"] = self.quotes.as_quotes(self._venue)
        self.clear()
        return drained

    def clear(self) -> None:
        self.book.clear()
        self.quotes.clear()
        for rows in self.tables.values():
            rows.clear()

    def _table(self, table: Table, rows: list[tuple[Any, ...]]) -> pa.Table:
        values, cells = list(zip(*rows, strict=True)), {}
        given = (column for column in table.columns if column not in (schema.VENUE, schema.TS_SUB_NS))
        for column, items in zip(given, values, strict=False):
            if column.type == DECIMAL:
                cells[column.name] = columns.decimals(items)
            elif column.name == "ts":
                cells |= columns.event_times(np.fromiter(items, np.int64, len(rows)))
            elif column.type == TIME:
                cells[column.name] = columns.times(items)
            else:
                cells[column.name] = pa.array(items, column.type)
        arrow = columns.assemble(table, self._venue, cells)
        return arrow.append_column(OCCURRENCE, pa.array(values[-1], pa.int64())) if table is schema.TRADES else arrow
