"""What a simulated venue knows to be true: unscaled decimals, and times in integer nanoseconds."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from operator import attrgetter
from typing import Literal, NamedTuple, TypeVar

MILLISECOND = 1_000_000
SECOND = 1000 * MILLISECOND
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

ZERO = Decimal(0)

Channel = Literal["trades", "book", "candles", "tickers", "stats", "liquidations"]
Side = Literal["buy", "sell"]
Level = tuple[Decimal, Decimal]
"""A price and the size resting at it."""


class Depth(NamedTuple):
    """Both sides of a book, best level first; or changes to them, in which a size of 0 deletes."""

    bids: list[Level]
    asks: list[Level]

    def top(self, levels: int | None) -> "Depth":
        return Depth(self.bids[:levels], self.asks[:levels])


class Trade(NamedTuple):
    ts_ns: int
    side: Side
    """The taker's."""
    price: Decimal
    size: Decimal
    id: str | None


class Liquidation(NamedTuple):
    ts_ns: int
    side: Side
    """That of the forced order, so `sell` closes a long position."""
    price: Decimal
    size: Decimal


class Candle(NamedTuple):
    ts_ns: int
    """The open time."""
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal = ZERO
    turnover: Decimal = ZERO
    trade_count: int = 0
    buy_volume: Decimal = ZERO
    buy_turnover: Decimal = ZERO


class Ticker(NamedTuple):
    """The last 24 hours. What a venue leaves out of its message is None."""

    ts_ns: int
    last_price: Decimal
    open: Decimal
    high: Decimal
    low: Decimal
    volume: Decimal
    turnover: Decimal | None
    bid_price: Decimal | None = None
    ask_price: Decimal | None = None


class Stat(NamedTuple):
    ts_ns: int
    """The venue's clock when it spoke, if the message itself has no time."""
    kind: str
    value: Decimal


class Funding(NamedTuple):
    ts_ns: int
    rate: Decimal

    def as_stat(self) -> Stat:
        return Stat(self.ts_ns, "settled_funding_rate", self.rate)


Fact = Trade | Ticker | Stat | Liquidation
Timed = TypeVar("Timed", Trade, Candle)

by_time = attrgetter("ts_ns")


def between(rows: list[Timed], first_ns: int | None, last_ns: int | None) -> list[Timed]:
    """The rows in this range of time, ends included; None leaves an end open."""
    start = bisect_left(rows, first_ns or 0, key=by_time)
    return rows[start : None if last_ns is None else bisect_right(rows, last_ns, key=by_time)]


class Sent:
    """What reached a socket or a reply, by symbol and in time order, each once however often it was sent."""

    def __init__(self) -> None:
        self._facts: defaultdict[str, dict[object, Fact]] = defaultdict(dict)

    def record(self, facts: Mapping[str, Sequence[Fact]]) -> None:
        for symbol, items in facts.items():
            # Identical fills are equal tuples but different trades, so a trade is known by its identity.
            self._facts[symbol].update((id(fact) if isinstance(fact, Trade) else fact, fact) for fact in items)

    def trades(self, symbol: str) -> list[Trade]:
        return [fact for fact in self._in_order(symbol) if isinstance(fact, Trade)]

    def tickers(self, symbol: str) -> list[Ticker]:
        return [fact for fact in self._in_order(symbol) if isinstance(fact, Ticker)]

    def stats(self, symbol: str) -> list[Stat]:
        return [fact for fact in self._in_order(symbol) if isinstance(fact, Stat)]

    def liquidations(self, symbol: str) -> list[Liquidation]:
        return [fact for fact in self._in_order(symbol) if isinstance(fact, Liquidation)]

    def _in_order(self, symbol: str) -> list[Fact]:
        return sorted(self._facts[symbol].values(), key=_time_order)


def _time_order(fact: Fact) -> tuple[int, int]:
    # A page of history can cut an order's fills in two, and its later half may be sent first.
    return fact.ts_ns, int(fact.id or 0) if isinstance(fact, Trade) else 0
