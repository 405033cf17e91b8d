"""The protocol that Binance began and Fairdesk and JEX took up: named streams, and weighted requests."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Unpack

from recorder.simulators.connection import Connection, Render, Stream
from recorder.simulators.exchange import Exchange, Options
from recorder.simulators.limits import Budget
from recorder.simulators.market import Market, Move
from recorder.simulators.records import Channel
from recorder.simulators.rest import Endpoint
from recorder.simulators.wire import Call, Json, Message, Reason, Refusal, decode, millis, text

ERRORS: dict[Reason, tuple[int, int]] = {
    "invalid": (400, -1100),
    "symbol": (400, -1121),
    "streams": (400, -1101),
    "unauthorized": (401, -2014),
    "limited": (429, -1003),
    "banned": (418, -1003),
    "internal": (500, -1000),
}
"""The HTTP status and the code in the body."""
INTERVALS = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "3d", "1w")
PERIODS = {name: name for name in INTERVALS} | {"1M": "1mo"}
"""Canonical periods by this dialect's names for them."""


class Feed(NamedTuple):
    """What follows the `@` in a stream's name."""

    channels: tuple[Channel, ...]
    open: Callable[[Market], Render]


class UpdateIds(NamedTuple):
    """The ids of a book's latest change."""

    first: int
    last: int
    previous_last: int


class DialectExchange(Exchange):
    wraps_events = True
    """Whether events come inside an object that names their stream."""
    update_id_hole = 0
    """How many update ids go unused between two changes of a book."""

    def __init__(self, seed: int, weight: Budget, **options: Unpack[Options]) -> None:
        super().__init__(seed, **options)
        self.weight = weight
        self.feeds: dict[str, Feed] = {}
        self._weights: dict[str, Callable[[Call], int]] = {}
        self._update_ids: dict[str, UpdateIds] = {}

    def route(self, path: str, endpoint: Endpoint, weight: int | Callable[[Call], int] = 1) -> None:
        self.endpoints[path] = endpoint
        self._weights[path] = weight if callable(weight) else lambda _: weight

    def route_clock(self, root: str) -> None:
        self.route(f"{root}/ping", lambda _: Message({}))
        self.route(f"{root}/time", lambda _: Message({"serverTime": millis(self.now_ns())}))

    def exchange_info(self, limit_names: tuple[str, str], **lists: list[Json]) -> Message:
        """`limit_names` are the venue's words for the weight limit and for a minute."""
        kind, minute = limit_names
        limit = {"rateLimitType": kind, "interval": minute, "intervalNum": 1, "limit": self.weight.limit}
        return Message({"timezone": "UTC", "serverTime": millis(self.now_ns()), "rateLimits": [limit], **lists})

    def costs(self, call: Call) -> list[tuple[Budget, int]]:
        return [(self.weight, self._weights[call.name](call) if call.name in self._weights else 1)]

    def reply_headers(self) -> dict[str, str]:
        return dict.fromkeys(("X-MBX-USED-WEIGHT", "X-MBX-USED-WEIGHT-1M"), str(self.weight.used))

    def error(self, call: Call, refusal: Refusal) -> tuple[int, object]:
        status, code = ERRORS[refusal.reason]
        return status, {
            "code": code,
            "msg": "Invalid symbol." if refusal.reason == "symbol" else str(refusal),
        }

    def update_ids(self, market: Market) -> UpdateIds:
        return self._update_ids.get(market.symbol, UpdateIds(500_000, 500_000, 499_999))

    def moved(self, move: Move) -> None:
        if move.book_changed:
            last = self.update_ids(move.market).last
            first = last + self.update_id_hole + 1
            self._update_ids[move.market.symbol] = UpdateIds(first, first + 1 + len(move.trades), last)

    def stream_market(self, symbol: str, feed: str) -> Market:
        """The market behind the two halves of a stream's name."""
        return self.market(symbol.upper())

    def carries(self, client: Connection, feed: Feed) -> bool:
        """Whether the address that a client connected to serves a feed."""
        return True

    def admit(self, client: Connection) -> None:
        for name in filter(None, client.request.query.get("streams", "").split("/")):
            try:
                self._join(client, name)
            except Refusal as refusal:
                if refusal.reason == "streams":  # a name that means nothing is merely silent
                    raise

    def receive(self, client: Connection, data: str | bytes) -> None:
        request: Json = {}
        try:
            request = decode(data)
            reply: Json = {"result": self._run_method(client, request)}
        except Refusal as refusal:
            reply = {"error": {"code": 2, "msg": f"Invalid request: {refusal}"}}
        client.send(Message(reply | {"id": request.get("id")}))

    def _run_method(self, client: Connection, request: Json) -> list[str] | None:
        self.requests[str(request.get("method"))] += 1
        match request:
            case {"method": "SUBSCRIBE", "params": list(names)}:
                self._join_all(client, [str(name) for name in names])
            case {"method": "UNSUBSCRIBE", "params": list(names)}:
                for name in names:
                    client.streams.pop(str(name), None)
            case {"method": "LIST_SUBSCRIPTIONS"}:
                return list(client.streams)
            case _:
                raise Refusal("invalid", "unknown method, or no params")
        return None

    def _join_all(self, client: Connection, names: list[str]) -> None:
        for name in names:  # one bad name fails the whole request
            self._resolve(name)
        for name in names:
            self._join(client, name)

    def _resolve(self, name: str) -> tuple[Market, Feed]:
        symbol, _, feed = name.partition("@")
        if feed not in self.feeds or symbol != symbol.lower():
            raise Refusal("invalid", f"invalid stream {name}")
        return self.stream_market(symbol, feed), self.feeds[feed]

    def _join(self, client: Connection, name: str) -> None:
        market, feed = self._resolve(name)
        events = feed.open(market)
        is_carried = self.carries(client, feed)

        def render(move: Move) -> Iterator[Message]:
            for event in events(move) if is_carried else ():
                yield (event._replace(payload={"stream": name, "data": event.payload}) if self.wraps_events else event)

        self.subscribe(client, name, Stream(feed.channels, market.symbol, render))


def kline_rows(call: Call, market: Market, periods: Mapping[str, str], most: int) -> Message:
    """A page of candles, oldest first: from `startTime` on if it is given, and otherwise the newest."""
    chart, limit = market.chart(call.choice("interval", periods)), call.limit("limit", 500, most)
    candles = call.page(chart.between(call.time("startTime"), call.time("endTime")), limit, "startTime")
    return Message(
        [
            [
                millis(candle.ts_ns),
                *(text(value, 8) for value in (candle.open, candle.high, candle.low, candle.close, candle.volume)),
                millis(chart.end_of(candle)) - 1,
                text(candle.turnover, 8),
                candle.trade_count,
                text(candle.buy_volume, 8),
                text(candle.buy_turnover, 8),
                "0",
            ]
            for candle in candles
        ]
    )
