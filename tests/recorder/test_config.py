import codecs
import re
from pathlib import Path

import pytest

from recorder import config
from recorder.checking import collectors_for
from recorder.errors import UsageError
from recorder.settings import ExportSettings, MonitorSettings, Settings, SyncSettings, VenueSettings
from recorder.venues import PROTOCOLS, collector_class

GOOD = """# Börse
data_dir = "data"
[venues.phemex]
symbols = ["BTCUSDT"]
channels = ["trades", "candles"]
candle_periods = ["1h"]
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "ticklake.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return config.load(path)

    return load


@pytest.mark.parametrize(
    "saved",
    [
        GOOD,
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        codecs.BOM_UTF16_BE + GOOD.encode("utf-16-be"),
        GOOD.encode("utf-16-le"),
        GOOD.encode("cp1252"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("\n", "\r"),
        GOOD.replace("phemex", "Phemex").replace("trades", "TRADES").replace("1h", "1H").replace("sym", "Sym"),
        GOOD.replace('["BTCUSDT"]', '" BTCUSDT "'),
    ],
)
def test_a_config_means_the_same_however_it_was_saved(load, saved, tmp_path):
    settings = load(saved)
    venue = settings.venues["phemex"]
    assert (venue.symbols, venue.channels, venue.candle_periods) == (["BTCUSDT"], ["trades", "candles"], ["1h"])
    assert settings.data_dir == tmp_path / "data"


def test_a_tilde_is_the_home_directory(load, monkeypatch):
    monkeypatch.setenv("HOME", "/home/ada")
    settings = load(GOOD.replace('"data"', '"~/ticks"') + '[export]\nout = "~/out"')
    assert (settings.data_dir, settings.export.out) == (Path("/home/ada/ticks"), Path("/home/ada/out"))


@pytest.mark.parametrize(
    ("listen", "address"),
    [("", ("127.0.0.1", 9464)), ("listen = 80", ("127.0.0.1", 80)), ('listen = "[::1]:80"', ("::1", 80))],
)
def test_the_monitor_listens_on_loopback_unless_told_otherwise(load, listen, address):
    assert load(GOOD).monitor is None
    assert load(f"{GOOD}[monitor]\n{listen}").monitor.address == address


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD.replace("data_dir", "datadir"), "datadir: unknown key. Did you mean 'data_dir'?"),
        (GOOD.replace("symbols", "symbol"), "venues.phemex.symbol: unknown key. Did you mean 'symbols'?"),
        (GOOD.replace("phemex", "femex"), "venues.femex: unknown value 'femex'. Did you mean 'phemex'?"),
        (GOOD.replace('"trades"', '"trade"'), "venues.phemex.channels: unknown value 'trade'. Did you mean 'trades'?"),
        (GOOD.replace("1h", "1M"), "'1M' is minutes on some venues and months on others. Write 1m or 1mo."),
        (GOOD + "[venues.PHEMEX]", "venues.PHEMEX is given twice"),
        (GOOD + "stale_after = -1", "venues.phemex.stale_after: Expected float > 0"),
        (GOOD + 'data_dir = "x"', "venues.phemex.data_dir belongs at the top of the file"),
        (GOOD + 'listen = "x"', "venues.phemex.listen belongs under [monitor]"),
        (GOOD + 'ws_url = "https://127.0.0.1"', "ws_url must be an address that starts with wss://"),
        (GOOD + '[monitor]\nlisten = "localhost"', "monitor.listen: 'localhost' is not a host and port"),
        (GOOD + '[monitor]\nlisten = "http://127.0.0.1:9464"', "is not a host and port"),
        (GOOD + '[export]\nvenues = ["phemx"]', "'phemx' is not recorded here. Did you mean 'phemex'?"),
        (GOOD + "[export]\nformats = []", "export.formats is empty"),
        (GOOD + '[export]\ncron = "daily"', "export.cron: 'daily' is not a cron line"),
        (GOOD + '[export]\nformats = ["xls"]', "Did you mean 'xlsx'?"),
        (GOOD + "[retention]\nbook = 0", "retention.book: Expected int >= 1"),
        (GOOD + "[retention]\ngaps = 9", "retention.gaps: this table is small"),
        (GOOD + "[sync]", "sync: Object missing required field url"),
        (GOOD.replace('"1h"', "“1h”"), "line 6, column 19). That line has curly quotes"),
        (GOOD.replace('"data"', r'"C:\data"'), "single quotes"),
        (GOOD.replace('"data"', '"dätä"').encode("cp1252"), "line 2 is not UTF-8 text"),
        (GOOD.replace('"data"', r'"a\u0000b"'), "data_dir holds a control character"),
        (GOOD.replace('["BTCUSDT"]', "[]"), "venues.phemex.symbols is empty"),
        (GOOD + 'api_key_env = "NOT_SET"', "api_key_env names neither an environment variable"),
        ("", "The config names no venue"),
    ],
)
def test_a_mistake_is_named_with_its_cure(load, text, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        collectors_for(load(text))


def test_too_many_subscriptions_are_refused_with_the_numbers(load):
    symbols = str([f"C{number}USDT" for number in range(51)])
    with pytest.raises(UsageError, match=r"at least 102 subscriptions.* allows 100 \(5 connections of 20\)"):
        collectors_for(load(GOOD.replace('["BTCUSDT"]', symbols)))


@pytest.mark.parametrize("line", ['api_key_env = "hunter2-key"', 'rest_url = "https://me:hunter2@127.0.0.1"'])
def test_a_credential_in_the_file_is_refused_and_not_repeated(load, line):
    with pytest.raises(UsageError, match="credential") as refusal:
        load(GOOD + line)
    assert "hunter2" not in str(refusal.value)


def test_the_manual_names_every_setting():
    manual = (Path(__file__).parents[2] / "docs/operations.md").read_text()
    tables = (Settings, VenueSettings, MonitorSettings, ExportSettings, SyncSettings)
    names = {name for table in tables for name in table.__struct_fields__} - {"path", "options"}
    names |= {option for protocol in PROTOCOLS for option in collector_class(protocol).options}
    assert [name for name in names if not re.search(rf"`\[?{name}[`.\]]", manual)] == []
