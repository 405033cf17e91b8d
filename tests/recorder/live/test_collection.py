"""One venue's collection against the simulated Phemex, with the writer's work done in this process."""

import asyncio
import errno
import os
import time
from contextlib import asynccontextmanager

import pytest
from structlog.testing import capture_logs

from normalizers.records import MAX_FRAME
from recorder import config
from recorder.collectors.binance import Binance
from recorder.collectors.phemex import Phemex
from recorder.live import healing, journaling
from recorder.live.collection import Collection
from recorder.net import backoff, transport
from recorder.pipeline import writer
from recorder.pipeline.writer import VenueWriter
from tests.support import truth
from tests.support.recorder import eventually, query, simulator

FLOWING = """SELECT count(*) > 0 AND NOT EXISTS (FROM gaps WHERE end_ts IS NULL)
             FROM trades WHERE NOT is_backfill AND ts_ns > ?"""


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(journaling, "FLUSH_EVERY", 0.1)
    monkeypatch.setattr(writer, "COMMIT_EVERY", 0.5)
    monkeypatch.setattr(healing, "_FIRST_WAIT", 1)


@pytest.fixture
async def sim():
    async with simulator("phemex", symbols=["BTCUSD", "ETHUSD"]) as sim:
        yield sim
        assert sim.violations == []


@asynccontextmanager
async def recording(store, sim, **settings):
    settings = sim.settings() | {"channels": ["trades", "book"]} | settings
    collection, lake = Collection(store, Phemex(config.venue("phemex", settings))), VenueWriter(store, "phemex")
    collecting, is_done = asyncio.create_task(collection.run()), False

    async def write():
        while not is_done:
            await asyncio.to_thread(lake.work)
            collection.healer.mend(lake.report())
            await asyncio.sleep(0.1)

    writing = asyncio.create_task(write())
    try:
        yield collection
    finally:
        is_done = True
        collecting.cancel()
        await asyncio.wait([collecting])
        await writing
        lake.work(is_stopping=True)


async def until(store, sql, *params):
    await eventually(lambda: query(store.root, sql, *params)[0][0], explain=lambda: query(store.root, "FROM gaps"))


async def flowing(store):
    await until(store, FLOWING, time.time_ns())


def gaps(store):
    return query(
        store.root, "SELECT DISTINCT symbol, channel, reason FROM gaps WHERE reason <> 'downtime' ORDER BY ALL"
    )


def check(store, sim):
    assert truth.check_trades(store.root, "phemex", sim)
    assert truth.check_books(store.root, "phemex", sim)


async def test_after_50_refused_connections_the_51st_records_and_the_log_says_so_once(store, sim, monkeypatch):
    monkeypatch.setattr(backoff, "LONGEST", 0.005)
    with capture_logs() as logs:
        sim.refusing = True
        async with recording(store, sim):
            await eventually(lambda: sim.turned_away > 50)
            sim.refusing = False
            await flowing(store)
            sim.refusing, sim.turned_away = True, 0
            await sim.disconnect()
            await eventually(lambda: sim.turned_away > 50)
            sim.refusing = False
            await flowing(store)
    assert [line["event"].split(";")[0] for line in logs if "retrying" in line["event"]] == [
        "cannot list the instruments",
        "cannot connect",
    ]
    check(store, sim)


async def test_a_handshake_refused_with_retry_after_is_not_tried_again_sooner(store, sim, monkeypatch):
    attempts = []

    async def refuse(url, on_frame):
        attempts.append(time.monotonic())
        raise transport.HandshakeError(429, {"retry-after": "1"}, b"")

    monkeypatch.setattr(backoff, "LONGEST", 0.005)
    monkeypatch.setattr(transport, "connect", refuse)
    async with recording(store, sim):
        await eventually(lambda: len(attempts) > 1)
    assert attempts[1] - attempts[0] >= 1


def test_backoff_doubles_with_jitter_up_to_a_cap():
    assert all(0.5 <= backoff.delay(2) <= 1 and 7.5 <= backoff.delay(10**6) <= 15 for _ in range(100))
    assert len({backoff.delay(3) for _ in range(10)}) > 1


@pytest.mark.parametrize("fault", ["silent", "crossed"])
async def test_a_broken_book_is_renewed_and_nothing_else_is_disturbed(store, sim, fault):
    async with recording(store, sim, stale_after=3):
        await flowing(store)
        sim.silence("BTCUSD", "book") if fault == "silent" else sim.cross("BTCUSD")
        await until(store, "SELECT count(*) FROM gaps WHERE end_ts IS NOT NULL")
    assert (gaps(store), sim.connections) == ([("BTCUSD", "book", fault)], 1)
    check(store, sim)


async def test_a_refused_subscription_is_named_and_retried_and_the_rest_is_recorded(store, sim):
    sim.refuse("ETHUSD")
    with capture_logs() as logs:
        async with recording(store, sim):
            await until(store, "SELECT count(*) = 2 AND (SELECT count(*) FROM book) > 0 FROM gaps")
            await eventually(lambda: sum(line["event"] == "subscribing again" for line in logs) >= 4)
            sim.allow("ETHUSD")
            await flowing(store)
    refusals = {(line["symbol"], line["channel"], line["cause"]) for line in logs if "refuses" in line["event"]}
    assert refusals == {("ETHUSD", channel, "invalid argument (code 6001)") for channel in ("trades", "book")}
    assert set(gaps(store)) == {
        ("ETHUSD", "book", "refused"),
        ("ETHUSD", "trades", "refused"),
    }
    check(store, sim)


async def test_a_link_that_says_nothing_is_replaced(store, sim, monkeypatch):
    monkeypatch.setattr(Phemex, "sockets", Phemex.sockets._replace(heartbeat_every=0.5, dead_after=3))
    async with recording(store, sim):
        await flowing(store)
        sim.stall(600)
        await until(store, "SELECT count(*) = 2 FROM gaps WHERE channel = 'trades' AND is_repaired")
    assert sim.connections == 2
    check(store, sim)


async def test_junk_is_a_reject_and_the_doubt_it_casts_on_trades_is_cleared_by_a_replay(store, sim):
    async with recording(store, sim):
        await flowing(store)
        await sim.send_junk("{not json")
        await until(store, "SELECT count(*) >= 2 AND bool_and(is_repaired) FROM gaps")
    assert query(store.root, "SELECT excerpt FROM rejects") == [("{not json",)]
    assert {channel for _, channel, _ in gaps(store)} == {"trades"}
    check(store, sim)


async def test_a_frame_over_the_limit_is_refused_and_recording_goes_on(store, sim):
    async with recording(store, sim):
        await flowing(store)
        await sim.send_junk("x" * (MAX_FRAME + 1))
        await until(store, "SELECT count(*) FROM rejects WHERE reason = 'frame over 32 MiB'")
        await flowing(store)
    assert sum(path.stat().st_size for path in store.journal.rglob("*")) < 2**20
    check(store, sim)


async def test_subscriptions_are_spread_over_connections_within_the_limits(store, sim):
    periods = list(Phemex.periods)
    async with recording(store, sim, channels=list(Phemex.channels), candle_periods=periods) as collection:
        await until(store, "SELECT count(DISTINCT (symbol, period)) = 22 FROM candles")
        assert [len(link.topics) for link in collection.links] == [20, 7]  # one ticker topic serves four streams
    assert query(store.root, "FROM rejects") == []


@pytest.mark.parametrize(("buffer", "reasons"), [(2**26, set()), (2000, {"disk_full"})])
async def test_a_full_disk_is_ridden_out_and_what_had_to_be_dropped_is_a_gap(store, sim, monkeypatch, buffer, reasons):
    real_pwrite = os.pwrite

    def full(descriptor, data, offset):
        real_pwrite(descriptor, data[:10], offset)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with capture_logs() as logs:
        async with recording(store, sim) as collection:
            await flowing(store)
            with monkeypatch.context() as patch:
                patch.setattr(journaling, "MOST_BUFFERED", buffer)
                patch.setattr(os, "pwrite", full)
                await eventually(lambda: collection.journal.error == "No space left on device")
                await eventually(lambda: not reasons or any("dropped" in line["event"] for line in logs))
                await asyncio.sleep(1)
            await flowing(store)
    assert sum("cannot write the journal" in line["event"] for line in logs) == 1
    assert {reason for *_, reason in gaps(store)} == reasons
    assert query(store.root, "FROM rejects") == []
    check(store, sim)


async def test_a_pattern_keeps_a_halted_symbol_but_not_for_ever(store, monkeypatch):
    async def recorded(collection):
        await collection._list_instruments()
        return {stream.symbol for stream in collection.plan.streams} & {"BTCUSDT", "ETHUSDT"}

    async with simulator("binance") as sim:
        settings = config.venue("binance", sim.settings() | {"symbols": ["*USDT"], "channels": ["trades"]})
        collection = Collection(store, Binance(settings))
        collecting = asyncio.create_task(collection.run())
        try:
            await collection.is_planned.wait()
            sim.delist("ETHUSDT")
            assert await recorded(collection) == {"BTCUSDT", "ETHUSDT"}
            monkeypatch.setattr("recorder.live.collection.LONGEST_HALT", 0)
            assert await recorded(collection) == {"BTCUSDT"}
        finally:
            collecting.cancel()
            await asyncio.wait([collecting])
