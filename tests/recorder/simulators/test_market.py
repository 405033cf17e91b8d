from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal
from itertools import groupby

import pytest

from recorder.simulators.candles import bounds
from recorder.simulators.instruments import Instrument
from recorder.simulators.market import Market, Rules
from recorder.simulators.records import DAY, HOUR, MILLISECOND, SECOND


def at(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()) * SECOND


START = at("2026-02-28T23:59:30")


def new_market(seed=0):
    rules = Rules(MILLISECOND, levels=20, has_trade_ids=True)
    return Market(Instrument.of("BTCUSDT", "BTCUSDT", "linear"), rules, seed, START, 8 * HOUR)


def run(market, steps, *, is_paused=False):
    for _ in range(steps):
        yield market.advance(market.now_ns + 50 * MILLISECOND, is_paused=is_paused, is_beat=False)


def test_a_seed_and_a_clock_decide_the_market():
    markets = [new_market(seed) for seed in (1, 1, 2)]
    first, same, other = ([move.trades for move in run(market, 100)] for market in markets)
    assert first == same != other


def test_the_book_never_crosses_and_can_be_read_at_any_instant():
    market = new_market()
    seen = [(market.book.ts_ns, move.after) for move in run(market, 1100)]
    assert all(bids[0][0] < asks[0][0] and len(bids) == len(asks) == 20 for _, (bids, asks) in seen)
    assert all(market.book.at(ts_ns) == depth for ts_ns, depth in seen[::25])
    assert market.book.at(seen[700][0] - 1) == seen[699][1]
    assert list(market.book.states())[1:] == seen


def test_only_the_fills_of_one_order_share_a_time():
    market = new_market()
    times = []
    for move in run(market, 300):
        times += {trade.ts_ns for trade in move.trades}
        times += [move.liquidation.ts_ns] if move.liquidation else []
        times.append(market.book.ts_ns)
    assert times == sorted(set(times))
    assert all(ts_ns % MILLISECOND == 0 for ts_ns in times)


def test_the_past_overflows_a_replay_and_has_identical_fills():
    market = new_market()
    assert len(market.trades) > 1000
    assert max(Counter(trade[:4] for trade in market.trades).values()) == 2
    assert market.chart("1m").candles[0].ts_ns <= START - 3 * DAY
    assert len(market.funding()) == 9


@pytest.mark.parametrize("period", ["1s", "1m", "15m", "1h"])
def test_candles_add_up_the_trades(period):
    market = new_market()
    chart = market.chart(period)
    list(run(market, 800))
    candles = {candle.ts_ns: candle for candle in chart.candles}
    _, *covered = [(ts, [*group]) for ts, group in groupby(market.trades, lambda t: bounds(period, t.ts_ns)[0])]
    for ts_ns, trades in covered:
        prices, volume = [trade.price for trade in trades], sum(trade.size for trade in trades)
        turnover = sum(trade.price * trade.size for trade in trades)
        expected = ts_ns, prices[0], max(prices), min(prices), prices[-1], volume, turnover, len(trades)
        assert candles[ts_ns][:8] == expected


def test_a_paused_market_only_opens_flat_candles():
    market = new_market()
    chart, close = market.chart("1m"), market.trades[-1].price
    assert not any(move.trades or move.book_changed for move in run(market, 700, is_paused=True))
    assert chart.candles[-1][:6] == (at("2026-03-01"), close, close, close, close, 0)


@pytest.mark.parametrize(
    ("period", "start", "end"),
    [
        ("1w", "2026-02-23", "2026-03-02"),
        ("1mo", "2026-02-01", "2026-03-01"),
        ("3mo", "2026-01-01", "2026-04-01"),
        ("1y", "2026-01-01", "2027-01-01"),
    ],
)
def test_long_candles_follow_the_calendar(period, start, end):
    assert bounds(period, START) == (at(start), at(end))


def test_inverse_turnover_is_in_the_coin():
    inverse = Instrument("BTCUSD", "inverse", "BTC", "USD", Decimal("0.5"), Decimal(1))
    assert inverse.turnover(Decimal(80_000), Decimal(100)) == Decimal("0.00125")
