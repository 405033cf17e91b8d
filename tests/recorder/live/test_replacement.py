"""A socket is replaced before the venue closes it, or to change the streams in its address."""

import asyncio
import time

import pytest
from msgspec.structs import replace

from normalizers.records import StreamId
from normalizers.times import HOUR
from recorder import config
from recorder.live import link
from recorder.live.connection import Connection
from recorder.live.handover import Handover
from recorder.live.journaling import Journal
from recorder.venues import collector_class
from storage.journal import Log
from tests.support import truth
from tests.support.inline import collector_for, recording
from tests.support.recorder import query, simulator

SYMBOLS = {"binance": "BTCUSDT", "binance_futures": "BTCUSDT", "jex": "spot:BTCUSDT"}
LAG = 0.7


@pytest.fixture(autouse=True)
def short_overlap(monkeypatch):
    monkeypatch.setattr(link, "OVERLAP", 0.3)
    monkeypatch.setattr(link, "_MOST_OVERLAPS", 100)


def delay_every_other_socket(sim):
    """So each replacement in turn is behind the socket before it, or ahead, by more than the least overlap."""
    admit, loop = sim.admit, asyncio.get_running_loop()

    def admit_with_lag(client):
        admit(client)
        if sim.connections % 2:
            send = client.send_frame
            client.send_frame = lambda *frame: loop.call_later(LAG, send, *frame)

    sim.admit = admit_with_lag


def gaps(store):
    return query(
        store.root, "SELECT DISTINCT symbol, channel, reason FROM gaps WHERE reason != 'downtime' ORDER BY ALL"
    )


@pytest.mark.parametrize("venue", SYMBOLS)
def test_the_replacement_is_due_well_before_the_venue_closes_a_socket(venue):
    assert collector_class(venue).sockets.lifetime + 600 < simulator(venue).limits.lifetime == 24 * 3600


async def test_repeats_on_a_lagging_socket_do_not_pass_for_a_pong_on_a_quiet_one(store, monkeypatch):
    monkeypatch.setattr(link, "OVERLAP", 0.01)
    monkeypatch.setattr(link, "_MOST_OVERLAPS", 3)
    collector = collector_class("binance")(config.venue("binance", {}))
    journal, before, handover = Journal(Log.of(store, "binance"), "binance"), Handover(), Handover()
    old, new = (Connection(collector, journal, print) for _ in range(2))
    before.old, before.new, handover.new = [b"0", b"1", b"2", b"3"], [b"0"], [b"9"]
    old.release(before)
    old.copy_to(handover)
    frames = iter(before.old[1:])
    old.ping, old.heard_at, new.serve = lambda: old._store(next(frames)), time.monotonic, asyncio.Event().wait
    assert not await link.Link(collector, journal, print)._overlap(old, new, handover, asyncio.Future())


@pytest.mark.parametrize("venue", ["binance", "jex"])
async def test_replacements_behind_and_ahead_leave_no_gap_and_no_duplicate(store, monkeypatch, venue):
    symbol = SYMBOLS[venue]
    async with simulator(venue, symbols=[symbol]) as sim:
        delay_every_other_socket(sim)
        collector = collector_for(sim, monkeypatch)
        collector.sockets = collector.sockets._replace(lifetime=1.5)
        async with recording(store, collector) as inline:
            await inline.until_live()
            before = sim.connections
            await inline.until(lambda: sim.connections >= before + 3 and len(sim.clients) == 1)
            sim.pause()
            await inline.until_read(lag=3 * LAG)
    assert gaps(store) == query(store.root, "FROM rejects") == sim.violations == []
    assert query(store.root, "FROM trades WHERE is_backfill") == []
    first, count = query(store.root, "SELECT min(trade_id), count(*) FROM trades")[0]
    assert truth.check_trades(store.root, venue, sim) == count == int(sim.trades(symbol)[-1].id) - int(first) + 1
    # The snapshot that is stored when an hour turns repeats the book before it.
    ours = [book for ts, *book in truth.replay_book(store.root, venue, symbol) if ts % HOUR]
    theirs = [[list(bids), list(asks)] for _, (bids, asks) in sim.books(symbol)]
    assert len(ours) > 20
    assert [theirs.index(book) for book in ours] == [*range(len(theirs))][-len(ours) :]
    assert sim.requests["/api/v3/depth"] == (venue == "binance")


async def test_a_symbol_is_added_by_a_replacement_that_does_not_disturb_the_others(store, monkeypatch):
    async with simulator("jex") as sim:
        collector = collector_for(sim, monkeypatch, symbols=["spot:BTCUSDT"], channels=["trades", "book"])
        async with recording(store, collector) as inline:
            await inline.until_live()
            collector.settings = replace(collector.settings, symbols=["spot:BTCUSDT", "spot:ETHUSDT"])
            inline.collection.replan()
            await inline.until(lambda: len(inline.streams) == 4)
            await inline.until_live()
            sim.pause()
            await inline.until_read()
    assert (sim.connections, gaps(store), sim.violations) == (2, [], [])
    assert set(truth.recorded(store.root, "jex", "book")) == {"spot:BTCUSDT", "spot:ETHUSDT"}
    assert truth.check_trades(store.root, "jex", sim) > 0


async def test_a_silent_stream_is_renewed_by_a_replacement_and_alone_has_a_gap(store, monkeypatch):
    async with simulator("jex", symbols=["spot:BTCUSDT"]) as sim:
        collector = collector_for(sim, monkeypatch, channels=["trades", "book"], stale_after=2)
        async with recording(store, collector) as inline:
            await inline.until_live()
            sim.silence("spot:BTCUSDT", "book")
            await inline.until_mended(StreamId("spot:BTCUSDT", "book"))
    assert gaps(store) == [("spot:BTCUSDT", "book", "silent")]


async def test_a_quiet_socket_is_replaced_without_a_gap_once_it_answers_a_ping(store, monkeypatch):
    async with simulator("binance", symbols=["BTCUSDT"]) as sim:
        collector = collector_for(sim, monkeypatch, channels=["trades"])
        collector.sockets = collector.sockets._replace(lifetime=1)
        async with recording(store, collector) as inline:
            await inline.until_live()
            sim.pause()
            before = sim.connections
            await inline.until(lambda: sim.connections >= before + 2)
            await inline.until_read()
    assert gaps(store) == []


async def test_a_socket_that_stalls_before_it_is_replaced_leaves_a_gap(store, monkeypatch):
    monkeypatch.setattr(link, "_MOST_OVERLAPS", 3)
    async with (
        simulator("jex", symbols=["spot:BTCUSDT"]) as sim,
        recording(store, collector_for(sim, monkeypatch, channels=["book"])) as inline,
    ):
        await inline.until_live()
        sim.stall(60)
        await inline.until_read()
        inline.collection.links[0].renew(*inline.collection.links[0].topics, attempt=0)
        await inline.until_mended(StreamId("spot:BTCUSDT", "book"))
    assert gaps(store) == [("spot:BTCUSDT", "book", "disconnect")]


async def test_the_old_socket_serves_on_while_the_venue_refuses_a_new_one(store, monkeypatch):
    async with simulator("binance", symbols=["BTCUSDT"]) as sim:
        collector = collector_for(sim, monkeypatch, channels=["trades"])
        collector.sockets = collector.sockets._replace(lifetime=1)
        async with recording(store, collector) as inline:
            await inline.until_live()
            sim.refusing = True
            await inline.until(lambda: sim.turned_away)
            sim.refusing, before = False, sim.connections
            await inline.until(lambda: sim.connections > before and len(sim.clients) == 1)
            await inline.until_read()
    assert gaps(store) == []
