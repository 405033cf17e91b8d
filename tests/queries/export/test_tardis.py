import sys
import zlib
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from queries.export.replay import Doubt, Message, Replay
from recorder.pipeline.importer import import_captures
from tests.queries.export.stores import (
    MIDNIGHT,
    NEXT_DAY,
    export,
    gap,
    manifest,
    message,
    path_of,
    put,
    quote,
    records,
    trade,
)
from tests.support.recorder import query


def lines(folder, type):
    """The rows from `timestamp` on, with times since midnight."""
    rows = ([*row.values()][2:] for row in records(path_of(folder, type=type)))
    return [",".join([str(int(ts) - MIDNIGHT), str(int(local) - MIDNIGHT), *rest]) for ts, local, *rest in rows]


def test_files_have_the_names_and_headers_of_tardis_and_one_gzip_member(store):
    venue = {"venue": "binance_futures"}
    put(store, "trades", *(trade(ts, trade_id=str(ts)) for ts in range(2500)), **venue)
    put(store, "book", *message(1, 1, "bid 1 1", True), **venue)
    put(store, "quotes", quote(1, 1, 2), **venue)
    put(store, "stats", {"ts": 1, "kind": "mark_price", "value": 1}, **venue)
    put(store, "liquidations", {"ts": 1, "side": "sell", "price": 3, "size": 4}, **venue)
    folder = export(store, "tardis")

    top = "asks[0].price,asks[0].amount,bids[0].price,bids[0].amount,asks[1].price"
    for type, (width, start) in {
        "trades": (8, "id,side,price,amount\nbinance-futures,BTC,1774742400000000,1774742400000005,0,buy,100,1\n"),
        "incremental_book_L2": (8, "is_snapshot,side,price,amount\n"),
        "quotes": (8, "ask_amount,ask_price,bid_price,bid_amount\n"),
        "book_snapshot_5": (24, top),
        "book_snapshot_25": (104, top),
        "derivative_ticker": (
            11,
            "funding_timestamp,funding_rate,predicted_funding_rate,open_interest,last_price,index_price,mark_price\n",
        ),
        "liquidations": (8, "id,side,price,amount\nbinance-futures,BTC,1774742400000001,1774742400000006,,sell,3,4\n"),
    }.items():
        member = zlib.decompressobj(wbits=31)
        text = member.decompress(
            (folder / f"tardis/binance-futures_{type}_2026-03-29_BTC.csv.gz").read_bytes()
        ).decode()
        assert (member.eof, member.unused_data) == (True, b"")
        assert text.startswith(f"exchange,symbol,timestamp,local_timestamp,{start}")
        assert {line.count(",") + 1 for line in text.splitlines()} == {width}
        assert [text.count("\n") - 1] == [file["rows"] for file in manifest(folder)["files"] if file["type"] == type]


def test_trades_from_history_take_their_place_in_time(store):
    put(
        store,
        "trades",
        trade(10, "1", recv_ts=NEXT_DAY, is_backfill=True),
        trade(20, "2", recv_ts=50),
        trade(21, "3", recv_ts=50),
        trade(30, "4", recv_ts=NEXT_DAY, is_backfill=True),
        trade(60, "5", recv_ts=70),
    )
    assert lines(export(store, "tardis"), "trades") == [
        "10,10,,buy,1,1",
        "20,50,,buy,2,1",
        "21,50,,buy,3,1",
        "30,51,,buy,4,1",
        "60,70,,buy,5,1",
    ]


def test_a_book_opens_with_a_snapshot_and_follows_arrival_across_midnight(store):
    put(
        store,
        "book",
        *message(1, -50, "bid 9 1", True),
        *message(2, 0, "bid 9 1, bid 10 2, ask 100 3, ask 11 4", True, recv_ts=20),
        *message(3, 8, "bid 10 0", recv_ts=20),
        *message(4, -2, "ask 12 5", recv_ts=20),  # yesterday's by its time, yet it came after today's snapshot
        *message(5, 3600, "bid 9 1, ask 11 4, ask 12 5, ask 100 3", True),  # says nothing new
        *message(6, 4000, "", True),
        *message(7, NEXT_DAY, "", True),
        *message(8, NEXT_DAY - 1, "bid 7 7"),
    )
    folder = export(store, "tardis")

    assert lines(folder, "incremental_book_L2") == [
        *("0,20,true,bid,10,2", "0,20,true,bid,9,1", "0,20,true,ask,11,4", "0,20,true,ask,100,3"),
        "8,21,false,bid,10,0",
        "-2,22,false,ask,12,5",
        *(f"4000,4005,false,{level},0" for level in ("bid,9", "ask,11", "ask,12", "ask,100")),
    ]
    assert [line.rstrip(",") for line in lines(folder, "book_snapshot_5")] == [
        "0,20,11,4,10,2,100,3,9,1",
        "8,21,11,4,9,1,100,3",
        "-2,22,11,4,9,1,12,5,,,100,3",
        "4000,4005",
    ]


def test_a_change_below_the_fifth_level_is_only_in_the_deeper_snapshots(store):
    levels = ", ".join(f"ask {price} 1" for price in range(1, 31))
    put(store, "book", *message(1, 1, levels, True), *message(2, 2, "ask 6 9"), *message(3, 3, "ask 26 9"))
    folder = export(store, "tardis")
    assert len(lines(folder, "book_snapshot_5")) == 1
    deep = records(path_of(folder, type="book_snapshot_25"))
    assert [(row["asks[5].amount"], row["asks[24].price"]) for row in deep] == [("1", "25"), ("9", "25")]


def test_nothing_is_served_from_inside_a_gap_and_the_book_resumes_at_its_end(store):
    put(
        store,
        "book",
        *message(1, 0, "bid 9 1", True),
        *message(2, 10, "bid 9 2"),
        *message(3, 110, "bid 666 1"),
        *message(4, 150, "bid 8 1", True, recv_ts=205),
        *message(5, 310, "bid 8 3"),
        *message(6, 410, "bid 666 1"),
    )
    put(store, "quotes", quote(10, 9, None), quote(110, 666, 667), quote(150, 8, 9, recv_ts=205), quote(410, 666, 667))
    put(store, "gaps", gap(100, 200), gap(300, 320, is_repaired=True), gap(400, None), gap(0, None, "trades"))
    folder = export(store, "tardis")

    assert lines(folder, "incremental_book_L2") == [
        "0,5,true,bid,9,1",
        "10,15,false,bid,9,2",
        "200,205,true,bid,8,1",
        "310,315,false,bid,8,3",
    ]
    assert lines(folder, "quotes") == ["10,15,2,,9,1", "200,205,2,9,8,1"]


def test_the_ticker_carries_each_value_forward(store):
    stats = [
        (1, "mark_price", "10.5"),
        (1, "funding_rate", "-0.0001"),
        (3, "mark_price", "10.5"),
        (4, "open_interest", 7),
    ]
    put(store, "stats", *({"ts": ts, "kind": kind, "value": value} for ts, kind, value in stats))
    put(store, "tickers", {"ts": 2, "last_price": 11})
    assert lines(export(store, "tardis"), "derivative_ticker") == [
        "1,6,,-0.0001,,,,,10.5",
        "2,7,,-0.0001,,,11,,10.5",
        "4,9,,-0.0001,,7,11,,10.5",
    ]


levels = st.lists(st.tuples(*map(st.sampled_from, (["bid", "ask"], ["9", "9.5", "10"], ["0", "1", "2"]))), max_size=4)


@given(st.lists(st.tuples(st.booleans(), levels, st.booleans()), min_size=1, max_size=25))
def test_a_tardis_reader_has_the_true_book_after_every_sound_message(steps):
    def applied(book, changes):
        return {level: size for level, size in (book | {(s, p): size for s, p, size in changes}).items() if size != "0"}

    steps = [(is_snapshot or not ts, *rest) for ts, (is_snapshot, *rest) in enumerate(steps)]
    messages = [Message(ts, ts, is_snapshot, changes) for ts, (is_snapshot, changes, _) in enumerate(steps)]
    doubt = Doubt((ts, ts + 1) for ts, step in enumerate(steps) if step[2])
    sent = {ts: [*group] for ts, group in groupby(Replay(doubt).run(messages, len(steps)), lambda sent: sent.ts)}
    assert all(group[0].is_snapshot for group in [*sent.values()][:1])

    truth, read, was_snapshot = {}, {}, False
    for ts, (is_snapshot, changes, is_in_gap) in enumerate(steps):
        truth = applied({} if is_snapshot else truth, changes)
        for got in (got for got in sent.get(ts, []) if got.changes):
            read, was_snapshot = (
                applied({} if got.is_snapshot and not was_snapshot else read, got.changes),
                got.is_snapshot,
            )
        assert ts not in sent if is_in_gap else read == truth


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="hftbacktest needs a numpy without wheels for this Python")
@pytest.mark.parametrize("venue", ["phemex", "binance", "binance_futures"])
def test_hftbacktest_reads_the_real_capture_and_ends_on_our_quote(store, captures, monkeypatch, venue):
    import hftbacktest as hft
    from hftbacktest.data.utils import tardis

    # Its compiled sort reads one index past the end of each array, which can crash. Give it a harmless one to read.
    def with_room_behind(events, *orders, sort=tardis.correct_event_order):
        return sort(events, *(np.append(order, 0)[:-1] for order in orders))

    monkeypatch.setattr(tardis, "correct_event_order", with_room_behind)
    import_captures(store, venue, venue, sorted(captures.glob(f"{venue.upper()}.*")))
    [(day,)] = query(store.root, "SELECT max(ts)::DATE FROM quotes")
    folder = export(store, "tardis", day=day)
    ours = query(store.root, "SELECT symbol, arg_max([bid_price, ask_price], update_no) FROM quotes GROUP BY ALL")
    assert len(ours) == (10 if venue == "phemex" else 4)
    monkeypatch.chdir(folder)  # the converter goes by words in the path
    for symbol, (bid, ask) in ours:
        name = f"tardis/{venue.replace('_', '-')}_{{}}_{day}_{symbol.upper()}.csv.gz"
        paths = [path for path in map(name.format, ("trades", "incremental_book_L2")) if (folder / path).exists()]
        events = tardis.convert(paths, buffer_size=50_000, ss_buffer_size=2000)
        for clock in (hft.LOCAL_EVENT, hft.EXCH_EVENT):
            sides, trades = {hft.BUY_EVENT: {}, hft.SELL_EVENT: {}}, 0
            for flags, price, size in events[events["ev"] & clock != 0][["ev", "px", "qty"]].tolist():
                side = sides[flags & (hft.BUY_EVENT | hft.SELL_EVENT)]
                if flags & 0xFF == hft.TRADE_EVENT:
                    trades += 1
                elif flags & 0xFF == hft.DEPTH_CLEAR_EVENT:
                    side.clear()
                else:
                    side[price] = size
            bids, asks = ([price for price, size in side.items() if size] for side in sides.values())
            assert (max(bids), min(asks)) == (float(bid), float(ask))
            assert [(trades,)] == query(store.root, "SELECT count(*) FROM trades WHERE symbol = ?", symbol)
