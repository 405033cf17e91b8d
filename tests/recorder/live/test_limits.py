"""Staying inside a venue's limits on subscriptions, messages and attempts to connect."""

import pytest

from normalizers.records import StreamId
from normalizers.values import Instrument
from recorder import config
from recorder.collectors.base import Topic
from recorder.collectors.phemex import Phemex
from recorder.errors import UsageError
from recorder.live import plan
from recorder.live.connection import Connection
from recorder.live.journaling import Journal
from recorder.live.link import Link
from recorder.net.transport import HandshakeError
from storage.journal import Log

LISTED = {name: Instrument(name, "linear", name[:-3], "USD") for name in (f"S{number}USD" for number in range(53))}


@pytest.fixture
def collector():
    return Phemex(config.venue("phemex", {"symbols": ["*USD", "S52USD"], "channels": ["trades", "book"]}))


@pytest.fixture
def link(store, collector):
    journal = Journal(Log.of(store, "phemex"), "phemex")
    link = Link(collector, journal, lambda streams: None)
    link.topics = {Topic("trade", ("S0USD",)): [StreamId("S0USD", "trades")]}
    link.connection = Connection(collector, journal, lambda streams: None)
    return link


def test_a_pattern_that_has_outgrown_the_limit_keeps_what_is_named_and_what_is_being_recorded(collector):
    with pytest.raises(UsageError, match="need 106 subscriptions"):
        plan.make(collector, LISTED)
    trimmed = plan.make(collector, LISTED, {"S51USD"}, may_trim=True)
    assert LISTED.keys() - {stream.symbol for stream in trimmed.streams} == {"S48USD", "S49USD", "S50USD"}
    assert "3 symbols are left out" in trimmed.problems[0]


def test_a_renewal_is_not_queued_behind_itself(link):
    for attempt in range(3):
        link.renew(*link.topics, attempt)
    assert link.connection._outbox.qsize() == 2  # one unsubscription and one subscription


def test_many_links_together_stay_below_300_attempts_in_five_minutes_and_heed_a_ban(link):
    link.crowd = 50
    assert link.crowd * 300 / (sum(link._pause(20, None) for _ in range(500)) / 500) < 300
    assert link._pause(0, HandshakeError(429, {"Retry-After": "900"}, b"")) == 900
