"""Real Phemex traffic, through `record` and through `import`. The answers come with the capture."""

import asyncio
import json
from decimal import Decimal as D

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from storage.store import Store
from tests.support.recorder import Recorder, query, ticklake
from tests.support.stores import contents, globbed, run_verify
from tests.support.truth import replay_book

TRADES = {
    "ATOMUSD": (1002, D("100840")),
    "ENJUSD": (1000, D("697059")),
    "XMRUSD": (1001, D("954821")),
    "XTZUSD": (1001, D("150199")),
    "YFIUSD": (1004, D("75022")),
    "sBCHUSDT": (1000, D("440.01217292")),
    "sENJUSDT": (1004, D("37193.52")),
    "sGRTUSDT": (1004, D("461656.05")),
    "sLINKUSDT": (1003, D("44194.1")),
    "sSUSHIUSDT": (1006, D("4600.16797")),
}
KEYS = {"orderbook.subscribe": "book", "trade.subscribe": "trades", "kline.subscribe": "kline"}


def received(captures):
    lines = (line for path in sorted(captures.glob("PHEMEX.ws.*")) for line in path.read_text().splitlines())
    return [line.split(": ", 1)[1] for line in lines if line[:1].isdigit()]


async def record_over_loopback(captures, folder):
    """Answers each subscription with the frames that the capture holds for it."""
    frames = [(json.loads(frame), frame) for frame in received(captures)]
    listing = (captures / "PHEMEX.0").read_text().splitlines()[0].split(": ", 1)[1]

    async def products(request):
        return web.Response(text=listing)

    async def socket(request):
        client = web.WebSocketResponse()
        await client.prepare(request)
        async for message in client:
            call = message.json()
            await client.send_json({"error": None, "id": call["id"], "result": {"status": "success"}})
            for frame, text in frames:
                if KEYS.get(call["method"]) in frame and frame["symbol"] == call["params"][0]:
                    await client.send_str(text)
        return client

    app = web.Application()
    app.add_routes([web.get("/public/products", products), web.get("/", socket)])
    async with TestServer(app, host="127.0.0.1") as server:
        recorder, address = Recorder(folder), f"127.0.0.1:{server.port}"
        venue = {"ws_url": f"ws://{address}", "rest_url": f"http://{address}", "symbols": list(TRADES)}
        recorder.configure({"phemex": venue | {"channels": ["trades", "book", "candles"]}})
        await recorder.start()
        try:
            await recorder.until(
                "SELECT count(*) = 30 AND (SELECT count(DISTINCT symbol) = 10 FROM candles) FROM subscriptions"
            )
            await recorder.stop()
        finally:
            await recorder.kill()
    return recorder.data


@pytest.fixture(scope="module", params=["record", "import"])
def data(request, captures, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "record":
        return asyncio.run(record_over_loopback(captures, folder))
    ticklake("import", "--data", folder, "--format", "cryptofeed", "--venue", "phemex", *captures.glob("PHEMEX.*"))
    return folder


def test_every_answer_of_the_capture(data):
    sums = query(data, "SELECT symbol, count(*), sum(size) FROM trades GROUP BY ALL")
    assert {symbol: (count, size) for symbol, count, size in sums} == TRADES
    counts = (
        "count(*), count(*) FILTER (NOT is_backfill), count(*) - count(DISTINCT (symbol, ts_ns, side, price, size))"
    )
    assert query(data, f"SELECT {counts} FROM trades") == [(10_025, 25, 6)]
    assert query(data, "SELECT count(*), count(DISTINCT (symbol, ts)) FROM candles") == [(10_000, 10_000)]
    assert query(data, "SELECT count(*) FROM book WHERE NOT is_snapshot") == [(1943,)]
    assert query(data, "FROM rejects") == query(data, "FROM gaps WHERE reason <> 'downtime'") == []

    # A mid-stream snapshot repeats the time of the change before it.
    snapshots = (
        "SELECT symbol, max(ts_ns) FROM book WHERE is_snapshot GROUP BY ALL HAVING count(DISTINCT update_no) = 2"
    )
    mid_stream = query(data, snapshots)
    assert len(mid_stream) == 3
    for symbol, ts in mid_stream:
        *_, rebuilt, stated = (state for state in replay_book(data, "phemex", symbol) if state[0] <= ts)
        assert rebuilt == stated

    # The first minute of each symbol's trades is cut by the replay's edge.
    ((compared, differing),) = query(
        data,
        """WITH ours AS (
               SELECT symbol, date_trunc('minute', ts) AS ts, arg_min(price, (ts, ord)) AS open, max(price) AS high,
                   min(price) AS low, arg_max(price, (ts, ord)) AS close, sum(size) AS volume
               FROM trades GROUP BY ALL)
           SELECT count(*),
               count(*) FILTER ((o.open, o.high, o.low, o.close, o.volume)
                   <> (c.open, c.high, c.low, c.close, c.volume))
           FROM ours o JOIN candles c USING (symbol, ts)
           WHERE c.is_closed AND o.ts > (SELECT min(ts) FROM ours WHERE symbol = o.symbol)""",
    )
    assert (compared > 1000, differing) == (True, 0)

    assert globbed(Store(data)) == contents(Store(data))
    assert run_verify(Store(data)) == []


def test_importing_again_in_any_grouping_adds_nothing_and_raw_gives_the_frames_back(captures, tmp_path):
    def run(*names):
        return ticklake("import", "--data", tmp_path, "--venue", "phemex", *(captures / name for name in names)).stdout

    assert "67 instruments" in run("PHEMEX.0")
    assert "10,025 trades" in run("PHEMEX.ws.1.0", "PHEMEX.ws.2.0")
    printed = [
        json.loads(line) for line in ticklake("raw", "--data", tmp_path, "--venue", "phemex").stdout.splitlines()
    ]
    assert sorted(line["data"] for line in printed if "link" in line) == sorted(received(captures))
    before = contents(Store(tmp_path))
    assert run("PHEMEX.ws.2.0", "PHEMEX.ws.1.0").startswith("Nothing new")
    assert run("PHEMEX.0", "PHEMEX.ws.1.0").startswith("Nothing new")
    assert contents(Store(tmp_path)) == before
