"""Simulated stores: a stretch is derived through the real pipeline, and its files are repeated at other times."""

import random
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks import stream
from normalizers.records import EVENT, Batch, Reply, Request, encode_event
from normalizers.schema import TIME, Table
from normalizers.times import MICROSECOND, MILLISECOND, SECOND, to_datetime
from recorder.pipeline.follower import Follower
from storage import blocks, compaction, manifest, parquet
from storage.journal import Appender, Log
from storage.store import Store

MIDNIGHT = 1_767_225_600 * SECOND
"""2026-01-01."""


def derive(root: Path, names: list[str], book_rows: int, span: int) -> Store:
    """About `book_rows` rows, spread at random over `span` nanoseconds from `MIDNIGHT`."""
    store, source, rng = Store.create(root, is_simulated=True), stream.Stream(names), random.Random(2)
    log, batch = Log.of(store, "phemex"), Batch([], [], [])
    appender, count, received = Appender(log, "phemex"), int(book_rows / 1.43), MIDNIGHT + MILLISECOND
    batch.append(received, EVENT, encode_event(Reply(Request("/public/products")), stream.products(names)))
    for _, frame in source.snapshots(MIDNIGHT):
        batch.append(received, 1, frame)
    for number, ts in enumerate(sorted(MIDNIGHT + rng.randrange(1, span - SECOND) for _ in range(count)), 1):
        received = max(received + MICROSECOND, ts + int(rng.lognormvariate(0, 0.5) * 20 * MILLISECOND))
        batch.append(received, 1, source.next(ts)[1])
        if number % 10_000 == 0 or number == count:
            for block in blocks.encode(batch):
                appender.write(block)
            batch = Batch([], [], [])
    appender.close()
    Follower(store, log).finish()
    compaction.seal_all(store, "phemex")
    return store


def repeat(seed: Store, table: Table, root: Path, shifts: list[int]) -> Store:
    """Adds a copy of the seed's files for each shift in time, as parts of the day in which it lands."""
    store = Store.create(root, is_simulated=True)
    manifest.save(store, "phemex", manifest.Manifest())
    parts = [pq.ParquetFile(path).read() for path in sorted(seed.lake.glob(f"{table.name}/*/*/*.parquet"))]
    for shift in shifts:
        for rows in parts:
            columns = {name: _shifted(name, rows[name], shift // MICROSECOND) for name in table.names}
            folder = store.lake / table.name / "venue=phemex" / f"date={to_datetime(MIDNIGHT + shift).date()}"
            folder.mkdir(parents=True, exist_ok=True)
            parquet.write(
                table, folder / f"{len(list(folder.iterdir())):05}.parquet", [pa.table(columns, table.schema)]
            )
    return store


def _shifted(name: str, column: pa.ChunkedArray, micros: int) -> pa.ChunkedArray:
    if column.type == TIME or name == "update_no":
        return pc.add(column.cast(pa.int64()), micros).cast(column.type)
    return column
