"""What the daemon costs while it runs: receive delay, memory, and CPU when idle."""

import asyncio
import shutil
import time
from pathlib import Path

import queries
from benchmarks import processes, stream, venue
from benchmarks.results import Results

CHANNELS = ("book", "trades")


async def delay(folder: Path, runs: int, results: Results, *, to_sql: bool = False) -> None:
    """At 10,000 messages a second, while `compact` and `export` run one after the other without pause.

    The delay to SQL takes runs of its own: its queries share this process with the sender, and would hold up sends.
    """
    names, data = stream.symbols(50), folder / "data"
    for _ in range(runs):
        shutil.rmtree(data, ignore_errors=True)
        async with venue.serving(names, folder) as server:
            with processes.recorder(server, folder, CHANNELS) as recorder:
                await server.until_subscribed(len(names) * len(CHANNELS))
                sending = asyncio.create_task(server.pace(stream.Stream(names), 10_000, seconds=45))
                await asyncio.sleep(10)
                began, stolen = time.time_ns(), processes.stolen_seconds()
                watching = asyncio.create_task(_stalest(data, sending)) if to_sql else None
                while not sending.done():
                    for job in (("compact",), ("export", "--date", "today", "--format", "parquet,csv")):
                        command = ["nice", "-n", "19", *processes.TICKLAKE, *job, "--data", str(data)]
                        await processes.Process(command, folder / "log").finish(terminate=False)
                await sending
                stolen = (processes.stolen_seconds() - stolen) / ((time.time_ns() - began) / 1e9)
                await recorder.finish()
        if watching is not None:
            results.add("oldest that SQL's newest row got", await watching, "s")
            continue
        with queries.connect(data) as connection:
            ((p99,),) = connection.execute(
                """SELECT quantile_cont(epoch_ns(recv_ts) - ts_ns, 0.99) / 1e6
                   FROM (SELECT DISTINCT symbol, update_no, recv_ts, ts_ns FROM book WHERE ts_ns > ?)""",
                [began],
            ).fetchall()
        results.add("delay from send to recv_ts, 99th percentile", p99, "ms")
        results.add("time that the host took from this machine meanwhile", stolen * 100, "%")


async def memory(folder: Path, runs: int, results: Results) -> None:
    """500 streams at 20,000 messages a second."""
    for _ in range(runs):
        short, long = [await _peak_bytes(folder, seconds) for seconds in (20, 200)]
        results.add("peak memory in 20 s", short / 1e6, "MB")
        results.add("peak memory in 200 s", long / 1e6, "MB")
        results.add("peak memory, 200 s / 20 s", long / short, "times")


async def idle(folder: Path, runs: int, results: Results) -> None:
    """100 streams on which only heartbeats flow."""
    names = stream.symbols(50)
    for _ in range(runs):
        shutil.rmtree(folder / "data", ignore_errors=True)
        async with venue.serving(names, folder) as server:
            with processes.recorder(server, folder, CHANNELS) as recorder:
                await server.until_subscribed(len(names) * len(CHANNELS))
                server.send(stream.Stream(names).snapshots(time.time_ns()))
                await asyncio.sleep(10)
                before = recorder.cpu_seconds()
                await asyncio.sleep(30)
                results.add("CPU when idle", (recorder.cpu_seconds() - before) / 30 * 100, "% of a core")
                await recorder.finish()


async def _stalest(data: Path, sending: asyncio.Task[None]) -> float:
    """Asks twice a second, from this process, how old the newest trade is."""
    with queries.connect(data) as connection:
        connection.execute("SET threads = 1")

        def age() -> float:
            ((newest,),) = connection.execute("SELECT max(ts_ns) FROM trades").fetchall()
            return float(time.time_ns() - newest) / 1e9

        ages = []
        while not sending.done():
            ages.append(await asyncio.to_thread(age))
            await asyncio.sleep(0.5)
    return max(ages)


async def _peak_bytes(folder: Path, seconds: float) -> int:
    names, peak = stream.symbols(250), 0
    source = stream.Stream(names)
    shutil.rmtree(folder / "data", ignore_errors=True)
    async with venue.serving(names, folder) as server:
        with processes.recorder(server, folder, CHANNELS) as recorder:
            await server.until_subscribed(len(names) * len(CHANNELS))
            await server.pace(source, 20_000, seconds)
            stopping = asyncio.create_task(recorder.finish())
            while not stopping.done():  # sealing at the stop counts too
                peak = max(peak, recorder.peak_bytes())
                await asyncio.sleep(0.02)
            await stopping
    with queries.connect(folder / "data") as connection:
        if (stored := connection.execute("SELECT count(*) FROM book WHERE NOT is_snapshot").fetchall()) != [
            (source.levels,)
        ]:
            raise RuntimeError(f"stored {stored} levels of {source.levels}")
    return peak
