"""Binance USD-M futures: the spot protocol on two routes, with open interest polled."""

from typing import ClassVar

from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.times import HOUR, NEVER
from normalizers.values import Instrument
from normalizers.venues import binance_futures
from recorder.collectors.base import Poll, Rate, Topic
from recorder.collectors.binance import Binance
from recorder.collectors.dialect import PERIODS, page

_FUNDING = "/fapi/v1/fundingRate"
_RATES = 200
_POLL_EVERY = 60


class BinanceFutures(Binance):
    decoder = binance_futures.BinanceFutures
    default_ws_url = "wss://fstream.binance.com"
    default_rest_url = "https://fapi.binance.com"
    channels = (*Binance.channels, "stats", "liquidations")
    periods: ClassVar = PERIODS
    rates = (Rate(2400, 60), Rate(500, 300, lambda request: request.path == _FUNDING))
    sockets = Binance.sockets._replace(messages_per_second=10)
    stale_after: ClassVar = Binance.stale_after | {"stats": 60}
    options: ClassVar = {"depth": (1000, 100, 500)}

    root = "/fapi/v1"
    feeds: ClassVar = Binance.feeds | {"stats": "markPrice@1s", "liquidations": "forceOrder"}
    weights: ClassVar = {"exchangeInfo": 1, "aggTrades": 20, "klines": 5}
    depth_weights: ClassVar = {100: 5, 500: 10, 1000: 20}

    def topics(self, stream: StreamId, instrument: Instrument) -> list[Topic]:
        """On the wrong route a stream is accepted, and stays silent."""
        route = "/public" if stream.channel == "book" else "/market"
        return [topic._replace(route=route) for topic in super().topics(stream, instrument)]

    def polls(self, stream: StreamId, instrument: Instrument) -> list[Poll]:
        if stream.channel != "stats":
            return []
        request = Request(f"{self.root}/openInterest", {"symbol": stream.symbol})
        return [Poll(request, self.settings.poll_interval or _POLL_EVERY)]

    def history(self, hole: Hole, instrument: Instrument) -> Request | None:
        if hole.stream.channel == "trades":
            return self.trades(hole, HOUR, ("startTime", "endTime"))
        if hole.stream.channel == "stats" and "_" not in instrument.symbol:  # BTCUSDT_260626 is dated, and unfunded
            return page(_FUNDING, {"symbol": instrument.symbol, "limit": _RATES}, hole, NEVER)
        return super().history(hole, instrument)

    def reach(self, instrument: Instrument) -> str:
        return "Binance serves only the last day or so of futures trades."


COLLECTOR = BinanceFutures
