"""The gzipped CSV files of Tardis.dev, which backtesters read: one per market and data type."""

import gzip
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path
from types import TracebackType
from typing import NamedTuple

from queries.export import sql
from queries.export.day import Day
from queries.export.manifest import File, Source
from queries.export.names import exchange
from queries.export.replay import Doubt, Message, Replay


class DataType(NamedTuple):
    table: str
    columns: str
    """Those after `exchange,symbol,timestamp,local_timestamp`."""
    description: str


def _snapshot_type(depth: int) -> DataType:
    names = (f"{side}[{n}].{what}" for n in range(depth) for side in ("asks", "bids") for what in ("price", "amount"))
    return DataType("book", ",".join(names), f"The best {depth} levels of each side, whenever they change.")


_DEPTHS = {"book_snapshot_5": 5, "book_snapshot_25": 25}
_TICKER = ("funding_rate", "predicted_funding_rate", "open_interest", "last_price", "index_price", "mark_price")
TYPES = {
    "trades": DataType("trades", "id,side,price,amount", "Trades in execution order. `side` is the taker's."),
    "incremental_book_L2": DataType(
        "book", "is_snapshot,side,price,amount", "A snapshot, then changes. An `amount` of 0 deletes the level."
    ),
    **{name: _snapshot_type(depth) for name, depth in _DEPTHS.items()},
    "quotes": DataType("quotes", "ask_amount,ask_price,bid_price,bid_amount", "The top of the book, as it changes."),
    "derivative_ticker": DataType(
        "stats",
        ",".join(("funding_timestamp", *_TICKER)),
        "The latest of each value, whenever one changes. `funding_timestamp` is not recorded, and is empty.",
    ),
    "liquidations": DataType("liquidations", "id,side,price,amount", "Forced orders. `id` is empty."),
}


class _Output:
    """One file, written as a single gzip member."""

    def __init__(self, folder: Path, file: File, market: str) -> None:
        self._file, self._market, self._local = file, market, 0
        self._lines = [f"exchange,symbol,timestamp,local_timestamp,{TYPES[file.type or ''].columns}\n"]
        self._gzip = gzip.GzipFile(folder / file.path, "wb", compresslevel=4, mtime=0)
        self._rows = 0

    def __enter__(self) -> "_Output":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        with self._gzip:
            self._flush()
        self._file.rows = self._rows

    def stamp(self, recv: int) -> int:
        """The `local_timestamp` of a new message. Readers tell messages apart by it, so it always grows."""
        self._local = max(recv, self._local + 1)
        return self._local

    def add(self, ts: int, local: int, rows: list[str]) -> None:
        head = f"{self._market},{ts},{local},"
        self._lines.append(head + f"\n{head}".join(rows) + "\n")
        self._rows += len(rows)
        if len(self._lines) >= 1000:
            self._flush()

    def _flush(self) -> None:
        self._gzip.write("".join(self._lines).encode())
        self._lines.clear()


def files(day: Day) -> Iterator[list[File]]:
    """The files of each source, which are written together."""
    spot = set(day.rows("SELECT venue, symbol FROM day_instruments WHERE kind = 'spot'"))
    for source in day.sources:
        table, venue, symbol = source
        types = [name for name, type in TYPES.items() if type.table == table]
        if types and day.is_wanted(source, "tardis") and not (table == "stats" and (venue, symbol) in spot):
            yield [File(path="", format="tardis", table=table, type=type, venue=venue, symbol=symbol) for type in types]


def write(day: Day, files: list[File], folder: Path) -> None:
    source = Source(files[0].table or "", files[0].venue or "", files[0].symbol)
    [(symbol,)] = day.rows(f"SELECT {sql.field('symbol')} FROM (SELECT ? AS symbol)", source.symbol)
    with ExitStack() as stack:
        outputs = [stack.enter_context(_Output(folder, file, f"{exchange(source.venue)},{symbol}")) for file in files]
        if source.table == "book":
            _book(day, source, outputs[0], dict(zip(_DEPTHS.values(), outputs[1:], strict=True)))
        else:
            {"trades": _trades, "quotes": _quotes, "stats": _ticker, "liquidations": _liquidations}[source.table](
                day, source, *outputs
            )


def _joined(*cells: str) -> str:
    return "concat(" + ", ',', ".join(cells) + ")"


def _fills(rows: Iterator[tuple[int, int, str]], out: _Output) -> None:
    for recv, message in groupby(rows, itemgetter(1)):
        local = out.stamp(recv)
        for ts, _, cells in message:
            out.add(ts, local, [cells])


def _trades(day: Day, source: Source, out: _Output) -> None:
    # History arrives long after the fact, and would take its place among the trades of another time.
    received = "epoch_us(if(is_backfill, ts, recv_ts))"
    cells = _joined(sql.field("trade_id"), "coalesce(side, 'unknown')", sql.number("price"), sql.number("size"))
    _fills(day.rows(f"SELECT epoch_us(ts), {received}, {cells} FROM {day.of(source)} ORDER BY ts, ord"), out)


def _liquidations(day: Day, source: Source, out: _Output) -> None:
    cells = _joined("''", "side", sql.number("price"), sql.number("size"))
    _fills(day.rows(f"SELECT epoch_us(ts), epoch_us(recv_ts), {cells} FROM {day.of(source)} ORDER BY ts, arrival"), out)


def _doubt(day: Day, source: Source) -> Doubt:
    query = """
        SELECT epoch_us(start_ts), coalesce(epoch_us(end_ts), ?) FROM day_gaps
        WHERE venue = ? AND symbol = ? AND channel = 'book' AND NOT is_repaired"""
    return Doubt(day.rows(query, day.end_us, source.venue, source.symbol))


def _book(day: Day, source: Source, changes: _Output, snapshots: dict[int, _Output]) -> None:
    replay = Replay(_doubt(day, source))
    deepest, written = max(snapshots), defaultdict[int, list[str]](list)
    asks, bids, padding = replay.book.cells["ask"], replay.book.cells["bid"], [","] * deepest
    for ts, recv, is_snapshot, levels in replay.run(_messages(day, source), day.end_us):
        local, flag = changes.stamp(recv), "true" if is_snapshot else "false"
        changes.add(ts, local, [f"{flag},{side},{price},{size}" for side, price, size in levels])
        top = padding * 2
        top[0 : 2 * min(len(asks), deepest) : 2] = asks[:deepest]
        top[1 : 2 * min(len(bids), deepest) : 2] = bids[:deepest]
        for depth, out in snapshots.items():
            if (cells := top[: 2 * depth]) != written[depth]:
                written[depth] = cells
                out.add(ts, local, [",".join(cells)])


def _messages(day: Day, source: Source) -> Iterator[Message]:
    level = f"side, {sql.number('price')}, {sql.number('size')}"
    rows = day.rows(f"""
        SELECT update_no, epoch_us(ts), epoch_us(recv_ts), is_snapshot, {level}
        FROM {day.messages(source)} ORDER BY update_no, arrival""")
    for _, message in groupby(rows, itemgetter(0)):
        first = next(message)
        changes = [row[4:] for row in chain([first], message) if row[4] is not None]
        yield Message(first[1], first[2], first[3], changes)


def _quotes(day: Day, source: Source, out: _Output) -> None:
    cells = _joined(*map(sql.number, ("ask_size", "ask_price", "bid_price", "bid_size")))
    rows = day.rows(f"SELECT epoch_us(ts), epoch_us(recv_ts), {cells} FROM {day.of(source)} ORDER BY update_no")
    doubt, missed = _doubt(day, source), None
    # The last quote inside a gap comes from the book that mended it, and holds from the gap's end.
    for ts, recv, quote in rows:
        if missed is not None and missed[0] < ts:
            out.add(missed[0], out.stamp(missed[1]), [missed[2]])
        missed = None if (gap_end := doubt.until(ts)) is None else (gap_end, recv, quote)
        if missed is None:
            out.add(ts, out.stamp(recv), [quote])
    if missed is not None and missed[0] < day.end_us:
        out.add(missed[0], out.stamp(missed[1]), [missed[2]])


def _ticker(day: Day, source: Source, out: _Output) -> None:
    rows = day.rows(f"""
        SELECT epoch_us(recv_ts) AS recv, epoch_us(ts) AS us, kind, {sql.number("value")}
        FROM (
            SELECT ts, recv_ts, kind, value FROM {day.of(source)}
            UNION ALL
            SELECT ts, recv_ts, 'last_price', last_price FROM {day.of(source._replace(table="tickers"))}
        )
        WHERE kind IN {_TICKER} AND value IS NOT NULL ORDER BY recv, us""")
    values, written = dict.fromkeys(_TICKER, ""), ""
    for recv, group in groupby(rows, itemgetter(0)):
        message = list(group)
        values.update(row[2:] for row in message)
        if (cells := "," + ",".join(values.values())) != written:
            written = cells
            out.add(message[-1][1], out.stamp(recv), [cells])
