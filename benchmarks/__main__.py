"""Runs the benchmarks named, or all of them."""

import asyncio
import tempfile
from collections.abc import Callable
from pathlib import Path

import click

from benchmarks import ingest, querying, running, sizes
from benchmarks.results import Results

NAMES = ("ingest", "delay", "fresh", "memory", "idle", "lake", "journal", "book_at", "year")


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--runs", default=3, show_default=True)
@click.option("--peer", type=Path, default=".venv/peer/bin/python", help="The Python that has cryptofeed.")
@click.option("--captures", type=Path, envvar="TICKLAKE_CAPTURES", default="../shared/captures")
def main(names: tuple[str, ...], runs: int, peer: Path, captures: Path) -> None:
    benchmarks: dict[str, Callable[[Path, Results], None]] = {
        "ingest": lambda folder, results: asyncio.run(ingest.measure(folder, runs, peer.absolute(), results)),
        "delay": lambda folder, results: asyncio.run(running.delay(folder, runs, results)),
        "fresh": lambda folder, results: asyncio.run(running.delay(folder, runs, results, to_sql=True)),
        "memory": lambda folder, results: asyncio.run(running.memory(folder, runs, results)),
        "idle": lambda folder, results: asyncio.run(running.idle(folder, runs, results)),
        "lake": sizes.lake,
        "journal": lambda folder, results: sizes.journal(captures, results),
        "book_at": lambda folder, results: querying.book_at(folder, runs, results),
        "year": lambda folder, results: querying.year(folder, runs, results),
    }
    for name in names or NAMES:
        if name == "journal" and not captures.is_dir():
            click.echo(f"journal: skipped, as there are no captures in {captures}")
            continue
        with tempfile.TemporaryDirectory(prefix="ticklake-bench-") as folder:
            benchmarks[name](Path(folder), results := Results())
        results.print()


main()
