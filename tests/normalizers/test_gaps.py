"""What opens a gap, what closes it, and what proves it repaired."""

from decimal import Decimal

import pytest

from normalizers.records import Damaged, Request, Sent, Started, Stopped, Tick, Wanted
from normalizers.times import DAY, HOUR, MICROSECOND, MILLISECOND, MINUTE, SECOND
from normalizers.values import Candle, Trade
from tests.support.feed import START
from tests.support.phemex import BOOK, CANDLES, INVERSE, TRADES, PhemexFeed, products


def covers(gap, ts):
    _, start, end, _ = gap
    return start <= ts and (end is None or ts < end)


def test_a_book_that_goes_silent_beside_live_trades_and_heartbeats_is_a_gap_and_is_renewed():
    feed = PhemexFeed().start().snapshot()
    last = feed.now
    feed.book([(98, 1)])
    for _ in range(10):
        feed.wait(10).trades((feed.now, 1)).send({"error": None, "id": 9, "result": "pong"})
    assert feed.gaps(BOOK) == [("silent", last + MICROSECOND, None, False)]
    assert feed.market.streams.all[BOOK].needs_renewal
    assert feed.gaps(TRADES) == []
    resumed = feed.now
    assert feed.snapshot().gaps(BOOK) == [("silent", last + MICROSECOND, resumed, False)]


def test_an_hour_without_trades_on_a_healthy_link_is_no_gap():
    feed = PhemexFeed().start()
    for _ in range(61):
        feed.snapshot().wait(60, step=10)
    assert feed.rows("gaps") == []
    assert not any(stream.needs_renewal for stream in feed.market.streams.all.values())


def test_a_quiet_streams_gap_begins_when_its_link_was_last_heard():
    feed = PhemexFeed().start().trades((START, 1)).wait(60)
    heard = feed.now
    feed.now += 15 * SECOND
    ((reason, start, end, _),) = feed.event(Tick([])).disconnect().gaps(TRADES)
    assert (reason, end) == ("disconnect", None)
    assert heard - 3 * SECOND < start < heard - SECOND


def test_a_subscription_that_is_never_answered_is_a_gap():
    feed = PhemexFeed().event(Wanted([(TRADES, 0)])).event(Sent(1, [TRADES], id=1))
    asked, feed.link = feed.now, 1
    assert feed.wait(20).gaps(TRADES) == [("silent", asked, None, False)]


def test_a_venue_that_cannot_be_reached_from_the_start_is_a_gap():
    feed = PhemexFeed().event(Wanted([(TRADES, 0)]))
    wanted = feed.now
    assert feed.wait(20).gaps(TRADES) == [("disconnect", wanted, None, False)]


def test_downtime_is_a_gap_whether_or_not_the_stop_was_clean():
    for is_clean in (True, False):
        feed = PhemexFeed().start().snapshot()
        last = feed.now
        feed.book([(98, 1)])
        if is_clean:
            assert feed.event(Stopped()).gaps(BOOK, "end_ts") == [(None,)]
        feed.now += HOUR
        resumed = feed.start().now
        ((reason, start, end, _),) = feed.snapshot().gaps(BOOK)
        assert (reason, start) == ("downtime", last + MICROSECOND)
        assert resumed <= end <= feed.now


def test_an_outage_just_after_a_repair_is_not_hidden_by_the_repaired_gap():
    feed = PhemexFeed().start()
    first = (feed.now, 1)
    feed.trades(first).disconnect().connect().replay(first).disconnect()
    assert [gap[3] for gap in feed.gaps(TRADES) if covers(gap, feed.now)] == [True, False]


def test_a_replay_that_overlaps_repairs_the_gap_and_doubles_nothing():
    feed = PhemexFeed().start()
    before = [(START + MILLISECOND, 1), (START + 2 * MILLISECOND, 5), (START + 2 * MILLISECOND, 5)]
    feed.trades(*before).disconnect()
    missed = [(START + 2 * MILLISECOND, 5), (feed.now + SECOND, 7), (feed.now + SECOND, 7)]
    feed.now += MINUTE
    feed.connect().replay(*before, *missed)
    assert feed.rows("trades", "ts", "size") == before + missed
    assert feed.rows("trades", "ord", "is_backfill") == [
        (0, False),
        (0, False),
        (1, False),
        (2, True),
        (0, True),
        (1, True),
    ]
    assert feed.gaps(TRADES, "reason", "is_repaired") == [("disconnect", True)]


def test_trades_that_a_replay_does_not_reach_lie_in_an_unrepaired_gap():
    feed = PhemexFeed().start().trades((START + 8 * MILLISECOND, 1)).disconnect()
    lost = feed.now + SECOND
    feed.now += HOUR
    feed.connect().replay(*[(lost + (n + 1) * SECOND, 1) for n in range(1000)])
    (gap,) = feed.gaps(TRADES)
    assert covers(gap, lost)
    assert not gap[3]


def test_a_full_replay_that_only_touches_the_last_trade_proves_nothing():
    """The page may have cut off other fills of the same instant."""
    feed = PhemexFeed().start()
    last = feed.now
    feed.trades((last, 1)).disconnect().connect().replay(*[(last + n * MICROSECOND, 1) for n in range(1000)])
    assert feed.gaps(TRADES, "is_repaired") == [(False,)]


def test_a_crossed_book_is_a_gap_back_to_its_last_snapshot_and_gives_no_quote():
    feed = PhemexFeed().start()
    checked = feed.now
    feed.snapshot().book([(102, 1)]).book([(103, 1)])
    assert feed.gaps(BOOK) == [("crossed", checked + MICROSECOND, None, False)]
    assert feed.market.streams.all[BOOK].needs_renewal
    feed.snapshot([(103, 1)], [(104, 1)])
    assert feed.rows("quotes", "bid_price", "ask_price") == [(99, 101), (103, 104)]
    assert feed.gaps(BOOK, "end_ts") != [(None,)]


def test_a_snapshot_that_disagrees_with_the_changes_puts_them_in_a_gap():
    feed = PhemexFeed().start().snapshot().book([(98, 1)])
    agreed = feed.now
    feed.snapshot([(99, 1), (98, 1)]).book([(97, 1)])
    assert feed.gaps(BOOK) == []
    disagreed = feed.now
    feed.snapshot([(99, 1), (98, 2), (97, 1)])
    ((reason, start, end, _),) = feed.gaps(BOOK)
    assert (reason, start) == ("mismatch", agreed + MICROSECOND)
    assert disagreed <= end <= feed.now


def test_changes_before_the_snapshot_are_not_served_also_after_a_reconnect():
    feed = PhemexFeed().start().book([(50, 1)]).snapshot().disconnect().connect().book([(51, 1)])
    assert feed.rows("book", "price") == [(99,), (101,)]


def test_a_level_pushed_beyond_the_depth_is_deleted():
    feed = PhemexFeed().snapshot([(98, 1), (97, 1)], depth=2).book([(99, 1)], depth=2)
    assert feed.rows("book", "price", "size")[3:] == [(99, 1), (97, 0)]


def test_an_empty_book_is_one_snapshot_row():
    feed = PhemexFeed().snapshot([], [])
    assert feed.rows("book", "is_snapshot", "side", "price", "size") == [(True, None, None, None)]


def test_a_book_has_a_snapshot_on_every_hour_whether_busy_or_quiet():
    midnight = (START // DAY + 1) * DAY
    feed = PhemexFeed(midnight - MINUTE).start().snapshot()
    feed.now = midnight + SECOND
    changed = feed.now
    feed.book([(98, 1)])
    for _ in range(130):
        feed.wait(60, step=30).snapshot([(99, 1), (98, 1)], ts=changed)
    hourly = {ts for ts, is_snapshot in feed.rows("book", "ts", "is_snapshot") if is_snapshot and ts % HOUR == 0}
    assert hourly == {midnight, midnight + HOUR, midnight + 2 * HOUR}
    assert [price for ts, price in feed.rows("book", "ts", "price") if ts == midnight] == [99, 101]
    assert feed.gaps(BOOK) == []


def test_an_unreadable_frame_may_have_been_a_trade():
    feed = PhemexFeed().start().snapshot().wait(5)
    lost = feed.now
    feed.send(b'{"trades":[[17').wait(1).trades((feed.now, 1))
    (gap,) = feed.gaps(TRADES)
    assert gap[0] == "rejected"
    assert covers(gap, lost)
    assert not covers(gap, feed.now)
    assert feed.gaps(BOOK) == []  # its next snapshot would tell


def test_an_unreadable_book_frame_opens_a_gap_on_that_book_alone():
    feed = PhemexFeed().start().snapshot().book([(-1, 1)])
    assert feed.rows("gaps", "channel", "reason", "end_ts") == [("book", "rejected", None)]


def test_damage_to_the_journal_is_a_gap_on_every_stream():
    feed = PhemexFeed().start().snapshot().event(Damaged("somewhere"))
    assert sorted(feed.rows("gaps", "channel", "reason")) == [
        (s.channel, "journal_damage") for s in (BOOK, CANDLES, TRADES)
    ]


def test_a_stream_that_leaves_the_config_ends_and_makes_no_more_rows():
    feed = PhemexFeed().start().snapshot().event(Wanted([(TRADES, 0)])).book([(98, 1)]).snapshot()
    assert feed.gaps(BOOK, "reason", "end_ts") == [("unsubscribed", None)]
    assert {channel: end is None for channel, end in feed.rows("subscriptions", "channel", "end_ts")} == {
        "book": False,
        "candles": False,
        "trades": True,
    }
    assert len(feed.rows("book")) == 2


def test_a_bar_closes_when_the_next_begins_or_the_market_stays_quiet_but_not_across_an_outage():
    minute = START // MINUTE * MINUTE
    feed = PhemexFeed().start().candles((minute, 1)).candles((minute, 2)).wait(41).candles((minute + MINUTE, 3))
    assert feed.rows("candles", "volume", "is_closed") == [(2, True), (3, False)]
    feed.wait(80).candles((minute + 2 * MINUTE, 4)).disconnect()
    feed.now += MINUTE
    feed.connect().candles((minute + 3 * MINUTE, 5))
    assert feed.rows("candles", "volume", "is_closed") == [(2, True), (3, True), (4, False), (5, False)]
    feed.candles((minute + 2 * MINUTE, 9), (minute + 3 * MINUTE, 5), type="snapshot")
    assert feed.rows("candles", "volume", "is_closed")[2] == (9, True)
    assert feed.gaps(CANDLES, "is_repaired") == [(True,)]


def test_a_venue_clock_that_is_far_off_is_reported_and_gaps_follow_it():
    feed = PhemexFeed().start()
    for _ in range(5):
        feed.trades((feed.now - HOUR, 1)).wait(1)
    assert abs(feed.market.streams.offset + HOUR) < SECOND
    lost = feed.now - HOUR
    feed.disconnect().wait(30).connect()
    (gap,) = feed.gaps(TRADES)
    assert covers(gap, lost)
    assert gap[2] - gap[1] < 40 * SECOND


def test_a_step_of_the_hosts_clock_keeps_the_order_and_opens_no_gap():
    for step in (HOUR, -HOUR):
        feed = PhemexFeed().start().snapshot().book([(98, 1)]).candles((START // MINUTE * MINUTE, 1)).wait(1)
        feed.now += step
        feed.event(Tick([feed.link], step)).book([(98, 2)], ts=feed.now - step).candles((START // MINUTE * MINUTE, 2))
        feed.snapshot([(99, 1), (98, 2)], ts=feed.now - step).wait(1)
        numbers = [number for (number,) in feed.rows("book", "update_no")]
        assert numbers == sorted(numbers)
        assert len(set(numbers)) == 4
        assert feed.rows("candles", "volume", "is_closed") == [(2, False)]
        assert feed.rows("gaps") == []
        assert abs(feed.market.streams.offset + step) < SECOND


def test_dropped_records_are_a_gap_with_its_reason():
    feed = PhemexFeed().start().snapshot().event(Started("disk_full"))
    assert {reason for (reason,) in feed.rows("gaps", "reason")} == {"disk_full"}


def test_a_price_that_a_message_gives_twice_has_one_row_with_the_last_size():
    feed = PhemexFeed().snapshot().book([(98, 1), (97, 1), (98, 2)], [(102, 1), (102, 0)])
    assert feed.rows("book", "price", "size")[2:] == [(98, 2), (97, 1), (102, 0)]


def test_a_book_stays_exact_when_its_scale_changes_between_snapshots():
    feed = PhemexFeed().start().snapshot()
    feed.reply("/public/products", products(INVERSE | {"priceScale": 6}))

    def send(bids, asks, type):
        feed.send({"book": {"bids": bids, "asks": asks}, "symbol": "BTCUSD", "type": type})

    send([[99_000_001, 2**62]], [], "incremental")
    send([[99_000_001, 2**62], [99_000_000, 1]], [[101_000_000, 1]], "snapshot")
    assert feed.rows("book", "price", "size")[2] == (Decimal("99.000001"), 2**62)
    assert feed.rows("quotes", "bid_price", "ask_price") == [(99, 101), (Decimal("99.000001"), 101)]
    assert feed.rows("gaps") == []


def test_one_trade_from_the_future_is_stored_and_misplaces_no_gap():
    feed = PhemexFeed().start().trades((START, 1)).wait(1)
    future = (feed.now + 365 * DAY, 2)
    feed.trades(future).wait(1).disconnect().connect().replay((START, 1), future).wait(5).disconnect()
    lost = feed.now + HOUR
    feed.now += 3 * HOUR
    feed.connect().replay(*[(feed.now - 1000 + n, 1) for n in range(1000)])
    assert future in feed.rows("trades", "ts", "size")
    assert [gap[3] for gap in feed.gaps(TRADES) if covers(gap, lost)] == [False]


def test_one_trade_from_the_future_does_not_hide_later_ones_from_a_poll():
    feed = PhemexFeed().event(Tick())
    page = [Trade(feed.now + 365 * DAY, "buy", 1, 1)]
    for _ in range(3):
        page.append(Trade(feed.wait(1).now, "buy", 1, 1))
        feed.market.trades.recent("BTCUSD", page, is_full=False, is_poll=True)
    assert len(feed.rows("trades")) == 4


def test_a_venue_clock_that_is_far_ahead_is_believed_the_second_time():
    feed = PhemexFeed().start()
    assert feed.trades((feed.now + HOUR, 1)).wait(1).market.streams.offset == 0
    assert abs(feed.trades((feed.now + HOUR + 7, 1)).wait(1).market.streams.offset - HOUR) < SECOND


def test_a_bar_from_the_future_closes_no_other():
    minute = START // MINUTE * MINUTE
    feed = PhemexFeed().start().candles((minute, 1)).candles((minute + 30 * DAY, 1)).candles((minute, 2))
    assert feed.rows("candles", "volume", "is_closed") == [(2, False), (1, False)]


def test_a_book_that_no_snapshot_cleared_after_an_unreadable_frame_is_in_the_next_gap():
    feed = PhemexFeed().start().snapshot().book([(98, 1)])
    lost = feed.now
    feed.send(b'{"book":{"as').wait(20).book([(97, 1)]).disconnect()
    assert covers(feed.gaps(BOOK)[0], lost)


def test_an_unreadable_candle_leaves_its_bar_open_and_in_a_gap():
    minute = START // MINUTE * MINUTE
    feed = PhemexFeed().start().candles((minute, 1)).candles((minute, -5)).wait(41).candles((minute + MINUTE, 1))
    assert feed.rows("candles", "is_closed") == [(False,), (False,)]
    assert feed.gaps(CANDLES, "reason", "is_repaired") == [("rejected", False)]


def test_candle_history_proves_a_gap_only_if_it_reaches_both_ends():
    for minutes, is_repaired in ((range(-1, 60), True), (range(-1, 1), False), (range(5, 60), False)):
        feed = PhemexFeed().start().wait(3).disconnect()
        feed.now += HOUR
        (hole,) = [hole for hole in feed.connect().market.holes.first() if hole.stream == CANDLES]
        bars = [Candle((START // MINUTE + minute) * MINUTE, 1, 1, 1, 1, 1) for minute in minutes]
        feed.market.candles.page(Request("", streams=(CANDLES,), window=hole.window(DAY)), bars)
        assert feed.gaps(CANDLES, "is_repaired") == [(is_repaired,)]


def test_a_book_that_last_changed_days_ago_gets_a_snapshot_of_today():
    feed = PhemexFeed().start().snapshot(ts=START - 3 * DAY)
    feed.trades((feed.now, 1)).wait(1)
    assert {ts for (ts,) in feed.rows("book", "ts")} == {START - 3 * DAY, START // HOUR * HOUR}


@pytest.mark.parametrize("how", ["suspend", "paused machine", "restart with the clock behind"])
def test_an_hour_that_the_hosts_clock_hides_lies_in_gaps(how):
    feed = PhemexFeed().start().snapshot()
    feed.book([(98, 1)], ts=feed.now - 20 * MILLISECOND).wait(1)
    missed, error = [feed.now + minutes * MINUTE for minutes in (0, 1, 30, 59)], HOUR
    if how == "restart with the clock behind":
        feed.start()
    else:  # where the uptime stood still too, the hour looks like a step of the clock
        feed.now, error = feed.now + HOUR, 0
        feed.event(Tick([], 0 if how == "suspend" else HOUR)).disconnect().connect()
    feed.snapshot(ts=feed.now + error)
    for jitter in range(1, 5):
        feed.book([(98, jitter)], ts=feed.now + error - jitter * MILLISECOND).wait(1)
    for stream in (BOOK, TRADES, CANDLES):
        assert all(any(covers(gap, ts) for gap in feed.gaps(stream)) for ts in missed), stream
        assert not any(covers(gap, feed.now + error) for gap in feed.gaps(stream))
    assert max(hole.end for hole in feed.market.holes.state() if hole.stream == CANDLES) > missed[-1]


def test_a_start_with_the_clock_ahead_does_not_put_later_gaps_in_the_future():
    feed = PhemexFeed().start().trades((START, 1)).wait(1)
    feed.now += 8 * HOUR
    feed.start().replay((START, 1))
    for _ in range(3):
        feed.trades((feed.now - 8 * HOUR, 2)).wait(1)
    lost = feed.now - 8 * HOUR
    assert [gap[0] for gap in feed.disconnect().gaps(TRADES) if covers(gap, lost) and not gap[3]] == ["disconnect"]


def test_a_hole_that_no_replay_can_fill_does_not_hide_a_later_one():
    feed = PhemexFeed().start().trades((START, 1)).disconnect()
    feed.now += HOUR
    feed.connect().replay(*[(feed.now - 1000 + n, 1) for n in range(1000)]).wait(5).send(b'{"trades":[[17')
    holes = [hole for hole in feed.market.holes.first() if hole.stream == TRADES]
    assert [(hole.gap.reason, hole.was_replayed) for hole in holes] == [("disconnect", True), ("rejected", False)]
