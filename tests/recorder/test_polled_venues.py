"""The real daemon, on MoonXBT's socket and on a ChainUP venue under its own name."""

import time

from normalizers.records import EVENT
from normalizers.times import HOUR, to_datetime
from recorder.simulators.moonxbt import API_KEY, API_SECRET, KEY_VARIABLE, SECRET_VARIABLE
from recorder.simulators.wire import Refusal
from storage import journal
from storage.store import Store
from tests.support import truth
from tests.support.recorder import eventually, simulator


def journaled(data, venue):
    """The link and body of every record."""
    segments = [segment for log in journal.Log.all(Store(data), venue) for segment in log.segments()]
    entries = [entry for segment in segments for entry in journal.read(segment, is_finished=True)]
    return [record[1:] for entry in entries for record in entry.batch.records()]


async def live_trades(recorder, venue, symbols, since=0):
    sql = "SELECT count(DISTINCT symbol) = ? FROM trades WHERE venue = ? AND NOT is_backfill AND ts_ns > ?"
    await recorder.until(sql, symbols, venue, since)


async def test_moonxbt_over_its_socket_with_a_backfill_alongside_and_no_credential_left_anywhere(recorder, tmp_path):
    signatures = set()
    async with simulator("moonxbt", clock_offset=3) as sim:
        order_book = sim.endpoints["spotsKline:orderBook"]

        def echo_once(call):
            signatures.update(client.request.query["Signature"] for client in sim.clients)
            sim.endpoints[call.name] = order_book
            raise Refusal("internal", f"echo {API_KEY} {API_SECRET} {sim.clients[0].request.raw_path}")

        sim.endpoints["spotsKline:orderBook"] = echo_once
        recorder.configure({"moonxbt": (sim, {"transport": "websocket", "rest_url": "http://127.0.0.1:1"})})
        (tmp_path / SECRET_VARIABLE).write_text(API_SECRET + "\n")
        recorder.environment = {KEY_VARIABLE: API_KEY, "CREDENTIALS_DIRECTORY": str(tmp_path)}
        await recorder.start()
        await live_trades(recorder, "moonxbt", 2)
        assert sim.connections == 1

        start = time.time_ns() // HOUR * HOUR - 24 * HOUR
        backfill = await recorder.run("backfill", "moonxbt", "BTC_USDT", "--from", f"{to_datetime(start):%FT%R}")
        assert recorder.query("FROM gaps WHERE channel <> 'book'") == []

        await sim.disconnect()
        await live_trades(recorder, "moonxbt", 2, since=sim.now_ns())
        await recorder.stop()

    assert sim.violations == []
    assert truth.check_trades(recorder.data, "moonxbt", sim) > 1000
    assert truth.check_candles(recorder.data, "moonxbt", sim) > 1400
    times = [ts for (ts,) in recorder.query("SELECT epoch_ns(ts) FROM candles WHERE symbol = 'BTC_USDT' ORDER BY ts")]
    assert times == [bar.ts_ns for bar in sim.candles("BTC_USDT", "1m") if start <= bar.ts_ns <= times[-1]]
    assert recorder.query("SELECT kind FROM instruments WHERE symbol = 'btcusdt'") == [("cfd",)]

    assert "echo [hidden] [hidden]" in recorder.log("request failed")[0]["cause"]
    texts = [recorder.log_path.read_text(), backfill.stdout, backfill.stderr, str(recorder.query("FROM rejects"))]
    everything = "".join([*texts, *(body.decode() for _, body in journaled(recorder.data, "moonxbt"))])
    assert everything.count("Signature=[hidden]") >= 1
    assert not [secret for secret in (API_KEY, API_SECRET, *signatures) if secret in everything]


async def test_a_chainup_venue_is_recorded_under_its_own_name_and_a_silent_symbol_is_warned_about(recorder):
    async with simulator("lnexchange", prefix="", trade_ids=False, ping_interval=0.5, ping_timeout=8) as sim:
        sim.refuse("TREAT-USDT")
        recorder.configure({"grovex": (sim, {"protocol": "lnexchange", "channel_prefix": ""})})
        await recorder.start()
        await live_trades(recorder, "grovex", 2)
        await sim.send_junk(b"\x1f\x8b\x08 not gzip")
        await recorder.until("SELECT count(*) = 4 AND bool_and(is_repaired) FROM gaps WHERE reason = 'rejected'")
        sim.pause()
        await eventually(lambda: "trades" in {line["channel"] for line in recorder.log("refuses a stream")})
        await recorder.stop()

    assert (sim.violations, recorder.log("disconnected")) == ([], [])
    assert {line["symbol"] for line in recorder.log("refuses a stream")} == {"TREAT-USDT"}
    assert recorder.query("SELECT DISTINCT symbol FROM gaps WHERE reason = 'silent'") == [("TREAT-USDT",)]
    assert recorder.query("SELECT venue, reason FROM rejects") == [
        ("grovex", "bad gzip frame: unknown header flags set")
    ]
    assert Store(recorder.data).venues() == ["grovex"]
    assert truth.check_trades(recorder.data, "grovex", sim) > 400
    assert truth.check_candles(recorder.data, "grovex", sim) >= 598
    frames = [body for link, body in journaled(recorder.data, "grovex") if link != EVENT]
    assert sum(frame.startswith(b"\x1f\x8b") for frame in frames) > 0.9 * len(frames)
