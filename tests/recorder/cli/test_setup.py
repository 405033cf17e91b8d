"""`init`, `check-config`, `symbols`, and the mistakes that stop `record`."""

import asyncio
import csv
import socket
import time

import pytest
from click.testing import CliRunner

from recorder import config
from recorder.cli import setup
from recorder.errors import TicklakeError, UsageError
from recorder.venues import PROTOCOLS, collector_class
from tests.support.recorder import simulator


async def run(command, path, *args):
    return await asyncio.to_thread(CliRunner().invoke, command, ["-c", str(path), *args], catch_exceptions=False)


@pytest.mark.parametrize("venue", PROTOCOLS)
async def test_init_writes_a_config_that_loads_with_its_comments_switched_on_too(venue, tmp_path):
    path = tmp_path / "ticklake.toml"
    await run(setup.init, path, "--venue", venue.upper())
    assert config.load(path).venues[venue].symbols == list(collector_class(venue).example_symbols)
    lines = path.read_text().splitlines()
    path.write_text("\n".join(line.removeprefix("# ") if " = " in line or "# [" in line else line for line in lines))
    assert config.load(path).retention == {"journal": 90, "book": 365}


async def test_init_never_overwrites_and_makes_the_folder(tmp_path):
    path = tmp_path / "new" / "ticklake.toml"
    assert f"ticklake record -c {path}" in (await run(setup.init, path)).stdout
    path.write_text("mine")
    with pytest.raises(UsageError, match="exists already"):
        await run(setup.init, path)
    assert path.read_text() == "mine"


async def test_check_config_counts_streams_and_takes_a_symbol_in_the_wrong_case(recorder):
    async with simulator("phemex") as sim:
        recorder.configure({"phemex": (sim, {"symbols": ["btcusdt", "BTCUSD"], "channels": ["trades", "book"]})})
        result = await run(setup.check_config, recorder.config)
    assert result.stdout == f"phemex: 2 symbols, 4 streams\n{recorder.config} is valid.\n"


@pytest.mark.parametrize(
    ("symbol", "message"),
    [
        ("BTC-USDT", "venues.phemex.symbols: the venue has no symbol 'BTC-USDT'. Did you mean 'BTCUSDT'?"),
        ("sbtcusdt", "could be (sBTCUSDT or SBTCUSDT|SBTCUSDT or sBTCUSDT)"),
        ("*EUR", "matches no symbol"),
    ],
)
async def test_check_config_names_a_symbol_that_is_unknown_or_ambiguous(recorder, symbol, message):
    async with simulator("phemex") as sim:
        sim.list("SBTCUSDT")
        recorder.configure({"phemex": (sim, {"symbols": [symbol]})})
        with pytest.raises(UsageError, match=message):
            await run(setup.check_config, recorder.config)


async def test_a_venue_that_is_down_is_a_warning_to_check_config_and_a_failure_to_symbols(recorder):
    async with simulator("phemex") as sim:
        recorder.configure({"phemex": sim})
        sim.refusing = True
        await run(setup.check_config, recorder.config, "--offline")
        assert sim.turned_away == 0
        result = await run(setup.check_config, recorder.config)
        assert "symbols not checked" in result.stdout
        assert "503" in result.stderr
        with pytest.raises(TicklakeError, match="Cannot list the instruments"):
            await run(setup.symbols, recorder.config, "phemex")


async def test_symbols_lists_the_instruments(recorder):
    async with simulator("phemex") as sim:
        recorder.configure({"phemex": sim})
        result = await run(setup.symbols, recorder.config, "Phemex", "--format", "csv")
    kinds = {row["symbol"]: (row["kind"], row["pair"]) for row in csv.DictReader(result.stdout.splitlines())}
    assert kinds["BTCUSD"] == ("inverse", "BTC-USD")
    assert kinds["sBTCUSDT"] == ("spot", "BTC-USDT")


async def test_record_exits_2_when_no_symbol_exists(recorder):
    async with simulator("phemex") as sim:
        recorder.configure({"phemex": (sim, {"symbols": ["BTC-USDT"]})})
        assert "Did you mean 'BTCUSDT'?" in (await recorder.run("record", status=2)).stderr


async def test_record_exits_1_when_the_monitors_port_is_taken(recorder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        async with simulator("phemex") as sim:
            recorder.configure({"phemex": sim}, monitor={"listen": taken.getsockname()[1]})
            assert "monitor.listen: cannot use" in (await recorder.run("record", status=1)).stderr


async def test_symbols_and_check_config_do_not_call_a_venue_that_has_banned_us(recorder):
    async with simulator("moonxbt") as sim:
        recorder.configure({"moonxbt": sim})
        (recorder.data / "state/moonxbt").mkdir(parents=True)
        (recorder.data / "state/moonxbt/paused_until").write_text(str(time.time() + 1800))
        assert "no calls for another" in (await recorder.run("symbols", "moonxbt", status=1)).stderr
        assert "symbols not checked" in (await recorder.run("check-config")).stdout
        assert not sim.requests
