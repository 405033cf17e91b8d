"""What decoders produce. Times are nanoseconds, and amounts are counts of 10**-12."""

from typing import Literal, NamedTuple, TypeAlias

import msgspec

from normalizers import numbers

Side: TypeAlias = Literal["buy", "sell"]
Kind: TypeAlias = Literal["spot", "linear", "inverse", "option", "cfd"]
Status: TypeAlias = Literal["trading", "halted", "delisted"]
StatKind: TypeAlias = Literal[
    "index_price",
    "mark_price",
    "funding_rate",
    "predicted_funding_rate",
    "settled_funding_rate",
    "open_interest",
    "insurance_fund",
]


class Trade(NamedTuple):
    ts: int
    side: Side
    price: int
    size: int
    id: int | None = None


class Candle(NamedTuple):
    ts: int
    open: int
    high: int
    low: int
    close: int
    volume: int | None
    turnover: int | None = None
    trade_count: int | None = None
    is_closed: bool | None = None
    """None where the venue does not say; it is then worked out from later bars and the clock."""


class Ticker(NamedTuple):
    last_price: int | None
    open: int | None
    high: int | None
    low: int | None
    volume: int | None
    turnover: int | None = None
    bid_price: int | None = None
    ask_price: int | None = None


class Stat(NamedTuple):
    ts: int
    kind: StatKind
    value: int


class Instrument(msgspec.Struct, frozen=True, omit_defaults=True):
    symbol: str
    kind: Kind
    base: str
    quote: str
    settle: str | None = None
    tick_size: int | None = None
    lot_size: int | None = None
    contract_size: int | None = None
    status: Status = "trading"
    scales: dict[str, int] = {}
    """Exponents, on venues that send scaled integers."""
    names: dict[str, str] = {}
    """What else the venue calls this instrument or its parts, such as the symbol of its index."""

    @property
    def pair(self) -> str:
        return f"{self.base}-{self.quote}".upper()

    @property
    def units(self) -> numbers.Units | None:
        """Those of a book in the `price` and `size` scales, if it has them."""
        return numbers.units(self.scales["price"], self.scales["size"]) if "price" in self.scales else None
