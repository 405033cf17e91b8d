"""What is traded, and what it is worth at any instant."""

import zlib
from dataclasses import dataclass
from decimal import ROUND_DOWN, Decimal
from functools import cached_property
from typing import Literal

from recorder.simulators.records import SECOND

Kind = Literal["spot", "linear", "inverse", "option", "cfd"]

QUOTES = ("USDT", "USDC", "USD", "TRY", "BTC", "ETH")
DOLLARS = {
    "BTC": "80000",
    "ETH": "3000",
    "SOL": "150",
    "XRP": "2.2",
    "OL": "0.025",
    "TRY": "0.025",
    "USD": "1",
    "USDC": "1",
    "USDT": "1",
}
WAVES = ((190_007, 20_000), (11_213, 5_000), (1_021, 1_200), (97, 300), (11, 40))
"""The swings that add up to a price: each one's period in seconds and height in parts per million."""
MILLION = 1_000_000


@dataclass(frozen=True)
class Instrument:
    symbol: str
    """In ticklake's spelling."""
    kind: Kind
    base: str
    quote: str
    tick: Decimal
    lot: Decimal
    contract_size: Decimal = Decimal(1)
    turnover_step: Decimal = Decimal("1E-8")

    @classmethod
    def of(cls, symbol: str, pair: str, kind: Kind = "spot") -> "Instrument":
        """An instrument for a pair such as `BTCUSDT` or `btc-usdt`, with prices of six digits."""
        name = "".join(filter(str.isalnum, pair.upper()))
        quote = next((quote for quote in QUOTES if name.endswith(quote) and name != quote), None)
        if quote is None:
            raise ValueError(f"cannot simulate {symbol!r}: it must end in one of {', '.join(QUOTES)}")
        base = name.removesuffix(quote)
        tick = Decimal(1).scaleb((_dollars(base) / _dollars(quote)).adjusted() - 5)
        lot = Decimal(1).scaleb(-max(_dollars(base).adjusted(), 0))
        return cls(symbol, kind, base, quote, tick, lot)

    @property
    def is_perpetual(self) -> bool:
        return self.kind in ("linear", "inverse")

    @cached_property
    def usual_ticks(self) -> int:
        """The price, in ticks, around which the market swings."""
        return int(_dollars(self.base) / _dollars(self.quote) / self.tick)

    @cached_property
    def _phase(self) -> int:
        return zlib.crc32(self.base.encode()) * SECOND

    def fair_ticks(self, ts_ns: int) -> int:
        """The fair price in ticks. It depends on the asset and the time alone, so all venues agree on it."""
        millis = (ts_ns + self._phase) // MILLION
        parts = MILLION
        for seconds, height in WAVES:
            period = seconds * 1000
            parts += abs(millis % period * 4 - 2 * period) * height // period - height
        return self.usual_ticks * parts // MILLION

    def turnover(self, price: Decimal, size: Decimal) -> Decimal:
        amount = size * self.contract_size
        value = amount / price if self.kind == "inverse" else amount * price
        return value.quantize(self.turnover_step, ROUND_DOWN)


def _dollars(asset: str) -> Decimal:
    return Decimal(DOLLARS.get(asset) or 10 + zlib.crc32(asset.encode()) % 900)
