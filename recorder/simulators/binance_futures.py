"""Binance USD-M futures."""

from collections.abc import Iterator
from typing import Unpack

from recorder.simulators import dialect_events as events
from recorder.simulators.binance_base import LIMIT_NAMES, BinanceExchange, tiered
from recorder.simulators.connection import Connection
from recorder.simulators.dialect import PERIODS, Feed, kline_rows
from recorder.simulators.exchange import Options
from recorder.simulators.instruments import Instrument
from recorder.simulators.limits import Budget, SocketLimits
from recorder.simulators.market import Move
from recorder.simulators.records import HOUR, Funding
from recorder.simulators.wire import Call, Message, Refusal, decimals, millis, text

ROOT = "/fapi/v1"
FUNDING = f"{ROOT}/fundingRate"
DEPTH_LIMITS = {str(limit): limit for limit in (5, 10, 20, 50, 100, 500, 1000)}
DEPTH_WEIGHTS = {50: 2, 100: 5, 500: 10, 1000: 20}
KLINE_WEIGHTS = {99: 1, 499: 2, 1000: 5, 1500: 10}
NEVER_DELIVERED = 4_133_404_800_000


class Simulator(BinanceExchange):
    socket_paths = ("/public/stream", "/market/stream", "/stream")
    update_id_hole = 6
    poll_interval = 0.5

    def __init__(
        self,
        seed: int = 0,
        *,
        ping_interval: float = 180,
        ping_timeout: float = 600,
        lifetime: float = 24 * 3600,
        weight_limit: int = 2400,
        rate_window: float = 60,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(seed, Budget(weight_limit, rate_window), **options)
        self.limits = SocketLimits(
            streams=1024,
            messages_per_second=10,
            ping_interval=ping_interval,
            patience=ping_timeout,
            lifetime=lifetime,
        )
        self._funding_budget = Budget(500, 5 * rate_window)
        self.feeds |= {
            "ticker": events.ticker_feed(with_quotes=False),
            "markPrice": events.feed(_mark_price, "stats"),
            "markPrice@1s": events.feed(_mark_price, "stats"),
            "forceOrder": events.feed(_force_order, "liquidations"),
            **events.kline_feeds("kline_", PERIODS),
        }
        self.route_clock(ROOT)
        self.route(f"{ROOT}/exchangeInfo", self._exchange_info)
        self.route(f"{ROOT}/depth", self._depth, lambda call: tiered(call, 500, DEPTH_WEIGHTS))
        self.route(f"{ROOT}/aggTrades", self.old_trades, 20)
        self.route(f"{ROOT}/klines", self._klines, lambda call: tiered(call, 500, KLINE_WEIGHTS))
        self.route(f"{ROOT}/openInterest", self._open_interest)
        self.route(FUNDING, self._funding_history)

    def instrument(self, symbol: str) -> Instrument:
        return Instrument.of(symbol, symbol, "linear")

    def costs(self, call: Call) -> list[tuple[Budget, int]]:
        return [(self._funding_budget, 1)] if call.name == FUNDING else super().costs(call)

    def carries(self, client: Connection, feed: Feed) -> bool:
        """Books are served on `/public` and the old bare path, the rest on `/market`. Elsewhere: silence."""
        return ("book" in feed.channels) != client.request.path.startswith("/market")

    def old_trades(self, call: Call) -> Message:
        start_ns, end_ns = call.time("startTime"), call.time("endTime")
        if start_ns is not None and end_ns is not None and end_ns - start_ns > HOUR:
            raise Refusal("invalid", "more than 1 hour between startTime and endTime")
        return super().old_trades(call)

    def _exchange_info(self, call: Call) -> Message:
        symbols = [
            self.listing(market, "SETTLING")
            | {
                "pair": market.symbol,
                "contractType": "PERPETUAL",
                "deliveryDate": NEVER_DELIVERED,
                "marginAsset": market.instrument.quote,
                "pricePrecision": decimals(market.instrument.tick),
                "quantityPrecision": decimals(market.instrument.lot),
            }
            for market in self.markets.values()
        ]
        return self.exchange_info(LIMIT_NAMES, symbols=symbols)

    def _depth(self, call: Call) -> Message:
        market = self.market(call.text("symbol"))
        times = {"E": millis(market.now_ns), "T": millis(market.book.ts_ns)}
        return Message(self.snapshot(market, call.choice("limit", DEPTH_LIMITS, "500")) | times)

    def _klines(self, call: Call) -> Message:
        return kline_rows(call, self.market(call.text("symbol")), PERIODS, 1500)

    def _open_interest(self, call: Call) -> Message:
        market = self.market(call.text("symbol"))
        stat = market.stat("open_interest")
        payload = {"symbol": market.symbol, "openInterest": text(stat.value), "time": millis(stat.ts_ns)}
        return Message(payload, {market.symbol: [stat]})

    def _funding_history(self, call: Call) -> Message:
        market, limit = self.market(call.text("symbol")), call.limit("limit", 100, 1000)
        page = call.page(market.funding(call.time("startTime"), call.time("endTime")), limit, "startTime")
        rows = [
            # Old settlements have no mark price, and say so with empty text.
            {
                "symbol": market.symbol,
                "fundingTime": millis(ts_ns),
                "fundingRate": text(rate, 8),
                "markPrice": "",
            }
            for ts_ns, rate in page
        ]
        return Message(rows, {market.symbol: list(map(Funding.as_stat, page))})


def _mark_price(move: Move) -> Iterator[Message]:
    if move.is_beat:
        market = move.market
        mark, index, rate = map(market.stat, ("mark_price", "index_price", "funding_rate"))
        payload = events.event("markPriceUpdate", market, market.now_ns)
        payload |= events.padded(p=mark.value, i=index.value, P=index.value, r=rate.value)
        # Unlike `T` in every other event, this one lies in the future.
        yield Message(payload | {"T": millis(market.next_funding_ns)}, {market.symbol: [mark, index, rate]})


def _force_order(move: Move) -> Iterator[Message]:
    if (forced := move.liquidation) is None:
        return
    market = move.market
    # `p` is only the order's limit, set well through the market; it traded at `ap`.
    limit = forced.price + (500 if forced.side == "buy" else -500) * market.instrument.tick
    order = {
        "s": market.symbol,
        "S": forced.side.upper(),
        "o": "LIMIT",
        "f": "IOC",
        "X": "FILLED",
        **events.padded(q=forced.size, p=limit, ap=forced.price, l=forced.size, z=forced.size),
        "T": millis(forced.ts_ns),
    }
    yield Message({"e": "forceOrder", "E": millis(market.now_ns), "o": order}, {market.symbol: [forced]})
