"""The collectors of Binance, Fairdesk and JEX, against their simulators."""

import json
import time

import pytest

from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.streams import Gap
from normalizers.times import DAY, HOUR, MINUTE
from normalizers.values import Instrument
from recorder import config
from recorder.errors import UsageError
from recorder.live import connection
from recorder.net import backoff
from recorder.pipeline.backfill import backfill
from recorder.simulators import binance
from recorder.venues import collector_class
from tests.support import truth
from tests.support.inline import collector_for, recording
from tests.support.recorder import query, simulator

NOW = time.time_ns() // MINUTE * MINUTE
SYMBOLS = {"binance": "BTCUSDT", "binance_futures": "BTCUSDT", "fairdesk": "btcusdt", "jex": "contract:BTCUSDT"}


def described(venue, **table):
    return collector_class(venue)(config.venue(venue, table))


def address(venue, symbol, channel, period="", **table):
    collector = described(venue, **table)
    return collector.url(collector.topics(StreamId(symbol, channel, period), Instrument(symbol, "spot", "A", "B")))


def gaps(store):
    return query(store.root, "SELECT symbol, channel, reason, is_repaired FROM gaps WHERE reason != 'downtime'")


def test_addresses_name_the_streams_on_the_route_that_carries_them():
    assert address("binance", "BTCUSDT", "candles", "1mo").endswith(".com:9443/stream?streams=btcusdt@kline_1M")
    assert address("binance_futures", "BTCUSDT", "book").endswith(".com/public/stream?streams=btcusdt@depth@100ms")
    assert address("binance_futures", "币&USDT", "trades").endswith("/market/stream?streams=%E5%B8%81%26usdt@aggTrade")
    assert address("jex", "option:BTCCALLM", "candles", "1m").endswith("/stream?streams=btccallm@optionKline_1M")
    assert (
        address("jex", "spot:AB", "book", depth=5, ws_url="ws://127.0.0.1/")
        == "ws://127.0.0.1/stream?streams=ab@spotDepth5"
    )


@pytest.mark.parametrize(
    ("weight", "raw", "minute"),
    [("REQUEST_WEIGHT", "RAW_REQUESTS", "MINUTE"), ("requestsWeight", "rawRequests", "minute")],
)
def test_published_limits_on_requests_replace_the_defaults_in_either_spelling(weight, raw, minute):
    limits = [(weight, 1, 1200), ("orders", 1, 10), (raw, 5, 5000)]
    rows = [{"rateLimitType": kind, "interval": minute, "intervalNum": n, "limit": most} for kind, n, most in limits]
    rates = described("binance_futures").published_rates(json.dumps({"rateLimits": rows}).encode())
    costs = [(rate.weight, rate.seconds, rate.cost(Request("/fapi/v1/depth", weight=20))) for rate in rates]
    assert costs == [(1200, 60, 20), (5000, 300, 1), (500, 300, 0)]


@pytest.mark.parametrize(("used", "pause"), [("5699", 0), ("5700", 16), ("", 0), ("many", 0)])
def test_a_nearly_spent_weight_header_pauses_until_the_venues_next_minute(used, pause):
    headers = {"X-MBX-USED-WEIGHT-1M": used, "Date": "Mon, 21 Sep 2026 14:13:45 GMT"}
    assert described("binance").pause(200, headers, b"{}") == pause


async def test_a_lost_change_resynchronises_its_symbol_alone_and_a_lost_trade_is_fetched(store, monkeypatch):
    async with (
        simulator("binance_futures") as sim,
        recording(store, collector_for(sim, monkeypatch, channels=["trades", "book"])) as inline,
    ):
        await inline.until_live()
        sim.drop_next("ETHUSDT", "book")
        sim.drop_next("SOLUSDT", "trades")
        await inline.until_mended(StreamId("ETHUSDT", "book"), StreamId("SOLUSDT", "trades"))
        await inline.until(lambda: not inline.holes)
        sim.pause()
        await inline.until_read()
    assert sorted(gaps(store)) == [("ETHUSDT", "book", "sequence", False), ("SOLUSDT", "trades", "sequence", True)]
    assert (sim.connections, sim.requests["/fapi/v1/depth"], sim.requests["SUBSCRIBE"]) == (2, 4, 0)
    assert query(store.root, "SELECT symbol FROM trades WHERE is_backfill LIMIT 1") == [("SOLUSDT",)]
    assert truth.check_books(store.root, "binance_futures", sim) > 20
    assert truth.check_trades(store.root, "binance_futures", sim) > 0


async def test_a_silent_binance_book_is_subscribed_again_and_a_crossed_one_gets_a_snapshot(store, monkeypatch):
    async with (
        simulator("binance", symbols=["BTCUSDT", "ETHUSDT"]) as sim,
        recording(store, collector_for(sim, monkeypatch, channels=["book"], stale_after=2)) as inline,
    ):
        await inline.until_live()
        sim.silence("BTCUSDT", "book")
        sim.cross("ETHUSDT")
        await inline.until_mended(*inline.streams)
        sim.pause()
        await inline.until_read()
    assert {("BTCUSDT", "book", "silent", False), ("ETHUSDT", "book", "crossed", False)} <= set(gaps(store))
    assert sim.connections == 1
    assert truth.check_books(store.root, "binance", sim) > 0


async def test_snapshots_of_hundreds_of_books_stay_within_the_published_weight(store, monkeypatch):
    class LimitedEachSecond(binance.Simulator):
        def exchange_info(self, limit_names, **lists):
            return super().exchange_info((limit_names[0], "SECOND"), **lists)

    symbols = [f"C{number}USDT" for number in range(210)]
    async with (
        LimitedEachSecond(symbols=symbols, step=2, weight_limit=4000, rate_window=1) as sim,
        recording(store, collector_for(sim, monkeypatch, channels=["book"])) as inline,
    ):
        await inline.until_live()
    assert sim.requests["/api/v3/depth"] * 50 >= 210 * 50 > 2 * sim.weight.limit
    assert (sim.violations, sim.connections) == ([], 2)
    assert query(store.root, "SELECT count(DISTINCT symbol) FROM book WHERE is_snapshot") == [(210,)]


async def test_jex_polls_the_periods_that_it_does_not_stream(store, monkeypatch):
    async with simulator("jex", symbols=["spot:BTCUSDT"]) as sim:
        sim.pause()
        collector = collector_for(sim, monkeypatch, channels=["candles"], candle_periods=["3m", "2h", "3d"])
        async with recording(store, collector) as inline:
            await inline.until_live()
    assert sim.connections == 0
    assert truth.check_candles(store.root, "jex", sim, is_paused=True) >= 6


async def test_fairdesk_is_dialled_again_when_a_subscription_meets_silence(store, monkeypatch):
    monkeypatch.setattr(connection, "_ANSWER_WITHIN", 1)
    async with simulator("fairdesk", symbols=["btcusdt"]) as sim:
        collector = collector_for(sim, monkeypatch, channels=["book"], stale_after=1)
        collector.sockets = collector.sockets._replace(heartbeat_every=0.2)
        async with recording(store, collector) as inline:
            await inline.until_live()
            sim.stall(600)
            await inline.until(lambda: sim.connections > 1)
            await inline.until_live()
    assert gaps(store)[0] == ("btcusdt", "book", "silent", False)


def test_without_a_key_jex_leaves_a_gap_in_trades_alone():
    hole = Hole(StreamId("spot:AB", "trades"), 1, 2, 1, after_id=5, gap=Gap(1, "disconnect", 2))
    assert described("jex").history(hole, Instrument("spot:AB", "spot", "A", "B")) is None


@pytest.fixture
def fetch(store, monkeypatch):
    monkeypatch.setattr(backoff, "FIRST", 0.001)

    async def twice(sim, symbol, kind, start, end, **table):
        """Checks what holds for every backfill: progress only grows, and a second run adds nothing."""
        progress = []
        await backfill(
            store, collector_for(sim, monkeypatch, **table), symbol, kind, ["1m"], start, end, progress.append
        )
        again = await backfill(store, collector_for(sim, monkeypatch), symbol, kind, ["1m"], start, end)
        assert (+again.added, sim.violations) == ({}, [])
        assert progress == sorted(progress)
        assert (progress[0], progress[-1]) == (0, 1)
        return progress

    return twice


@pytest.mark.parametrize("venue", SYMBOLS)
async def test_backfilled_candles_are_the_venues(store, fetch, venue):
    symbol, start, end = SYMBOLS[venue], NOW - 20 * HOUR, NOW - HOUR
    async with simulator(venue, symbols=[symbol], step=1) as sim:
        await fetch(sim, symbol, "candles", start, end)
    columns = "ts_ns, open, high, low, close, volume, turnover, trade_count"
    bars = [bar[:8] for bar in sim.candles(symbol, "1m") if start <= bar.ts_ns < end]
    assert query(store.root, f"SELECT {columns} FROM candles WHERE is_closed ORDER BY ts") == bars
    assert len(bars) > 1000


@pytest.mark.parametrize(
    ("venue", "options", "hours"),
    [
        ("binance", {}, 5),
        ("binance_futures", {}, 5),
        ("jex", {}, 2),
        ("jex", {"from_id_is_inclusive": False}, 5),  # further back than the market goes
    ],
)
async def test_backfilled_trades_are_the_venues_despite_bad_pages(store, fetch, venue, options, hours):
    symbol, start, end = SYMBOLS[venue], NOW - hours * HOUR, NOW - 5 * MINUTE
    async with simulator(venue, symbols=[symbol], step=1, **options) as sim:
        for fault in ("error", "repeated"):
            sim.fail_next_reply(fault, "Trades")
        progress = await fetch(sim, symbol, "trades", start, end)
    trades = [tuple(trade) for trade in sim.trades(symbol) if start <= trade.ts_ns < end]
    assert query(store.root, "SELECT ts_ns, side, price, size, trade_id FROM trades ORDER BY ts, ord") == trades
    assert len(trades) > 600
    assert any(0 < done < 1 for done in progress)


@pytest.mark.parametrize("venue", ["binance_futures", "jex"])
async def test_backfilled_funding_is_the_venues_even_where_it_overflows_a_page(store, fetch, venue):
    symbol, start, end = SYMBOLS[venue], NOW - 2 * DAY, NOW - HOUR
    async with simulator(venue, symbols=[symbol], step=1, funding_interval=300) as sim:
        await fetch(sim, symbol, "funding", start, end)
    rates = [(ts, rate) for ts, rate in sim.funding(symbol) if start <= ts < end]
    assert query(store.root, "SELECT ts_ns, value FROM stats WHERE kind = 'settled_funding_rate' ORDER BY ts") == rates
    assert len(rates) > 400


@pytest.mark.parametrize(
    ("venue", "symbol", "kind", "table", "message"),
    [
        ("fairdesk", "btcusdt", "trades", {}, "It offers candles"),
        ("binance", "BTCUSDT", "funding", {}, "It offers candles .* and trades"),
        ("jex", "spot:BTCUSDT", "funding", {}, "It offers candles .* and trades"),
        ("jex", "spot:BTCUSDT", "trades", {"api_key_env": None}, "Set venues.jex.api_key_env"),
    ],
)
async def test_history_that_cannot_be_had_is_refused_with_the_cure(fetch, venue, symbol, kind, table, message):
    async with simulator(venue, symbols=[symbol], step=1) as sim:
        with pytest.raises(UsageError, match=message):
            await fetch(sim, symbol, kind, NOW - HOUR, NOW, **table)
