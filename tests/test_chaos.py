"""Every venue at once, under random kills, disconnects, stalls and junk, with a reader querying throughout.

TICKLAKE_CHAOS_KILLS and TICKLAKE_CHAOS_SEED choose a longer run, or another one.
"""

import asyncio
import multiprocessing
import os
import random
import signal
import time
from collections import Counter
from contextlib import AsyncExitStack, suppress

import pytest

from recorder.venues import PROTOCOLS
from storage.store import Store
from tests.support import reader, truth
from tests.support.recorder import COMMAND, simulator
from tests.support.stores import contents, globbed

KILLS = int(os.environ.get("TICKLAKE_CHAOS_KILLS", "8"))
SEED = int(os.environ.get("TICKLAKE_CHAOS_SEED", "1"))


async def venue_fault(rng, sim):
    fault = rng.choice(["disconnect", "outage", "stall", "junk", "bad reply"])
    if fault == "junk":
        await sim.send_junk()
    elif fault == "bad reply":
        sim.fail_next_reply(rng.choice(["html", "error", "empty", "truncated"]))
    elif fault == "stall":
        # What a venue withholds from a socket that then carries on, no client can know of. So it is cut.
        seconds = rng.uniform(1, 4)
        sim.stall(seconds + 3)
        await asyncio.sleep(seconds)
        await sim.disconnect()
    else:
        sim.refusing = fault == "outage"
        await sim.disconnect()
        await asyncio.sleep(rng.uniform(0, 2))
        sim.refusing = False
    return fault


async def kill_one(rng, recorder):
    victim = rng.choice(["all", "all", "daemon", "writer", "stopping", "compact", "rebuild"])
    children = recorder.children()
    if victim == "writer" and children:
        with suppress(ProcessLookupError):
            os.kill(children[0], signal.SIGKILL)
        return victim
    if victim == "daemon":
        recorder.process.kill()
        await recorder.process.wait()
    elif victim == "stopping":
        recorder.process.terminate()
        await asyncio.sleep(rng.uniform(0, 1.5))
    await recorder.kill()
    if victim in ("compact", "rebuild"):
        command = await asyncio.create_subprocess_exec(*COMMAND, victim, "--data", recorder.data)
        with suppress(TimeoutError):
            assert await asyncio.wait_for(command.wait(), rng.uniform(0.7, 4)) == 0
        with suppress(ProcessLookupError):
            command.kill()
        await command.wait()
    await recorder.start()
    return victim


@pytest.mark.timeout(400 + 30 * KILLS)
async def test_nothing_is_lost_doubled_or_invented(recorder):
    rng, faults, killed = random.Random(SEED), [], Counter()
    processes = multiprocessing.get_context("spawn")
    is_over, findings = processes.Event(), processes.Queue()
    reading = processes.Process(target=reader.read_until, args=(recorder.data, is_over, findings), daemon=True)
    async with AsyncExitStack() as stack:
        sims = {name: await stack.enter_async_context(simulator(name, seed=SEED, step=0.2)) for name in PROTOCOLS}
        recorder.configure({name: (sim, {"symbols": sim.symbols[:2]}) for name, sim in sims.items()})
        await recorder.start()
        await recorder.until("SELECT count(DISTINCT venue) = ? FROM book", len(sims), timeout=90)
        reading.start()
        for _ in range(KILLS):
            for _ in range(rng.randint(2, 6)):
                await asyncio.sleep(rng.uniform(0.2, 2))
                faults.append(
                    asyncio.create_task(venue_fault(random.Random(rng.random()), sims[rng.choice(PROTOCOLS)]))
                )
            assert recorder.process.returncode is None, recorder.log_path.read_text()
            killed[await kill_one(rng, recorder)] += 1
        faults = Counter(await asyncio.gather(*faults))
        recovered = """SELECT count(DISTINCT venue) = ? AND NOT EXISTS (FROM gaps WHERE end_ts IS NULL)
                       FROM trades WHERE NOT is_backfill AND ts_ns > ?"""
        await recorder.until(recovered, len(sims), time.time_ns(), timeout=150)
        await recorder.stop()
    is_over.set()
    reads, problems = await asyncio.to_thread(findings.get, timeout=60)
    assert problems == []
    assert reads > KILLS

    trades = {name: truth.check_trades(recorder.data, name, sim) for name, sim in sims.items()}
    books = {name: truth.check_books(recorder.data, name, sim) for name, sim in sims.items()}
    assert min(*trades.values(), *books.values()) > 10
    for name, sim in sims.items():
        truth.check_candles(recorder.data, name, sim)
    store = Store(recorder.data)
    assert globbed(store) == contents(store)
    await recorder.run("verify")
    gaps = recorder.query("SELECT count(*), count(*) FILTER (is_repaired) FROM gaps WHERE channel = 'trades'")[0]
    print(f"\nkills {dict(killed)}\nfaults {dict(faults)}\nreads {reads}")
    print(f"trades {sum(trades.values())}, book states {sum(books.values())}, trade gaps {gaps[0]}, repaired {gaps[1]}")
