"""Fairdesk spot. It published no limits and no heartbeat, so those here are cautious guesses."""

from typing import ClassVar

from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.values import Instrument
from normalizers.venues import fairdesk
from recorder.collectors.base import Rate, Sockets, Topic
from recorder.collectors.dialect import PERIODS, Dialect

_ROOT = "/api/v1/public"


class Fairdesk(Dialect):
    decoder = fairdesk.Fairdesk
    default_ws_url = "wss://www.fairdesk.com/ws"
    default_rest_url = "https://api.fairdesk.com"
    example_symbols = ("btcusdt", "ethusdt")
    channels = ("trades", "book", "candles", "tickers")
    periods: ClassVar = PERIODS
    rates = (Rate(1200, 60),)
    sockets = Sockets(most=20, topics_each=50, messages_per_second=10, is_acknowledged=True, dead_after=None)
    stale_after: ClassVar = {"book": 60}
    options: ClassVar = {"depth": (100, 10, 20, 50)}

    def catalog(self) -> list[Request]:
        return [Request(f"{_ROOT}/spot-products")]

    def topics(self, stream: StreamId, instrument: Instrument) -> list[Topic]:
        feeds = {
            "trades": "Trade",
            "book": f"Depth{self.settings.options['depth']}",
            "candles": f"Kline_{self.periods.get(stream.period)}",
            "tickers": "Ticker",
        }
        return [Topic(f"{stream.symbol.lower()}@spot{feeds[stream.channel]}")]

    def history(self, hole: Hole, instrument: Instrument) -> Request | None:
        if hole.stream.channel != "candles":
            return None
        return self.klines(f"{_ROOT}/spot-md/klines", instrument.symbol.upper(), hole, 10, ("from", "to"))


COLLECTOR = Fairdesk
