"""Binance spot."""

from typing import Unpack

from recorder.simulators import dialect_events as events
from recorder.simulators.binance_base import LIMIT_NAMES, BinanceExchange, tiered
from recorder.simulators.dialect import PERIODS, kline_rows
from recorder.simulators.exchange import Options
from recorder.simulators.instruments import Instrument
from recorder.simulators.limits import Budget, SocketLimits
from recorder.simulators.wire import Call, Message

ROOT = "/api/v3"
SPOT_PERIODS = {"1s": "1s", **PERIODS}
DEPTH_WEIGHTS = {100: 5, 500: 25, 1000: 50, 5000: 250}


class Simulator(BinanceExchange):
    socket_paths = ("/stream",)

    def __init__(
        self,
        seed: int = 0,
        *,
        ping_interval: float = 20,
        ping_timeout: float = 60,
        lifetime: float = 24 * 3600,
        weight_limit: int = 6000,
        rate_window: float = 60,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(seed, Budget(weight_limit, rate_window), **options)
        self.limits = SocketLimits(
            streams=1024,
            messages_per_second=5,
            ping_interval=ping_interval,
            patience=ping_timeout,
            lifetime=lifetime,
        )
        self.feeds |= {
            "ticker": events.ticker_feed(with_quotes=True),
            **events.kline_feeds("kline_", SPOT_PERIODS),
        }
        self.route_clock(ROOT)
        self.route(f"{ROOT}/exchangeInfo", self._exchange_info, 20)
        self.route(f"{ROOT}/depth", self._depth, lambda call: tiered(call, 100, DEPTH_WEIGHTS))
        self.route(f"{ROOT}/aggTrades", self.old_trades, 4)
        self.route(f"{ROOT}/klines", self._klines, 2)

    def instrument(self, symbol: str) -> Instrument:
        return Instrument.of(symbol, symbol)

    def _exchange_info(self, call: Call) -> Message:
        markets = [self.market(call.text("symbol"))] if "symbol" in call.params else self.markets.values()
        return self.exchange_info(LIMIT_NAMES, symbols=[self.listing(market, "BREAK") for market in markets])

    def _depth(self, call: Call) -> Message:
        return Message(self.snapshot(self.market(call.text("symbol")), call.integer("limit", 100)))

    def _klines(self, call: Call) -> Message:
        return kline_rows(call, self.market(call.text("symbol")), SPOT_PERIODS, 1000)
