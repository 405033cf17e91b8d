import math

import pytest

from recorder.errors import UsageError
from tests.queries.stores import cli, put, put_book, put_instrument

MARKET = "--venue v --symbol S"


@pytest.fixture
def rows(store):
    return lambda command: cli(store, "query", *command.split(), "--format", "csv").stdout.splitlines()[1:]


def test_spread_averages_the_sampled_books(store, rows):
    put_book(store, "10:00", [(99, 1), (98, 2), (97, 50)], [(101, 4)])
    put_book(store, "10:01", [(98, 5)], [(102, 6)])
    assert rows(f"spread {MARKET} --step 1m --depth 2") == ["2026-03-29T10:00:00.000000Z,2,3,300,400,4,5"]


@pytest.mark.parametrize(("kind", "buy"), [("linear", "2000"), ("inverse", "1785.7143")])
def test_slippage_walks_the_book_and_counts_orders_too_large_for_it(store, rows, kind, buy):
    put_instrument(store, kind, 1)
    put_book(store, "10:00", [(90, 3)], [(110, 3), (150, 9)])  # 4 / (3/110 + 1/150) = 117.857 on an inverse contract
    assert rows(f"slippage {MARKET} --size 4") == [
        f"2026-03-29T10:00:00.000000Z,buy,1,1,{buy},{buy}",
        "2026-03-29T10:00:00.000000Z,sell,1,0,,",
    ]


def test_imbalance_sums_the_flow_at_the_top_but_not_across_a_gap(store, rows):
    quotes = [
        ("09:59:00", 9, 5, 11, 5),
        ("10:00:01", 9, 7, 11, 5),  # 2 join the bid
        ("10:00:02", 9, 7, 12, 1),  # 5 leave the ask
        ("10:00:03", None, None, 12, 4),  # 7 leave the bid, and 3 join the ask
        ("10:00:30", 10, 90, 12, 4),
    ]
    put(store, "quotes", "ts bid_price bid_size ask_price ask_size", *quotes)
    put(store, "gaps", "start_ts end_ts", ("10:00:10", "10:00:30"), channel="book")
    put(store, "trades", "side size", ("buy", 5), ("sell", 1), ts="10:00:02", price=11)
    assert rows(f"imbalance {MARKET} --from 2026-03-29T10:00") == ["2026-03-29T10:00:00.000000Z,-3,3,4"]


def test_volatility_is_the_root_of_the_squared_log_returns(store, rows):
    put(store, "trades", "ts price", ("10:00", 100), ("10:05", 200), ("10:15", 100), size=1)
    [(_, returns, volatility, annualised)] = [row.split(",") for row in rows(f"volatility {MARKET}")]
    assert (returns, float(volatility)) == ("2", pytest.approx(math.sqrt(2) * math.log(2)))
    assert float(annualised) == pytest.approx(float(volatility) * math.sqrt(365 * 24 * 4))


def test_volatility_leaves_out_a_return_over_steps_that_a_gap_emptied(store, rows):
    put(store, "trades", "ts price", ("10:00", 100), ("10:05", 200), ("11:00", 900), ("11:05", 900), size=1)
    put(store, "gaps", "start_ts end_ts", ("10:04", "10:05:01"), ("10:06", "11:00"), channel="trades")
    [(_, returns, volatility, _)] = [row.split(",") for row in rows(f"volatility {MARKET}")]
    assert (returns, float(volatility)) == ("2", pytest.approx(math.log(2)))


def test_basis_takes_no_quote_from_inside_a_gap(store, rows):
    put_instrument(store, "spot", pair="X-Y")
    put(store, "quotes", "ts bid_price ask_price", ("10:00:01", 1, 3), ("10:00:30", 7, 9), ("10:01:10", 4, 6))
    put(store, "gaps", "start_ts end_ts", ("10:00:20", "10:01:10"), ("10:00:21", "10:00:22"), channel="book")
    assert [row.split(",")[4] for row in rows("basis --pair x-y")] == ["2", "5"]


def test_without_settled_rates_funding_says_how_to_get_them(store):
    assert "--channel funding" in cli(store, "query", "funding").stderr


def test_basis_compares_the_markets_of_a_pair_with_spot(store, rows):
    for venue, kind, pair, bid in [("a", "spot", "X-Y", 99), ("b", "linear", "X-Y", 100), ("c", "spot", "Z-Y", 5)]:
        put_instrument(store, kind, pair=pair, venue=venue)
        put(store, "quotes", "ts bid_price ask_price", ("10:00:01", 1, 2), ("10:00:02", bid, bid + 2), venue=venue)
    assert rows("basis --pair x-y") == [
        "2026-03-29T10:00:00.000000Z,a,S,spot,100,0",
        "2026-03-29T10:00:00.000000Z,b,S,linear,101,100",
    ]


def test_funding_lists_settled_rates_with_their_sum(store, rows):
    put(store, "stats", "ts value", ("00:00", "0.0003"), ("08:00", "-0.0001"), kind="settled_funding_rate")
    put(store, "stats", "ts value", ("04:00", "0.5"), kind="funding_rate")
    assert rows("funding") == [
        "v,S,2026-03-29T00:00:00.000000Z,0.0003,0.0003,",
        "v,S,2026-03-29T08:00:00.000000Z,-0.0001,0.0002,-0.1095",
    ]


def test_latency_counts_live_messages_once_each(store, rows):
    trades = [("10:00:00.001", False), ("10:00:00.0025", False), ("10:00:00.009", False), ("11:00", True)]
    put(store, "trades", "recv_ts is_backfill", *trades, ts="10:00")
    put_book(store, "10:00", [(9, 1)], [], recv_ts="10:30")
    put_book(store, "10:31", [(9, 2)], [(11, 1)], is_snapshot=False, recv_ts="10:31:00.004")
    assert rows("latency --venue V") == ["v,book,1,4,4,4,4", "v,trades,3,1,2.5,9,9"]


def test_quality_lists_each_day_with_the_gaps_that_touch_it(store, rows):
    put(store, "subscriptions", "start_ts end_ts", ("2026-03-28", "2026-03-31"), channel="book")
    gaps = [("2026-03-28 18:00", "12:00", "downtime", False), ("13:00", "14:00", "silent", True)]
    put(store, "gaps", "start_ts end_ts reason is_repaired", *gaps, channel="book")
    put(store, "rejects", "recv_ts", ("10:00",), ("11:00",))
    assert rows("quality --from 2026-03-29") == [
        "2026-03-29,v,S,book,,0.5,1,1,downtime,2",
        "2026-03-30,v,S,book,,1,0,0,,0",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [("--symbol s", "no symbol 's'. Did you mean 'S'?"), ("--symbol S --to 2020-01-01", "no data for this query")],
)
def test_an_empty_answer_says_why(store, options, message):
    put_instrument(store, "spot")
    assert message in cli(store, "query", "spread", "--venue", "v", *options.split()).stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sprad", "Did you mean 'spread'"),
        ("funding --venue x", "holds nothing of 'x'"),
        (f"spread {MARKET} --step 5", "--step: '5' is not a length of time"),
        (f"spread {MARKET} --depth 1.5", "--depth"),
        (f"slippage {MARKET} --size 0.0", "--size"),
        ("funding --from 2026-03-29 --to 2026-03-29", "--from must be before --to"),
    ],
)
def test_a_wrong_parameter_is_a_usage_error(store, rows, command, message):
    put_instrument(store, "spot")
    with pytest.raises(UsageError, match=message):
        rows(command)
