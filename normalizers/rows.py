"""Collects rows as Python values and hands them over as Arrow tables."""

from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np
import pyarrow as pa

from normalizers import schema
from normalizers.numbers import Level
from normalizers.schema import DECIMAL, TIME, Table
from normalizers.times import MICROSECOND

OCCURRENCE = "occurrence"
"""A column that new trades carry as far as `identity.reconcile`: how many identical ones came before."""

_EXCERPT = 200
_MESSAGE_FIELDS = 8
_SIDES = pa.array(["bid", "ask"])


class Rows:
    """The rows derived since the last `drain`.

    A row is a tuple in the order of the table's columns, without `venue` and `ts_sub_ns`.
    """

    def __init__(self, venue: str) -> None:
        self._venue = venue
        self.tables: dict[str, list[tuple[Any, ...]]] = {name: [] for name in schema.TABLES}
        self.messages: list[Any] = []
        """Book messages, flattened: symbol, ts, recv_ts, update_no, seq, is_snapshot, bid count, ask count."""
        self.levels: list[Level] = []
        """The bids and then the asks of each of those messages."""

    def __bool__(self) -> bool:
        return bool(self.messages) or any(self.tables.values())

    def reject(self, now: int, reason: str, frame: bytes) -> None:
        excerpt = frame[:_EXCERPT].decode(errors="backslashreplace")
        self.tables["rejects"].append((now, reason[:_EXCERPT], excerpt))

    def drain(self) -> dict[str, pa.Table]:
        drained = {name: self._table(schema.TABLES[name], rows) for name, rows in self.tables.items() if rows}
        if self.messages:
            empty_books = [drained["book"]] if "book" in drained else []
            drained["book"] = pa.concat_tables([self._book(), *empty_books])
        self.clear()
        return drained

    def clear(self) -> None:
        for buffer in (self.messages, self.levels, *self.tables.values()):
            buffer.clear()

    def _table(self, table: Table, rows: list[tuple[Any, ...]]) -> pa.Table:
        values = list(zip(*rows, strict=True))
        arrow = self._assemble(table, _columns(table, values))
        if table is schema.TRADES:
            return arrow.append_column(OCCURRENCE, pa.array(values[-1], pa.int64()))
        return arrow

    def _book(self) -> pa.Table:
        *heads, bids, asks = (self.messages[field::_MESSAGE_FIELDS] for field in range(_MESSAGE_FIELDS))
        counts = np.array([bids, asks], np.int64).T
        message = pa.array(np.repeat(np.arange(len(counts)), counts.sum(axis=1)))
        columns = {name: column.take(message) for name, column in _columns(schema.BOOK, heads).items()}
        columns["side"] = _SIDES.take(np.repeat(np.tile(np.array([0, 1], np.int8), len(counts)), counts.ravel()))
        amounts = np.frombuffer(_unsigned_bytes(chain.from_iterable(self.levels)), "V16")
        columns["price"] = _from_bytes(amounts[0::2].tobytes())
        columns["size"] = _from_bytes(amounts[1::2].tobytes())
        return self._assemble(schema.BOOK, columns)

    def _assemble(self, table: Table, columns: dict[str, pa.Array]) -> pa.Table:
        zeros = np.zeros(len(columns["recv_ts"]), np.int32)
        columns["venue"] = pa.DictionaryArray.from_arrays(zeros, [self._venue])
        return pa.Table.from_arrays([columns[name] for name in table.names], schema=table.schema)


def _columns(table: Table, values: Sequence[Sequence[Any]]) -> dict[str, pa.Array]:
    """Converts as many of the table's columns as there are values for."""
    columns = {}
    given = (column for column in table.columns if column not in (schema.VENUE, schema.TS_SUB_NS))
    for column, cells in zip(given, values, strict=False):
        if column.type == DECIMAL:
            columns[column.name] = _decimals(cells)
        elif column.name == "ts":
            micros, nanos = np.divmod(np.array(cells, np.int64), MICROSECOND)
            columns["ts"], columns["ts_sub_ns"] = pa.array(micros, TIME), pa.array(nanos.astype(np.int16))
        elif column.type == TIME:
            columns[column.name] = pa.array(cells, pa.timestamp("ns", "UTC")).cast(TIME, safe=False)
        else:
            columns[column.name] = pa.array(cells, column.type)
    return columns


def _unsigned_bytes(amounts: Iterable[int]) -> bytes:
    return b"".join(map(int.to_bytes, amounts, repeat(16), repeat("little")))  # type: ignore[arg-type]


def _from_bytes(data: bytes, validity: pa.Buffer | None = None) -> pa.Array:
    return pa.Array.from_buffers(DECIMAL, len(data) // 16, [validity, pa.py_buffer(data)])


def _decimals(amounts: Sequence[Any]) -> pa.Array:
    """An amount is already the integer inside a decimal(38,12), so this only lays out its bytes."""
    try:
        return _from_bytes(_unsigned_bytes(amounts))
    except (TypeError, OverflowError):  # some are NULL or negative
        data = b"".join([(amount or 0).to_bytes(16, "little", signed=True) for amount in amounts])
        return _from_bytes(data, pa.array([amount is not None for amount in amounts]).buffers()[1])
