"""JEX: ten streams a socket, fixed by its address. Contract figures and some candle periods are polled."""

from typing import ClassVar

from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.times import MINUTE, NEVER
from normalizers.values import Instrument
from normalizers.venues import jex
from recorder.collectors.base import Call, Poll, Rate, Sockets, Topic
from recorder.collectors.dialect import LIFETIME, PERIODS, Dialect, page
from recorder.errors import UsageError

_ROOT = "/api/v1"
_STREAMED = ("1m", "5m", "15m", "30m", "1h", "4h", "1d", "1w")
_TRADES = 500
_RATES = 100
_SHORTEST_FUNDING = 10 * MINUTE
_POLL_EVERY = 5
_POLL_SETTLEMENTS_EVERY = 300


class Jex(Dialect):
    decoder = jex.Jex
    default_ws_url = "wss://ws.jex.com"
    default_rest_url = "https://www.jex.com"
    example_symbols = ("spot:BTCUSDT", "contract:BTCUSDT")
    channels = ("trades", "book", "candles", "tickers", "stats")
    periods: ClassVar = {period: name for period, name in PERIODS.items() if period not in ("8h", "1mo")}
    rates = (Rate(1200, 60),)
    # Even if our pings go unanswered, the venue sends one of its own every three minutes.
    sockets = Sockets(
        most=100, topics_each=10, topics_in_url=True, heartbeat_every=5, dead_after=200, lifetime=LIFETIME
    )
    shared_channels = ("stats",)
    stale_after: ClassVar = {"book": 60, "tickers": 60}  # both are restated every second
    options: ClassVar = {"depth": (20, 5, 10)}

    def catalog(self) -> list[Request]:
        return [Request(f"{_ROOT}/exchangeInfo")]

    def topics(self, stream: StreamId, instrument: Instrument) -> list[Topic]:
        section, _, name = stream.symbol.partition(":")
        feeds = {"trades": "Trade", "book": f"Depth{self.settings.options['depth']}", "tickers": "MiniTicker"}
        if stream.period in _STREAMED:
            feeds["candles"] = f"Kline_{stream.period.upper()}"  # so here `1M` is a minute
        return [Topic(f"{name.lower()}@{section}{feeds[stream.channel]}")] if stream.channel in feeds else []

    def polls(self, stream: StreamId, instrument: Instrument) -> list[Poll]:
        section, _, name = stream.symbol.partition(":")
        interval = self.settings.poll_interval or _POLL_EVERY
        if stream.channel == "candles" and stream.period not in _STREAMED:
            params: dict[str, str | int] = {"symbol": name, "interval": stream.period, "limit": 2}
            return [Poll(Request(f"{_ROOT}/{section}/klines", params), interval)]
        if stream.channel != "stats" or section != "contract":
            return []
        return [
            Poll(Request(f"{_ROOT}/contractInfo"), interval),
            Poll(Request(f"{_ROOT}/contract/ticker/indicesPrice"), interval),
            Poll(Request(f"{_ROOT}/contract/historyRate", {"symbol": name, "limit": 10}), _POLL_SETTLEMENTS_EVERY),
            Poll(Request(f"{_ROOT}/contract/protectionFund", {"symbol": name, "size": 10}), _POLL_SETTLEMENTS_EVERY),
        ]

    def history(self, hole: Hole, instrument: Instrument) -> Request | None:
        section, _, name = instrument.symbol.partition(":")
        if hole.stream.channel == "candles":
            return self.klines(f"{_ROOT}/{section}/klines", name, hole)
        if hole.stream.channel == "stats" and section == "contract":
            longest = _RATES * _SHORTEST_FUNDING
            return page(f"{_ROOT}/contract/historyRate", {"symbol": name, "limit": _RATES}, hole, longest)
        # Without a key a gap is left as it is, whereas a backfill goes on to be told what it lacks.
        if hole.stream.channel == "trades" and (self.api_key or hole.gap is None):
            params: dict[str, str | int] = {"symbol": name, "limit": _TRADES}
            if hole.before_id is not None:  # the page reaches that trade, whether `fromId` is inclusive or not
                params["fromId"] = max(hole.before_id - _TRADES + 1, 0)
            return page(f"{_ROOT}/{section}/historicalTrades", params, hole, NEVER, weight=5, keys=())
        return None

    def authorize(self, request: Request) -> Call:
        if not request.path.endswith("/historicalTrades"):
            return Call(request.params)
        if self.api_key is None:
            raise UsageError(
                f"JEX gives old trades only to an API key. Set venues.{self.settings.name}.api_key_env "
                "to the name of the environment variable that holds one."
            )
        return Call(request.params, {"X-JEX-APIKEY": self.api_key})

    def explain(self, status: int, body: bytes) -> str | None:
        return f"Check the key that venues.{self.settings.name}.api_key_env names" if status == 401 else None


COLLECTOR = Jex
