"""The history a market is born with: hours of trades, and before them days of candles."""

from collections.abc import Iterator
from random import Random

from recorder.simulators.instruments import Instrument
from recorder.simulators.records import DAY, HOUR, MINUTE, Candle, Side

TRADES_SPAN = 3 * HOUR
CANDLES_SPAN = 3 * DAY
ORDERS = 900
"""With their split fills, these make more trades than any venue's replay or page holds."""


def orders(instrument: Instrument, random: Random, start_ns: int, end_ns: int) -> Iterator[tuple[int, Side, int, int]]:
    """The time, side, ticks and lots of each order, unevenly enough spaced to leave some minutes empty."""
    slot = (end_ns - start_ns) // ORDERS
    for number in range(ORDERS):
        if number % 100 >= 88 and number < ORDERS - 100:
            continue
        bits = random.getrandbits(64)
        ts_ns = start_ns + number * slot + (bits >> 16) % (slot // 2)
        side: Side = "buy" if bits & 1 else "sell"
        yield ts_ns, side, instrument.fair_ticks(ts_ns) + (bits & 1), 1 + (bits >> 1) % 256


def minutes(instrument: Instrument, random: Random, end_ns: int) -> Iterator[Candle]:
    """One-minute candles, from midnight three days back up to `end_ns`, where the trades begin."""
    tick, reach = instrument.tick, instrument.usual_ticks // 5000 + 1
    start_ns = (end_ns - CANDLES_SPAN) // DAY * DAY
    close = instrument.fair_ticks(start_ns)
    for ts_ns in range(start_ns, end_ns, MINUTE):
        bits = random.getrandbits(48)
        first, close = close, instrument.fair_ticks(ts_ns + MINUTE)
        high, low = max(first, close) + bits % reach, min(first, close) - (bits >> 12) % reach
        price, half = close * tick, (50 + (bits >> 24) % 600) * instrument.lot
        value = instrument.turnover(price, half)
        count = 4 + (bits >> 40) % 8
        yield Candle(ts_ns, first * tick, high * tick, low * tick, price, 2 * half, 2 * value, count, half, value)
