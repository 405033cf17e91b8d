"""Phemex's four product families, and how each one spells its numbers."""

from dataclasses import replace
from decimal import Decimal

from recorder.simulators.candles import Chart
from recorder.simulators.instruments import Instrument
from recorder.simulators.market import Market
from recorder.simulators.records import SECOND, Candle, Depth, Fact, Trade
from recorder.simulators.wire import Json, decimals, text

RATIO_SCALE = 8
VALUE_SCALES = {"USD": 4, "OL": 4}
"""The currencies whose `valueScale` is not 8."""
TICK_SYMBOLS = {
    "indexSymbol": (".{}", "index_price"),
    "markSymbol": (".M{}", "mark_price"),
    "fundingRateSymbol": (".{}FR", "predicted_funding_rate"),
    "fundingRate8hSymbol": (".{}FR8H", "funding_rate"),
}
"""By a product's field: the pattern of the symbol in it, and the stat which that symbol carries."""

STATS = ("open_interest", "index_price", "mark_price", "funding_rate", "predicted_funding_rate")
TICKER_KEYS = {
    "market24h": "open high low close volume turnover openInterest indexPrice markPrice fundingRate predFundingRate",
    "spot_market24h": "openEp highEp lowEp lastEp volumeEv turnoverEv bidEp askEp",
    "market24h_p": "openRp highRp lowRp closeRp volumeRq turnoverRv openInterestRv indexPriceRp markPriceRp"
    " fundingRateRr predFundingRateRr",
    "perp_market24h_pack_p": "openRp highRp lowRp lastRp volumeRq turnoverRv openInterestRv indexRp markRp"
    " fundingRateRr predFundingRateRr bidRp askRp",
}
"""By channel: names for the day's six figures, then for `STATS` on contracts, then for any quotes."""


def value_scale(currency: str) -> int:
    return VALUE_SCALES.get(currency, 8)


def instrument(symbol: str) -> Instrument:
    if symbol.startswith("s"):
        return Instrument.of(symbol, symbol[1:])
    if symbol == "BTCUSD":
        return Instrument(symbol, "inverse", "BTC", "USD", tick=Decimal("0.5"), lot=Decimal(1))
    contract = Instrument.of(symbol, symbol, "linear")
    if contract.quote != "USD":
        return contract
    step = Decimal("0.0001")
    tick, size = max(10 * contract.tick, step), 5 * contract.lot
    return replace(contract, tick=tick, lot=Decimal(1), contract_size=size, turnover_step=step)


class Product:
    """A market as Phemex shows it. A scale of None means decimal text, as on `PerpetualV2`."""

    def __init__(self, market: Market) -> None:
        self.market = market
        self.is_spot = market.instrument.kind == "spot"
        base, quote = market.instrument.base, market.instrument.quote
        self.is_v2 = not self.is_spot and quote != "USD"
        self.suffix = "_p" if self.is_v2 else ""
        """What this family adds to the names of channels."""
        self.settle = base if market.instrument.kind == "inverse" else quote
        self.price_scale = None if self.is_v2 else 8 if self.is_spot and quote != "TRY" else 4
        self.size_scale = None if self.is_v2 else value_scale(base) if self.is_spot else 0
        self.turnover_scale = None if self.is_v2 else value_scale(self.settle)
        self.ratio_scale = None if self.is_v2 else RATIO_SCALE
        stem = market.symbol if self.is_v2 else base
        self.tick_symbols = {
            key: pattern.format(stem) for key, (pattern, _) in TICK_SYMBOLS.items() if not self.is_spot
        }

    def listing(self) -> Json:
        item = self.market.instrument
        common = {
            "symbol": item.symbol,
            "displaySymbol": f"{item.base} / {item.quote}",
            "quoteCurrency": item.quote,
            "pricePrecision": decimals(item.tick),
            "status": "Listed" if self.market.is_listed else "Delisted",
        }
        if self.is_spot:
            return common | {
                "type": "Spot",
                "baseCurrency": item.base,
                "priceScale": self.price_scale,
                "ratioScale": RATIO_SCALE,
                "baseTickSize": f"{text(item.lot)} {item.base}",
                "baseTickSizeEv": self.size(item.lot),
                "quoteTickSize": f"{text(item.tick)} {item.quote}",
                "quoteTickSizeEv": spell(item.tick, self.turnover_scale),
                "baseQtyPrecision": decimals(item.lot),
                "quoteQtyPrecision": decimals(item.tick),
            }
        contract = {
            **common,
            **self.tick_symbols,
            "settleCurrency": self.settle,
            "contractUnderlyingAssets": item.quote if item.kind == "inverse" else item.base,
            "priceScale": self.price_scale or 0,
            "ratioScale": self.ratio_scale or 0,
            "fundingInterval": self.market.funding_ns // SECOND,
        }
        if self.is_v2:
            steps = {
                "tickSize": text(item.tick),
                "qtyStepSize": text(item.lot),
                "qtyPrecision": decimals(item.lot),
            }
            return contract | {"type": "PerpetualV2", "baseCurrency": item.base} | steps
        return contract | {
            "type": "Perpetual",
            "contractSize": item.contract_size,
            "lotSize": 1,
            "tickSize": item.tick,
        }

    def price(self, value: Decimal | None) -> int | str:
        return spell(value, self.price_scale)

    def size(self, value: Decimal) -> int | str:
        return spell(value, self.size_scale)

    def stat_scale(self, kind: str) -> int | None:
        if kind == "open_interest":
            return self.size_scale
        return self.price_scale if kind.endswith("price") else self.ratio_scale

    def book(self, depth: Depth) -> Json:
        asks, bids = ([[self.price(price), self.size(size)] for price, size in side] for side in depth[::-1])
        return {"asks": asks, "bids": bids}

    def trade(self, trade: Trade) -> list[int | str]:
        return [trade.ts_ns, trade.side.title(), self.price(trade.price), self.size(trade.size)]

    def kline(self, chart: Chart, seconds: int, candle: Candle) -> list[int | str]:
        prices = map(self.price, (chart.before(candle).close, candle.open, candle.high, candle.low, candle.close))
        totals = self.size(candle.volume), spell(candle.turnover, self.turnover_scale)
        return [candle.ts_ns // SECOND, seconds, *prices, *totals]

    @property
    def ticker_channels(self) -> tuple[str, ...]:
        if self.is_v2:
            return "market24h_p", "perp_market24h_pack_p"
        return ("spot_market24h",) if self.is_spot else ("market24h",)

    def ticker(self, keys: list[str]) -> tuple[Json, list[Fact]]:
        """The last 24 hours under a channel's `TICKER_KEYS`, and what that says."""
        day = self.market.ticker(with_quotes=keys[-1].startswith("ask"))
        stats = [] if self.is_spot else [self.market.stat(kind) for kind in STATS]
        values = [
            *map(self.price, (day.open, day.high, day.low, day.last_price)),
            self.size(day.volume),
            spell(day.turnover, self.turnover_scale),
            *(spell(stat.value, self.stat_scale(stat.kind)) for stat in stats),
            *(self.price(quote) for quote in (day.bid_price, day.ask_price) if quote is not None),
        ]
        return {"symbol": self.market.symbol, **dict(zip(keys, values, strict=True))}, [day, *stats]


def spell(value: Decimal | None, scale: int | None) -> int | str:
    if scale is None or value is None:
        return text(value)
    scaled = value.scaleb(scale)
    if scaled != int(scaled):
        raise ValueError(f"{value} has more digits than scale {scale} holds")
    return int(scaled)
