"""What Binance shares with Fairdesk and JEX, which took up its protocol: envelopes, trades, klines and tickers."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
from msgspec import Raw, Struct, field

from normalizers.decoder import Count, Decoder, json_decoder, loads
from normalizers.market import Market
from normalizers.numbers import Number, integer, signed
from normalizers.records import Request, StreamId
from normalizers.times import MILLISECOND
from normalizers.values import Candle, Side, Stat, StatKind, Ticker, Trade

_ALIKE = ("1s", "1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "3d", "1w")
INTERVALS = {name: name for name in _ALIKE} | {"1M": "1mo"}
"""Periods by the dialect's names for them."""

_TAKER: dict[bool, Side] = {True: "sell", False: "buy"}
"""The taker's side, by whether the buyer was the maker."""


class Refusal(Struct):
    code: int | None = None
    msg: str = ""

    def __str__(self) -> str:
        return f"{self.msg:.120} (code {self.code})"


class Frame(Struct, gc=False):
    """An event, bare or wrapped with the name of its stream, or the answer to a message of ours."""

    stream: str = ""
    data: Raw = Raw()
    event: str = field(name="e", default="")
    symbol: str = field(name="s", default="")
    id: int | None = None
    result: Raw = Raw()
    error: Refusal | None = None
    code: int | None = None
    msg: str = ""


class Fill(Struct, gc=False):
    id: Count = field(name="t")
    price: Number = field(name="p")
    size: Number = field(name="q")
    time: Count = field(name="T")
    is_buyer_maker: bool = field(name="m")


class DepthUpdate(Struct, gc=False):
    time: Count = field(name="E")
    first: Count = field(name="U")
    last: Count = field(name="u")
    bids: list[list[Number]] = field(name="b")
    asks: list[list[Number]] = field(name="a")
    previous: Count | None = field(name="pu", default=None)


class Depth(Struct, gc=False):
    bids: list[list[Number]]
    asks: list[list[Number]]
    last: Count | None = field(name="lastUpdateId", default=None)
    time: Count = field(name="T", default=0)


depth_updates, depths, objects = json_decoder(DepthUpdate), json_decoder(Depth), json_decoder(dict[str, Any])
_frames, _refusals = json_decoder(Frame), json_decoder(Refusal)
_lists, _tables = json_decoder(list[list[Number]]), json_decoder(list[dict[str, Any]])


def texts(product: dict[str, Any], *keys: str) -> list[str]:
    for key in keys:
        if not isinstance(product.get(key), str):
            raise ValueError(f"its {key} is missing or is not text")
    return [product[key] for key in keys]


def steps(product: dict[str, Any]) -> tuple[Number, Number]:
    """The tick and the lot in a product's filters."""
    filters = {row.get("filterType"): row for row in map(dict, product.get("filters", ()))}
    return filters.get("PRICE_FILTER", {}).get("tickSize"), filters.get("LOT_SIZE", {}).get("stepSize")


class Dialect(Decoder):
    def __init__(self, market: Market) -> None:
        super().__init__(market)
        self.readers: dict[str, Callable[[str, bytes | Raw], None]] = {
            "trades": self.trades,
            "book": self.book,
            "candles": self.kline,
            "tickers": self.ticker,
        }
        """What reads an event's payload, by channel."""

    @abstractmethod
    def route(self, frame: Frame) -> tuple[str, str] | None:
        """An event's symbol and channel, or None if it is known and makes no row."""

    @abstractmethod
    def trades(self, symbol: str, payload: bytes | Raw) -> None: ...

    @abstractmethod
    def book(self, symbol: str, payload: bytes | Raw) -> None: ...

    @abstractmethod
    def answer(self, request: Request, data: bytes) -> None:
        """Reads a reply that is not an error."""

    def frame(self, data: bytes) -> None:
        frame = _frames.decode(data)
        if frame.stream or frame.event:
            if (route := self.route(frame)) is not None:
                self.readers[route[1]](route[0], frame.data or data)
        elif frame.error is not None or frame.code is not None:
            refusal = str(frame.error or Refusal(frame.code, frame.msg))
            if not self.market.streams.acknowledge(frame.id, refusal):
                raise ValueError(f"the venue answered {refusal}")
        elif frame.result:
            self.market.streams.acknowledge(frame.id)
        else:
            raise ValueError("not a frame that the venue is known to send")

    def reply(self, request: Request, data: bytes) -> None:
        if data.lstrip().startswith(b"{") and (refusal := _refusals.decode(data)).code:
            raise ValueError(f"the venue answered {refusal}")
        self.answer(request, data)

    def blame(self, data: bytes) -> list[StreamId] | None:
        route = self.route(_frames.decode(data))
        if route is None or route[1] in ("tickers", "stats"):  # these are restated
            return []
        return [id for id in self.market.streams.all if (id.symbol, id.channel) == route]

    def kline(self, symbol: str, payload: bytes | Raw) -> None:
        bar = loads(payload)["k"]
        count, is_closed = bar.get("n"), msgspec.convert(bar.get("x"), bool | None)
        candle = self.candle(bar["t"], [bar[key] for key in "ohlcvq"], count)._replace(is_closed=is_closed)
        self.market.candles.live(symbol, _period(bar["i"]), [candle])

    def ticker(self, symbol: str, payload: bytes | Raw) -> None:
        event = loads(payload)
        values = [*(event[key] for key in "cohlvq"), event.get("b"), event.get("a")]
        self.market.ticker(symbol, integer(event["E"]) * MILLISECOND, self.figures(values))

    def trade(self, fill: Fill) -> Trade:
        price, size = self.amounts[fill.price], self.amounts[fill.size]
        return Trade(fill.time * MILLISECOND, _TAKER[fill.is_buyer_maker], price, size, fill.id)

    def figures(self, values: Sequence[Number]) -> Ticker:
        """Takes values in the order of `Ticker`."""
        last, open, high, low, volume, turnover, bid, ask = values
        price, amount = self.amounts.price, self.amounts.optional
        sums = amount(volume), amount(turnover)
        return Ticker(price(last), price(open), price(high), price(low), *sums, price(bid), price(ask))

    def candle(self, millis: Number, values: Sequence[Number], count: Number) -> Candle:
        open, high, low, close, volume, turnover = (self.amounts[value] for value in values)
        trade_count = None if count is None else integer(count)
        return Candle(integer(millis) * MILLISECOND, open, high, low, close, volume, turnover, trade_count)

    def kline_rows(self, data: bytes) -> list[Candle]:
        return [self.candle(row[0], [*row[1:6], row[7]], row[8]) for row in _lists.decode(data)]

    def addressed(self, request: Request, channel: str, prefix: str = "") -> Request:
        """An imported request names no stream, so this works it out from the parameters."""
        if request.streams:
            return request
        symbol = self.catalog.find(f"{prefix}{request.params['symbol']}").symbol
        period = _period(request.params["interval"]) if channel == "candles" else ""
        return msgspec.structs.replace(request, streams=(StreamId(symbol, channel, period),))

    def series(self, request: Request, data: bytes, kind: StatKind, time_key: str, value_key: str) -> None:
        """Reads a page of dated values. One that is full covers its window only as far as its last row."""
        rows = _tables.decode(data)
        stats = [Stat(integer(row[time_key]) * MILLISECOND, kind, signed(row[value_key])) for row in rows]
        if (window := request.window) is not None and is_full(request, stats):
            end = min(max(stat.ts for stat in stats) + 1, window.end)
            request = msgspec.structs.replace(request, window=msgspec.structs.replace(window, end=end))
        self.market.stats_page(request, stats)

    def side_stats(self, symbol: str, stats: Sequence[Stat]) -> None:
        """Stores values from a stream's second source, which is no sign that its first is alive."""
        if self.market.wants(symbol, "stats"):
            self.market.stats_page(Request("", streams=(StreamId(symbol, "stats"),)), stats)


def is_full(request: Request, rows: Sequence[object]) -> bool:
    return "limit" in request.params and len(rows) >= integer(request.params["limit"])


def _period(interval: object) -> str:
    if interval not in INTERVALS:
        raise ValueError(f"unknown kline interval {interval!r:.20}")
    return INTERVALS[str(interval)]
