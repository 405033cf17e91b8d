"""LN.exchange, which speaks ChainUP's protocol: gzip frames, server pings, and no acknowledgements."""

import gzip
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Unpack

from aiohttp import WSMsgType, hdrs

from recorder.simulators.candles import Follower
from recorder.simulators.connection import Connection, Frame, Render, Stream
from recorder.simulators.exchange import Exchange, Options
from recorder.simulators.instruments import Instrument
from recorder.simulators.limits import SocketLimits
from recorder.simulators.market import Market, Move
from recorder.simulators.records import HOUR, SECOND, Candle, Depth, Trade
from recorder.simulators.wire import Call, Json, Message, Refusal, decimals, decode, encode, millis, text, utc

PERIODS = {
    "kline_1min": "1m",
    "kline_5min": "5m",
    "kline_15min": "15m",
    "kline_30min": "30m",
    "kline_60min": "1h",
    "kline_1day": "1d",
    "kline_1week": "1w",
    "kline_1month": "1mo",
}
BOOK, TRADES, TICKER = "depth_step0", "trade_ticker", "ticker"
MOST_TRADES = 200
MOST_KLINES = 300
PLAIN_EVERY = 40
"""One frame in so many is not compressed."""


class Simulator(Exchange):
    socket_paths = ("/kline-api/ws",)
    default_symbols = ("BTC-USDT", "ETH-USDT", "TREAT-USDT")
    other_symbols = ("SOL-USDT",)

    def __init__(
        self,
        seed: int = 0,
        *,
        ping_interval: float = 10,
        ping_timeout: float = 30,
        prefix: str = "e_",
        trade_ids: bool = True,
        flat_trades: bool = False,
        **options: Unpack[Options],
    ) -> None:
        """The defaults of the last three are what ChainUP venues are seen to send, with LN.exchange's own
        channel prefix. Its spec shows trades without ids, and one to a frame rather than in a list."""
        self.rules = self.rules._replace(has_trade_ids=trade_ids)
        super().__init__(seed, **options)
        self.limits = SocketLimits(ping_interval=ping_interval, patience=ping_timeout)
        self.endpoints = {"/napi/common/public_info": self._public_info}
        self._prefix = prefix
        self._channel = re.compile(rf"market_(?:{re.escape(prefix)}|usdt_)([a-z0-9]+)_(\w+)")
        self._flat_trades = flat_trades
        self._frames = count(1)

    def instrument(self, symbol: str) -> Instrument:
        return Instrument.of(symbol, symbol)

    def error(self, call: Call, refusal: Refusal) -> tuple[int, object]:
        status = {"limited": 429, "banned": 418, "unauthorized": 403}.get(refusal.reason, 200)
        return status, {"code": "10001", "msg": str(refusal), "data": None, "succ": False}

    def frame(self, payload: object) -> Frame:
        if next(self._frames) % PLAIN_EVERY == 0:
            return super().frame(payload)
        return WSMsgType.BINARY, gzip.compress(encode(payload), compresslevel=1)

    def admit(self, client: Connection) -> None:
        if not client.request.headers.get(hdrs.USER_AGENT):
            self.violations.append("no User-Agent")
            raise Refusal("unauthorized", "forbidden")

    def ping(self, client: Connection) -> None:
        client.send(Message({"ping": self.now_ns() // SECOND}))

    def receive_control(self, client: Connection, kind: WSMsgType) -> None:
        """Only a pong in JSON is a sign of life."""

    def receive(self, client: Connection, data: str | bytes) -> None:
        with suppress(Refusal):  # whatever is wrong with a request, the answer is silence
            match decode(data):
                case {"pong": int()}:
                    self.heard_from(client)
                case {"ping": _}:
                    self.violations.append("the client sent a ping")
                    client.close()
                case {"event": "sub" | "unsub" | "req" as event, "params": dict(params)}:
                    self.requests[event] += 1
                    self._handle(client, Call(event, params))

    def _handle(self, client: Connection, call: Call) -> None:
        if not (parts := self._channel.fullmatch(call.text("channel"))):
            return
        pair, topic = parts.groups()
        name = f"market_{self._prefix}{pair}_{topic}"  # replies use this form, whichever was asked for
        symbol = next((symbol for symbol in self.markets if symbol.replace("-", "").lower() == pair), "")
        try:
            market = self.market(symbol)
        except Refusal:
            if topic == BOOK and call.name == "sub":
                nothing = [[0, 0]] if symbol else []
                client.send(Message(_envelope(name, 0, tick={"asks": nothing, "buys": nothing})))
            return
        if call.name == "unsub":
            client.streams.pop(name, None)
        elif call.name == "req":
            client.send(_history(name, topic, market, call))
        else:
            self.subscribe(client, name, self._stream(name, topic, market))
            if topic == BOOK:
                client.send(_book(name, market, market.book.depth))

    def _stream(self, name: str, topic: str, market: Market) -> Stream:
        if topic == BOOK:
            return Stream(("book",), market.symbol, _books(name))
        if topic == TRADES:
            return Stream(("trades",), market.symbol, lambda move: self._live_trades(name, move))
        if topic == TICKER:
            return Stream(("tickers",), market.symbol, _tickers(name))
        follower = Follower(market.chart(_period(topic)))

        def render(move: Move) -> list[Message]:
            return [Message(_envelope(name, market.now_ns, tick=_kline(candle))) for candle in follower.news()]

        return Stream(("candles",), market.symbol, render)

    def _live_trades(self, name: str, move: Move) -> Iterator[Message]:
        symbol, now_ns = move.market.symbol, move.market.now_ns
        if self._flat_trades:
            for trade in move.trades:
                # The spec marks these as replies, although nothing was requested.
                yield Message(_envelope(name, now_ns, tick=_trade(trade)) | {"event_rep": "rep"}, {symbol: [trade]})
        elif move.trades:
            tick = {"data": [*map(_trade, move.trades)], "ts": millis(move.trades[0].ts_ns)}
            yield Message(_envelope(name, now_ns, tick=tick), {symbol: move.trades})

    def _public_info(self, call: Call) -> Message:
        items = [market.instrument for market in self.listed()]
        coins = {item.quote: 4 for item in items} | {item.base: decimals(item.lot) for item in items}
        data = {
            "wsUrl": f"ws://{self.address}/dev/kline-api/ws",  # wrong, as in the spec: it leads to a 404
            "currentTimeMillis": millis(self.now_ns()),
            "coinList": [{"coin": coin, "precious": places} for coin, places in coins.items()],
            "symbolList": [
                {
                    "id": number,
                    "symbolName": item.symbol,
                    "symbol": item.symbol,
                    "base": item.base,
                    "quote": item.quote,
                    "symbolPricePrecision": decimals(item.tick),
                    "coinPrecision": decimals(item.lot),
                    "minOrderVolume": 0,
                    "depth": ["2", "1", "0"],
                }
                for number, item in enumerate(items, 1)
            ],
        }
        return Message({"code": "0", "msg": "Success", "data": data, "succ": True})


def _envelope(channel: str, ts_ns: int, *, tick: Json | None = None, data: list[Json] | None = None) -> Json:
    kind, ts = "" if data is None else "rep", ts_ns // SECOND * 1000
    return {"event_rep": kind, "channel": channel, "data": data, "tick": tick, "ts": ts, "status": "ok"}


def _period(topic: str) -> str:
    if topic not in PERIODS:
        raise Refusal("invalid", f"there is no {topic}")
    return PERIODS[topic]


def _history(name: str, topic: str, market: Market, call: Call) -> Message:
    if topic == TRADES:
        trades = market.trades[-min(call.integer("top", 100) or 1, MOST_TRADES) :]
        return Message(_envelope(name, market.now_ns, data=[*map(_trade, trades[::-1])]), {market.symbol: trades})
    end_ns, size = call.time("endIdx", SECOND), min(call.integer("pageSize", MOST_KLINES) or 1, MOST_KLINES)
    candles = market.chart(_period(topic)).between(None, None if end_ns is None else end_ns - 1)[-size:]
    return Message(_envelope(name, market.now_ns, data=[*map(_kline, candles)]))


def _book(name: str, market: Market, depth: Depth) -> Message:
    return Message(_envelope(name, market.now_ns, tick={"asks": depth.asks, "buys": depth.bids}))


def _books(name: str) -> Render:
    return lambda move: [_book(name, move.market, move.after)] if move.book_changed or move.is_beat else []


def _tickers(name: str) -> Render:
    last_second = 0

    def render(move: Move) -> Iterator[Message]:
        nonlocal last_second
        # A ticker's only time is the envelope's whole second, so there is one a second.
        if (second := move.market.now_ns // SECOND) > last_second:
            last_second, day = second, move.market.ticker()._replace(ts_ns=second * SECOND)
            prices = {"close": day.last_price, "high": day.high, "low": day.low, "open": day.open}
            rest = {
                "amount": day.turnover,
                "rose": round(day.last_price / day.open - 1, 10),
                "vol": day.volume,
            }
            tick = {key: text(value) for key, value in {**prices, **rest}.items()}
            yield Message(_envelope(name, day.ts_ns, tick=tick), {move.market.symbol: [day]})

    return render


def _local_time(ts_ns: int) -> str:
    """UTC+8, with nothing to say so."""
    return f"{utc(ts_ns + 8 * HOUR):%Y-%m-%d %H:%M:%S}"


def _trade(trade: Trade) -> Json:
    return {
        "amount": text(trade.price * trade.size),
        "ds": _local_time(trade.ts_ns),
        **({"id": int(trade.id)} if trade.id else {}),
        "price": text(trade.price),
        "side": trade.side.upper(),
        "ts": millis(trade.ts_ns),
        "vol": text(trade.size),
    }


def _kline(candle: Candle) -> Json:
    prices = {"open": candle.open, "high": candle.high, "low": candle.low, "close": candle.close}
    times = {"id": candle.ts_ns // SECOND, "ds": _local_time(candle.ts_ns)}
    return {"amount": candle.turnover, **prices, **times, "tradeId": 0, "vol": candle.volume}
