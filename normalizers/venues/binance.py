"""Binance spot. Trades are aggregates with consecutive ids, and a book is numbered changes to a REST snapshot."""

from typing import Any, ClassVar

from msgspec import Raw, Struct, field

from normalizers.decoder import Count, json_decoder
from normalizers.records import Request
from normalizers.times import MILLISECOND
from normalizers.values import Instrument, Status
from normalizers.venues.dialect import Dialect, Fill, Frame, depth_updates, depths, is_full, objects, steps, texts

_STATUSES: dict[str, Status] = {
    "TRADING": "trading",
    "SETTLING": "delisted",
    "DELIVERED": "delisted",
    "CLOSE": "delisted",
}


class _Aggregate(Fill, gc=False):
    id: Count = field(name="a")


class _Listing(Struct):
    symbols: list[Raw]


_aggregate, _aggregates = json_decoder(_Aggregate), json_decoder(list[_Aggregate])
_listings = json_decoder(_Listing)


class Binance(Dialect):
    feeds: ClassVar = {"aggTrade": "trades", "depth": "book", "kline": "candles", "ticker": "tickers"}
    """Channels by the word after the `@` in a stream's name."""

    def route(self, frame: Frame) -> tuple[str, str] | None:
        name, _, feed = frame.stream.partition("@")
        feed = feed.partition("@")[0].partition("_")[0]
        if feed in self.feeds:
            return self.catalog.find(name).symbol, self.feeds[feed]
        # `quotes` come from the book, so that the two cannot disagree.
        if feed == "bookTicker" or "serverShutdown" in (frame.event, name.removeprefix("!")):
            return None
        raise ValueError(f"{frame.stream or frame.event!r:.60} is not a stream that is recorded")

    def trades(self, symbol: str, payload: bytes | Raw) -> None:
        self.market.trades.live(symbol, [self.trade(_aggregate.decode(payload))], consecutive_ids=True)

    def book(self, symbol: str, payload: bytes | Raw) -> None:
        update = depth_updates.decode(payload)
        bids, asks = self.amounts.levels(update.bids), self.amounts.levels(update.asks)
        previous = update.first - 1 if update.previous is None else update.previous
        self.market.books.numbered_change(symbol, update.time * MILLISECOND, previous, update.last, bids, asks)

    def answer(self, request: Request, data: bytes) -> None:
        match request.path.rpartition("/")[2]:
            case "exchangeInfo":
                self.catalog.relist(_listings.decode(data).symbols, lambda raw: self.instrument(objects.decode(raw)))
            case "depth":
                self._snapshot(self.addressed(request, "book").streams[0].symbol, data)
            case "aggTrades":
                trades = [self.trade(row) for row in _aggregates.decode(data)]
                self.market.trades.page(self.addressed(request, "trades"), trades, is_full=is_full(request, trades))
            case "klines":
                self.market.candles.page(self.addressed(request, "candles"), self.kline_rows(data))
            case _:
                raise ValueError("not a reply that is recorded")

    def instrument(self, product: dict[str, Any]) -> Instrument:
        if "marginAsset" in product:
            raise ValueError("it is a futures contract, which belongs to the venue binance_futures")
        return self.listed(product)

    def listed(self, product: dict[str, Any]) -> Instrument:
        symbol, base, quote, status = texts(product, "symbol", "baseAsset", "quoteAsset", "status")
        tick, lot = map(self.amounts.price, steps(product))  # 0 turns a filter off
        return Instrument(symbol, "spot", base, quote, None, tick, lot, status=_STATUSES.get(status, "halted"))

    def _snapshot(self, symbol: str, data: bytes) -> None:
        depth = depths.decode(data)
        if depth.last is None:
            raise ValueError("the snapshot has no lastUpdateId")
        bids, asks = self.amounts.levels(depth.bids), self.amounts.levels(depth.asks)
        self.market.books.numbered_snapshot(symbol, depth.time * MILLISECOND, depth.last, bids, asks)
