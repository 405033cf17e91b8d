"""Query times, and how they grow with the store."""

import csv
import gzip
import os
import shutil
import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import TypeVar

import queries
from benchmarks import stores, stream
from benchmarks.processes import TICKLAKE, wall_seconds
from benchmarks.results import Results
from normalizers.schema import BOOK, TRADES
from normalizers.times import DAY, HOUR, MICROSECOND, MINUTE, to_datetime
from storage.store import Store

SYMBOLS = stream.symbols(10)
SYMBOL = SYMBOLS[4]

T = TypeVar("T")
Levels = list[tuple[str, Decimal, Decimal]]


def book_at(folder: Path, runs: int, results: Results) -> None:
    hour = stores.derive(folder / "hour", [SYMBOL], 50_000_000 // 24, HOUR)
    one_day = stores.repeat(hour, BOOK, folder / "day", [n * HOUR for n in range(24)])
    shutil.copytree(one_day.root, folder / "days", copy_function=os.link)
    ten_days = stores.repeat(hour, BOOK, folder / "days", [n * HOUR for n in range(-120, 120) if not 0 <= n < 24])
    _write_csv(one_day, folder / "day.csv.gz")
    instants = [stores.MIDNIGHT + h * HOUR + m * MINUTE for h, m in ((2, 50), (9, 10), (14, 30), (21, 30))]
    for _ in range(runs):
        replay, expected = zip(*_replay(folder / "day.csv.gz", instants), strict=True)
        small, large = (_time_book_at(store, instants, list(expected)) for store in (one_day, ten_days))
        results.add("replaying the csv.gz", mean(replay) * 1e3, "ms")
        results.add("book_at, one day", small * 1e3, "ms")
        results.add("book_at, ten days", large * 1e3, "ms")
        results.add("replay / book_at", mean(replay) / small, "times")
        results.add("book_at, ten days / one day", large / small, "times")


def year(folder: Path, runs: int, results: Results) -> None:
    day = stores.derive(folder / "seed", SYMBOLS, 3_500_000, DAY)  # about 50,000 trades
    week, year = (stores.repeat(day, TRADES, folder / str(n), [(d - n // 2) * DAY for d in range(n)]) for n in (7, 365))
    for _ in range(runs):
        times = [median(_timed(partial(_hour_of_trades, store))[0] for _ in range(9)) for store in (week, year)]
        results.add("an hour of trades, store of a week", times[0] * 1e3, "ms")
        results.add("an hour of trades, store of a year", times[1] * 1e3, "ms")
        results.add("an hour of trades, year / week", times[1] / times[0], "times")
        results.add("ticklake --help", wall_seconds([*TICKLAKE, "--help"]), "s")
        results.add("ticklake sql 'select 1'", wall_seconds([*TICKLAKE, "sql", "--data", year.root, "select 1"]), "s")


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def _time_book_at(store: Store, instants: list[int], expected: list[Levels]) -> float:
    seconds = []
    with queries.connect(store.root) as connection:
        for instant, levels in zip(instants, expected, strict=True):
            began = time.perf_counter()
            query = "SELECT side, price, size FROM book_at('phemex', ?, ?)"
            found = connection.execute(query, [SYMBOL, to_datetime(instant)]).fetchall()
            seconds.append(time.perf_counter() - began)
            if found != levels:
                raise RuntimeError(f"book_at gave {found}, and the replay {levels}")
    return mean(seconds)


def _write_csv(store: Store, path: Path) -> None:
    """In the layout of Tardis's `incremental_book_L2`. The files of this store are in order already."""
    trimmed = "rtrim(rtrim({}::VARCHAR, '0'), '.')".format
    columns = (
        f"venue, symbol, epoch_us(ts), epoch_us(recv_ts), is_snapshot, side, {trimmed('price')}, {trimmed('size')}"
    )
    with queries.connect(store.root) as connection:
        connection.execute(f"COPY (SELECT {columns} FROM book) TO ? (COMPRESSION gzip)", [str(path)])


def _replay(path: Path, instants: list[int]) -> Iterator[tuple[float, Levels]]:
    """The seconds that it takes to reach each instant, and the book there. It keeps text, which is quickest."""
    book: dict[tuple[str, str], str] = {}
    began, was_snapshot, waiting = time.perf_counter(), False, [instant // MICROSECOND for instant in instants]
    with gzip.open(path, "rt") as file:
        next(rows := csv.reader(file))
        for _, _, ts, _, is_snapshot, side, price, size in rows:
            if int(ts) > waiting[0]:
                levels = sorted((s, Decimal(p), Decimal(amount)) for (s, p), amount in book.items() if amount != "0")
                bids, asks = ([level for level in levels if level[0] == name] for name in ("bid", "ask"))
                yield time.perf_counter() - began, bids[::-1][:10] + asks[:10]
                if not (waiting := waiting[1:]):
                    return
            if is_snapshot == "true" and not was_snapshot:
                book.clear()
            was_snapshot = is_snapshot == "true"
            book[side, price] = size


def _hour_of_trades(store: Store) -> None:
    with queries.connect(store.root) as connection:
        query = "FROM trades WHERE symbol = ? AND ts >= '2026-01-01 12:00' AND ts < '2026-01-01 13:00'"
        if not connection.execute(query, [SYMBOL]).fetchall():
            raise RuntimeError("no trades were found")
