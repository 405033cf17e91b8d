import asyncio
import json
import subprocess
import time

import pytest
from click.testing import CliRunner
from structlog.testing import capture_logs

from normalizers.times import DAY, HOUR, MINUTE, to_datetime
from recorder import config
from recorder.cli import history
from recorder.errors import TicklakeError, UsageError
from recorder.net import backoff
from recorder.pipeline.backfill import backfill
from recorder.pipeline.raw import lines
from recorder.venues import collector_class
from storage.files import claimed
from tests.support.recorder import COMMAND, eventually, query, simulator

NOW = time.time_ns() // HOUR * HOUR
START, END = NOW - 16 * HOUR, NOW - HOUR
"""The last two hours of this have minutes without trades."""
SYMBOLS = {"phemex": "BTCUSD", "lnexchange": "BTC-USDT", "moonxbt": "ETH_USDT"}


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(backoff, "FIRST", 0.001)


@pytest.fixture
def fetch(store, monkeypatch):
    def run(sim, symbol, kind="candles", periods=("1m",), start=START, end=END, on_progress=lambda done: None, **table):
        venue = type(sim).__module__.rpartition(".")[2]
        for name, value in sim.environment().items():
            monkeypatch.setenv(name, value)
        collector = collector_class(venue)(config.venue(venue, sim.settings() | table))
        return backfill(store, collector, symbol, kind, periods, start, end, on_progress)

    return run


def stored_bars(data, period="1m"):
    sql = "SELECT epoch_ns(ts), open, high, low, close, volume FROM candles WHERE period = ? AND is_closed ORDER BY ts"
    return query(data, sql, period)


def true_bars(sim, symbol, period="1m", start=START, end=END):
    return [tuple(bar)[:6] for bar in sim.candles(symbol, period) if start <= bar.ts_ns < end]


def command(recorder, venue, symbol, *args, start=START):
    return ["-c", str(recorder.config), venue, symbol, "--from", f"{to_datetime(start):%Y-%m-%d %H:%M}", *args]


async def invoke(recorder, *args):
    arguments = {"catch_exceptions": False, "env": recorder.environment}
    with capture_logs():
        return (await asyncio.to_thread(CliRunner().invoke, history.backfill, *args, **arguments)).stdout


@pytest.mark.parametrize(
    ("venue", "table"), [("phemex", {}), ("lnexchange", {}), ("moonxbt", {}), ("moonxbt", {"transport": "websocket"})]
)
async def test_candles_equal_the_venues_with_progress_and_a_repeat_adds_nothing(store, fetch, venue, table):
    symbol, progress = SYMBOLS[venue], []
    async with simulator(venue) as sim:
        first = await fetch(sim, symbol, periods=["1m", "1h"], on_progress=progress.append, **table)
        again = await fetch(sim, symbol.lower(), **table)
    assert stored_bars(store.root) == true_bars(sim, symbol)
    assert stored_bars(store.root, "1h") == true_bars(sim, symbol, "1h")
    assert first.added["candles"] == len(true_bars(sim, symbol)) + 15 > 850
    assert (again.added, again.is_empty) == ({}, False)
    assert progress == sorted(progress)
    assert {0, 0.5, 1} <= set(progress)
    assert query(store.root, "FROM rejects") == query(store.root, "FROM gaps") == sim.violations == []


async def test_phemex_funding_equals_the_venues_and_a_repeat_adds_nothing(store, fetch):
    async with simulator("phemex", funding_interval=3600) as sim:
        await fetch(sim, "BTCUSDT", "funding", start=NOW - 30 * DAY)
        again = await fetch(sim, "BTCUSDT", "funding", start=NOW - 20 * DAY)
    rates = [(ts, rate) for ts, rate in sim.funding("BTCUSDT") if NOW - 30 * DAY <= ts < END]
    assert query(store.root, "SELECT ts_ns, value FROM stats WHERE kind = 'settled_funding_rate' ORDER BY ts") == rates
    assert len(rates) >= 70
    assert again.added == {}


async def test_bad_and_repeated_pages_are_logged_and_fetched_again(store, fetch):
    with capture_logs() as logs:
        async with simulator("moonxbt") as sim:
            for fault in ("html", "error", "empty", "truncated"):
                sim.fail_next_reply(fault, "meta" if fault == "html" else "bars")
            sim.fail_next_reply("repeated", "bars")
            await fetch(sim, "BTC_USDT")
    assert [line["cause"] for line in logs] == [
        "HTTP 502: the reply is an HTML page",
        "the venue answered internal error (code -32603)",
        "the reply is empty",
        "the reply is cut short",
        "the page is not the one that was asked for",
    ]
    assert stored_bars(store.root) == true_bars(sim, "BTC_USDT")


async def test_a_venue_that_repeats_a_page_for_ever_ends_the_command_which_then_resumes(store, fetch):
    async with simulator("moonxbt") as sim:
        for _ in range(5):
            sim.fail_next_reply("repeated", "bars")
        with pytest.raises(TicklakeError, match=r"not the one that was asked for\. Run the same command to resume"):
            await fetch(sim, "BTC_USDT")
        assert len(stored_bars(store.root)) == 200
        await fetch(sim, "BTC_USDT")
    assert stored_bars(store.root) == true_bars(sim, "BTC_USDT")
    assert sim.requests["spotsKline:bars"] == 5 + 5


async def test_a_resumed_backfill_without_an_end_also_fetches_what_came_meanwhile(store, fetch):
    async with simulator("moonxbt") as sim:
        for _ in range(5):
            sim.fail_next_reply("repeated", "bars")
        with pytest.raises(TicklakeError, match="resume"):
            await fetch(sim, "BTC_USDT", end=None)
        resumed = time.time_ns()
        await fetch(sim, "BTC_USDT", end=None)
    records = map(json.loads, lines(store, ["moonxbt"], None, None, with_events=True))
    first, second = (record for record in records if record["event"] == "backfill")
    assert second["start"] < first["end"] < resumed < second["end"]
    assert stored_bars(store.root)[:800] == true_bars(sim, "BTC_USDT")[:800]


async def test_a_ban_ends_the_command_and_the_next_one_sends_nothing(fetch):
    async with simulator("moonxbt") as sim:
        sim.fail_next_reply(418, "bars")
        for _ in range(2):
            with pytest.raises(TicklakeError, match=r"moonxbt has banned this address until .* UTC"):
                await fetch(sim, "BTC_USDT")
    assert sim.requests.total() == 2


async def test_a_second_backfill_of_one_venue_is_told_to_wait(store, fetch):
    async with simulator("lnexchange") as sim:
        with claimed(store.state / "lnexchange" / "backfill.lock"), pytest.raises(TicklakeError, match="Wait for it"):
            await fetch(sim, "BTC-USDT")


async def test_a_cfd_gets_its_newest_bars_and_a_warning_that_there_are_no_more(store, fetch):
    with capture_logs() as logs:
        async with simulator("moonxbt") as sim:
            sim.pause()
            await fetch(sim, "btcusdt", end=None)
    newest = [tuple(bar)[:6] for bar in sim.candles("btcusdt", "1m")[-200:]]
    assert stored_bars(store.root)[:198] == newest[:198]
    assert [(line["earliest"], line["cause"]) for line in logs] == [
        (f"{to_datetime(newest[0][0]):%Y-%m-%d %H:%M:%S} UTC", "Of a CFD it offers only the newest 200 bars.")
    ]


async def test_the_command_says_what_is_offered_when_asked_for_something_else(recorder):
    periods = "1m, 5m, 15m, 30m, 1h, 1d, 1w, 1mo"
    refusals = {
        "lnexchange BTC-USDT --channel trades": f"no history of trades for BTC-USDT. It offers candles ({periods}).",
        "lnexchange BTC-USDT --period 4h": f"no history of 4h candles for BTC-USDT. It offers candles ({periods}).",
        "moonxbt btcusdt --period 30m": "(1m, 5m, 15m, 1h, 4h, 1d). Of a CFD it offers only the newest 200 bars.",
        "phemex BTCUSD --channel book": "3mo, 1y) and funding.",
        "phemex sBTCUSDT --channel funding": "3mo, 1y).",
        "phemex BTCUSD --channel funding --period 1m": "--period is for candles, not for funding. Leave it out.",
        "moonxbt BTCUSDT": "the venue has no symbol 'BTCUSDT'. Did you mean 'BTC_USDT'?",
    }
    async with simulator("lnexchange") as lnexchange, simulator("moonxbt") as moonxbt, simulator("phemex") as phemex:
        recorder.configure({"lnexchange": lnexchange, "moonxbt": moonxbt, "phemex": phemex})
        for words, ending in refusals.items():
            with pytest.raises(UsageError) as caught:
                await invoke(recorder, command(recorder, *words.split()))
            assert str(caught.value).endswith(ending)


async def test_a_period_that_the_venue_has_nothing_for_is_not_said_to_be_stored(recorder):
    async with simulator("lnexchange") as sim:
        recorder.configure({"lnexchange": sim})
        args = command(recorder, "lnexchange", "BTC-USDT", "--to", "2020-01-01 01:00", start=1_577_836_800 * 10**9)
        assert await invoke(recorder, args) == "Rows added: 4 instruments.\n"
        assert await invoke(recorder, args) == "Nothing added.\n"


async def test_a_backfill_resumes_after_kill_9_with_the_page_it_was_waiting_for(recorder, monkeypatch):
    start = END - 2000 * MINUTE
    async with simulator("moonxbt", slow_reply=60) as sim:
        recorder.configure({"moonxbt": sim})
        for name, value in sim.environment().items():
            monkeypatch.setenv(name, value)
        bars = sim.endpoints["spotsKline:bars"]

        def hold_back_the_fourth(call):
            if sim.requests[call.name] == 4:
                sim.fail_next_reply("slow")
            return bars(call)

        sim.endpoints["spotsKline:bars"] = hold_back_the_fourth
        args = command(recorder, "moonxbt", "BTC_USDT", "--to", f"{to_datetime(END):%Y-%m-%d %H:%M}", start=start)
        process = await asyncio.create_subprocess_exec(*COMMAND, "backfill", *args, stderr=subprocess.DEVNULL)
        await eventually(lambda: sim.requests["spotsKline:bars"] == 4)
        process.kill()
        await process.wait()
        resumed = await recorder.run("backfill", *args[2:])
    assert stored_bars(recorder.data) == true_bars(sim, "BTC_USDT", start=start)
    assert sim.requests["spotsKline:bars"] == 10 + 1
    assert '"event": "resuming"' in resumed.stderr
    assert '"percent": 100' in resumed.stderr
    assert resumed.stdout.startswith("Rows added: ")
