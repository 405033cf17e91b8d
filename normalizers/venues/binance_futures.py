"""Binance USD-M futures: the spot protocol, and mark prices, funding, open interest and liquidations."""

from typing import Any, ClassVar, Literal

import msgspec
from msgspec import Raw, Struct, field

from normalizers.decoder import Count, json_decoder
from normalizers.market import Market
from normalizers.numbers import ONE, Number, signed
from normalizers.records import Request
from normalizers.times import MILLISECOND
from normalizers.values import Instrument, Side, Stat, StatKind
from normalizers.venues.binance import Binance
from normalizers.venues.dialect import texts


class _MarkPrice(Struct, gc=False):
    time: Count = field(name="E")
    mark: Number = field(name="p")
    index: Number = field(name="i", default=None)
    rate: Number = field(name="r", default="")
    next_funding: Count = field(name="T", default=0)


class _Order(Struct):
    time: Count = field(name="T")
    side: Literal["BUY", "SELL"] = field(name="S")
    limit: Number = field(name="p")
    size: Number = field(name="q")
    average_price: Number = field(name="ap")
    filled: Number = field(name="z")


class _ForceOrder(Struct):
    order: _Order = field(name="o")


class _OpenInterest(Struct, rename="camel"):
    symbol: str
    open_interest: Number
    time: Count = 0


_marks, _forced, _interests = json_decoder(_MarkPrice), json_decoder(_ForceOrder), json_decoder(_OpenInterest)


class BinanceFutures(Binance):
    feeds: ClassVar = Binance.feeds | {"markPrice": "stats", "forceOrder": "liquidations"}

    def __init__(self, market: Market) -> None:
        super().__init__(market)
        self.readers |= {"stats": self._mark_price, "liquidations": self._force_order}

    def answer(self, request: Request, data: bytes) -> None:
        if request.path.endswith("/openInterest"):
            reply = _interests.decode(data)
            stat = Stat(reply.time * MILLISECOND, "open_interest", self.amounts[reply.open_interest])
            self.side_stats(self.catalog[reply.symbol].symbol, [stat])
        elif request.path.endswith("/fundingRate"):
            self.series(self.addressed(request, "stats"), data, "settled_funding_rate", "fundingTime", "fundingRate")
        else:
            super().answer(request, data)

    def instrument(self, product: dict[str, Any]) -> Instrument:
        (settle,) = texts(product, "marginAsset")
        return msgspec.structs.replace(self.listed(product), kind="linear", settle=settle, contract_size=ONE)

    def _mark_price(self, symbol: str, payload: bytes | Raw) -> None:
        event = _marks.decode(payload)
        is_funded = event.next_funding and event.rate != ""  # a dated contract sends a rate of "" or 0
        values: dict[StatKind, int | None] = {
            "mark_price": self.amounts.price(event.mark),
            "index_price": self.amounts.price(event.index),
            "funding_rate": signed(event.rate) if is_funded else None,
        }
        ts = event.time * MILLISECOND
        self.market.stats(symbol, [Stat(ts, kind, value) for kind, value in values.items() if value is not None])

    def _force_order(self, symbol: str, payload: bytes | Raw) -> None:
        order, amounts = _forced.decode(payload).order, self.amounts
        # The limit lies well through the market, so it stands in only for an order that has not traded.
        price, size = (order.average_price, order.filled) if amounts[order.filled] else (order.limit, order.size)
        side: Side = "buy" if order.side == "BUY" else "sell"
        self.market.liquidation(symbol, order.time * MILLISECOND, side, amounts[price], amounts[size])
