"""Compares a store with what a simulated venue knows it did."""

from bisect import bisect_left, bisect_right
from collections import Counter
from itertools import groupby

from normalizers.times import NEVER, SECOND
from tests.support.recorder import query

EXACT_BOOK_TIMES = {"phemex", "binance", "binance_futures"}
"""Venues whose book messages carry the time of the change, and that send every change."""


def gaps(data, venue, symbol, channel):
    """Those that are not repaired, in nanoseconds."""
    sql = """SELECT epoch_ns(start_ts), coalesce(epoch_ns(end_ts), ?) FROM gaps
             WHERE venue = ? AND symbol = ? AND channel = ? AND NOT is_repaired"""
    return query(data, sql, NEVER, venue, symbol, channel)


def is_in(spans, ts):
    return any(start <= ts < end for start, end in spans)


def recorded(data, venue, channel):
    """When each symbol's recording began, in nanoseconds."""
    sql = "SELECT symbol, epoch_ns(min(start_ts)) FROM subscriptions WHERE venue = ? AND channel = ? GROUP BY ALL"
    return dict(query(data, sql, venue, channel))


def check_trades(data, venue, sim):
    """Every trade is stored once or lies in an unrepaired gap; none is invented; the order is kept.

    Returns how many are stored.
    """
    count = 0
    for symbol, since in recorded(data, venue, "trades").items():
        sql = "SELECT ts_ns, side, price, size, trade_id FROM trades WHERE venue = ? AND symbol = ? ORDER BY ts, ord"
        rows = query(data, sql, venue, symbol)
        stored, made = [row[:4] for row in rows], [tuple(trade)[:4] for trade in sim.trades(symbol)]
        assert not Counter(stored) - Counter(made), f"{venue} {symbol}: invented or doubled"
        holes = gaps(data, venue, symbol, "trades")
        lost = [trade for trade in Counter(made) - Counter(stored) if trade[0] >= since and not is_in(holes, trade[0])]
        assert not lost, f"{venue} {symbol}: missing outside the gaps {holes}"
        remaining = iter(made)
        assert all(trade in remaining for trade in stored), f"{venue} {symbol}: out of order"
        assert {row for row in rows if row[4]} <= {tuple(trade) for trade in sim.trades(symbol)}
        count += len(stored)
    return count


def replay_book(data, venue, symbol):
    """The time, bids and asks after each stored message."""
    sql = """SELECT update_no, ts_ns, is_snapshot, side, price, size FROM book
             WHERE venue = ? AND symbol = ? ORDER BY update_no"""
    book = None
    for (_, ts, is_snapshot), rows in groupby(query(data, sql, venue, symbol), lambda row: row[:3]):
        book = {"bid": {}, "ask": {}} if is_snapshot else book
        for *_, side, price, size in rows:
            if size:
                book[side][price] = size
            elif side:
                book[side].pop(price, None)
        yield ts, sorted(book["bid"].items(), reverse=True), sorted(book["ask"].items())


def check_books(data, venue, sim, protocol=None):
    """Outside gaps the book is the venue's. Returns how many states were compared."""
    count = 0
    for symbol, since in recorded(data, venue, "book").items():
        holes = gaps(data, venue, symbol, "book")
        ours = list(replay_book(data, venue, symbol))
        theirs = [(ts, list(bids), list(asks)) for ts, (bids, asks) in sim.books(symbol)]
        if (protocol or venue) in EXACT_BOOK_TIMES:
            times = [state[0] for state in ours]
            for ts, *book in theirs:
                if ours and ts >= max(times[0], since) and not is_in(holes, ts):
                    assert [*ours[bisect_right(times, ts) - 1][1:]] == book, f"{venue} {symbol} at {ts}, gaps {holes}"
                    count += 1
            continue
        times = [state[0] for state in theirs]
        for ts, *book in ours:
            if not is_in(holes, ts):
                near = theirs[max(bisect_left(times, ts - 5 * SECOND) - 1, 0) : bisect_right(times, ts + SECOND)]
                assert book in [state for _, *state in near], f"{venue} {symbol} at {ts}, gaps {holes}"
                count += 1
    return count


def check_candles(data, venue, sim, is_paused=False):
    """Every closed bar is the venue's, and so is every open one if the market has stood still. Returns how many."""
    sql = """SELECT symbol, period, epoch_ns(ts), open, high, low, close, volume FROM candles
             WHERE venue = ? AND (is_closed OR ?) ORDER BY ALL"""
    rows = query(data, sql, venue, is_paused)
    for (symbol, period), bars in groupby(rows, lambda row: row[:2]):
        made = {(c.ts_ns, c.open, c.high, c.low, c.close, c.volume) for c in sim.candles(symbol, period)}
        assert not {bar[2:] for bar in bars} - made, f"{venue} {symbol} {period}"
    return len(rows)
