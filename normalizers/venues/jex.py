"""JEX. One name can trade in several markets, so a symbol starts with its market: `spot:BTCUSDT`."""

import re
from typing import Any

import msgspec
from msgspec import Raw, Struct

from normalizers.decoder import Count, json_decoder
from normalizers.numbers import ONE, Level, Number, integer, signed
from normalizers.records import Request
from normalizers.times import MILLISECOND
from normalizers.values import Instrument, Kind, Stat, StatKind, Status, Trade
from normalizers.venues.dialect import Dialect, Fill, Frame, depths, is_full, objects, steps, texts

_KINDS: dict[str, Kind] = {"spot": "spot", "option": "option", "contract": "linear"}
_STREAM = re.compile(r"(.+)@(spot|option|contract)(Trade|Depth(?=\d)|Kline|MiniTicker)\w*")
_CHANNELS = {"Trade": "trades", "Depth": "book", "Kline": "candles", "MiniTicker": "tickers"}
_TICKER_KEYS = ("lastPrice", "openPrice", "highPrice", "lowPrice", "volume", "quoteVolume", "bidPrice", "askPrice")
_STAT_KEYS: dict[str, StatKind] = {
    "m": "mark_price",
    "i": "index_price",
    "markPrice": "mark_price",
    "indexPrice": "index_price",
    "fundingRate": "funding_rate",
    "predictedFundingRate": "predicted_funding_rate",
}
_NOT_STORED = {
    "trades": "these trades have no id, side or usable time",
    "avgPrice": "an average over minutes belongs to no table",
    "ticker/price": "a price with no time or size belongs to no table",
    "ticker/bookTicker": "quotes are derived from the book alone",
    "liquidationOrder": "these are the orders of one account",
}


class _OldTrade(Struct, rename="camel"):
    id: Number
    price: Number
    qty: Number
    time: Count
    buyer_maker: bool


class _Listing(Struct, rename={section: f"{section}Symbols" for section in _KINDS}):
    spot: list[Raw] = []
    option: list[Raw] = []
    contract: list[Raw] = []


_fills, _old_trades = json_decoder(list[Fill]), json_decoder(list[_OldTrade])
_listings, _products = json_decoder(_Listing), json_decoder(tuple[str, dict[str, Any]])
_some_objects: msgspec.json.Decoder[Any] = msgspec.json.Decoder(dict[str, Any] | list[dict[str, Any]], float_hook=str)


class Jex(Dialect):
    def route(self, frame: Frame) -> tuple[str, str]:
        if (name := _STREAM.fullmatch(frame.stream)) is None:
            raise ValueError(f"{frame.stream or frame.event!r:.60} is not a stream that is recorded")
        return self.catalog.find(f"{name[2]}:{name[1]}").symbol, _CHANNELS[name[3]]

    def trades(self, symbol: str, payload: bytes | Raw) -> None:
        self.market.trades.live(symbol, self._in_order(symbol, _fills.decode(payload)))

    def book(self, symbol: str, payload: bytes | Raw) -> None:
        depth = depths.decode(payload)
        self.market.books.whole(symbol, 0, depth.last, *(self._levels(symbol, s) for s in (depth.bids, depth.asks)))

    def ticker(self, symbol: str, payload: bytes | Raw) -> None:
        event = objects.decode(payload)
        stats = self._stats(event, integer(event["E"]) * MILLISECOND)
        super().ticker(symbol, payload)
        self.side_stats(symbol, stats)

    def answer(self, request: Request, data: bytes) -> None:
        section, _, endpoint = request.path.removeprefix("/api/v1/").partition("/")
        prefix = f"{section}:"
        match endpoint or section:
            case "exchangeInfo":
                self._relist(_listings.decode(data))
            case "optionInfo":
                for symbol, row in self._by_symbol("option:", data).items():
                    self.catalog.put(msgspec.structs.replace(self.catalog[symbol], status=_status(row)))
            case "contractInfo" | "ticker/indicesPrice":
                stats = {symbol: self._stats(row, 0) for symbol, row in self._by_symbol("contract:", data).items()}
                for symbol, values in stats.items():
                    self.market.stats(symbol, values)
            case "historyRate":
                request = self.addressed(request, "stats", prefix)
                self.series(request, data, "settled_funding_rate", "date", "fundingRate")
            case "protectionFund":
                request = self.addressed(request, "stats", prefix)
                self.series(request, data, "insurance_fund", "createdDate", "insuranceFund")
            case "klines":
                self._klines(request, prefix, data)
            case "historicalTrades":
                self._trade_page(self.addressed(request, "trades", prefix), data)
            case "depth":
                self.book(self.addressed(request, "book", prefix).streams[0].symbol, data)
            case "ticker/24hr":
                for symbol, row in self._by_symbol(prefix, data).items():
                    ticker = self.figures([row[key] for key in _TICKER_KEYS])
                    self.market.ticker(symbol, integer(row["closeTime"]) * MILLISECOND, ticker)
            case _:
                raise ValueError(_NOT_STORED.get(endpoint, "not a reply that is recorded"))

    def _klines(self, request: Request, prefix: str, data: bytes) -> None:
        if request.streams and request.window is None:  # the poll of a period that has no stream
            symbol, _, period = request.streams[0]
            bars = self.kline_rows(data)
            self.market.candles.polled(symbol, period, bars, is_full=is_full(request, bars))
        else:
            self.market.candles.page(self.addressed(request, "candles", prefix), self.kline_rows(data))

    def _trade_page(self, request: Request, data: bytes) -> None:
        fills = [Fill(integer(t.id), t.price, t.qty, t.time, t.buyer_maker) for t in _old_trades.decode(data)]
        trades = self._in_order(request.streams[0].symbol, fills)
        self.market.trades.page(request, trades, is_full=is_full(request, trades), backwards=True)

    def _in_order(self, symbol: str, fills: list[Fill]) -> list[Trade]:
        fills = sorted(fills, key=lambda fill: fill.id)
        return [self.trade(msgspec.structs.replace(fill, size=_unsigned(symbol, fill.size))) for fill in fills]

    def _levels(self, symbol: str, rows: list[list[Number]]) -> list[Level]:
        return self.amounts.levels((row[0], _unsigned(symbol, row[1])) for row in rows)

    def _stats(self, row: dict[str, Any], ts: int) -> list[Stat]:
        values = {kind: signed(row[key]) for key, kind in _STAT_KEYS.items() if row.get(key) is not None}
        return [Stat(ts, kind, value) for kind, value in values.items() if value or kind.endswith("rate")]

    def _by_symbol(self, prefix: str, data: bytes) -> dict[str, dict[str, Any]]:
        """The row or rows of a reply, without those of symbols that were listed after the catalog was read."""
        reply = _some_objects.decode(data)
        rows = {prefix + texts(row, "symbol")[0]: row for row in (reply if isinstance(reply, list) else [reply])}
        return {symbol: row for symbol, row in rows.items() if symbol in self.catalog}

    def _relist(self, listing: _Listing) -> None:
        products = [(section, product) for section in _KINDS for product in getattr(listing, section)]
        self.catalog.relist([Raw(msgspec.json.encode(product)) for product in products], self._instrument)

    def _instrument(self, raw: Raw) -> Instrument:
        section, product = _products.decode(raw)
        name, base, quote = texts(product, "symbol", "baseAsset", "quoteAsset")
        # The published filters have no steps, which leaves the number of decimal places.
        places = (product["quotePrecision"], product["baseAssetPrecision"])
        tick, lot = (self.amounts.price(s or f"1e-{integer(n)}") for s, n in zip(steps(product), places, strict=True))
        settle, contract_size = (None, None) if section == "spot" else (quote.upper(), ONE)
        details = (settle, tick, lot, contract_size, _status(product))
        return Instrument(f"{section}:{name}", _KINDS[section], base.upper(), quote.upper(), *details)


def _status(product: dict[str, Any]) -> Status:
    return "trading" if product["status"] == "TRADING" else "halted"


def _unsigned(symbol: str, size: Number) -> Number:
    """On contracts, whatever is sold may be negative."""
    return str(size).removeprefix("-") if symbol.startswith("contract:") else size
