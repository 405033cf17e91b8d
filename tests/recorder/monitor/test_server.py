import asyncio
import json
from datetime import UTC, datetime
from urllib.parse import urlencode

import pytest

from recorder.monitor import reader
from recorder.monitor.server import Server
from recorder.monitor.status import Status, StreamStatus, VenueStatus
from recorder.settings import MonitorSettings
from tests.support.operating import Listener
from tests.support.recorder import eventually

ODD = "'); DROP VIEW trades; --"


@pytest.fixture
async def server(store):
    streams = [StreamStatus("phemex", ODD, "trades", None, "live")]
    server = Server(store, lambda: Status(datetime.now(UTC), venues=[VenueStatus("phemex")], streams=streams))
    await server.listen(MonitorSettings("0"))
    yield server
    await server.close()


@pytest.mark.parametrize(
    ("method", "route", "status"),
    [
        ("POST", "", 405),
        ("DELETE", "healthz", 405),
        ("GET", "page/..%2Fserver.py", 404),
        ("GET", "page/coverage?hours=1%20OR%20true", 400),
        ("GET", "page/market?venue=phemex&symbol=OTHER", 404),
        ("GET", f"page/market?{urlencode({'venue': 'phemex', 'symbol': ODD, 'period': '1m'})}", 404),
    ],
)
async def test_it_only_reads_and_only_what_is_recorded(server, method, route, status):
    assert server.url.startswith("http://127.0.0.1:")
    assert (await Listener(server.url).get(route, method))[0] == status


async def test_a_symbol_stays_text_and_the_reader_leaves_when_nobody_looks(server, monkeypatch):
    monkeypatch.setattr(reader, "IDLE_AFTER", 0.5)
    http, route = Listener(server.url), f"page/market?{urlencode({'venue': 'phemex', 'symbol': ODD})}"
    *markets, coverage = await asyncio.gather(http.get(route), http.get(route), http.get("page/coverage?hours=1"))
    assert markets == [(200, '{"candles":[],"book":[]}\n')] * 2
    assert json.loads(coverage[1])["streams"] == []
    await eventually(server._reader._task.done)


async def test_a_query_that_takes_too_long_is_given_up(server, monkeypatch):
    monkeypatch.setattr(reader, "ANSWER_WITHIN", 0.001)
    answer = await Listener(server.url).get("page/coverage?hours=1")
    assert answer == (503, "The store cannot be read: the query did not finish.")
