"""MoonXBT, which only answers calls. A request's path is its JSON-RPC method."""

import re
from typing import Any

from msgspec import Raw, Struct

from normalizers.decoder import Decoder, json_decoder, loads
from normalizers.numbers import Number, integer
from normalizers.records import Request, StreamId
from normalizers.times import MILLISECOND, SECOND, checked
from normalizers.values import Candle, Instrument, Side, Ticker, Trade

META, PING, TICKS, BOOK = "spotsKline:meta", "spotsKline:ping", "spotsKline:ticks", "spotsKline:orderBook"
BARS, TICKER, ALL_TICKERS = "spotsKline:bars", "spotsKline:ticker", "spotsKline:allTicker"
CFD_BARS = "cfdKline:history"

PERIODS = {
    "MIN": "1m",
    "MIN5": "5m",
    "MIN15": "15m",
    "MIN30": "30m",
    "HOUR": "1h",
    "HOUR4": "4h",
    "DAY": "1d",
    "WEEK": "1w",
    "MONTH": "1mo",
}
CFD_PERIODS = {2: "1m", 3: "5m", 4: "15m", 5: "1h", 7: "4h", 1: "1d"}
CFD_SYMBOL = re.compile(r"([a-z0-9]+?)(usdt|usdc|usd)")

_FULL_PAGE = 200  # the default limit, in case a larger one is not honoured
_SIDES: dict[int, Side] = {1: "buy", 0: "sell"}
_NULL = Raw(b"null")
_NOT_RECORDED = {
    "spotsKline:spotsList": "it has no time, and allTicker says more",
    "spotsKline:orderChanges": "it is one user's orders",
    "spotsKline:orderMatches": "it is one user's fills",
}


class _Outcome(Struct):
    """An error is not documented. It may be any of the three objects that could hold a code."""

    code: Any = None
    msg: Any = None
    message: Any = None


class _Envelope(_Outcome):
    result: Raw = _NULL
    error: _Outcome | str | None = None


class _Meta(Struct, rename="camel"):
    spots_symbols: list[Raw]


class _Listing(Struct, rename="camel"):
    name: str
    base_name: str
    quote_name: str
    hidden: bool = False
    quote_minimum_increment: Number = None
    base_minimum_increment: Number = None


class _Book(Struct, rename="camel"):
    buy_orders: list[list[Number]]
    sell_orders: list[list[Number]]
    sequence_id: Number = None


class _Entry(Struct, rename="camel", gc=False):
    data: list[Any]
    sequence_id: Number


class RefusalError(ValueError):
    def __init__(self, outcome: _Outcome) -> None:
        super().__init__(f"the venue answered {outcome.msg or outcome.message} (code {outcome.code})")
        self.code = str(outcome.code)


_envelopes, _outcomes = json_decoder(_Envelope), json_decoder(_Outcome)
_meta, _listing = json_decoder(_Meta), json_decoder(_Listing)
_books, _entries, _bars = json_decoder(_Book), json_decoder(list[_Entry]), json_decoder(list[list[Number]])


def result_of(reply: bytes) -> Raw:
    """Raises `RefusalError` for an error in any of its likely forms."""
    envelope = _envelopes.decode(reply)
    if (error := envelope.error) is not None:
        raise RefusalError(error if isinstance(error, _Outcome) else _Outcome(envelope.code, error))
    inner = _outcomes.decode(envelope.result) if bytes(envelope.result).startswith(b"{") else _Outcome()
    for outcome in (envelope, inner):
        if outcome.code not in (None, 0, "0"):
            raise RefusalError(outcome)
    if envelope.result == _NULL:
        raise ValueError("the reply has no result")
    return envelope.result


class MoonXbt(Decoder):
    def frame(self, data: bytes) -> None:
        raise ValueError("MoonXBT pushes nothing, and a reply cannot be read without its request")

    def reply(self, request: Request, data: bytes) -> None:
        method, result, symbol = request.path, result_of(data), str(request.params.get("symbol"))
        if method == TICKS:
            self._ticks(symbol, _entries.decode(result))
        elif method == BOOK:
            self._book(symbol, _books.decode(result))
        elif method == BARS:
            bars = [self._candle(integer(row[0]) * MILLISECOND, row[1:6]) for row in _bars.decode(result)]
            self._candles(request, PERIODS[str(request.params["type"])], bars, integer(request.params["limit"]))
        elif method == CFD_BARS:
            self._cfd_bars(request, symbol, loads(result)["data"])
        elif method in (TICKER, ALL_TICKERS):
            self._tickers([loads(result)] if method == TICKER else loads(result))
        elif method == PING:
            self.market.streams.set_clock(checked(integer(loads(result)["ts"]) * MILLISECOND))
        elif method == META:
            self._relist(_meta.decode(result), str(request.params.get("cfds", "")).split())
        else:
            raise ValueError(f"not recorded, because {_NOT_RECORDED.get(method, 'the method is unknown')}")

    def _ticks(self, symbol: str, entries: list[_Entry]) -> None:
        """A `sequenceId` belongs to an order, whose fills are one entry or several. A page runs either way."""
        if entries and integer(entries[0].sequence_id) > integer(entries[-1].sequence_id):
            entries.reverse()
        trades = [
            Trade(integer(ms) * MILLISECOND, _SIDES[integer(direction)], self.amounts[price], self.amounts[size])
            for entry in entries
            for ms, direction, price, size, *_ in (entry.data if type(entry.data[0]) is list else [entry.data])
        ]
        self.market.trades.recent(symbol, trades, is_full=len(trades) >= _FULL_PAGE, is_poll=True)

    def _book(self, symbol: str, book: _Book) -> None:
        bids, asks = self.amounts.levels(book.buy_orders), self.amounts.levels(book.sell_orders)
        seq = None if book.sequence_id is None else integer(book.sequence_id)
        self.market.streams.get(StreamId(symbol, "book")).is_untimed = True
        self.market.books.whole(symbol, 0, seq, bids, asks)

    def _tickers(self, items: list[dict[str, Any]]) -> None:
        """`data` begins with a minute that is not the ticker's time, and ends with a value of disputed meaning."""
        tickers = []
        for item in items:
            if self.market.wants(item["symbol"], "tickers"):
                open, high, low, last = map(self.amounts.price, item["data"][1:5])
                ticker = Ticker(last, open, high, low, self.amounts.optional(item["data"][5]))
                tickers.append((item["symbol"], checked(integer(item.get("ts") or 0) * MILLISECOND), ticker))
        for symbol, ts, ticker in tickers:
            self.market.ticker(symbol, ts, ticker)

    def _candle(self, ts: int, values: list[Number], turnover: Number = None) -> Candle:
        open, high, low, close, volume = map(self.amounts.__getitem__, values)
        return Candle(ts, open, high, low, close, volume, self.amounts.optional(turnover))

    def _candles(self, request: Request, period: str, bars: list[Candle], limit: int) -> None:
        if request.window is None:
            self.market.candles.polled(str(request.params["symbol"]), period, bars, is_full=len(bars) >= limit)
        else:
            self.market.candles.page(request, bars)

    def _cfd_bars(self, request: Request, symbol: str, rows: list[dict[str, Number]]) -> None:
        keys = ("open", "high", "low", "close", "volume")
        bars = [self._candle(integer(row["time"]) * SECOND, [row[k] for k in keys], row.get("amount")) for row in rows]
        if bars and symbol in self.catalog and self.catalog[symbol].names:
            del self.catalog[symbol]
            self.catalog.put(_cfd(symbol))
        if (window := request.window) is not None:  # there is only one page, whatever was wanted
            bars = [bar for bar in bars if window.start <= bar.ts < window.end]
        self._candles(request, CFD_PERIODS[integer(request.params["kType"])], bars, integer(request.params["size"]))

    def _relist(self, meta: _Meta, cfds: list[str]) -> None:
        self.catalog.relist(meta.spots_symbols, self._instrument, lambda known: known.kind == "spot")
        # No call lists the CFDs. Those in the config are taken on trust, and get their row with their first bar.
        for symbol in cfds:
            self.catalog.setdefault(symbol, _cfd(symbol, unconfirmed=symbol))

    def _instrument(self, raw: Raw) -> Instrument:
        item = _listing.decode(raw)
        return Instrument(
            item.name,
            "spot",
            item.base_name,
            item.quote_name,
            tick_size=self.amounts.optional(item.quote_minimum_increment),
            lot_size=self.amounts.optional(item.base_minimum_increment),
            status="delisted" if item.hidden else "trading",
        )


def _cfd(symbol: str, **names: str) -> Instrument:
    if (pair := CFD_SYMBOL.fullmatch(symbol)) is None:
        raise ValueError(f"{symbol!r:.60} is not the symbol of a CFD")
    return Instrument(symbol, "cfd", pair[1].upper(), pair[2].upper(), names=names)
