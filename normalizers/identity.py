"""When two rows are the same row, and which of them to keep.

The lake asks this at every commit, so replays, repairs, backfills and repeated imports add each row once.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa

from normalizers.rows import OCCURRENCE
from normalizers.schema import DECIMAL, TIME, Table


@dataclass
class Outcome:
    rows: pa.Table
    """The incoming rows to store."""
    replaces: list[int | None] = field(default_factory=list)
    """For each of them, the stored row that it supersedes. Empty if none does."""


class _Revisions(NamedTuple):
    """Rows with one key are revisions of one row."""

    key: tuple[str, ...]
    values: tuple[str, ...]
    is_newer: Callable[[Any, Any], bool]
    """Compares the `values` of an incoming and a held revision."""


def _is_newer_bar(new: Any, old: Any) -> bool:
    (closed, recv, *values), (was_closed, old_recv, *old_values) = new, old
    if closed != was_closed:
        return bool(closed)
    # Volume only grows while a bar forms, which settles the order when the host's clock has stepped back.
    has_grown = _unsigned(values[0]) > _unsigned(old_values[0])
    return values != old_values and (recv >= old_recv or (has_grown and not closed))


def _is_further_on(new: Any, old: Any) -> bool:
    """A span ends once, and is then perhaps repaired."""
    return (new[0] or 0, *new[1:]) > (old[0] or 0, *old[1:])


_SPAN = ("symbol", "channel", "period", "start_ts")
_BAR = ("is_closed", "recv_ts", "volume", "open", "high", "low", "close", "turnover")
REVISED = {
    "candles": _Revisions(("symbol", "period", "ts"), _BAR, _is_newer_bar),
    "gaps": _Revisions(_SPAN, ("end_ts", "is_repaired"), _is_further_on),
    "subscriptions": _Revisions(_SPAN, ("end_ts",), _is_further_on),
}

_ONLY_BY_REIMPORT = {
    "book": ("symbol", "ts", "recv_ts", "update_no"),
    "quotes": ("symbol", "ts", "recv_ts", "update_no"),
    "rejects": ("recv_ts", "reason", "excerpt"),
}


def can_repeat(table: Table, is_import: bool) -> bool:
    """Whether new rows may be stored already. Book messages repeat only when captures overlap."""
    return is_import or table.name not in _ONLY_BY_REIMPORT


def keys(table: Table, rows: pa.Table) -> list[tuple[Any, ...]]:
    """The key of each row, in a table that has revisions."""
    return list(_tuples(rows, REVISED[table.name].key))


def reconcile(table: Table, stored: pa.Table, incoming: pa.Table) -> Outcome:
    """Decides what `incoming` adds to `stored`, which holds at least the rows of the same symbols and seconds."""
    if table.name == "trades":
        return Outcome(_new_trades(stored, incoming))
    if table.name == "instruments":
        return Outcome(_changes(table, stored, incoming))
    if table.name in REVISED:
        return _latest(REVISED[table.name], stored, incoming)
    if table.name in _ONLY_BY_REIMPORT:
        key = _ONLY_BY_REIMPORT[table.name]
        held = set(_tuples(stored, key))
        return Outcome(incoming.filter([row not in held for row in _tuples(incoming, key)]) if held else incoming)
    return Outcome(_distinct(table, stored, incoming))


def _latest(rule: _Revisions, stored: pa.Table, incoming: pa.Table) -> Outcome:
    position = {key: index for index, key in enumerate(_tuples(stored, rule.key))}
    held = dict(zip(_tuples(stored, rule.key), _tuples(stored, rule.values), strict=True))
    winners = {}
    revisions = zip(_tuples(incoming, rule.key), _tuples(incoming, rule.values), strict=True)
    for index, (key, values) in enumerate(revisions):
        if key not in held or rule.is_newer(values, held[key]):
            held[key], winners[key] = values, index
    return Outcome(_take(incoming, [*winners.values()]), [position.get(key) for key in winners])


def _distinct(table: Table, stored: pa.Table, incoming: pa.Table) -> pa.Table:
    key = tuple(name for name in table.names if name not in ("venue", "recv_ts"))
    held, kept = set(_tuples(stored, key)), []
    for index, row in enumerate(_tuples(incoming, key)):
        if row not in held:
            held.add(row)
            kept.append(index)
    return _take(incoming, kept)


def _changes(table: Table, stored: pa.Table, incoming: pa.Table) -> pa.Table:
    """Keeps an instrument's row if it differs from the one in force at its time."""
    columns = tuple(name for name in table.names if name not in ("venue", "recv_ts", "ts_sub_ns"))
    history = defaultdict(list)
    for symbol, ts, *values in sorted(_tuples(stored, columns), key=lambda row: row[1]):
        history[symbol].append((ts, values))
    kept = []
    for index, (symbol, ts, *values) in enumerate(_tuples(incoming, columns)):
        place = bisect_right(history[symbol], ts, key=lambda change: change[0])
        if place == 0 or history[symbol][place - 1][1] != values:
            history[symbol].insert(place, (ts, values))
            kept.append(index)
    return _take(incoming, kept)


def _new_trades(stored: pa.Table, incoming: pa.Table) -> pa.Table:
    """Matches by id where both rows have one, and otherwise by count: identical fills are real."""
    columns = ("trade_id", "ord", "symbol", "ts", "ts_sub_ns", "side", "price", "size")
    ids: set[tuple[str, str]] = set()
    copies: Counter[tuple[Any, ...]] = Counter()
    unclaimed: Counter[tuple[Any, ...]] = Counter()
    taken: defaultdict[tuple[Any, ...], set[int]] = defaultdict(set)

    def hold(id: str | None, ord: int, content: tuple[Any, ...]) -> None:
        copies[content] += 1
        if id is None:
            unclaimed[content] += 1
            taken[content[:2]].add(ord)
        else:
            ids.add((content[0], id))

    for row in _tuples(stored, columns):
        hold(row[0], row[1], row[2:])
    kept, ords = [], []
    # Rows that were reconciled among themselves before have no count, and are numbered as they come.
    given = incoming[OCCURRENCE].to_pylist() if OCCURRENCE in incoming.column_names else None
    numbered: Counter[tuple[Any, ...]] = Counter()
    for index, row in enumerate(_tuples(incoming, columns)):
        id, ord, content = row[0], row[1], row[2:]
        if id is None:
            numbered[content] += 1
            if (numbered[content] - 1 if given is None else given[index]) < copies[content]:
                continue
            if ord in taken[content[:2]]:
                ord = max(taken[content[:2]]) + 1
        elif (content[0], id) in ids:
            continue
        elif unclaimed[content]:
            unclaimed[content] -= 1
            ids.add((content[0], id))
            continue
        hold(id, ord, content)
        kept.append(index)
        ords.append(ord)
    rows = _take(incoming.select(stored.column_names), kept)
    return rows.set_column(rows.column_names.index("ord"), "ord", pa.array(ords, pa.int64()))


def _tuples(rows: pa.Table, names: tuple[str, ...]) -> Iterator[tuple[Any, ...]]:
    """Rows as hashable values. Times and decimals stay raw, which is many times faster."""
    raw = {TIME: pa.int64(), DECIMAL: pa.binary(16)}
    columns = (rows[name].combine_chunks() for name in names)
    return zip(*(column.view(raw.get(column.type, column.type)).to_pylist() for column in columns), strict=True)


def _take(rows: pa.Table, indices: list[int]) -> pa.Table:
    return rows.take(pa.array(indices, pa.int64()))


def _unsigned(raw: bytes | None) -> int:
    return int.from_bytes(raw or b"", "little")
