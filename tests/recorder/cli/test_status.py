import json
from datetime import UTC, datetime, timedelta

from click.testing import CliRunner

from recorder import config
from recorder.checking import collectors_for
from recorder.cli.status import status as command
from recorder.daemon import sole_recorder
from recorder.monitor import status
from recorder.monitor.status import Status, StreamStatus
from recorder.pipeline.follower import catch_up
from recorder.roster import Roster
from storage.store import Store
from tests.support.recorder import eventually, simulator


def show(store, *args):
    return CliRunner().invoke(command, ["--data", str(store.root), *args], catch_exceptions=False).stdout


def report(store, symbol="BTCUSDT", seconds_ago=0):
    then = datetime.now(UTC) - timedelta(seconds=seconds_ago)
    stream = StreamStatus("phemex", symbol, "book", None, "live", rate=12.5, lag=0.031, last_message=then)
    status.save(store, Status(then, is_running=True, started_at=then, streams=[stream]))


def test_a_running_recorders_streams_are_listed_and_its_text_stays_text(store):
    with sole_recorder(store):
        report(store, symbol="[red]\x1b[2J")
        lines = show(store).splitlines()
    assert lines[0].startswith("Healthy: 1 of 1 streams live")
    assert lines[-1].split()[:7] == ["phemex", r"[red]\x1b[2J", "book", "live", "12.5", "31", "ms"]


def test_a_recorder_that_has_fallen_silent_is_not_called_healthy(store):
    with sole_recorder(store):
        report(store, seconds_ago=600)
        text = show(store)
    assert text.startswith("Unhealthy")
    assert "no word for 10 min" in text


def test_an_empty_store_has_a_status(tmp_path):
    text = show(Store.create(tmp_path, is_simulated=True))
    assert text.startswith("The recorder is not running.\nThis store holds simulated data.")


async def test_with_the_recorder_down_the_streams_and_gaps_come_from_the_lake(recorder):
    store = Store.create(recorder.data)
    async with simulator("phemex") as sim:
        recorder.configure({"phemex": (sim, {"symbols": ["BTCUSDT"], "channels": ["book"]})})
        roster = Roster(store)
        roster.follow(collectors_for(config.load(recorder.config)))
        await eventually(lambda: catch_up(store, "phemex") or recorder.query("FROM book LIMIT 1"))
        await roster.stop()
    catch_up(store, "phemex")
    report(store)  # as a crash leaves it
    shown = json.loads(show(store, "--json"))
    (stream,) = shown["streams"]
    assert not shown["is_running"]
    assert (stream["symbol"], stream["state"], stream["rate"], stream["gaps"]) == ("BTCUSDT", "stopped", None, 1)
    assert stream["last_message"] is not None


def test_a_damaged_store_still_has_a_status(store):
    (store.state / "phemex").mkdir(parents=True)
    (store.state / "phemex" / "manifest.json").write_text("{")
    with sole_recorder(store):
        report(store)
        text = " ".join(show(store).split())
    assert text.startswith("Unhealthy: 1 of 1 streams live")
    assert "manifest.json is damaged" in text
