import random
from collections import defaultdict
from datetime import timedelta

import duckdb
import pytest

from normalizers.market import Market, State
from normalizers.schema import BOOK
from normalizers.times import HOUR, MICROSECOND, MINUTE, SECOND, from_datetime, to_datetime
from storage import ingest, lake
from tests.queries.stores import at, put, put_book

ONE = 10**12
START = from_datetime(at("2026-03-28 21:30"))


def random_messages(rng):
    """About three days of them. Times tie, step back, fall on the hour, and pause for hours."""
    now = START
    for number in range(400):
        now += rng.choices([0, MICROSECOND, rng.randrange(20 * MINUTE), rng.randrange(9 * HOUR)], [10, 10, 79, 1])[0]
        if rng.random() < 0.05:
            now += -now % HOUR
        ts = now - (rng.randrange(15 * MINUTE) if number > 20 and rng.random() < 0.1 else 0)
        is_snapshot = number == 0 or (ts == now and rng.random() < 0.03)
        sides = [
            {price: rng.randrange(is_snapshot, 4) for price in rng.sample(prices, rng.randrange(7))}
            for prices in (range(1, 9), range(11, 19))
        ]
        if is_snapshot or any(sides):
            yield now, ts, is_snapshot, *sides


def record(store, messages):
    """Through the real book keeper, which adds the hourly snapshots."""
    market = Market("v", State())
    for market.streams.now, ts, is_snapshot, *sides in messages:
        levels = [[(price * ONE, size * ONE) for price, size in side.items()] for side in sides]
        (market.books.snapshot if is_snapshot else market.books.change)("S", ts, None, *levels)
    with lake.transaction(store, "v") as change:
        ingest.add(change, BOOK, market.rows.drain()["book"])


def naive_replay(messages, instant, depth):
    last = max((index for index, message in enumerate(messages) if to_datetime(message[1]) <= instant), default=-1)
    bids, asks = {}, {}
    for _, _, is_snapshot, new_bids, new_asks in messages[: last + 1]:
        bids, asks = (new_bids, new_asks) if is_snapshot else (bids | new_bids, asks | new_asks)
    rows = []
    for side, levels in (("bid", sorted(bids.items(), reverse=True)), ("ask", sorted(asks.items()))):
        best = [level for level in levels if level[1]][:depth]
        rows += [(side, number, *level) for number, level in enumerate(best, 1)]
    return rows


def by_instant(rows):
    books = defaultdict(list)
    for instant, *level in rows:
        books[instant].append(tuple(level))
    return books


@pytest.mark.parametrize("seed", range(3))
def test_book_at_and_book_series_equal_a_naive_replay_at_random_instants(store, ask, seed):
    rng = random.Random(seed)
    messages = list(random_messages(rng))
    record(store, messages)
    end = messages[-1][0]
    assert end - START > 48 * HOUR
    marks = [*range(START + 30 * MINUTE, end, HOUR), *(message[1] for message in rng.sample(messages, 40))]
    times = [mark + nudge for mark in marks for nudge in (-MICROSECOND, 0)]
    times += [rng.randrange(START - HOUR, end + HOUR) for _ in range(100)]
    instants = sorted(set(map(to_datetime, times)))

    books = by_instant(
        ask("FROM (SELECT unnest(?) AS ts), book_at('v', 'S', ts, NULL) ORDER BY 1, 2 DESC, 3", instants)
    )
    for instant in instants:
        assert books[instant] == naive_replay(messages, instant, None), instant
    # A constant time is planned differently: it picks the files to read.
    for instant in [at("00:00"), at("2026-03-29 23:59:59.999999"), *rng.sample(instants, 8)]:
        assert ask(f"FROM book_at('v', 'S', '{instant}', depth := 3)") == naive_replay(messages, instant, 3), instant

    first, step = to_datetime(START + rng.randrange(20 * HOUR)), timedelta(seconds=rng.randrange(200, 400))
    series = by_instant(ask("FROM book_series('v', 'S', ?, ?, ?, 3)", step, first, first + 300 * step))
    expected = {first + n * step: naive_replay(messages, first + n * step, 3) for n in range(300)}
    assert series == {instant: book for instant, book in expected.items() if book}


def test_no_book_is_served_before_the_first_snapshot_or_inside_a_gap(store, ask):
    put_book(store, "09:00", [(8, 1)], [], is_snapshot=False)
    put_book(store, "10:00", [(9, 1)], [])
    put_book(store, "10:15", [(9, 2)], [], is_snapshot=False)
    put_book(store, "10:20", [(9, 3)], [])
    spans = [("10:10", "10:20", False), ("10:25", "10:35", True), ("10:40", None, False)]
    put(store, "gaps", "start_ts end_ts is_repaired", *spans, channel="book")
    put(store, "gaps", "channel symbol", ("trades", "S"), ("book", "s"), start_ts="08:00")

    sizes = {"09:30": None, "10:00": 1, "10:09:59.999999": 1, "10:10": None, "10:15": None, "10:20": 3, "10:30": 3}
    for time, size in (sizes | {"10:40": None, "2026-03-30 01:00": None}).items():
        assert ask("SELECT any_value(size) FROM book_at('v', 'S', ?)", at(time)) == [(size,)], time
    assert ask("SELECT ts, size FROM book_series('v', 'S', '10m', '2026-03-29', '2026-03-30')") == [
        (at("10:00"), 1),
        (at("10:20"), 3),
        (at("10:30"), 3),
    ]


def test_no_book_is_served_between_or_after_imported_captures(store, ask):
    put_book(store, "10:00", [(9, 1)], [])
    put_book(store, "12:00", [(9, 2)], [])
    spans = [("10:00", "11:30"), ("10:10", "10:20"), ("12:00", "12:30")]
    put(store, "subscriptions", "start_ts end_ts", *spans, channel="book")
    served = ask("SELECT ts FROM book_series('v', 'S', '30m', end_ts := '2026-03-30')")
    assert served == [(at(time),) for time in ("10:00", "10:30", "11:00", "12:00")]
    assert ask("FROM book_at('v', 'S', '2026-03-29 12:30')") == []


def test_a_quiet_book_is_found_on_the_previous_day_and_an_empty_one_has_no_rows(store, ask):
    put_book(store, "2026-03-28 03:00", [(9, 1)], [(11, 1)])
    put_book(store, "2026-03-28 03:30", [(9, 0), (8, 5)], [], is_snapshot=False)
    put_book(store, "15:00", [], [])
    assert ask("FROM book_at('v', 'S', '2026-03-29 14:00')") == [("bid", 1, 8, 5), ("ask", 1, 11, 1)]
    assert ask("FROM book_at('v', 'S', '2026-03-29 15:00')") == []


def test_arguments_may_be_subqueries_and_columns_named_like_ours(store, ask):
    put_book(store, "10:00", [(9, 1), (8, 1)], [], symbol="S")
    put_book(store, "10:00", [(7, 1), (6, 1)], [], symbol="s")
    put_book(store, "11:00", [(5, 1)], [], symbol="s")
    subqueries = "(SELECT 'v'), (SELECT max(symbol) FROM book), (SELECT max(ts) FROM book) - INTERVAL 1 SECOND"
    assert ask(f"SELECT price FROM book_at({subqueries}, depth := (SELECT 1))") == [(7,)]
    assert ask("SELECT price FROM book_series((SELECT 'v'), 's', (SELECT '1h'), (SELECT min(ts) FROM book))") == [
        (7,),
        (6,),
        (5,),
    ]
    each = "SELECT DISTINCT venue, symbol, ts FROM book"
    assert ask(f"SELECT price FROM ({each}), book_at(venue, symbol, ts, 1) ORDER BY 1") == [(5,), (7,), (9,)]


def test_a_time_may_be_text_or_any_timestamp_and_means_utc_in_any_session_zone(store, ask):
    for size, time in enumerate(["2026-03-28 23:59:59.999999", "00:00", "00:00:00.000001"], 1):
        put_book(store, time, [(9, size)], [])
    ask("SET TimeZone = 'Asia/Kolkata'")
    texts = ["2026-03-29", " 2026/3/29 0:00", "2026-03-29T00:00z", "2026-03-29 02:00 +02:00", "2026-03-28 19:00-0500"]
    typed = [f"{kind} '2026-03-29'" for kind in ("DATE", "TIMESTAMP", "TIMESTAMP_NS")]
    for time in [*map(repr, texts), *typed, "TIMESTAMPTZ '2026-03-29 05:30:00'"]:
        assert ask(f"SELECT size FROM book_at('v', 'S', {time})") == [(2,)], time


def test_now_and_yesterday_are_times(store, ask):
    [(midnight,)] = ask("SELECT date_trunc('day', now())")
    put_book(store, midnight - timedelta(days=1), [(9, 1)], [])
    put_book(store, to_datetime(from_datetime(midnight) - SECOND), [(9, 2)], [])
    ask("BEGIN")  # holds now() still
    if ask("SELECT date_trunc('day', now())") != [(midnight,)]:
        pytest.skip("the day has just changed")
    assert [ask("SELECT size FROM book_at('v', 'S', ?)", word) for word in ("Yesterday", "now")] == [[(1,)], [(2,)]]


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        ("book_at('v', 'S', '03/04/26')", "'03/04/26' is ambiguous"),
        ("book_at('v', 'S', '2026-02-30')", "'2026-02-30' is not a time"),
        ("book_at('v', 'S', '2026-03-29 10:00', 0)", "A depth of 0"),
        ("book_series('v', 'S', '0s')", "'0s' is not a length of time"),
        ("book_series('v', 'S', '1M')", "Write 1m or 1mo"),
        ("book_series('v', 'S', 5)", "'5' is not a length of time"),
    ],
)
def test_a_wrong_argument_is_refused_with_the_reason(store, ask, call, reason):
    put_book(store, "10:00", [(9, 1)], [])
    with pytest.raises(duckdb.Error, match=reason):
        ask(f"FROM {call}")
