"""MoonXBT's results. Numbers are bare, and take an exponent whenever they end in zeros, times included."""

from decimal import Decimal
from itertools import accumulate, groupby

from recorder.simulators.market import Market
from recorder.simulators.records import MINUTE, SECOND, Candle, Depth, Level, Trade, by_time
from recorder.simulators.wire import Json, decimals, millis

FLOAT_NOISE = Decimal("3E-17")
NEVER_ENDS = 4_083_840_000_000


def numbers(*values: Decimal | int) -> list[Decimal]:
    return [Decimal(value).normalize() for value in values]


def sequence_id(market: Market, ts_ns: int) -> int:
    """Counts orders of every kind, so it has holes, and all the fills of one order share it."""
    return 3 * market.trade_id_at(ts_ns)


def listing(number: int, market: Market) -> Json:
    item = market.instrument
    return {
        "id": number,
        "name": item.symbol,
        "baseName": item.base,
        "quoteName": item.quote,
        "hidden": not market.is_listed,
        "derivative": False,
        "baseScale": decimals(item.lot),
        "quoteScale": decimals(item.tick),
        "baseMinimumIncrement": item.lot,
        "quoteMinimumIncrement": item.tick,
        "baseMinimumQuantity": item.lot,
        "baseMaximumQuantity": Decimal("1E+4"),
        "openTime": 0,
        "endTime": NEVER_ENDS,
    }


def ticks(market: Market, trades: list[Trade], *, is_grouped: bool) -> list[Json]:
    """As in the spec, one tick to an entry and oldest first; or one order to an entry and newest first."""
    entries: list[Json] = []
    for ts_ns, fills in groupby(trades, by_time):
        rows = [numbers(millis(ts_ns), int(fill.side == "buy"), fill.price, fill.size, 0) for fill in fills]
        sequence = sequence_id(market, ts_ns)
        if is_grouped:
            entries.append({"data": rows, "sequenceId": str(sequence)})
        else:
            entries += [{"data": row, "sequenceId": sequence} for row in rows]
    return entries[::-1] if is_grouped else entries


def order_book(market: Market, depth: Depth) -> Json:
    return {
        "price": market.trades[-1].price,
        "sellOrders": _side(depth.asks),
        "buyOrders": _side(depth.bids),
        "sequenceId": str(sequence_id(market, market.now_ns)),
    }


def _side(levels: list[Level]) -> list[list[Decimal]]:
    """The running total has picked up float noise on its way, and is missing from the last row."""
    totals = accumulate(size for _, size in levels)
    rows = [numbers(*level, total + FLOAT_NOISE) for level, total in zip(levels, totals, strict=True)]
    return [*rows[:-1], rows[-1][:2]]


def ticker(market: Market) -> Json:
    day, minute = market.day(), millis(market.now_ns // MINUTE * MINUTE)
    change = round(day.close / day.open - 1, 15)
    return {
        "symbol": market.symbol,
        "data": numbers(minute, day.open, day.high, day.low, day.close, day.volume, change),
        "type": "TICKER",
        "sequenceId": str(sequence_id(market, market.now_ns)),
        "ts": str(millis(market.now_ns)),
    }


def bar(candle: Candle) -> list[Decimal]:
    return numbers(millis(candle.ts_ns), candle.open, candle.high, candle.low, candle.close, candle.volume)


def cfd_bar(candle: Candle) -> Json:
    """As in the spec's sample, against its words, `volume` is the smaller figure: the base coin."""
    prices = {"open": candle.open, "high": candle.high, "low": candle.low, "close": candle.close}
    return {"volume": candle.volume, "amount": candle.turnover, "time": candle.ts_ns // SECOND, **prices}
