"""Fairdesk spot. Events have no wrapper, spell their symbol in either case, and restate the whole book."""

from typing import Any

from msgspec import Raw, Struct

from normalizers.decoder import json_decoder, loads
from normalizers.numbers import integer
from normalizers.records import Request
from normalizers.times import MILLISECOND
from normalizers.values import Instrument
from normalizers.venues.dialect import Dialect, Fill, Frame, depth_updates, objects, texts

# The published sample of the ticker stream is a kline. It would be read as one, never as a day's figures.
_CHANNELS = {"trade": "trades", "depthUpdate": "book", "kline": "candles", "24hrTicker": "tickers"}
_BAR_KEYS = ("openPrice", "highPrice", "lowPrice", "closePrice", "volume", "quoteVolume")
_TICKER_KEYS = ("last_price", "open", "high", "low", "base_volume", "target_volume", "bid", "ask")


class _Envelope(Struct):
    """Both of the venue's envelopes."""

    status: int = 0
    data: Raw = Raw(b"null")
    success: bool = True
    result: Any = None
    error: Any = None


_envelopes, _fills, _products = json_decoder(_Envelope), json_decoder(Fill), json_decoder(list[Raw])


class Fairdesk(Dialect):
    def route(self, frame: Frame) -> tuple[str, str]:
        if frame.event not in _CHANNELS:
            raise ValueError(f"{frame.event!r:.60} is not an event that is recorded")
        return self.catalog.find(frame.symbol).symbol, _CHANNELS[frame.event]

    def trades(self, symbol: str, payload: bytes | Raw) -> None:
        self.market.trades.live(symbol, [self.trade(_fills.decode(payload))])

    def book(self, symbol: str, payload: bytes | Raw) -> None:
        update = depth_updates.decode(payload)
        bids, asks = self.amounts.levels(update.bids), self.amounts.levels(update.asks)
        self.market.books.whole(symbol, update.time * MILLISECOND, update.last, bids, asks)

    def answer(self, request: Request, data: bytes) -> None:
        envelope = _envelopes.decode(data)
        if envelope.status or not envelope.success:
            raise ValueError(f"the venue answered {envelope.error!s:.120} (status {envelope.status})")
        match request.path.rpartition("/")[2]:
            case "spot-products":
                self.catalog.relist(_products.decode(envelope.data), self._instrument)
            case "klines" | "kline":  # the path was renamed in February 2024
                rows = loads(envelope.data)
                bars = [self.candle(row["openTime"], [row[key] for key in _BAR_KEYS], row.get("count")) for row in rows]
                self.market.candles.page(self.addressed(request, "candles"), bars)
            case "pairs" | "tickers":
                tickers = {_symbol(row): self.figures([*map(row.get, _TICKER_KEYS)]) for row in envelope.result}
                for symbol in filter(self.catalog.__contains__, tickers):
                    self.market.ticker(symbol, 0, tickers[symbol])
            case "orderbook":
                book = envelope.result
                symbol, ts = self.catalog.find(_symbol(book)).symbol, integer(book["timestamp"]) * MILLISECOND
                bids, asks = self.amounts.levels(book["bids"]), self.amounts.levels(book["asks"])
                self.market.books.whole(symbol, ts, None, bids, asks)
            case "historical-trades":
                raise ValueError("these trades have no id and no usable time")
            case _:
                raise ValueError("not a reply that is recorded")

    def _instrument(self, raw: Raw) -> Instrument:
        product = objects.decode(raw)
        symbol, base, quote = texts(product, "name", "baseCcyName", "quoteCcyName")
        tick, lot = self.amounts.price(product.get("tickSize")), self.amounts.price(product.get("stepSize"))
        return Instrument(symbol, "spot", base, quote, tick_size=tick, lot_size=lot)


def _symbol(row: dict[str, Any]) -> str:
    """`XRP_USDT` and `XRPUSDT` both stand for the product `xrpusdt`."""
    return texts(row, "ticker_id")[0].replace("_", "").lower()
