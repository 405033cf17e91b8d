"""Messages per CPU second from socket to sealed Parquet, beside cryptofeed; and the same for a rebuild."""

import asyncio
import shutil
import sys
import time
from pathlib import Path

import duckdb

import queries
from benchmarks import processes, stream, venue
from benchmarks.results import Results

CHANNELS = ("book", "trades", "candles")
SYMBOLS = stream.symbols(10)
MESSAGES = {"1.5 levels": 1_500_000, "50 levels": 150_000}

_COUNTS = "SELECT (SELECT count(*) FROM {book} WHERE NOT is_snapshot), (SELECT count(*) FROM {trades})"


async def measure(folder: Path, runs: int, peer_python: Path, results: Results) -> None:
    for shape, count in MESSAGES.items():
        source, now = stream.Stream(SYMBOLS, is_wide=shape == "50 levels"), time.time_ns()
        frames = [*source.snapshots(now), *(source.next(now + number * 7_919) for number in range(count))]
        expected = [(source.levels, source.trades)]
        for _ in range(runs):
            peer = count / await _peer(folder, frames, expected, peer_python)
            results.add(f"{shape}: cryptofeed", peer, "messages per CPU second")
            rates = {
                library: count / await _ours(folder, frames, expected, library) for library in ("websockets", "picows")
            }
            rates["rebuild"] = count / await _rebuild(folder, expected)
            for name, rate in rates.items():
                results.add(f"{shape}: {name}", rate, "messages per CPU second")
                results.add(f"{shape}: {name} / cryptofeed", rate / peer, "times")


async def _peer(folder: Path, frames: list[tuple[stream.Topic, bytes]], expected: object, python: Path) -> float:
    async with venue.serving(SYMBOLS, folder) as server:
        command: list[str | Path] = [python, "-P", Path(__file__).with_name("peer.py"), str(server.port), folder]
        peer = processes.Process([*command, *SYMBOLS], folder / "log", folder, SSL_CERT_FILE=str(server.certificate))
        try:
            await server.until_subscribed(len(SYMBOLS) * len(CHANNELS))
            starting = await _once_started(peer)
            await server.flood(frames)
            seconds = await peer.finish() - starting
        finally:
            peer.kill()
    files = {name: f"'{folder / name}.parquet'" for name in ("book", "trades")}
    _check(duckdb.execute(_COUNTS.format(**files)).fetchall(), expected)
    return seconds


async def _ours(folder: Path, frames: list[tuple[stream.Topic, bytes]], expected: object, library: str) -> float:
    shutil.rmtree(folder / "data", ignore_errors=True)
    async with venue.serving(SYMBOLS, folder) as server:
        with processes.recorder(server, folder, CHANNELS, library) as recorder:
            await server.until_subscribed(len(SYMBOLS) * len(CHANNELS))
            starting = await _once_started(recorder)
            await server.flood(frames)
            await processes.until_derived(folder / "data")
            seconds = await recorder.finish() - starting
    _check_lake(folder / "data", expected)
    return seconds


async def _once_started(program: processes.Process) -> float:
    """The CPU seconds that it took to start, which a recorder spends once in months."""
    await asyncio.sleep(2)
    return program.cpu_seconds()


async def _rebuild(folder: Path, expected: object) -> float:
    rebuild = processes.Process(
        [sys.executable, "-m", "recorder", "rebuild", "--data", folder / "data"], folder / "log"
    )
    seconds = await rebuild.finish(terminate=False)
    _check_lake(folder / "data", expected)
    return seconds


def _check_lake(data: Path, expected: object) -> None:
    files = {name: f"'{data}/lake/{name}/*/*/*.parquet'" for name in ("book", "trades")}
    _check(duckdb.execute(_COUNTS.format(**files)).fetchall(), expected)
    with queries.connect(data) as connection:
        faults = "SELECT reason FROM rejects UNION ALL SELECT reason FROM gaps WHERE reason <> 'downtime'"
        _check(connection.execute(faults).fetchall(), [])


def _check(found: object, expected: object) -> None:
    if found != expected:
        raise RuntimeError(f"stored {found}, where {expected} was sent")
