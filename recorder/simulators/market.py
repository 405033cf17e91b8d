"""One instrument's market. It is told the time and does no I/O."""

from bisect import bisect_left
from decimal import Decimal
from functools import cached_property
from itertools import chain
from random import Random
from typing import NamedTuple

from recorder.simulators import past
from recorder.simulators.book import Book
from recorder.simulators.candles import Chart, merge
from recorder.simulators.instruments import Instrument
from recorder.simulators.records import (
    DAY,
    MINUTE,
    Candle,
    Depth,
    Funding,
    Liquidation,
    Side,
    Stat,
    Ticker,
    Trade,
    between,
    by_time,
)

FIRST_TRADE_ID = 7_000_001
ORDER_CHANCE = 0.3
LIQUIDATION_CHANCE = 0.15
MOST_PAST_FUNDINGS = 500


class Rules(NamedTuple):
    """How markets differ from venue to venue."""

    resolution_ns: int
    """The precision of timestamps."""
    levels: int
    """How many levels each side of the book holds."""
    has_trade_ids: bool


class Move(NamedTuple):
    """What one step did to a market."""

    market: "Market"
    trades: list[Trade]
    """The fills of one order at most."""
    liquidation: Liquidation | None
    before: Depth
    after: Depth
    """The book as clients are to see it: the true one, unless it is to cross."""
    is_beat: bool
    """Whether periodic messages, such as tickers, are due."""

    @property
    def book_changed(self) -> bool:
        return self.after is not self.before


class Market:
    def __init__(self, instrument: Instrument, rules: Rules, seed: int, now_ns: int, funding_ns: int) -> None:
        self.instrument = instrument
        self.symbol = instrument.symbol
        self.is_listed = True
        self.will_cross = False
        """Set to make the next move hide a delete from clients."""
        self.funding_ns = funding_ns
        """The time between settlements of funding."""
        self.now_ns = now_ns - now_ns % rules.resolution_ns
        """The market's clock. It never runs backwards, and every later event is stamped after it."""
        self.trades: list[Trade] = []
        self._rules = rules
        self._seed = f"{seed} {self.symbol}"
        self._random = Random(self._seed)
        self._born_ns = self.now_ns
        self._trades_from_ns = (now_ns - past.TRADES_SPAN) // MINUTE * MINUTE
        self._charts: dict[str, Chart] = {}
        self._day_so_far: Candle | None = None
        self._open_lots = self._random.randrange(1_000_000, 2_000_000)
        self._index = instrument.fair_ticks(now_ns)
        self._premium = 0

        for ts_ns, side, ticks, lots in past.orders(instrument, self._random, self._trades_from_ns, now_ns):
            self._fill(ts_ns - ts_ns % rules.resolution_ns, side, ticks, lots)
        self.book = Book(instrument, rules.levels, self._random)
        self.book.requote(self._index)
        self.book.commit(self.now_ns)

    def advance(self, now_ns: int, *, is_paused: bool, is_beat: bool) -> Move:
        self._stamp(now_ns)
        before = after = self.book.depth
        trades: list[Trade] = []
        liquidation = None
        if not is_paused:
            if self._random.random() < ORDER_CHANCE and not self.will_cross:
                trades = self._match()
                liquidation = self._liquidate(trades)
            after = self._requote()
        for chart in self._charts.values():
            chart.roll(self.now_ns)
        return Move(self, trades, liquidation, before, after, is_beat)

    def chart(self, period: str) -> Chart:
        """The candles of a period. They are worked out when first asked for, and kept up from then on."""
        if period not in self._charts:
            old = [] if period.endswith("s") else self._old_minutes
            self._charts[period] = Chart(period, chain(old, map(self._as_candle, self.trades)))
            self._charts[period].roll(self.now_ns)
        return self._charts[period]

    def day(self) -> Candle:
        """The last 24 hours, starting on a whole minute."""
        minutes = self.chart("1m").candles
        start_ns = minutes[-1].ts_ns - DAY + MINUTE
        if self._day_so_far is None or self._day_so_far.ts_ns != start_ns:
            self._day_so_far = merge(start_ns, minutes[-DAY // MINUTE : -1])
        return merge(start_ns, [self._day_so_far, minutes[-1]])

    def ticker(self, *, with_quotes: bool = False) -> Ticker:
        day, (bids, asks) = self.day(), self.book.depth
        ticker = Ticker(self.now_ns, day.close, day.open, day.high, day.low, day.volume, day.turnover)
        return ticker._replace(bid_price=bids[0][0], ask_price=asks[0][0]) if with_quotes else ticker

    def stat(self, kind: str) -> Stat:
        """The present value of one kind of `stats` row."""
        match kind:
            case "index_price":
                value = self._index * self.instrument.tick
            case "mark_price":
                value = (self._index + self._premium) * self.instrument.tick
            case "open_interest":
                value = self._open_lots * self.instrument.lot
            case "funding_rate":
                value = self._funding_rate(self.next_funding_ns)
            case "predicted_funding_rate":
                value = self._funding_rate(self.next_funding_ns + self.funding_ns)
            case _:
                raise ValueError(f"no such stat: {kind}")
        return Stat(self.now_ns, kind, value)

    @property
    def next_funding_ns(self) -> int:
        return (self.now_ns // self.funding_ns + 1) * self.funding_ns

    def funding(self, first_ns: int | None = None, last_ns: int | None = None) -> list[Funding]:
        """The settlements in this range, ends included; None leaves an end open."""
        if not self.instrument.is_perpetual:
            return []
        oldest_ns = self._born_ns - min(past.CANDLES_SPAN, MOST_PAST_FUNDINGS * self.funding_ns)
        start_ns = max(oldest_ns, first_ns or 0)
        end_ns = self.now_ns if last_ns is None else min(self.now_ns, last_ns)
        times = range(start_ns + -start_ns % self.funding_ns, end_ns + 1, self.funding_ns)
        return [Funding(ts_ns, self._funding_rate(ts_ns)) for ts_ns in times]

    def trade_id_at(self, ts_ns: int) -> int:
        """The id of the first trade at or after `ts_ns`, whether or not it has happened yet."""
        return FIRST_TRADE_ID + bisect_left(self.trades, ts_ns, key=by_time)

    def trades_between(self, first_ns: int | None, last_ns: int | None) -> list[Trade]:
        return between(self.trades, first_ns, last_ns)

    def trades_from(self, trade_id: int, limit: int) -> list[Trade]:
        start = max(trade_id - FIRST_TRADE_ID, 0)
        return self.trades[start : start + limit]

    def _stamp(self, now_ns: int = 0) -> int:
        unit = self._rules.resolution_ns
        self.now_ns = max(now_ns - now_ns % unit, self.now_ns + unit)
        return self.now_ns

    def _match(self) -> list[Trade]:
        side: Side = self._random.choice(("buy", "sell"))
        lots = self._random.randint(1, 300)
        self._open_lots += self._random.randint(-lots, lots)
        known = len(self.trades)
        for ticks, taken in self.book.take(side, lots):
            self._fill(self.now_ns, side, ticks, taken)
        return self.trades[known:]

    def _fill(self, ts_ns: int, side: Side, ticks: int, lots: int) -> None:
        # Often two makers rest the same size at one price: the fills are then identical, and both are real.
        makers = 1 if lots % 2 else 2
        price, size = ticks * self.instrument.tick, lots // makers * self.instrument.lot
        for _ in range(makers):
            trade_id = str(FIRST_TRADE_ID + len(self.trades)) if self._rules.has_trade_ids else None
            self.trades.append(Trade(ts_ns, side, price, size, trade_id))
            for chart in self._charts.values():
                chart.add(self._as_candle(self.trades[-1]))

    def _liquidate(self, fills: list[Trade]) -> Liquidation | None:
        if not self.instrument.is_perpetual or self._random.random() >= LIQUIDATION_CHANCE:
            return None
        return Liquidation(self._stamp(), fills[0].side, fills[0].price, fills[0].size)

    def _requote(self) -> Depth:
        best_ask, spacing = self.book.depth.asks[0], self.book.spacing
        self._index = self.instrument.fair_ticks(self.now_ns)
        self._premium += self._random.randint(-spacing, spacing) - round(self._premium / 20)
        if self.will_cross:
            self._premium = int(best_ask[0] / self.instrument.tick) + 10 * spacing - self._index
        self.book.requote(self._index + self._premium)
        self.book.commit(self._stamp())
        if not self.will_cross:
            return self.book.depth
        self.will_cross = False
        return Depth(self.book.depth.bids, [best_ask, *self.book.depth.asks])

    def _as_candle(self, trade: Trade) -> Candle:
        price, value = trade.price, self.instrument.turnover(trade.price, trade.size)
        bought = (trade.size, value) if trade.side == "buy" else (Decimal(0), Decimal(0))
        return Candle(trade.ts_ns, price, price, price, price, trade.size, value, 1, *bought)

    def _funding_rate(self, ts_ns: int) -> Decimal:
        return Decimal(Random(f"{self._seed} {ts_ns}").randint(-10_000, 30_000)).scaleb(-8)

    @cached_property
    def _old_minutes(self) -> list[Candle]:
        return list(past.minutes(self.instrument, Random(f"{self._seed} candles"), self._trades_from_ns))
