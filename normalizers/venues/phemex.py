"""Phemex. Spot, inverse and USD linear products send scaled integers; `_p` channels send decimal text."""

import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec
from msgspec import Raw, Struct

from normalizers.decoder import Count, Decoder, json_decoder, loads
from normalizers.numbers import EXACT, ONE, Level, Number, integer, signed
from normalizers.records import Request, StreamId
from normalizers.times import MILLISECOND, SECOND
from normalizers.values import Candle, Instrument, Side, Stat, StatKind, Ticker, Trade

PERIODS = {
    60: "1m",
    300: "5m",
    900: "15m",
    1800: "30m",
    3600: "1h",
    14400: "4h",
    86400: "1d",
    604800: "1w",
    2592000: "1mo",
    7776000: "3mo",
    31104000: "1y",
}

_REPLAY = 200  # the fewest trades that a full replay has been documented to hold
_SIDES: dict[str, Side] = {"Buy": "buy", "Sell": "sell"}
_CHANNELS = {"book": "book", "orderbook_p": "book", "trades": "trades", "trades_p": "trades"}

# What each ticker channel calls a value, and the scale it has on the scaled channels.
_TICKER_KEYS = (
    (("close", "lastEp", "closeRp", "lastRp"), "price"),
    (("open", "openEp", "openRp"), "price"),
    (("high", "highEp", "highRp"), "price"),
    (("low", "lowEp", "lowRp"), "price"),
    (("volume", "volumeEv", "volumeRq"), "size"),
    (("turnover", "turnoverEv", "turnoverRv"), "value"),
    (("bidEp", "bidRp"), "price"),
    (("askEp", "askRp"), "price"),
)
_STAT_KEYS: dict[StatKind, tuple[tuple[str, ...], str]] = {
    "index_price": (("indexPrice", "indexPriceRp", "indexRp"), "price"),
    "mark_price": (("markPrice", "markPriceRp", "markRp"), "price"),
    "open_interest": (("openInterest", "openInterestRv"), "size"),
    "funding_rate": (("fundingRate", "fundingRateRr"), "ratio"),
    "predicted_funding_rate": (("predFundingRate", "predFundingRateRr"), "ratio"),
}
_PACK_FIELDS = (  # noqa: SIM905
    "symbol openRp highRp lowRp lastRp volumeRq turnoverRv openInterestRv "
    "indexRp markRp fundingRateRr predFundingRateRr bidRp askRp"
).split()
_TICK_SYMBOLS: dict[StatKind, str] = {
    "index_price": "indexSymbol",
    "mark_price": "markSymbol",
    "predicted_funding_rate": "fundingRateSymbol",
    "funding_rate": "fundingRate8hSymbol",
}

T = TypeVar("T")
Scale = Annotated[int, msgspec.Meta(ge=0, le=30)]


class _Sides(Struct, Generic[T], gc=False):
    asks: list[tuple[T, T]]
    bids: list[tuple[T, T]]


class _Tick(Struct):
    last: Number
    symbol: str
    scale: Scale = 0
    timestamp: int = 0
    timestmp: int = 0  # the spec's spelling


class _Error(Struct):
    code: int | None = None
    message: str = ""


class _BookFrame(Struct, gc=False):
    """Nearly every frame is one of these, and a few fields decode in half the time of them all."""

    book: _Sides[Count] | None = None
    depth: Count = 0
    sequence: Count | None = None
    symbol: str = ""
    timestamp: int = 0
    type: Literal["snapshot", "incremental"] | None = None
    orderbook_p: _Sides[Number] | None = None


class _Frame(_BookFrame):
    trades: list[tuple[int, Literal["Buy", "Sell"], Count, Count]] | None = None
    trades_p: list[tuple[int, Literal["Buy", "Sell"], Number, Number]] | None = None
    kline: list[list[Number]] | None = None
    kline_p: list[list[Number]] | None = None
    market24h: dict[str, Any] | None = None
    spot_market24h: dict[str, Any] | None = None
    market24h_p: dict[str, Any] | None = None
    index_market24h: Any = None
    method: str = ""
    fields: list[str] | None = None
    data: Any = None
    tick: _Tick | None = None
    tick_p: _Tick | None = None
    id: int | None = None
    error: _Error | None = None
    result: Any = None


class _Product(Struct, rename="camel"):
    symbol: str
    quote_currency: str
    type: str = "PerpetualV2"
    status: str = "Listed"
    base_currency: str | None = None
    settle_currency: str | None = None
    contract_underlying_assets: str | None = None
    contract_size: Number = None
    lot_size: Number = None
    tick_size: Number = None
    qty_step_size: Number = None
    base_tick_size_ev: Count | None = None
    quote_tick_size_ev: Count | None = None
    price_scale: Scale | None = None
    ratio_scale: Scale = 8


class _Products(Struct, rename="camel"):
    products: list[Raw]
    currencies: list[dict[str, Any]] = []
    perp_products_v2: list[Raw] | None = None


class _Envelope(Struct):
    code: int = 0
    msg: str | None = None
    data: Raw = Raw(b"null")
    error: _Error | None = None
    result: Raw = Raw(b"null")


_book_frames, _frames, _envelopes = json_decoder(_BookFrame), json_decoder(_Frame), json_decoder(_Envelope)
_products, _product = json_decoder(_Products), json_decoder(_Product)


class Phemex(Decoder):
    def frame(self, data: bytes) -> None:
        frame = _book_frames.decode(data)
        if (book := frame.book) is not None and (units := self.catalog.units.get(frame.symbol)):
            bids, asks = book.bids, book.asks
        elif (sides := book or frame.orderbook_p) is not None:
            units, (bids, asks) = EXACT, self._levels(frame, sides)
        else:
            self._other(_frames.decode(data))
            return
        if frame.type == "incremental":
            self.market.books.change(frame.symbol, frame.timestamp, frame.sequence, bids, asks, frame.depth, units)
        elif frame.type == "snapshot":
            self.market.books.snapshot(frame.symbol, frame.timestamp, frame.sequence, bids, asks, frame.depth, units)
        else:
            raise ValueError("a book frame without a type")

    def reply(self, request: Request, data: bytes) -> None:
        envelope = _envelopes.decode(data)
        if envelope.code or envelope.error:
            raise ValueError(f"the venue answered {envelope.error or (envelope.code, envelope.msg)}")
        if request.path.endswith("/products"):
            self._relist(_products.decode(envelope.data))
        elif "/kline" in request.path:
            instrument = self.catalog[request.streams[0].symbol]
            bars = [self._candle(instrument, row) for row in loads(envelope.data)["rows"]]
            next_page = request.window and -(-request.window.end // SECOND) * SECOND  # `to` may be taken to include it
            self.market.candles.page(request, [bar for bar in bars if bar.ts != next_page])
        elif request.path.endswith("/funding-rate-history"):
            rates = [
                Stat(
                    integer(row["fundingTime"]) * MILLISECOND,
                    "settled_funding_rate",
                    signed(row["fundingRate"]),
                )
                for row in loads(envelope.data)["rows"]
            ]
            self.market.stats_page(request, rates)
        elif request.path == "/md/ticker/24hr":
            ticker = loads(envelope.result)
            self._ticker(ticker, ticker["timestamp"])
        elif request.path in ("/md/orderbook", "/md/trade"):
            self.frame(bytes(envelope.result))
        else:
            raise ValueError("not a reply that is recorded")

    def blame(self, data: bytes) -> list[StreamId] | None:
        frame = loads(data)
        if "kline" in frame or "kline_p" in frame:
            return [StreamId(frame["symbol"], "candles", period) for period in PERIODS.values()]
        return [StreamId(frame["symbol"], channel) for key, channel in _CHANNELS.items() if key in frame]

    def _other(self, frame: _Frame) -> None:
        if (trades := frame.trades if frame.trades_p is None else frame.trades_p) is not None:
            self._trades(frame, trades)
        elif (bars := frame.kline if frame.kline_p is None else frame.kline_p) is not None:
            self._candles(frame, bars)
        elif ticker := frame.market24h or frame.spot_market24h or frame.market24h_p:
            self._ticker(ticker, frame.timestamp)
        elif frame.method.endswith(".update"):
            # Only the snapshot may name the fields. They have had one order, with two added at the end.
            for row in frame.data:
                self._ticker(dict(zip(frame.fields or _PACK_FIELDS, row, strict=False)), frame.timestamp)
            self._vouch_for_unchanged_tickers()
        elif tick := frame.tick or frame.tick_p:
            self._tick(tick)
        elif frame.error is not None:
            refusal = f"{frame.error.message} (code {frame.error.code})"
            if not self.market.streams.acknowledge(frame.id, refusal):
                raise ValueError(f"the venue answered {refusal}")
        elif frame.result is not None:
            self.market.streams.acknowledge(frame.id)
        elif frame.index_market24h is None:
            raise ValueError("not a frame that Phemex is known to send")

    def _reader(self, instrument: Instrument, scale: str) -> Callable[[Number], int]:
        if not instrument.scales:
            return signed if scale == "ratio" else self.amounts.__getitem__
        exponent = instrument.scales[scale]
        if scale == "ratio":
            return lambda raw: signed(f"{raw}e-{exponent}")
        return lambda raw: self.amounts.scaled(integer(raw), exponent)

    def _levels(self, frame: _BookFrame, sides: _Sides[Number]) -> tuple[list[Level], list[Level]]:
        if frame.book is None:
            return self.amounts.levels(sides.bids), self.amounts.levels(sides.asks)
        price, size = (self._reader(self.catalog[frame.symbol], scale) for scale in ("price", "size"))
        return [(price(p), size(s)) for p, s in sides.bids], [(price(p), size(s)) for p, s in sides.asks]

    def _trades(self, frame: _Frame, rows: Sequence[tuple[int, str, Number, Number]]) -> None:
        instrument = self.catalog[frame.symbol]
        price, size = self._reader(instrument, "price"), self._reader(instrument, "size")
        trades = [Trade(row[0], _SIDES[row[1]], price(row[2]), size(row[3])) for row in rows]
        if frame.type == "snapshot":  # newest first, also within one timestamp
            self.market.trades.recent(frame.symbol, trades[::-1], is_full=len(trades) >= _REPLAY)
        else:
            self.market.trades.live(frame.symbol, trades)

    def _candles(self, frame: _Frame, rows: list[list[Number]]) -> None:
        instrument = self.catalog[frame.symbol]
        periods: dict[str, list[Candle]] = {}
        for row in rows:
            periods.setdefault(PERIODS[integer(row[1])], []).append(self._candle(instrument, row))
        for period, bars in periods.items():
            self.market.candles.live(frame.symbol, period, bars, is_replay=frame.type == "snapshot")

    def _candle(self, instrument: Instrument, row: list[Number]) -> Candle:
        open, high, low, close = map(self._reader(instrument, "price"), row[3:7])
        volume, turnover = self._reader(instrument, "size")(row[7]), self._reader(instrument, "value")(row[8])
        return Candle(integer(row[0]) * SECOND, open, high, low, close, volume, turnover)

    def _ticker(self, fields: dict[str, Number], ts: int) -> None:
        symbol = fields["symbol"]
        if not (self.market.wants(symbol, "tickers") or self.market.wants(symbol, "stats")):
            return
        instrument = self.catalog[symbol]

        def read(keys: tuple[str, ...], scale: str) -> int | None:
            raw = next((fields[key] for key in keys if fields.get(key) is not None), None)
            value = None if raw is None else self._reader(instrument, scale)(raw)
            return None if scale == "price" and not value else value

        ticker = Ticker(*(read(*spec) for spec in _TICKER_KEYS))
        stats = [Stat(ts, kind, value) for kind, spec in _STAT_KEYS.items() if (value := read(*spec)) is not None]
        self.market.ticker(symbol, ts, ticker)
        self.market.stats(symbol, stats)

    def _vouch_for_unchanged_tickers(self) -> None:
        """A pack holds only the markets that moved, so it also speaks for the quiet ones."""
        streams = self.market.streams
        for stream in streams.on_link(streams.link):
            symbol, channel, _ = stream.id
            if stream.is_live and channel in ("tickers", "stats") and not self.catalog[symbol].scales:
                stream.heard = stream.vouched = streams.now

    def _tick(self, tick: _Tick) -> None:
        """Several contracts may share an index, and each gets the row."""
        value = signed(f"{tick.last}e-{tick.scale}" if tick.scale else tick.last)
        for instrument in self.catalog.values():
            for kind, key in _TICK_SYMBOLS.items():
                if instrument.names.get(key) == tick.symbol:
                    self.market.stats(instrument.symbol, [Stat(tick.timestamp or tick.timestmp, kind, value)])

    def _relist(self, products: _Products) -> None:
        scales = {currency.get("currency"): currency.get("valueScale") for currency in products.currencies}

        def value_scale(currency: str | None) -> int:
            if scales.get(currency) is None:
                raise ValueError(f"currency {currency} has no valueScale")
            return int(msgspec.convert(scales[currency], Scale))

        listed = [*products.products, *(products.perp_products_v2 or ())]
        self.catalog.relist(listed, lambda raw: self._instrument(raw, value_scale))

    def _instrument(self, raw: Raw, value_scale: Callable[[str | None], int]) -> Instrument:
        product, fields = _product.decode(raw), loads(raw)
        quote, settle, optional = product.quote_currency, product.settle_currency, self.amounts.optional
        listing = Instrument(
            product.symbol,
            "linear",
            (product.base_currency or product.contract_underlying_assets or "").replace(" ", ""),
            quote,
            settle,
            status="trading" if product.status == "Listed" else "delisted",
            names={key: name for key in _TICK_SYMBOLS.values() if isinstance(name := fields.get(key), str)},
        )
        details: dict[str, Any]
        if product.type == "Spot":
            size, value = value_scale(product.base_currency), value_scale(quote)
            price = value if product.price_scale is None else product.price_scale
            tick, lot = product.quote_tick_size_ev, product.base_tick_size_ev
            details = {
                "kind": "spot",
                "tick_size": tick and self.amounts.scaled(tick, value),
                "lot_size": lot and self.amounts.scaled(lot, size),
                "scales": {"price": price, "size": size, "value": value},
            }
        elif product.type == "PerpetualV2":
            tick, lot = optional(product.tick_size), optional(product.qty_step_size)
            details = {"tick_size": tick, "lot_size": lot, "contract_size": ONE}
        elif product.type == "Perpetual" and product.price_scale is not None:
            # Older endpoints write the contract size with its unit: "0.005 ETH".
            contract_size = re.sub(r",|\s*[A-Z]{2,}$", "", str(product.contract_size))
            value, ratio = value_scale(settle), product.ratio_scale
            details = {
                "tick_size": optional(product.tick_size),
                "lot_size": optional(product.lot_size),
                "contract_size": None if product.contract_size is None else self.amounts[contract_size],
                "scales": {"price": product.price_scale, "size": 0, "value": value, "ratio": ratio},
            }
            if settle != quote:
                details |= {"kind": "inverse", "base": settle}
        else:
            raise ValueError(f"{product.symbol} is of type {product.type}, or has no priceScale")
        return msgspec.structs.replace(listing, **details)
