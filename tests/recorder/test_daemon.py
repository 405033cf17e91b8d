"""The real daemon process, driven as systemd and an operator drive it."""

import asyncio
import json
import os
import signal
import socket
import time
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import pytest_asyncio
from prometheus_client.parser import text_string_to_metric_families

from recorder import config, daemon
from recorder.daemon import Daemon
from storage.store import Store
from tests.support.operating import MONITOR, Listener, NotifySocket
from tests.support.recorder import Recorder, eventually, simulator

BASE = {"symbols": ["BTCUSDT", "BTCUSD"], "channels": ["trades", "book"], "stale_after": 3}
GAPS_OF_BTCUSDT = "SELECT channel, start_ts FROM gaps WHERE symbol = 'BTCUSDT' ORDER BY ALL"

shares_a_daemon = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def running(tmp_path_factory):
    """Each test leaves it healthy, with the config that it found."""
    recorder = Recorder(tmp_path_factory.mktemp("daemon"))
    async with simulator("phemex") as sim, NotifySocket() as systemd:
        recorder.configure({"phemex": (sim, BASE)}, monitor=MONITOR)
        recorder.environment["NOTIFY_SOCKET"] = systemd.address
        await recorder.start()
        try:
            http = await Listener.of(recorder)
            await http.until_live(4)
            yield SimpleNamespace(recorder=recorder, sim=sim, systemd=systemd, http=http)
        finally:
            await recorder.kill()


async def reload(running):
    """Returns the log line that ends the reload."""

    def endings():
        return [line for line in running.recorder.log() if line["event"] == "reloaded" or "is refused" in line["event"]]

    before = len(endings())
    running.recorder.process.send_signal(signal.SIGHUP)
    return (await eventually(lambda: endings()[before:]))[0]


@asynccontextmanager
async def editing(running):
    original = running.recorder.config.read_text()
    try:
        yield original
    finally:
        running.recorder.config.write_text(original)
        assert (await reload(running))["event"] == "reloaded"
        await running.http.until_live(4)


async def metric(running, name, **labels):
    families = text_string_to_metric_families((await running.http.get("metrics"))[1])
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


@shares_a_daemon
async def test_it_says_that_it_is_ready_and_feeds_the_watchdog_only_while_the_writer_works(running):
    heard = running.systemd.heard
    await running.systemd.until_next("STATUS=4 of 4 streams are live.")
    assert heard[0] == "READY=1"
    (writer,) = running.recorder.children()
    os.kill(writer, signal.SIGSTOP)
    try:
        await asyncio.sleep(1)  # for a report that was on its way
        fed = heard.count("WATCHDOG=1")
        await asyncio.sleep(2)
        assert heard.count("WATCHDOG=1") - fed <= 1
    finally:
        os.kill(writer, signal.SIGCONT)
    await running.systemd.until_next("WATCHDOG=1")


@shares_a_daemon
async def test_a_silent_stream_turns_health_to_503_and_back(running, monkeypatch):
    assert await running.http.until_health(200) == {"is_healthy": True, "reasons": []}
    with monkeypatch.context() as patch:
        receive = running.sim.receive  # subscribing again would cure it, so the venue ignores that for now
        patch.setattr(running.sim, "receive", lambda client, data: "subscribe" in data or receive(client, data))
        running.sim.silence("BTCUSD", "book")
        await running.http.until_health(503, "phemex: BTCUSD book is stale.")
        assert await metric(running, "ticklake_open_gaps", channel="book") >= 1
        assert await metric(running, "ticklake_healthy") == 0
    await running.http.until_health(200)
    await running.http.until_live(4)


@shares_a_daemon
async def test_metrics_count_messages_rows_rejects_and_reconnects(running):
    reconnects = await metric(running, "ticklake_reconnects_total")
    await running.sim.send_junk("not json")
    await running.recorder.until("SELECT count(*) FROM rejects")
    await running.sim.disconnect()
    expected = f'ticklake_reconnects_total{{venue="phemex"}} {reconnects + 1}'
    await eventually(lambda: expected in running.http.fetch("metrics")[1])
    await eventually(lambda: 'ticklake_rejects_total{venue="phemex"} 1.0' in running.http.fetch("metrics")[1])
    assert await metric(running, "ticklake_messages_total", channel="book") > 0
    assert await metric(running, "ticklake_rows_total", table="trades") > 0
    assert 0 < await metric(running, "ticklake_disk_free_bytes") <= await metric(running, "ticklake_disk_size_bytes")
    await running.http.until_live(4)


@shares_a_daemon
async def test_a_reload_adds_and_removes_streams_without_interrupting_the_others(running):
    recorder, sim, since = running.recorder, running.sim, time.time_ns()
    # What other tests broke must be mended, and stored, before this one looks.
    mended = "NOT EXISTS (FROM gaps WHERE symbol = 'BTCUSDT' AND channel = 'trades' AND NOT is_repaired)"
    await recorder.until(f"SELECT count(*) AND {mended} FROM book WHERE epoch_ns(recv_ts) > ?", since)
    connections, gaps = sim.connections, recorder.query(GAPS_OF_BTCUSDT)
    async with editing(running):
        recorder.configure({"phemex": (sim, BASE | {"symbols": ["BTCUSDT", "sBTCUSDT"]})}, monitor=MONITOR)
        assert (await reload(running))["event"] == "reloaded"
        await recorder.until("SELECT count(*) FROM book WHERE symbol = 'sBTCUSDT'")
        await recorder.until("SELECT bool_and(end_ts IS NOT NULL) FROM subscriptions WHERE symbol = 'BTCUSD'")
        assert recorder.query(GAPS_OF_BTCUSDT) == gaps
        assert sim.connections == connections
    assert "READY=1" in running.systemd.heard[running.systemd.heard.index("RELOADING=1") :]


@shares_a_daemon
async def test_a_broken_config_is_refused_whole_while_the_old_one_keeps_running(running):
    connections = running.sim.connections
    with socket.create_server(("127.0.0.1", 0)) as taken:
        async with editing(running) as good:
            for old, new, cause in (
                ("[monitor]", "[monitor", "is not valid TOML"),
                ('"book"', '"bok"', "Did you mean 'book'?"),
                ('"BTCUSD"', '"BTCUSDX"', "has no symbol 'BTCUSDX'"),
                ('"data"', '"elsewhere"', "data_dir cannot change"),
                ('127.0.0.1:0"', f'127.0.0.1:{taken.getsockname()[1]}"', "Address already in use"),
            ):
                running.recorder.config.write_text(good.replace(old, new).replace('"trades", ', ""))
                assert cause in (await reload(running))["cause"]
                running.http = await Listener.of(running.recorder)
                assert await metric(running, "ticklake_reload_failed") == 1
                assert await metric(running, "ticklake_streams") == 4
            await running.http.until_health(200)
    assert await metric(running, "ticklake_reload_failed") == 0
    assert running.sim.connections == connections


@shares_a_daemon
async def test_a_failed_export_fails_the_health_check(running):
    # A lock that cannot be opened fails the export whether or not a finished day has been stored yet.
    (running.recorder.data / "state" / ".export.lock").mkdir()
    async with editing(running) as good:
        running.recorder.config.write_text(good + "[export]\n")
        await reload(running)
        await running.http.until_health(503, "The last export failed")
    await running.http.until_health(200)


@shares_a_daemon
async def test_status_shows_the_running_recorder_and_duckdb_stays_out_of_it(running):
    def streams(status):
        return sorted((stream["symbol"], stream["channel"]) for stream in status["streams"])

    expected = sorted((symbol, channel) for symbol in BASE["symbols"] for channel in BASE["channels"])
    # The file is saved now and then, so it may still show another test's config.
    await eventually(lambda: streams(json.loads((running.recorder.data / "state/status.json").read_text())) == expected)
    status = json.loads((await running.recorder.run("status", "--json")).stdout)
    assert status["is_running"]
    assert streams(status) == expected
    assert "duckdb" not in Path(f"/proc/{running.recorder.process.pid}/maps").read_text()


@shares_a_daemon
async def test_a_writer_that_dies_is_replaced(running):
    (writer,), since = running.recorder.children(), time.time_ns()
    os.kill(writer, signal.SIGKILL)
    await running.recorder.until("SELECT count(*) FROM book WHERE epoch_ns(recv_ts) > ?", since)
    assert running.recorder.log("the writer died")


def is_blocked(pid, number):
    mask = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith("SigBlk"))
    return int(mask.split()[1], 16) >> (number - 1) & 1


async def start_and_catch_importing(recorder):
    await recorder.start()
    while not is_blocked(recorder.process.pid, signal.SIGHUP):
        await asyncio.sleep(0.005)


async def test_it_survives_a_sighup_at_start_and_seals_everything_on_ctrl_c(recorder):
    async with simulator("phemex") as sim, NotifySocket() as systemd:
        recorder.configure({"phemex": (sim, BASE)})
        recorder.environment["NOTIFY_SOCKET"] = systemd.address
        recorder.environment["TICKLAKE_TRANSPORT"] = "picows"  # uvloop has its own signals and subprocesses
        await start_and_catch_importing(recorder)
        recorder.process.send_signal(signal.SIGHUP)
        await recorder.until("SELECT count(*) FROM trades WHERE NOT is_backfill")
        for _ in range(2):
            recorder.process.send_signal(signal.SIGINT)
        assert await recorder.process.wait() == 0
    assert "STOPPING=1" in systemd.heard
    assert recorder.log("serving") == []
    sealed = recorder.query("SELECT count(*) FROM read_parquet(?)", f"{recorder.data}/lake/trades/*/*/*.parquet")
    assert sealed == recorder.query("SELECT count(*) FROM trades")


async def test_sigterm_during_the_start_is_a_clean_stop(recorder):
    async with simulator("phemex") as sim:
        recorder.configure({"phemex": sim})
        await start_and_catch_importing(recorder)
        await recorder.stop()


async def test_a_stuck_writer_neither_gets_a_buffering_recorder_killed_nor_holds_up_a_stop(recorder, monkeypatch):
    monkeypatch.setattr(daemon, "STOP_WITHIN", 0.1)
    monkeypatch.setattr(daemon, "REFRESH_INSTRUMENTS_EVERY", 0.2)
    monkeypatch.setattr("recorder.pipeline.supervisor.Supervisor.run", lambda self: asyncio.Event().wait())
    async with simulator("phemex") as sim, NotifySocket() as systemd:
        monkeypatch.setenv("NOTIFY_SOCKET", systemd.address)
        recorder.configure({"phemex": (sim, {"symbols": ["*USDT"], "channels": ["trades"]})})
        running = Daemon(Store.create(recorder.data), config.load(recorder.config))
        task = asyncio.create_task(running.run())
        await eventually(lambda: running.observer.status.streams)
        assert "WATCHDOG=1" not in systemd.heard
        with monkeypatch.context() as patch:
            patch.setattr("storage.journal.Appender.write", refuse_to_write)
            await systemd.until_next("WATCHDOG=1")
            sim.list("NEWUSDT")
            sim.delist("BTCUSDT")

            def follows_the_listings():
                symbols = {stream.symbol for stream in running.observer.status.streams}
                return "NEWUSDT" in symbols and "BTCUSDT" not in symbols

            await eventually(follows_the_listings)
            await eventually(lambda: "No space left on device" in running.observer.status.summary)
        await eventually(lambda: running.roster.collections["phemex"].journal.error is None)
        running.stop()
        await task
    assert recorder.query("FROM trades") == []
    await recorder.run("compact")
    assert recorder.query("SELECT count(*) > 0 FROM trades") == [(True,)]


def refuse_to_write(*_):
    raise OSError(28, "No space left on device")
