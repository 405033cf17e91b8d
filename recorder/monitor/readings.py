"""What the page and `ticklake status` read from the lake. The SQL is fixed; a visitor chooses only parameters.

As a process, it answers each line of JSON on its input with one on its output: an object, or the text of an error.
"""

import signal
import sys
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import duckdb
import msgspec

import queries
from normalizers.times import MICROSECOND, period_length
from storage.store import StoreError

BARS = 120
LEVELS = 12
SLICES = 300
"""Gaps that start within one such part of a timeline are drawn as one."""

_STREAM = "venue, symbol, channel, period"
_CLIPPED = """
    SELECT * EXCLUDE (start_ts, end_ts), greatest(start_ts, $start) AS start_ts, least(end_ts, $end) AS end_ts
    FROM {table} WHERE start_ts < $end AND coalesce(end_ts > $start, true)"""
_SUBSCRIBED = f"""
    SELECT {_STREAM}, list([epoch_ms(start_ts), epoch_ms(end_ts)] ORDER BY start_ts) AS subscribed
    FROM ({_CLIPPED.format(table="subscriptions")}) GROUP BY ALL"""
_GAPS = f"FROM ({_CLIPPED.format(table='gaps')}) WHERE reason <> 'unsubscribed'"
_MISSING = f"""
    SELECT {_STREAM}, count(*) AS gaps, sum(greatest(0, epoch(end_ts - greatest(start_ts, reached)))) AS missing
    FROM (
        SELECT *, max(end_ts) OVER (  -- gaps may overlap
            PARTITION BY {_STREAM} ORDER BY start_ts ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reached
        {_GAPS} AND NOT is_repaired)
    GROUP BY ALL"""
_MARKS = f"""
    SELECT {_STREAM}, epoch_ms(min(start_ts)) AS start, epoch_ms(max(end_ts)) AS end, is_repaired,
           string_agg(DISTINCT reason, ', ' ORDER BY reason) AS reason, count(*) AS count
    {_GAPS} GROUP BY {_STREAM}, is_repaired, floor({SLICES} * epoch(start_ts - $start) / epoch($end - $start))
    ORDER BY is_repaired DESC, start"""
_CANDLES = """
    SELECT ts, open::DOUBLE AS open, high::DOUBLE AS high, low::DOUBLE AS low, close::DOUBLE AS close,
           volume::DOUBLE AS volume
    FROM candles WHERE venue = $venue AND symbol = $symbol AND period = $period AND ts > $since ORDER BY ts"""
_BARS_OF_TRADES = """
    SELECT date_trunc('minute', trades.ts) AS ts, arg_min(price, (ts_ns, ord))::DOUBLE AS open,
           max(price)::DOUBLE AS high, min(price)::DOUBLE AS low, arg_max(price, (ts_ns, ord))::DOUBLE AS close,
           sum(size)::DOUBLE AS volume
    FROM trades WHERE venue = $venue AND symbol = $symbol AND trades.ts >= $since GROUP BY 1 ORDER BY 1"""
_BOOK = f"""
    SELECT side, price, size FROM book_at($venue, $symbol, $time, depth := {LEVELS}) ORDER BY side, level"""

Row = dict[str, Any]
Key = tuple[str, str, str, str | None]


def missing(connection: duckdb.DuckDBPyConnection, start: datetime, end: datetime) -> dict[Key, Row]:
    """By stream, the number of unrepaired `gaps` between two times, and the seconds `missing` in them."""
    return {_take_key(row): row for row in _rows(connection, _MISSING, start=start, end=end)}


def coverage(connection: duckdb.DuckDBPyConnection, hours: int, end: datetime | None = None) -> Row:
    """Each stream's timeline, in milliseconds. In a young store it starts with the recording."""
    end = end or datetime.now(UTC)
    (first,) = _rows(connection, "SELECT min(start_ts) AS ts FROM subscriptions")
    start = min(max(end - timedelta(hours=hours), first["ts"] or end), end - timedelta(seconds=1))
    streams: dict[Key, Row] = {}
    for row in _rows(connection, _SUBSCRIBED, start=start, end=end):
        streams[_take_key(row)] = row | {"marks": [], "gaps": 0, "missing": 0}
    for mark in _rows(connection, _MARKS, start=start, end=end):
        if (key := _take_key(mark)) in streams:
            streams[key]["marks"].append(mark)
    for key, totals in missing(connection, start, end).items():
        streams.get(key, {}).update(totals)
    return {"start": start, "end": end, "streams": list(streams.items())}


def market(connection: duckdb.DuckDBPyConnection, venue: str, symbol: str, period: str | None, offset: float) -> Row:
    """The latest candles and book. Without a `period`, the candles are minutes of trades."""
    now, where = datetime.now(UTC) + timedelta(seconds=offset), {"venue": venue, "symbol": symbol}
    length = min(timedelta(microseconds=BARS * period_length(period or "1m") // MICROSECOND), timedelta(days=36500))
    since = (now - length).replace(second=0, microsecond=0)
    if period is None:
        candles = _rows(connection, _BARS_OF_TRADES, since=since, **where)
    else:
        candles = _rows(connection, _CANDLES, period=period, since=since, **where)
    return {"candles": candles, "book": _rows(connection, _BOOK, time=now, **where)}


def _rows(connection: duckdb.DuckDBPyConnection, sql: str, **parameters: object) -> list[Row]:
    result = connection.execute(sql, parameters)
    names = [column[0] for column in result.description]
    return [dict(zip(names, row, strict=True)) for row in result.fetchall()]


def _take_key(row: Row) -> Key:
    return row.pop("venue"), row.pop("symbol"), row.pop("channel"), row.pop("period")


def main() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    questions: dict[str, Callable[..., Row]] = {"coverage": coverage, "market": market}
    with queries.connect(sys.argv[1]) as connection:
        connection.execute("SET threads = 1; SET memory_limit = '512MB'; SET temp_directory = ''")
        connection.execute("SET enable_progress_bar = false")
        for line in sys.stdin.buffer:
            question, *args = msgspec.json.decode(line)
            try:
                answer: Row | str = questions[question](connection, *args)
            except (duckdb.Error, StoreError, OSError) as error:
                answer = str(error).partition("\n")[0]
            sys.stdout.buffer.write(msgspec.json.encode(answer) + b"\n")
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
