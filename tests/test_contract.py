"""What every venue must do, over real sockets, against its simulator."""

import asyncio
import time

import pytest

from recorder.venues import PROTOCOLS, collector_class
from tests.support import truth
from tests.support.recorder import simulator

TICKER = ("last_price", "open", "high", "low", "volume", "turnover", "bid_price", "ask_price")


async def flowing(recorder, since):
    """Waits until every stream is out of its gap, and every trade stream has had a live trade."""
    await recorder.until(
        """SELECT count(DISTINCT symbol) = (SELECT count(DISTINCT symbol) FROM subscriptions WHERE channel = 'trades')
              AND count(*) > 0 AND NOT EXISTS (FROM gaps WHERE end_ts IS NULL)
           FROM trades WHERE NOT is_backfill AND ts_ns > ?""",
        since,
    )


@pytest.mark.parametrize("venue", PROTOCOLS)
async def test_what_is_stored_is_what_was_sent_across_a_reconnect(venue, recorder):
    async with simulator(venue) as sim:
        recorder.configure({venue: sim})
        await recorder.start()
        await flowing(recorder, since=0)
        sim.refusing = True
        await sim.disconnect()
        await asyncio.sleep(1.5)
        sim.refusing = False
        await flowing(recorder, since=time.time_ns())
        if venue != "fairdesk":  # the one venue with no way to fetch missed trades
            await recorder.until("SELECT bool_and(is_repaired) FROM gaps WHERE channel = 'trades'")
        await recorder.until("SELECT bool_and(is_repaired) FROM gaps WHERE channel = 'candles'")
        if "liquidations" in collector_class(venue).channels:
            await recorder.until("SELECT count(*) > 0 FROM liquidations")
        sim.pause()
        await asyncio.sleep(1.5)
        await recorder.stop()

    assert sim.violations == []
    channels = {channel for (channel,) in recorder.query("SELECT DISTINCT channel FROM subscriptions")}
    assert channels == set(collector_class(venue).channels)
    assert {symbol for (symbol,) in recorder.query("SELECT symbol FROM subscriptions")} == set(sim.symbols)
    assert recorder.query("FROM rejects WHERE excerpt NOT ILIKE '%unavailable%'") == []
    assert truth.check_trades(recorder.data, venue, sim) > 20
    assert truth.check_books(recorder.data, venue, sim) > 20
    assert truth.check_candles(recorder.data, venue, sim, is_paused=True) > 0
    for symbol in truth.recorded(recorder.data, venue, "trades"):
        stored = recorder.query("SELECT ts_ns, side, price, size FROM trades WHERE symbol = ?", symbol)
        assert {trade[:4] for trade in sim.sent.trades(symbol)} <= set(stored)
    for symbol in truth.recorded(recorder.data, venue, "tickers"):
        stored = set(recorder.query(f"SELECT {', '.join(TICKER)} FROM tickers WHERE symbol = ?", symbol))
        assert stored
        assert stored <= {tuple(getattr(ticker, name) for name in TICKER) for ticker in sim.sent.tickers(symbol)}
    for symbol in truth.recorded(recorder.data, venue, "stats"):
        stored = set(recorder.query("SELECT kind, value FROM stats WHERE symbol = ?", symbol))
        sent = {(stat.kind, stat.value) for stat in sim.sent.stats(symbol)}
        assert stored <= sent
        assert {kind for kind, _ in stored} == {kind for kind, _ in sent}
    for symbol in truth.recorded(recorder.data, venue, "liquidations"):
        stored = recorder.query(
            "SELECT ts_ns, side, price, size FROM liquidations WHERE symbol = ? ORDER BY ts", symbol
        )
        assert stored == [tuple(liquidation) for liquidation in sim.sent.liquidations(symbol)]
