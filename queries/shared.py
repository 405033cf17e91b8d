"""SQL that shows each row once where several recorders share a prefix. DuckDB and Spark both read it."""

from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, NamedTuple

from normalizers import identity
from normalizers.schema import INSTRUMENTS, TRADES, Table

if TYPE_CHECKING:
    from storage.remote.overlaps import Overlap

ONCE_PER_VENUE = ("instruments", "gaps", "subscriptions", "rejects")
"""Small tables in which recorders may agree although they share no stream."""


class Dialect(NamedTuple):
    text: Callable[[str], str]
    time: str
    """The function that makes a timestamp of microseconds."""


def once(table: Table, rows: str, overlaps: Collection["Overlap"], dialect: Dialect) -> str:
    """`rows` gives the table's columns and `recorder`. Its caller must choose the columns of the result."""
    if table is INSTRUMENTS:
        return _changes(rows)
    if table.name in ONCE_PER_VENUE:
        return _one_recorder_per_key(table, rows, "false")
    if "update_no" in table.names:
        return _one_recorder_at_a_time(rows, overlaps, dialect)
    markets = sorted({f"{_venue(span.partition)} {span.symbol}" for span, _ in overlaps})
    return _one_recorder_per_key(table, rows, f"venue || ' ' || symbol NOT IN ({_list(map(dialect.text, markets))})")


def _changes(rows: str) -> str:
    """Each recorder lists every instrument when it starts. Keeps the rows that differ from the one before."""
    terms = [name for name in INSTRUMENTS.names if name not in ("venue", "symbol", "ts", "recv_ts", "ts_sub_ns")]
    history = "OVER (PARTITION BY venue, symbol ORDER BY ts, recorder)"
    differs = " OR ".join(f"(lag({name}) {history} IS DISTINCT FROM {name})" for name in ("symbol", *terms))
    return f"SELECT * FROM (SELECT *, {differs} AS is_change FROM ({rows}) listed) judged WHERE is_change"


def _one_recorder_per_key(table: Table, rows: str, is_undisputed: str) -> str:
    """Identical fills are real, so it keeps all of one recorder's copies: of the one that has the most."""
    best = "copies DESC, recv_ts"
    if table.name in identity.REVISED:
        key = ["venue", *identity.REVISED[table.name].key]
        best = "is_closed DESC, recv_ts DESC" if "is_closed" in table.names else "recv_ts DESC"
    elif table is TRADES:  # a venue's history may lack ids, and cut times to the second
        key = ["venue", "symbol", "date_trunc('second', ts)", "side", "price", "size"]
    else:
        key = [name for name in table.names if name != "recv_ts" or name == table.time]
    counted = f"SELECT *, count(*) OVER (PARTITION BY {_list(key)}, recorder) AS copies FROM ({rows}) listed"
    chosen = f"first_value(recorder) OVER (PARTITION BY {_list(key)} ORDER BY {best}, recorder)"
    judged = f"SELECT *, {chosen} AS chosen FROM ({counted}) counted"
    return f"SELECT * FROM ({judged}) judged WHERE recorder = chosen OR {is_undisputed}"


def _one_recorder_at_a_time(rows: str, overlaps: Collection["Overlap"], dialect: Dialect) -> str:
    """The recorder that goes on for longer takes over where it starts, which is at a snapshot."""
    hidden = _list(
        f"({_list(map(dialect.text, (_venue(one.partition), one.symbol, one.recorder)))}, "
        f"{dialect.time}({max(one.first, other.first)}), {dialect.time}({one.last}))"
        for one, other in overlaps
    )
    return (
        f"SELECT * FROM ({rows}) listed WHERE NOT EXISTS ("
        f"SELECT 1 FROM (VALUES {hidden}) AS hidden (of_venue, of_symbol, of_recorder, first_ts, last_ts) "
        "WHERE of_venue = venue AND of_symbol = symbol AND of_recorder = recorder AND ts BETWEEN first_ts AND last_ts)"
    )


def _venue(partition: str) -> str:
    return partition.split("/")[1].removeprefix("venue=")


def _list(items: Iterable[str]) -> str:
    return ", ".join(items)
