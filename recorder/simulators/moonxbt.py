"""MoonXBT, which pushes nothing: clients poll it with signed JSON-RPC, over HTTP or over a socket."""

import asyncio
import base64
import hmac
import math
import time
from datetime import datetime
from typing import Any, Unpack
from urllib.parse import urlencode

from aiohttp import WSMsgType, web

from recorder.simulators import moonxbt_formats as formats
from recorder.simulators.connection import Connection
from recorder.simulators.exchange import Exchange, Options
from recorder.simulators.instruments import Instrument
from recorder.simulators.limits import Budget, SocketLimits
from recorder.simulators.market import Market, Move, Rules
from recorder.simulators.records import MILLISECOND, SECOND, Candle, Channel, Depth
from recorder.simulators.wire import Call, Message, Refusal, decode, millis, utc

ENDPOINT = "/api/endpoint"
BAR_TYPES = {
    "MIN": "1m",
    "MIN5": "5m",
    "MIN15": "15m",
    "MIN30": "30m",
    "HOUR": "1h",
    "HOUR4": "4h",
    "DAY": "1d",
    "WEEK": "1w",
    "MONTH": "1mo",
}
CFD_TYPES = {"1": "1d", "2": "1m", "3": "5m", "4": "15m", "5": "1h", "7": "4h"}
MOST_BARS = 200
ALL_TICKERS, CFD_HISTORY = "spotsKline:allTicker", "cfdKline:history"
KEY_VARIABLE, SECRET_VARIABLE = "TICKLAKE_SIMULATED_MOONXBT_KEY", "TICKLAKE_SIMULATED_MOONXBT_SECRET"
API_KEY, API_SECRET = "simulated-moonxbt-key", "simulated-moonxbt-secret"


class Simulator(Exchange):
    rules = Rules(resolution_ns=MILLISECOND, levels=20, has_trade_ids=False)
    socket_paths = ("/ws/endpoint",)
    client_keeps_alive = True
    default_symbols = ("BTC_USDT", "ETH_USDT", "btcusdt")
    other_symbols = ("SOL_USDT",)
    poll_interval = 0.5

    def __init__(
        self,
        seed: int = 0,
        *,
        idle_timeout: float = 60,
        needs_key: bool = True,
        signature_ttl: float = math.inf,
        silence_duration: float = 2,
        **options: Unpack[Options],
    ) -> None:
        """The spec does not say how old a signature may be, so by default any age will do."""
        options.setdefault("ban_duration", 30 * 60)
        super().__init__(seed, **options)
        self.limits = SocketLimits(patience=idle_timeout)
        self._needs_key = needs_key
        self._signature_ttl = signature_ttl
        self._silence_duration = silence_duration
        self._budget, self._all_tickers_budget = Budget(30, 1), Budget(9, 1)
        self._has_breached = False
        self._stalled_until = 0.0
        self._crossed: dict[str, Depth] = {}
        self.endpoints = {
            "spotsKline:meta": self._meta,
            "spotsKline:ping": self._pong,
            "spotsKline:ticks": self._ticks,
            "spotsKline:orderBook": self._order_book,
            "spotsKline:bars": self._bars,
            "spotsKline:ticker": self._ticker,
            ALL_TICKERS: self._all_tickers,
            CFD_HISTORY: self._cfd_history,
        }

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"api_key_env": KEY_VARIABLE, "api_secret_env": SECRET_VARIABLE}

    def environment(self) -> dict[str, str]:
        return {KEY_VARIABLE: API_KEY, SECRET_VARIABLE: API_SECRET}

    def instrument(self, symbol: str) -> Instrument:
        return Instrument.of(symbol, symbol, "spot" if "_" in symbol else "cfd")

    def candles(self, symbol: str, period: str) -> list[Candle]:
        """A period without trades has no candle here."""
        return _traded(super().candles(symbol, period))

    def stall(self, seconds: float) -> None:
        """HTTP replies are held back as well."""
        super().stall(seconds)
        self._stalled_until = time.monotonic() + seconds

    def silence(self, symbol: str, channel: Channel) -> None:
        """Polls have no subscription to renew, so they fail for `silence_duration` instead."""
        super().silence(symbol, channel)
        asyncio.get_running_loop().call_later(self._silence_duration, self.end_silence, symbol, [channel])

    def moved(self, move: Move) -> None:
        if move.after is not move.market.book.depth:
            self._crossed[move.market.symbol] = move.after  # kept for the next poll

    # Limits and signatures

    def costs(self, call: Call) -> list[tuple[Budget, int]]:
        return [(self._budget, 1), (self._all_tickers_budget, int(call.name == ALL_TICKERS))]

    def punish(self, wait: float) -> Refusal:
        """There is no warning: the first breach brings a ban, and the second a ban for good."""
        if self._has_breached:
            self.penalty.ban_duration = math.inf
        self._has_breached = True
        return self.penalty.ban(time.monotonic())

    def error(self, call: Call, refusal: Refusal) -> tuple[int, object]:
        """No error body is documented, so each of the likely forms is used for something."""
        match refusal.reason:
            case "banned":
                return 200, {"code": "000006", "msg": str(refusal)}
            case "limited" | "unauthorized":
                return 429 if refusal.reason == "limited" else 401, {"code": "000001", "msg": str(refusal)}
        if call.name == CFD_HISTORY:
            return 200, _rpc(call, result={"code": 1, "data": None, "message": str(refusal)})
        code = -32603 if refusal.reason == "internal" else -32602
        return 200, _rpc(call, error={"code": code, "message": str(refusal)})

    def _check_signature(self, request: web.Request) -> None:
        query = request.query
        if not self._needs_key and "Signature" not in query:
            return
        signed = {"AccessKey": API_KEY, "SignatureMethod": "HmacSHA256", "SignatureVersion": "1"}
        if any(query.get(name) != value for name, value in signed.items()):
            raise Refusal("unauthorized", "the access key is missing or wrong")
        signed["Timestamp"] = query.get("Timestamp", "")
        try:
            signed_at = datetime.strptime(f"{signed['Timestamp']}Z", "%Y-%m-%dT%H:%M:%S%z").timestamp()
        except ValueError:
            raise Refusal("unauthorized", "the timestamp is malformed") from None
        if abs(signed_at - self.now_ns() / SECOND) > self._signature_ttl:
            raise Refusal("unauthorized", "the signature has expired")
        # The real host has no port, so the spec cannot say whether one is signed. Either way passes.
        hosts = request.host, request.host.partition(":")[0]
        texts = ["\n".join(("GET", host, request.path, urlencode(signed))) for host in hosts]
        digests = [hmac.digest(API_SECRET.encode(), text.encode(), "sha256") for text in texts]
        if query.get("Signature") not in [base64.b64encode(digest).decode() for digest in digests]:
            raise Refusal("unauthorized", "the signature is wrong")

    # The two ways in

    async def read_call(self, request: web.Request) -> Call:
        if (request.method, request.path) != ("POST", ENDPOINT):
            raise web.HTTPNotFound
        self._check_signature(request)
        await asyncio.sleep(self._stalled_until - time.monotonic())
        return _call(await request.read())

    def admit(self, client: Connection) -> None:
        self._check_signature(client.request)

    def receive_control(self, client: Connection, kind: WSMsgType) -> None:
        """Only a request keeps the socket open."""

    def receive(self, client: Connection, data: str | bytes) -> None:
        self.heard_from(client)
        call = Call("", {})
        try:
            call = _call(data)
            client.send(self.answer(call))
        except Refusal as refusal:
            client.send(Message(self.error(call, refusal)[1]))

    def answer(self, call: Call) -> Message:
        result = super().answer(call)
        return result._replace(payload=_rpc(call, result=result.payload))

    # The methods

    def _polled(self, call: Call, channel: Channel) -> Market:
        market = self.market(call.text("symbol"))
        if (market.instrument.kind == "cfd") != (call.name == CFD_HISTORY):
            raise Refusal("symbol", f"invalid symbol {market.symbol}")
        if self.is_lost(market.symbol, [channel]):
            raise Refusal("internal", "service unavailable")
        return market

    def _spots(self) -> list[Market]:
        return [market for market in self.markets.values() if market.instrument.kind == "spot"]

    def _is_sisterly(self, market: Market) -> bool:
        """Every second market answers in the forms of MoonXBT's sister venue, so that clients meet both."""
        return self._spots().index(market) % 2 == 1

    def _meta(self, call: Call) -> Message:
        symbols = [formats.listing(number, market) for number, market in enumerate(self._spots(), 100_105)]
        names = sorted({symbol[key] for symbol in symbols for key in ("baseName", "quoteName")})
        currencies = [{"id": number, "name": name, "displayScale": 8} for number, name in enumerate(names, 100)]
        return Message({"spotsSymbols": symbols, "spotsCurrencies": names, "currencies": currencies})

    def _pong(self, call: Call) -> Message:
        now = millis(self.now_ns())
        return Message({"gap": abs(now - call.integer("ts")), "type": "PONG", "ts": now})

    def _ticks(self, call: Call) -> Message:
        market = self._polled(call, "trades")
        trades = market.trades[-call.limit("limit", 200, 500) :]  # this may cut an order's fills in two
        return Message(formats.ticks(market, trades, is_grouped=self._is_sisterly(market)), {market.symbol: trades})

    def _order_book(self, call: Call) -> Message:
        market = self._polled(call, "book")
        return Message(formats.order_book(market, self._crossed.pop(market.symbol, market.book.depth)))

    def _bars(self, call: Call) -> Message:
        market = self._polled(call, "candles")
        candles = market.chart(call.choice("type", BAR_TYPES)).between(call.time("start"), call.time("end") or None)
        bars = [*map(formats.bar, _traded(candles)[-min(call.integer("limit", 0) or MOST_BARS, MOST_BARS) :])]
        return Message(bars[::-1] if self._is_sisterly(market) else bars)

    def _ticker(self, call: Call) -> Message:
        market = self._polled(call, "tickers")
        return _tickers([market])._replace(payload=formats.ticker(market))

    def _all_tickers(self, call: Call) -> Message:
        spots = self._spots()
        return _tickers([spot for spot in spots if spot.is_listed and not self.is_lost(spot.symbol, ["tickers"])])

    def _cfd_history(self, call: Call) -> Message:
        chart = self._polled(call, "candles").chart(call.choice("kType", CFD_TYPES))
        bars = [*map(formats.cfd_bar, _traded(chart.candles)[-call.limit("size", 1, MOST_BARS) :])]
        now = f"{utc(self.now_ns()):%Y-%m-%d %H:%M:%S}"
        return Message({"code": 0, "data": bars, "time": now, "message": "Success", "tid": None})


def _call(data: str | bytes) -> Call:
    match request := decode(data):
        case {"jsonrpc": "2.0", "method": str(method), "params": dict(params)}:
            return Call(method, params, id=request.get("id"))
    raise Refusal("invalid", "this is not a JSON-RPC request")


def _rpc(call: Call, **outcome: object) -> dict[str, object]:
    return {**outcome, "id": call.id, "jsonrpc": "2.0"}


def _traded(candles: list[Candle]) -> list[Candle]:
    return [candle for candle in candles if candle.trade_count]


def _tickers(markets: list[Market]) -> Message:
    facts = {market.symbol: [market.ticker()._replace(turnover=None)] for market in markets}
    return Message([*map(formats.ticker, markets)], facts)
