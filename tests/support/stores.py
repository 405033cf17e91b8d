"""Writes journals and reads lakes directly, with no daemon."""

from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq

from normalizers.records import Batch
from normalizers.schema import TABLES
from recorder.pipeline.follower import Follower
from recorder.pipeline.rebuild import rebuild
from recorder.pipeline.workers import Workers
from recorder.verify import verify
from storage import blocks, compaction
from storage.journal import Appender, Log
from storage.snapshot import table_files


def cut(batch, size):
    return [Batch(*(column[start : start + size] for column in batch)) for start in range(0, len(batch.times), size)]


def write_journal(store, batch, block_records=40, name="live", after_each=lambda: None):
    log = Log.of(store, "phemex", name)
    appender = Appender(log, "phemex")
    appender.recover()
    for piece in cut(batch, block_records):
        for block in blocks.encode(piece):
            appender.write(block)
        after_each()
    appender.close()
    return log


def record(store, batch, block_records=100, seal=True):
    """Journals the records and commits after each block, as a running recorder would."""
    follower = Follower(store, Log.of(store, "phemex"))
    write_journal(store, batch, block_records, after_each=follower.finish)
    if seal:
        compaction.seal_all(store, "phemex")
    return store


def rows_of(paths, name):
    tables = [pq.ParquetFile(path).read() for path in paths]
    rows = pa.concat_tables([TABLES[name].schema.empty_table(), *tables])
    return sorted(zip(*(column.cast(pa.string()).fill_null("").to_pylist() for column in rows.columns), strict=True))


def contents(store):
    """Every table as the views see it."""
    return {name: rows_of(table_files(store, name), name) for name in TABLES}


def globbed(store):
    """Every table as a plain glob sees it."""
    return {name: rows_of(store.lake.glob(f"{name}/**/*.parquet"), name) for name in TABLES}


def run_rebuild(store, start=None, end=None):
    with ThreadPoolExecutor(1) as executor:
        return [day.date for day in rebuild(store, store.venues(), (start, end), Workers(executor, 2))]


def run_verify(store):
    with ThreadPoolExecutor(1) as executor:
        return list(verify(store, store.venues(), (None, None), Workers(executor, 1)))
