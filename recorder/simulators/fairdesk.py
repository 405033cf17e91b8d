"""Fairdesk spot: Binance's dialect without the wrapper, and whole books that call themselves updates."""

from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import Unpack

from recorder.simulators import dialect_events as events
from recorder.simulators.dialect import ERRORS, PERIODS, DialectExchange, Feed
from recorder.simulators.exchange import Options
from recorder.simulators.instruments import Instrument
from recorder.simulators.limits import Budget, SocketLimits
from recorder.simulators.market import Market, Move
from recorder.simulators.wire import Call, Json, Message, Refusal, millis

ROOT = "/api/v1/public"
DEPTHS = (10, 20, 50, 100)


class Simulator(DialectExchange):
    socket_paths = ("/ws",)
    wraps_events = False
    answers_pings = False
    default_symbols = ("btcusdt", "ethusdt", "xrpusdt")
    other_symbols = ("solusdt",)

    def __init__(
        self,
        seed: int = 0,
        *,
        ping_interval: float = 20,
        ping_timeout: float = 60,
        weight_limit: int = 6000,
        rate_window: float = 60,
        ticker_as_kline: bool = False,
        **options: Unpack[Options],
    ) -> None:
        """Fairdesk published no heartbeat and no limit, so these are guesses. With `ticker_as_kline` the
        ticker stream sends what the spec's sample shows, which is a one-minute kline."""
        super().__init__(seed, Budget(weight_limit, rate_window), **options)
        self.limits = SocketLimits(ping_interval=ping_interval, patience=ping_timeout)
        klines = events.kline_feeds("spotKline_", PERIODS, _as_fairdesk_kline)
        misprint = Feed(("tickers",), klines["spotKline_1m"].open)
        self.feeds = {
            "spotTrade": events.feed(_trades, "trades"),
            "spotTicker": misprint if ticker_as_kline else events.ticker_feed(with_quotes=False),
            **{f"spotDepth{levels}": events.feed(partial(self._depth, levels), "book") for levels in DEPTHS},
            **klines,
        }
        self.route(f"{ROOT}/spot-products", self._products)
        self.route(f"{ROOT}/spot-md/klines", self._klines, 10)
        self.route(f"{ROOT}/spot/orderbook", self._order_book)
        self.route(f"{ROOT}/spot/historical-trades", self._recent_trades)

    def instrument(self, symbol: str) -> Instrument:
        return Instrument.of(symbol, symbol)

    def stream_market(self, symbol: str, feed: str) -> Market:
        return self.market(symbol)

    def reply_headers(self) -> dict[str, str]:
        return {}

    def error(self, call: Call, refusal: Refusal) -> tuple[int, object]:
        status, code = ERRORS[refusal.reason]
        if call.name.startswith(f"{ROOT}/spot/"):
            return status, {"success": False, "result": None, "error": str(refusal)}
        return status, {"status": code, "error": str(refusal), "data": None}

    def _depth(self, levels: int, move: Move) -> Iterator[Message]:
        if move.book_changed or move.is_beat:
            yield events.depth_event(move.market, move.after.top(levels), self.update_ids(move.market), is_chained=True)

    def _products(self, call: Call) -> Message:
        products = [
            {
                "symbolId": number,
                "name": market.symbol,
                "displayName": market.symbol.upper(),
                "baseCcyName": market.instrument.base,
                "quoteCcyName": market.instrument.quote,
                "tickSize": round(market.instrument.tick, 8),
                "stepSize": round(market.instrument.lot, 8),
                "minOrderQty": Decimal("0E-8"),
                "logoPath": None,
            }
            for number, market in enumerate(self.markets.values(), 1211)
            if market.is_listed
        ]
        return Message({"status": 0, "error": "OK", "data": products})

    def _klines(self, call: Call) -> Message:
        chart = self.market(call.text("symbol").lower()).chart(call.choice("interval", PERIODS, "5m"))
        page = chart.between(call.time("from"), call.time("to"))[-call.limit("limit", 500, 1000) :]
        rows = [
            {
                "openTime": millis(bar.ts_ns),
                "closeTime": millis(chart.end_of(bar)) - 1,
                **events.padded(openPrice=bar.open, closePrice=bar.close, highPrice=bar.high, lowPrice=bar.low),
                **events.padded(volume=bar.volume, quoteVolume=bar.turnover),
                "count": bar.trade_count,
                **events.padded(takerBuyVolume=bar.buy_volume, takerBuyQuoteVolume=bar.buy_turnover),
            }
            for bar in reversed(page)
        ]
        return Message({"status": 0, "error": "OK", "data": rows})

    def _order_book(self, call: Call) -> Message:
        bids, asks = self._by_ticker_id(call).book.depth.top(call.integer("depth", 10))
        return _result({"timestamp": 0, "bids": bids, "asks": asks, "ticker_id": call.text("ticker_id")})

    def _recent_trades(self, call: Call) -> Message:
        """With no ids and no usable times, these rows do not count as having sent the trades."""
        rows = [
            {
                "ticker_id": call.text("ticker_id"),
                "price": trade.price,
                "base_volume": trade.size,
                "target_volume": trade.price * trade.size,
                "trade_timestamp": millis(trade.ts_ns) // 1_000_000,
                "type": trade.side.upper(),
            }
            for trade in self._by_ticker_id(call).trades[-call.limit("limit", 100, 1000) :]
        ]
        return _result(rows)

    def _by_ticker_id(self, call: Call) -> Market:
        return self.market(call.text("ticker_id").replace("_", "").lower())


def _result(result: object) -> Message:
    return Message({"success": True, "result": result, "error": None})


def _trades(move: Move) -> Iterator[Message]:
    symbol = move.market.symbol
    for trade in move.trades:
        # Trades alone spell the symbol in lower case.
        payload = events.trade_event("trade", move.market, trade, "t") | {"s": symbol, "X": "MARKET"}
        yield Message(payload, {symbol: [trade]})


def _as_fairdesk_kline(event: Json) -> Json:
    del event["k"]["s"]
    return event | {"ct": "perpertual"}  # so spelled, and on a spot market
