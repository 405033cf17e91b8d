from datetime import date, timedelta
from decimal import Decimal

import pytest

from tests.queries.stores import at, put, put_instrument

TRADE = "ts side price size"


def test_ohlcv_follows_execution_order_and_skips_empty_buckets(store, ask):
    put_instrument(store, "linear", "0.1")
    rows = [("10:00:59", "buy", 12, 1, 1), ("10:00:59", "sell", 14, 1, 0), ("10:00", "buy", 10, 2, 0)]
    put(store, "trades", f"{TRADE} ord", *rows, ("10:02", "sell", 9, 5, 0))
    put(store, "trades", TRADE, ("10:00", "buy", 99, 1), symbol="s")
    assert ask("FROM ohlcv('v', 'S', '1m')") == [
        (at("10:00"), 10, 14, 10, 12, 4, 3, Decimal("0.4"), Decimal("4.6"), pytest.approx(11.5), 3),
        (at("10:02"), 9, 9, 9, 9, 5, 0, Decimal("0.5"), Decimal("4.5"), pytest.approx(9), 1),
    ]
    bounded = "SELECT volume FROM ohlcv('v', 'S', INTERVAL 1 HOUR, '2026-03-29 10:00:59', '2026-03-29 10:02')"
    assert ask(bounded) == [(2,)]


def test_buckets_are_counted_in_utc_in_any_session_zone(store, ask):
    put(store, "trades", TRADE, ("23:30", "buy", 1, 1))
    ask("SET TimeZone = 'Europe/Berlin'")
    starts = {"1h": "23:00", "1d": "00:00", "1w": "2026-03-23", "1mo": "2026-03-01", "15 minutes": "23:30"}
    for bucket, start in starts.items():
        assert ask("SELECT ts FROM ohlcv('v', 'S', ?)", bucket) == [(at(start),)]


@pytest.mark.parametrize(
    ("kind", "contract_size", "base", "quote"),
    [
        ("spot", None, "200", "6000"),
        ("linear", "0.001", "0.2", "6"),
        ("inverse", "100", "666.666666666667", "20000"),
        ("linear", None, None, None),
        (None, "1", None, None),
    ],
)
def test_amounts_follow_the_kind_of_instrument(store, ask, kind, contract_size, base, quote):
    put_instrument(store, kind, contract_size)
    put(store, "trades", TRADE, ("10:00", "buy", 30, 200))
    amounts = ask("SELECT base_amount, quote_amount FROM trades_with_amounts('v', 'S')")
    assert amounts == [(base and Decimal(base), quote and Decimal(quote))]


def test_a_trade_takes_the_contract_size_of_its_time_or_else_the_first_known(store, ask):
    put_instrument(store, "linear", 2, "10:00")
    put_instrument(store, "linear", 3, "12:00")
    put(store, "trades", "ts", ("2026-03-01",), ("11:59",), ("12:00",), price=1, size=1)
    assert ask("SELECT base_amount FROM trades_with_amounts('v', 'S')") == [(2,), (2,), (3,)]


def test_the_vwap_of_an_inverse_contract_is_quote_over_base(store, ask):
    put_instrument(store, "inverse", 1)
    put(store, "trades", TRADE, ("10:00", "buy", 100, 600), ("10:00", "buy", 300, 600))
    assert ask("SELECT base_volume, quote_volume, vwap FROM ohlcv('v', 'S', '1d')") == [(8, 1200, pytest.approx(150))]


def test_huge_volumes_neither_overflow_nor_lose_digits(store, ask):
    put_instrument(store, "inverse", 100)
    put(store, "trades", TRADE, *[("10:00", "buy", 100_000, 5 * 10**11)] * 40)
    assert ask("SELECT base_volume, quote_volume FROM ohlcv('v', 'S', '1y')") == [(2 * 10**10, 2 * 10**15)]
    assert ask("SELECT quote_amount('spot', NULL, 3.000000000001, 1000000000000000.5)") == [
        (Decimal("3000000000001001.500000000001"),)
    ]
    assert ask("SELECT base_amount('inverse', 1, 4, 1e15)::DOUBLE") == [(pytest.approx(2.5e14, rel=1e-15),)]
    assert ask("SELECT base_amount('inverse', 1, 0, 1)") == [(None,)]


def test_a_trade_meets_the_last_quote_strictly_before_it_unless_the_book_is_in_a_gap(store, ask):
    quotes = [
        ("2026-03-28 23:00", 0, 1),
        ("10:00", 5, 2),
        ("10:00", 5, 3),
        ("10:02", 0, 4),
        ("10:01", 0, 5),  # the venue's clock stepped back
        ("10:20", 0, 6),
    ]
    put(store, "quotes", "ts ts_sub_ns bid_price", *quotes)
    put(store, "gaps", "start_ts end_ts", ("10:10", "10:20"), channel="book")
    trades = [
        ("2026-03-28 22:00", 0),
        ("10:00", 5),
        ("10:00", 6),
        ("10:03", 0),
        ("10:15", 0),
        ("10:20", 0),
        ("10:21", 0),
    ]
    put(store, "trades", "ts ts_sub_ns", *trades)
    bids = [(None,), (1,), (3,), (5,), (None,), (None,), (6,)]
    assert ask("SELECT bid_price FROM trades_with_quotes('v', 'S')") == bids
    assert ask("SELECT bid_price FROM trades_with_quotes('v', 'S', start_ts := '2026-03-29')") == bids[1:]


def test_coverage_is_subscriptions_less_unrepaired_gaps_however_they_overlap(store, ask):
    spans = [("2026-03-28 18:00", "2026-03-31 06:00"), ("03:00", "04:00")]
    put(store, "subscriptions", "start_ts end_ts", *spans, channel="trades")
    put(store, "subscriptions", "period", ("1m",), ("1h",), channel="candles", start_ts="00:00", end_ts="12:00")
    gaps = [("01:00", "02:00", True), ("12:00", "15:00", False), ("14:00", "18:00", False)]
    put(store, "gaps", "start_ts end_ts is_repaired", *gaps, ("2026-03-30", None, False), channel="trades")
    put(store, "gaps", "start_ts end_ts", ("2026-03-28 20:00", "06:00"), channel="candles", period="1m")
    ask("SET TimeZone = 'America/New_York'")
    assert ask("FROM coverage()") == [
        ("v", "S", "candles", "1h", date(2026, 3, 29), 0.5),
        ("v", "S", "candles", "1m", date(2026, 3, 29), 0.25),
        ("v", "S", "trades", None, date(2026, 3, 28), 0.25),
        ("v", "S", "trades", None, date(2026, 3, 29), 0.75),
        ("v", "S", "trades", None, date(2026, 3, 30), 0),
        ("v", "S", "trades", None, date(2026, 3, 31), 0),
    ]


def test_coverage_of_today_counts_only_the_time_so_far(store, ask):
    ask("BEGIN")  # holds now() still
    [(midnight,)] = ask("SELECT date_trunc('day', now())")
    put(store, "subscriptions", "start_ts", (midnight - timedelta(hours=12),), channel="book")
    assert ask("SELECT share FROM coverage()") == [(0.5,), (1,)]
