"""Binance spot: streams named in the socket's address, and a REST snapshot for each book."""

from collections.abc import Sequence
from typing import ClassVar

from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.times import NEVER
from normalizers.values import Instrument
from normalizers.venues import binance
from recorder.collectors.base import Rate, Sockets, Topic
from recorder.collectors.dialect import LIFETIME, PERIODS, Dialect, page

_TRADES = 1000


class Binance(Dialect):
    decoder = binance.Binance
    default_ws_url = "wss://stream.binance.com:9443"
    default_rest_url = "https://api.binance.com"
    example_symbols = ("BTCUSDT", "ETHUSDT")
    channels: ClassVar[tuple[str, ...]] = ("trades", "book", "candles", "tickers")
    periods: ClassVar = {"1s": "1s"} | PERIODS
    rates: Sequence[Rate] = (Rate(6000, 60),)
    # A socket may carry 1,024 streams, but an address with that many names is too long.
    sockets = Sockets(
        most=50,
        topics_each=200,
        is_acknowledged=True,
        topics_in_url=True,
        heartbeat_every=5,
        dead_after=30,
        lifetime=LIFETIME,
    )
    stale_after: ClassVar = {"book": 300}  # an idle book says nothing, and asking after it costs a snapshot
    options: ClassVar = {"depth": (1000, 100, 500, 5000)}

    root = "/api/v3"
    feeds: ClassVar = {"trades": "aggTrade", "book": "depth@100ms", "candles": "kline_", "tickers": "ticker"}
    weights: ClassVar = {"exchangeInfo": 20, "aggTrades": 4, "klines": 2}
    depth_weights: ClassVar = {100: 5, 500: 25, 1000: 50, 5000: 250}

    def catalog(self) -> list[Request]:
        # The permission sets are most of the reply. Other deployments of the protocol may not know the parameter.
        is_own = self.rest_url == Binance.default_rest_url
        params: dict[str, str | int] = {"showPermissionSets": "false"} if is_own else {}
        return [Request(f"{self.root}/exchangeInfo", params, weight=self.weights["exchangeInfo"])]

    def topics(self, stream: StreamId, instrument: Instrument) -> list[Topic]:
        return [Topic(f"{stream.symbol.lower()}@{self.feeds[stream.channel]}{self.periods.get(stream.period, '')}")]

    def snapshot(self, stream: StreamId, instrument: Instrument) -> Request:
        depth = self.settings.options["depth"]
        params = {"symbol": stream.symbol, "limit": depth}
        return Request(f"{self.root}/depth", params, weight=self.depth_weights[depth], streams=(stream,))

    def history(self, hole: Hole, instrument: Instrument) -> Request | None:
        if hole.stream.channel == "candles":
            return self.klines(f"{self.root}/klines", instrument.symbol, hole, self.weights["klines"])
        if hole.stream.channel == "trades":
            return self.trades(hole, NEVER, ("startTime",))
        return None

    def trades(self, hole: Hole, longest: int, time_keys: tuple[str, ...]) -> Request:
        """By time until one trade is known, and by id from that one on."""
        params: dict[str, str | int] = {"symbol": hole.stream.symbol, "limit": _TRADES}
        if hole.after_id is not None:
            params["fromId"], time_keys = hole.after_id, ()
        return page(f"{self.root}/aggTrades", params, hole, longest, self.weights["aggTrades"], time_keys)

    def explain(self, status: int, body: bytes) -> str | None:
        return "Binance does not serve this host's country" if status == 451 else None


COLLECTOR = Binance
