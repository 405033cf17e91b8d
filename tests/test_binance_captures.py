"""Real Binance traffic, through `import` and through `record`. The captures are read here without ticklake's help."""

import asyncio
import json
from contextlib import asynccontextmanager
from decimal import Decimal
from itertools import groupby
from urllib.parse import parse_qs, urlsplit

import pytest
from aiohttp import web

from normalizers.records import StreamId
from recorder import config
from recorder.pipeline.importer import import_captures
from recorder.venues import collector_class
from tests.support.inline import recording
from tests.support.recorder import query

RIGHT_ANSWERS = {"binance": (26, 2), "binance_futures": (50, 91)}
"""The update ids that a depth event shares with a `bookTicker`, and the trades."""

on_both_venues = pytest.mark.parametrize("venue", RIGHT_ANSWERS)


class Capture:
    def __init__(self, folder, venue):
        self.files = sorted(folder.glob(f"{venue.upper()}.*"))
        self.frames, self.replies = [], {}
        for line in (line for file in self.files for line in file.read_text().splitlines()):
            head, _, body = line.partition(": ")
            if " -> " in head:
                url = urlsplit(head.split()[0])
                self.replies[url.path, parse_qs(url.query).get("symbol", [None])[0]] = body
            elif head[:1].isdigit():
                self.frames.append(body)
        self.symbols = [symbol for _, symbol in self.replies if symbol]

    def events(self, feed):
        return [frame["data"] for frame in map(json.loads, self.frames) if frame["stream"].endswith(feed)]


def tops(data):
    """The top of the book after each stored change, by symbol and update id."""
    sql = "SELECT symbol, update_no, seq, is_snapshot, side, price, size FROM book ORDER BY symbol, update_no"
    found = {}
    for (symbol, _, seq, is_snapshot), rows in groupby(query(data, sql), lambda row: row[:4]):
        if is_snapshot:
            book = {"bid": {}, "ask": {}}
        for *_, side, price, size in rows:
            book[side][price] = size
        if not is_snapshot:
            assert (symbol, seq) not in found
            bids, asks = ([level for level in side.items() if level[1]] for side in book.values())
            found[symbol, seq] = (*max(bids), *min(asks))
    return found


def check(data, capture, venue):
    ours = tops(data)
    theirs = {(t["s"], t["u"]): tuple(Decimal(t[key]) for key in "bBaA") for t in capture.events("@bookTicker")}
    shared = ours.keys() & theirs.keys()
    assert {key: ours[key] for key in shared} == {key: theirs[key] for key in shared}
    trades = [
        (t["s"], str(t["a"]), t["T"] * 10**6, "sell" if t["m"] else "buy", Decimal(t["p"]), Decimal(t["q"]))
        for t in capture.events("@aggTrade")
    ]
    assert sorted(query(data, "SELECT symbol, trade_id, ts_ns, side, price, size FROM trades")) == sorted(trades)
    assert (len(shared), len(trades)) == RIGHT_ANSWERS[venue]
    assert query(data, "FROM rejects") == query(data, "FROM gaps WHERE reason != 'downtime'") == []
    bars = {(e["s"], e["k"]["t"] * 10**6): Decimal(e["k"]["v"]) for e in capture.events("@kline_1m")}
    assert {
        (symbol, ts): volume for symbol, ts, volume in query(data, "SELECT symbol, ts_ns, volume FROM candles")
    } == bars


def without_a_change(capture):
    """Takes out a depth event from the middle of the busiest book. Returns the one before it, and its own frame."""
    changes = capture.events("@depth@100ms")
    symbol = max(capture.symbols, key=[change["s"] for change in changes].count)
    changes = [change for change in changes if change["s"] == symbol]
    before, lost = changes[len(changes) // 2 :][:2]
    (frame,) = [frame for frame in capture.frames if json.loads(frame)["data"] == lost]
    capture.frames.remove(frame)
    return before, frame


def check_the_gap(data, before):
    symbol, last_sound = before["s"], before["E"] * 10**6
    sql = "SELECT symbol, channel, epoch_ns(start_ts), end_ts FROM gaps WHERE reason = 'sequence'"
    assert query(data, sql) == [(symbol, "book", last_sound + 1000, None)]
    assert query(data, "FROM quotes WHERE symbol = ? AND ts_ns > ?", symbol, last_sound) == []
    served = "SELECT count(*) FROM book_at((SELECT any_value(venue) FROM book), ?, make_timestamptz(?::BIGINT))"
    assert [query(data, served, symbol, last_sound // 1000 + later) for later in (0, 500_000)] == [[(20,)], [(0,)]]


@on_both_venues
def test_an_import_agrees_with_binances_own_top_of_book_and_a_second_adds_nothing(store, captures, venue):
    capture = Capture(captures, venue)
    import_captures(store, venue, venue, capture.files)
    assert +import_captures(store, venue, venue, capture.files) == {}
    check(store.root, capture, venue)


@on_both_venues
def test_an_import_that_lacks_a_depth_event_has_a_gap_and_serves_no_book_in_it(store, captures, tmp_path, venue):
    capture = Capture(captures, venue)
    before, lost = without_a_change(capture)
    for file in capture.files:
        lines = file.read_text().splitlines(keepends=True)
        (tmp_path / file.name).write_text("".join(line for line in lines if lost not in line))
    import_captures(store, venue, venue, [tmp_path / file.name for file in capture.files])
    check_the_gap(store.root, before)


@asynccontextmanager
async def replaying(capture):
    """Sends every frame on every socket, whatever it asked for. Gives the settings for a recorder."""

    async def serve(request):
        if not request.path.endswith("/stream"):
            return web.Response(text=capture.replies[request.path, request.query.get("symbol")])
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        for frame in capture.frames:
            await socket.send_str(frame)
            await asyncio.sleep(0)
        async for _ in socket:
            pass
        return socket

    app = web.Application()
    app.router.add_get("/{path:.*}", serve)
    runner = web.AppRunner(app, shutdown_timeout=1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    host = f"127.0.0.1:{runner.addresses[0][1]}"
    try:
        channels = ["trades", "book", "candles"]
        yield {"ws_url": f"ws://{host}", "rest_url": f"http://{host}", "symbols": capture.symbols, "channels": channels}
    finally:
        await runner.cleanup()


@on_both_venues
async def test_record_agrees_with_binances_own_top_of_book(recorder, captures, venue):
    capture = Capture(captures, venue)
    newest = {change["s"]: change["u"] for change in capture.events("@depth@100ms")}
    async with replaying(capture) as table:
        recorder.configure({venue: table})
        await recorder.start()
        await recorder.until("SELECT count(DISTINCT seq) = 4 FROM book WHERE seq IN ?", [*newest.values()])
        await recorder.until("SELECT count(*) >= ? FROM trades", RIGHT_ANSWERS[venue][1])
        await recorder.stop()
    check(recorder.data, capture, venue)


@on_both_venues
async def test_a_recording_that_lacks_a_depth_event_has_a_gap_and_serves_no_book_in_it(store, captures, venue):
    capture = Capture(captures, venue)
    before, _ = without_a_change(capture)
    async with (
        replaying(capture) as table,
        recording(store, collector_class(venue)(config.venue(venue, table))) as inline,
    ):
        book = StreamId(before["s"], "book")
        await inline.until(lambda: book in inline.streams and inline.streams[book].gap)
        await inline.until_read()
    check_the_gap(store.root, before)
