from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from normalizers.records import StreamId
from normalizers.streams import Stream
from recorder import config
from recorder.checking import collectors_for
from recorder.errors import UsageError
from recorder.pipeline.follower import catch_up
from recorder.pipeline.report import VenueReport
from recorder.roster import Roster
from tests.support.recorder import eventually, query, simulator


def collectors(**venues):
    tables = {
        name: sim.settings() | {"protocol": "phemex", "symbols": ["BTCUSDT"], "channels": ["book"]} | changes
        for name, venue in venues.items()
        for sim, changes in [venue if isinstance(venue, tuple) else (venue, {})]
    }
    return collectors_for(config.parse({"venues": tables}, Path("ticklake.toml")))


@asynccontextmanager
async def recording(store, **venues):
    roster = Roster(store)
    roster.follow(collectors(**venues))
    try:
        yield roster
    finally:
        await roster.stop()


def rows(store, sql):
    for venue in store.venues():
        catch_up(store, venue)
    return query(store.root, sql)


async def test_adding_moving_and_removing_a_venue_leaves_the_others_connected(store):
    async with (
        simulator("phemex") as steady,
        simulator("phemex") as old,
        simulator("phemex") as new,
        recording(store, a=steady) as roster,
    ):
        roster.follow(collectors(a=steady, b=old))
        await eventually(lambda: steady.clients and old.clients)
        roster.follow(collectors(a=steady, b=new))
        await eventually(lambda: new.clients and not old.clients)
        await eventually(lambda: rows(store, "FROM book WHERE venue = 'b' LIMIT 1"))
        roster.follow(collectors(a=steady))
        await eventually(lambda: not new.clients)
        assert steady.connections == 1
    assert rows(store, "SELECT venue, end_ts IS NULL FROM subscriptions ORDER BY ALL") == [("a", True), ("b", False)]
    assert rows(store, "SELECT reason FROM gaps WHERE venue = 'b' AND end_ts IS NULL") == [("unsubscribed",)]


async def test_a_changed_credential_restarts_its_venue(store, monkeypatch):
    monkeypatch.setenv("VENUE_KEY", "the-old-key")
    async with simulator("phemex") as sim, recording(store, a=(sim, {"api_key_env": "VENUE_KEY"})) as roster:
        await eventually(lambda: sim.connections == 1)
        monkeypatch.setenv("VENUE_KEY", "the-new-key")
        roster.follow(collectors(a=(sim, {"api_key_env": "VENUE_KEY"})))
        await eventually(lambda: sim.connections == 2)


async def test_a_venue_removed_while_the_recorder_was_down_is_no_longer_wanted(store):
    async with simulator("phemex") as sim, recording(store, a=sim):
        await eventually(lambda: rows(store, "FROM book LIMIT 1"))
    roster = Roster(store)
    roster.on_report({"a": VenueReport(streams=[Stream(StreamId("BTCUSDT", "book"))])})
    await roster.stop()
    assert rows(store, "SELECT reason FROM gaps WHERE end_ts IS NULL") == [("unsubscribed",)]


async def test_new_settings_are_checked_against_todays_listings_unless_the_venue_is_down(store):
    async with simulator("phemex") as sim, recording(store, a=sim) as roster:
        await roster.collections["a"].is_planned.wait()
        wanted = collectors(a=(sim, {"symbols": ["NEWUSDT"]}))
        with pytest.raises(UsageError, match="no symbol 'NEWUSDT'"):
            await roster.check(wanted)
        sim.refusing = True
        await roster.check(wanted)
        sim.refusing = False
        sim.list("NEWUSDT")
        await roster.check(wanted)


async def test_an_unreachable_venue_is_logged_once(store, monkeypatch):
    monkeypatch.setattr("recorder.net.backoff.LONGEST", 0.01)
    async with simulator("phemex") as sim:
        sim.refusing = True
        with capture_logs() as lines:
            async with recording(store, a=sim):
                await eventually(lambda: sim.turned_away >= 4)
    assert [(line["venue"], line["log_level"]) for line in lines] == [("a", "warning")]
    assert "503" in lines[0]["cause"]


async def test_a_venue_that_crashes_is_started_again(store, monkeypatch):
    async def crash(self):
        monkeypatch.undo()
        raise RuntimeError("a bug")

    monkeypatch.setattr("recorder.live.journaling.Journal.run", crash)
    async with simulator("phemex") as sim, recording(store, a=sim):
        await eventually(lambda: sim.clients)
