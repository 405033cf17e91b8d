"""Polls against the simulated MoonXBT, in this process."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from structlog.testing import capture_logs

from normalizers.records import Failed, Reply
from recorder import config
from recorder.collectors.base import Poll
from recorder.collectors.moonxbt import MoonXbt
from recorder.live.requests import Requests
from recorder.net import backoff
from recorder.net.limiter import LIVE_SHARE
from recorder.net.rest import Rest
from tests.support.recorder import eventually, simulator


class Events(list):
    def note(self, event, body=b""):
        self.append(event)

    def kinds(self):
        return [type(event) for event in self]


@asynccontextmanager
async def polling(*faults, interval=0.01, **options):
    async with simulator("moonxbt", needs_key=False, symbols=["BTC_USDT"], **options) as sim:
        for fault in faults:
            sim.fail_next_reply(fault)
        collector = MoonXbt(config.venue("moonxbt", {"rest_url": sim.settings()["rest_url"]}))
        rest, events = Rest(collector, LIVE_SHARE), Events()
        task = asyncio.create_task(Requests(collector, rest, events).poll(Poll(collector.clock().request, interval)))
        try:
            yield sim, events
        finally:
            task.cancel()
            await rest.close()
    assert sim.violations == []


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("html", "HTTP 502: the reply is an HTML page"),
        ("error", "the venue answered internal error (code -32603)"),
        ("empty", "the reply is empty"),
        ("truncated", "the reply is cut short"),
    ],
)
async def test_a_bad_reply_is_logged_once_with_its_cause_and_backed_off(monkeypatch, fault, cause):
    backed_off = []
    monkeypatch.setattr(backoff, "delay", lambda failures: backed_off.append(failures) or 0)
    with capture_logs() as logs:
        async with polling(fault, fault, fault) as (_, events):
            await eventually(lambda: len(events) > 3)
    assert events.kinds()[:4] == [Failed, Failed, Failed, Reply]
    assert backed_off == [0, 1, 2]
    assert [line["cause"][: len(cause)] for line in logs] == [cause]


async def test_a_429_is_sat_out_and_polling_goes_on():
    async with polling(429, retry_after=1) as (_, events):
        await eventually(lambda: len(events) > 1)
    assert events.kinds()[:2] == [Failed, Reply]


async def test_nothing_is_sent_after_the_ban_code():
    async with polling(418) as (sim, events):
        await eventually(lambda: events)
        await asyncio.sleep(0.7)
    assert sim.requests.total() == 1


async def test_polls_do_not_pile_up_behind_a_slow_reply():
    async with polling("slow", slow_reply=60) as (sim, events):
        await eventually(lambda: sim.requests.total())
        await asyncio.sleep(0.3)
        assert (sim.requests.total(), events) == (1, [])


async def test_polling_without_a_pause_stays_inside_the_limit():
    async with polling(interval=0) as (_, events):
        await eventually(lambda: len(events) > 35)
    assert set(events.kinds()) == {Reply}
