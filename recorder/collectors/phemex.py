"""Phemex: JSON-RPC subscriptions, one symbol each, on up to five sockets."""

import json
from typing import ClassVar

from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.times import HOUR, MILLISECOND, SECOND, period_length
from normalizers.values import Instrument
from normalizers.venues import phemex
from recorder.collectors.base import Collector, Rate, Sockets, Topic

_METHODS = {"trades": "trade", "book": "orderbook", "candles": "kline"}
_BARS = 900  # a page must span fewer than 1,000
_RATES = 100


class Phemex(Collector):
    decoder = phemex.Phemex
    default_ws_url = "wss://ws.phemex.com"
    default_rest_url = "https://api.phemex.com"
    example_symbols = ("BTCUSDT", "BTCUSD", "sBTCUSDT")
    channels = ("trades", "book", "candles", "tickers", "stats")
    periods: ClassVar = {period: seconds for seconds, period in phemex.PERIODS.items()}
    rates = (Rate(5000, 300), Rate(100, 60, lambda request: 10 * ("/kline" in request.path)))
    sockets = Sockets(
        most=5, topics_each=20, messages_per_second=20, is_acknowledged=True, heartbeat_every=5, dead_after=15
    )
    shared_channels = ("tickers", "stats")
    stale_after: ClassVar = {"book": 90, "tickers": 90, "stats": 90}  # a book is restated every 60 s
    replayed_channels = ("trades", "candles")
    options: ClassVar = {"full_depth": False}

    def catalog(self) -> list[Request]:
        return [Request("/public/products")]

    def topics(self, stream: StreamId, instrument: Instrument) -> list[Topic]:
        is_scaled = bool(instrument.scales)
        if stream.channel in _METHODS:
            params: tuple[str | int, ...] = (stream.symbol,)
            if stream.channel == "candles":
                params += (self.periods[stream.period],)
            elif stream.channel == "book" and self.settings.options["full_depth"]:
                params += (True,)
            return [Topic(_METHODS[stream.channel] + ("" if is_scaled else "_p"), params)]
        # The ticker channels carry index, mark and funding for every symbol. `tick` would take four topics each.
        if instrument.kind == "spot":
            return [Topic("spot_market24h")] if stream.channel == "tickers" else []
        return [Topic("market24h" if is_scaled else "perp_market24h_pack_p")]

    def history(self, hole: Hole, instrument: Instrument) -> Request | None:
        stream = hole.stream
        params: dict[str, str | int]
        if stream.channel == "candles":
            window = hole.window(_BARS * period_length(stream.period))
            params = {"symbol": stream.symbol, "resolution": self.periods[stream.period]}
            first, last = window.bounds(SECOND)
            params["from"], params["to"] = first, last + 1  # documented as leaving `to` out
            return Request("/exchange/public/md/v2/kline/list", params, streams=(stream,), window=window)
        if stream.channel == "stats" and (symbol := instrument.names.get("fundingRate8hSymbol")):
            window = hole.window(_RATES * HOUR)  # some contracts settle hourly
            params = {"symbol": symbol, "limit": _RATES}
            params["start"], params["end"] = window.bounds(MILLISECOND)
            return Request("/api-data/public/data/funding-rate-history", params, streams=(stream,), window=window)
        return None

    def subscribe(self, topic: Topic, id: int) -> list[str]:
        return [_call(id, f"{topic.name}.subscribe", topic.params)]

    def unsubscribe(self, topic: Topic, id: int) -> list[str]:
        return [_call(id, f"{topic.name}.unsubscribe", () if topic.name.startswith("orderbook") else topic.params[:1])]

    def stopped_with(self, topic: Topic, other: Topic) -> bool:
        """Books can only be stopped all at once, and klines only for every period of a symbol."""
        return topic.name == other.name and (topic.name.startswith("orderbook") or topic.params[:1] == other.params[:1])

    def heartbeat(self, id: int) -> str:
        return _call(id, "server.ping", ())


def _call(id: int, method: str, params: tuple[str | int, ...]) -> str:
    return json.dumps({"id": id, "method": method, "params": params})


COLLECTOR = Phemex
