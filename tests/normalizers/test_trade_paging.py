"""Paging through trades by id: forwards as on Binance, and backwards as on JEX."""

import pytest

from normalizers.records import Backfill, Closed, Request, StreamId
from normalizers.times import HOUR, MILLISECOND, NEVER, SECOND
from normalizers.venues.binance import Binance
from normalizers.venues.jex import Jex
from tests.support.feed import START, Feed

PRODUCT = {"symbol": "AB", "status": "TRADING", "baseAsset": "A", "quoteAsset": "B"}
PRODUCT |= {"baseAssetPrecision": 0, "quotePrecision": 0}
PAGE = 3
BEGINNING = START - 100 * SECOND
"""Trade `n` takes place `n` seconds after this."""


def millis(id):
    return (BEGINNING + id * SECOND) // MILLISECOND


class Venue(Feed):
    @property
    def hole(self):
        return next(iter(self.market.holes.first()), None)

    @property
    def ids(self):
        return sorted(int(id) for (id,) in self.rows("trades", "trade_id"))

    @property
    def gaps(self):
        return self.rows("gaps", "reason", "is_repaired")

    def page(self, *ids):
        request = Request(self.path, {"limit": PAGE}, streams=(self.stream,), window=self.hole.window(NEVER))
        return self.reply(request, list(map(self.row, ids)))

    def backfill(self, first, until):
        return self.event(Backfill(self.stream, BEGINNING + first * SECOND, BEGINNING + until * SECOND))


class Forwards(Venue):
    stream, path = StreamId("AB", "trades"), "/aggTrades"

    def __init__(self):
        super().__init__(Binance)
        self.reply("/exchangeInfo", {"symbols": [PRODUCT]})

    def row(self, id):
        return {"a": id, "p": "1", "q": "1", "T": millis(id), "m": False}

    def live(self, id, link=1):
        return self.frame({"stream": "ab@aggTrade", "data": self.row(id)}, link)


class Backwards(Venue):
    stream, path = StreamId("spot:AB", "trades"), "/api/v1/spot/historicalTrades"

    def __init__(self):
        super().__init__(Jex)
        self.reply("/api/v1/exchangeInfo", {"spotSymbols": [PRODUCT]})

    def row(self, id):
        return {"id": str(id), "price": "1", "qty": "1", "time": millis(id), "buyerMaker": False}

    def live(self, id, link=1):
        trade = {"t": id, "p": "1", "q": "1", "T": millis(id), "m": False}
        return self.frame({"stream": "ab@spotTrade", "data": [trade]}, link)


def test_a_jump_in_the_ids_is_repaired_once_overlapping_pages_have_crossed_it():
    venue = Forwards().live(1).live(7).page(1, 2, 3).page(3, 4, 5)
    assert venue.gaps == [("sequence", False)]
    venue.page(5, 6, 7)
    assert (venue.gaps, venue.ids) == ([("sequence", True)], [1, 2, 3, 4, 5, 6, 7])


def test_a_page_that_starts_too_late_proves_nothing():
    venue = Forwards().live(1).live(7).page(4, 5, 6)
    assert (venue.gaps, venue.ids, venue.hole) == ([("sequence", False)], [1, 4, 5, 6, 7], None)


def test_the_live_trade_after_a_repair_follows_the_page_and_opens_no_gap():
    venue = Forwards().live(1).live(3).page(1, 2, 3, 4, 5).live(6)
    assert venue.gaps == [("sequence", True)]


def test_a_page_repeated_for_ever_leaves_the_gap_unrepaired():
    venue = Forwards().live(1).live(9).page(1, 2, 3)
    for _ in range(8):
        venue.page(1, 2, 3)
    assert (venue.gaps, venue.hole) == ([("sequence", False)], None)
    assert set(venue.rejects) == {"/aggTrades: the page adds nothing"}


def test_a_withdrawn_trade_counts_as_an_id_but_is_not_stored():
    venue = Forwards().live(1).live(3)
    venue.row = lambda id: Forwards.row(venue, id) | ({"p": "0", "q": "0"} if id == 2 else {})
    assert (venue.page(1, 2, 3).gaps, venue.ids) == ([("sequence", True)], [1, 3])


def test_a_backfill_finds_its_first_trade_by_time_and_keeps_only_its_period():
    venue = Forwards().backfill(10, 13).page(1, 2, 3)
    assert venue.rejects == ["/aggTrades: the page is not the one that was asked for"]
    venue.page(10, 11, 12).page(12, 13, 14)
    assert (venue.ids, venue.hole) == ([10, 11, 12], None)


def after_an_outage():
    return Backwards().live(1).event(Closed(1, "lost")).live(6, link=2)


def test_paging_backwards_repairs_a_gap_when_it_reaches_the_last_trade_before():
    venue = after_an_outage().page(7, 6, 5).page(5, 4, 3)
    assert venue.gaps == [("disconnect", False)]
    venue.page(3, 2, 1)
    assert (venue.gaps, venue.ids) == ([("disconnect", True)], [1, 2, 3, 4, 5, 6, 7])


@pytest.mark.parametrize("pages", [[(3, 2, 1)], [(7, 6, 5), (3, 2, 1)]], ids=["stale", "skipping"])
def test_a_backward_page_that_leaves_trades_out_is_refused(pages):
    venue = after_an_outage()
    for page in pages:
        venue.page(*page)
    assert venue.gaps == [("disconnect", False)]
    assert venue.hole.cause == "the page does not reach the trades that are held"


def test_a_backward_page_that_adds_nothing_is_asked_for_again_before_history_is_taken_to_end():
    venue = Backwards().backfill(0, 100).page(9, 8, 7).page(9, 8, 7).page(7, 6, 5).page(7, 6, 5)
    assert venue.hole is not None
    venue.page(7, 6, 5)
    assert (venue.ids, venue.hole, venue.rejects) == ([5, 6, 7, 8, 9], None, [])


def test_backward_progress_runs_from_now_to_the_start_wherever_the_period_ends():
    venue, done = Backwards().backfill(0, 10), []
    for page in ((99, 80, 75), (75, 60, 50), (50, 30, 25)):
        hole = venue.page(*page).hole
        done.append((hole.cursor - hole.start) / (hole.end - hole.start))
    assert done == pytest.approx([0.25, 0.5, 0.75], abs=0.001)


def test_a_market_that_never_traded_has_nothing_to_backfill():
    venue = Backwards().event(Backfill(Backwards.stream, START - HOUR, START)).page()
    assert (venue.hole, venue.rejects) == (None, [])
