"""Query times, and how they grow with the store."""

import csv
import gzip
import shutil
import subprocess
import time
from collections.abc import Callable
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
    hour = stores.derive(folder / "hour", SYMBOLS, 50_000_000 // 24, HOUR)
    one_day = stores.repeat(hour, BOOK, folder / "day", [n * HOUR for n in range(24)])
    shutil.copytree(one_day.root, folder / "days")
    ten_days = stores.repeat(hour, BOOK, folder / "days", [n * HOUR for n in range(-5 * 24, 5 * 24) if not 0 <= n < 24])
    export = ("export", "--data", one_day.root, "--date", "2026-01-01", "--format", "tardis", "--symbol", SYMBOL)
    subprocess.run([*TICKLAKE, *export], check=True, capture_output=True)
    (exported,) = one_day.exports.glob("**/*incremental_book_L2*")
    instants = [
        stores.MIDNIGHT + hours * HOUR + minutes * MINUTE for hours, minutes in ((2, 50), (9, 10), (14, 30), (21, 30))
    ]
    for _ in range(runs):
        replay, expected = zip(*(_timed(partial(_replay, exported, instant)) for instant in instants), strict=True)
        small, large = (_time_book_at(store, instants, list(expected)) for store in (one_day, ten_days))
        results.add("replaying the symbol's csv.gz", mean(replay) * 1e3, "ms")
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


def _replay(path: Path, instant: int) -> Levels:
    """A quick replay: it keeps text, reads one symbol's file, and stops at the instant."""
    book: dict[tuple[str, str], str] = {}
    was_snapshot, until = False, instant // MICROSECOND
    with gzip.open(path, "rt") as file:
        next(rows := csv.reader(file))
        for _, _, ts, _, is_snapshot, side, price, size in rows:
            if int(ts) > until:
                break
            if is_snapshot == "true" and not was_snapshot:
                book.clear()
            was_snapshot = is_snapshot == "true"
            book[side, price] = size
    levels = sorted((side, Decimal(price), Decimal(size)) for (side, price), size in book.items() if size != "0")
    return [level for level in levels if level[0] == "bid"][:-11:-1] + [level for level in levels if level[0] == "ask"][
        :10
    ]


def _hour_of_trades(store: Store) -> None:
    with queries.connect(store.root) as connection:
        query = "FROM trades WHERE symbol = ? AND ts >= '2026-01-01 12:00' AND ts < '2026-01-01 13:00'"
        if not connection.execute(query, [SYMBOL]).fetchall():
            raise RuntimeError("no trades were found")
