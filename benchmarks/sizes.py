"""Bytes on disk. These do not vary between runs."""

import gzip
import itertools
import subprocess
from pathlib import Path

import queries
from benchmarks import stores, stream
from benchmarks.processes import TICKLAKE
from benchmarks.results import Results
from normalizers.records import Batch
from normalizers.times import HOUR, SECOND
from recorder.pipeline import cryptofeed
from storage import blocks


def lake(folder: Path, results: Results) -> None:
    store = stores.derive(folder / "million", stream.symbols(10), 1_000_000, HOUR)
    exported = folder / "tardis"
    export = ("export", "--data", store.root, "--date", "2026-01-01", "--format", "tardis", "--out", exported)
    subprocess.run([*TICKLAKE, *export], check=True, capture_output=True)
    with queries.connect(store.root) as connection:
        ((rows,),) = connection.execute("SELECT count(*) FROM book").fetchall()
    ours, theirs = _bytes(store.lake, "book/*/*/*"), _bytes(exported, "**/*incremental_book_L2*")
    results.add("a million book rows in the lake", ours / rows, "MB")
    results.add("the same as Tardis csv.gz", theirs / rows, "MB")


def journal(captures: Path, results: Results) -> None:
    """Cut into a block every half second, as when recording. An import's longer blocks are smaller still."""
    files, links = sorted(captures.glob("PHEMEX.*")), itertools.count(1)
    records = sorted(
        (record for path in files for record in cryptofeed.read(path, links)), key=lambda record: record[0]
    )
    size = 0
    for _, flushed in itertools.groupby(records, lambda record: record[0] // (SECOND // 2)):
        size += sum(len(block.data) for block in blocks.encode(Batch(*map(list, zip(*flushed, strict=True)))))
    results.add("journal of the real Phemex capture", size, "bytes")
    for level in (6, 9):
        compressed = gzip.compress(b"".join(path.read_bytes() for path in files), level)
        results.add(f"the capture's files with gzip -{level}", len(compressed), "bytes")


def _bytes(folder: Path, pattern: str) -> int:
    return sum(path.stat().st_size for path in folder.glob(pattern))
