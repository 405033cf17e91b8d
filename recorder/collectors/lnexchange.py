"""LN.exchange and the other ChainUP venues: one channel per message, and candle history over the socket too."""

import json
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, ClassVar

from normalizers.decoder import loads
from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.times import SECOND, period_length
from normalizers.values import Instrument
from normalizers.venues import lnexchange
from normalizers.venues.lnexchange import CHANNEL, COMMON_SYMBOLS, PUBLIC_INFO, inflate
from recorder.collectors.base import Call, Collector, Rate, Sockets, Topic
from recorder.errors import UsageError
from recorder.settings import VenueSettings

_BARS = 300
_TRADES = 200
_PING = re.compile(rb'\s*\{\s*"ping"\s*:\s*(\d+|"\d+")\s*\}\s*')
_LONGEST_PING = 96


def _pong(frame: bytes) -> str | None:
    """Runs for every frame, so it inflates only those that are small enough to be a ping."""
    if len(frame) <= _LONGEST_PING:
        with suppress(ValueError):
            if ping := _PING.fullmatch(inflate(frame, _LONGEST_PING)):
                return f'{{"pong":{ping[1].decode()}}}'
    return None


class LnExchange(Collector):
    decoder = lnexchange.LnExchange
    default_ws_url = "wss://test-spots-ws.ln.exchange/kline-api/ws"  # no other hosts are known
    default_rest_url = "https://test-spots-api.ln.exchange"
    example_symbols = ("BTC-USDT",)
    channels = ("trades", "book", "candles", "tickers")
    periods: ClassVar = {period: name for name, period in lnexchange.PERIODS.items()}
    rates = (Rate(20, 1),)  # none is published
    # Nothing is acknowledged as such, but every topic has an answer: a book, a ticker, or the replay asked for with it.
    sockets = Sockets(most=20, topics_each=100, messages_per_second=50, is_acknowledged=True)
    stale_after: ClassVar = {"book": 60, "tickers": 90}  # both are restated about every 15 s
    replayed_channels = ("trades", "candles")
    options: ClassVar = {"channel_prefix": "e_", "instruments_path": (PUBLIC_INFO, COMMON_SYMBOLS)}
    answer: ClassVar[Callable[[bytes], str | None]] = staticmethod(_pong)

    def __init__(self, settings: VenueSettings) -> None:
        super().__init__(settings)
        self._prefix: str = settings.options["channel_prefix"]
        if not re.fullmatch(r"(\w+_)?", self._prefix, re.ASCII):
            raise UsageError(
                f"venues.{settings.name}.channel_prefix: {self._prefix!r} cannot stand before the market in a channel. "
                'Write "e_" for market_e_btcusdt_ticker, or "" for market_btcusdt_ticker.'
            )

    def catalog(self) -> list[Request]:
        return [Request(self.settings.options["instruments_path"])]

    def topics(self, stream: StreamId, instrument: Instrument) -> list[Topic]:
        name = f"kline_{self.periods[stream.period]}" if stream.period else lnexchange.TOPICS[stream.channel]
        market = self._prefix + instrument.names["channel"]
        return [Topic(f"market_{market}_{name}", (market, stream.channel))]

    def history(self, hole: Hole, instrument: Instrument) -> Request | None:
        if hole.stream.channel != "candles":
            return None
        (topic,) = self.topics(hole.stream, instrument)
        window = hole.window(_BARS * period_length(hole.stream.period))
        # Whether `endIdx` is itself included is not documented, so it is never a time at which a bar opens.
        last = window.bounds(SECOND)[1]
        body = _message("req", topic, endIdx=str(last if last % 60 else last + 1), pageSize=_BARS)
        return Request(topic.name, body=body, streams=(hole.stream,), window=window)

    def subscribe(self, topic: Topic, id: int) -> list[str]:
        replays = {"trades": [_message("req", topic, top=_TRADES)], "candles": [_message("req", topic)]}
        return [_message("sub", topic), *replays.get(str(topic.params[1]), [])]

    def unsubscribe(self, topic: Topic, id: int) -> list[str]:
        return [_message("unsub", topic)]

    def authorize(self, request: Request) -> Call:
        return Call(request.params, reply_key=_key(request.path) if request.window else None)

    def reply_key(self, frame: bytes) -> Hashable | None:
        """`cb_id` does not come back, so a reply is known by its channel."""
        return _key(loads(inflate(frame))["channel"])

    def complaint(self, body: bytes) -> str | None:
        try:
            return super().complaint(inflate(body))
        except ValueError as error:
            return str(error)

    def explain(self, status: int, body: bytes) -> str | None:
        if status != 404:
            return None
        other = COMMON_SYMBOLS if self.settings.options["instruments_path"] == PUBLIC_INFO else PUBLIC_INFO
        return f'Check the addresses, or try instruments_path = "{other}".'


def _message(event: str, topic: Topic, **params: Any) -> str:
    return json.dumps({"event": event, "params": {"channel": topic.name, "cb_id": topic.params[0], **params}})


def _key(channel: str) -> Hashable | None:
    named = CHANNEL.fullmatch(channel)
    return named.groups() if named else None


COLLECTOR = LnExchange
