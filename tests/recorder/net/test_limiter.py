import asyncio

import pytest

from normalizers.records import Request, Window
from recorder.collectors.base import Rate
from recorder.net.limiter import BACKFILL_SHARE, LIVE_SHARE, Limiter, Spent, wait_for_room

LIVE, HISTORY = Request("live"), Request("history", window=Window(0, 0, 1))
RATE = Rate(20, 60)


def spent(*calls):
    return [Spent(Request("old", weight=weight), ended) for ended, weight in calls]


@pytest.mark.parametrize(
    ("calls", "weight", "wait"),
    [
        ([(90, 4), (95, 5)], 1, 0),
        ([(90, 4), (95, 5)], 2, 50),
        ([(90, 4), (95, 5)], 6, 55),
        ([(40, 10)], 10, 0),
        ([], 50, 0),
        ([(99, 1)], 50, 59),
    ],
)
def test_a_request_waits_until_enough_weight_has_left_the_window(calls, weight, wait):
    assert wait_for_room(RATE, 0.5, Request("new", weight=weight), spent(*calls), now=100) == wait


def test_a_call_without_a_reply_yet_counts_however_long_ago_it_left():
    assert wait_for_room(RATE, 0.5, LIVE, [Spent(Request("slow", weight=10))], now=1e9) == 60


def test_a_limit_on_one_endpoint_does_not_hold_up_the_others():
    rate = Rate(1, 60, lambda request: request.path == "old")
    assert wait_for_room(rate, 1, LIVE, spent((99, 1)), now=100) == 0


async def take(limiter, request, order):
    async with limiter.turn(request):
        order.append(request.path)


async def admitted(limiter, request, count):
    """How many of `count` requests go at once."""
    order = []
    tasks = [asyncio.create_task(take(limiter, request, order)) for _ in range(count)]
    for _ in range(2 * count):
        await asyncio.sleep(0)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    return len(order)


async def test_live_requests_go_before_history_that_has_waited_longer():
    limiter, order = Limiter([Rate(2, 0.2)], LIVE_SHARE), []
    await asyncio.gather(*(take(limiter, request, order) for request in (LIVE, HISTORY, HISTORY, LIVE, LIVE)))
    assert order == ["live", "live", "live", "history", "history"]


async def test_repairs_and_a_backfill_at_full_speed_leave_polls_their_share_and_stay_under_the_limit():
    daemon, backfill = Limiter([Rate(31, 600)], LIVE_SHARE), Limiter([Rate(31, 600)], BACKFILL_SHARE)
    assert await admitted(backfill, HISTORY, 40) == 7
    assert await admitted(daemon, HISTORY, 40) == 7
    assert await admitted(daemon, LIVE, 40) == 14


async def test_polls_at_full_speed_leave_room_for_repairs():
    limiter = Limiter([Rate(31, 600)], LIVE_SHARE)
    assert await admitted(limiter, LIVE, 14) == 14
    assert await admitted(limiter, HISTORY, 40) == 7


async def test_what_was_spent_counts_against_limits_that_the_venue_publishes_later():
    limiter = Limiter([Rate(100, 60)], 1)
    await admitted(limiter, LIVE, 4)
    limiter.adopt([Rate(5, 60)])
    assert await admitted(limiter, LIVE, 4) == 1


def test_a_short_pause_does_not_end_a_ban_that_another_process_met(tmp_path):
    first, second, third = (Limiter([], 1, tmp_path / "paused_until") for _ in range(3))
    first.pause(1800)
    second.pause(1)
    assert third.paused_for() > 1700
