"""Phemex: JSON-RPC over one socket address, scaled integers, and a heartbeat that the client must keep."""

from typing import Any, Unpack

from aiohttp import WSMsgType

from recorder.simulators import phemex_formats as formats
from recorder.simulators import phemex_streams as streams
from recorder.simulators.connection import Connection
from recorder.simulators.exchange import Exchange, Options
from recorder.simulators.instruments import Instrument
from recorder.simulators.limits import Budget, SocketLimits
from recorder.simulators.market import FIRST_TRADE_ID, Market, Rules
from recorder.simulators.phemex_formats import Product
from recorder.simulators.records import SECOND
from recorder.simulators.wire import Call, Json, Message, Refusal, decode, millis, text, utc

PERIODS = {
    "60": "1m",
    "300": "5m",
    "900": "15m",
    "1800": "30m",
    "3600": "1h",
    "14400": "4h",
    "86400": "1d",
    "604800": "1w",
    "2592000": "1mo",
    "7776000": "3mo",
    "31104000": "1y",
}
KLINES = "/exchange/public/md/v2/kline/list"
OLD_TRADES = "/exchange/public/nomics/trades"
MOST_KLINES = 1000
OLD_TRADES_PAGE = 100


class Simulator(Exchange):
    rules = Rules(resolution_ns=1, levels=40, has_trade_ids=False)
    published_depth = streams.DEPTH
    socket_paths = ("/",)
    client_keeps_alive = True
    default_symbols = ("BTCUSDT", "SOLUSDT", "BTCUSD", "ETHUSD", "sBTCUSDT", "sOLUSDT", "sUSDTTRY")
    other_symbols = ("ETHUSDT",)

    def __init__(
        self,
        seed: int = 0,
        *,
        ping_timeout: float = 30,
        snapshot_interval: float = 60,
        rate_window: float = 60,
        snapshot_on_resubscribe: bool = True,
        packed_quotes: bool = True,
        **options: Unpack[Options],
    ) -> None:
        """The last two settle what Phemex leaves open: whether subscribing twice brings a second snapshot,
        and whether packed tickers have 14 values or 12."""
        super().__init__(seed, **options)
        self.limits = SocketLimits(connections=5, streams=20, messages_per_second=20, patience=ping_timeout)
        self._snapshot_interval = snapshot_interval
        self._snapshot_on_resubscribe = snapshot_on_resubscribe
        self._ticker_keys = {channel: keys.split() for channel, keys in formats.TICKER_KEYS.items()}
        if not packed_quotes:
            del self._ticker_keys[streams.PACKED][-2:]
        self._budget = Budget(5000, 5 * rate_window)
        self._own_budgets = {KLINES: (Budget(100, rate_window), 10), OLD_TRADES: (Budget(5, 1), 1)}
        self.endpoints = {
            "/public/products": self._products,
            "/public/time": lambda _: _success({"serverTime": millis(self.now_ns())}),
            "/md/orderbook": self._order_book,
            "/md/trade": self._recent_trades,
            "/api-data/public/data/funding-rate-history": self._funding_history,
            KLINES: self._kline_history,
            OLD_TRADES: self._old_trades,
        }

    def instrument(self, symbol: str) -> Instrument:
        return formats.instrument(symbol)

    def costs(self, call: Call) -> list[tuple[Budget, int]]:
        own = self._own_budgets.get(call.name)
        return [(self._budget, 1), own] if own else [(self._budget, 1)]

    def error(self, call: Call, refusal: Refusal) -> tuple[int, object]:
        if refusal.reason in ("limited", "banned"):
            return 429 if refusal.reason == "limited" else 418, {
                "code": 39995,
                "msg": str(refusal),
                "data": None,
            }
        if call.name.startswith("/md/"):
            return 500, _rpc_error(0, refusal)
        return 400, {"code": 30000, "msg": str(refusal), "data": None}

    # The socket

    def receive_control(self, client: Connection, kind: WSMsgType) -> None:
        if kind is WSMsgType.PING:
            self.heard_from(client)

    def receive(self, client: Connection, data: str | bytes) -> None:
        request: Json = {}
        try:
            request = decode(data)
            result, opening = self._run_method(client, str(request.get("method")), request.get("params"))
        except Refusal as refusal:
            client.send(Message(_rpc_error(request.get("id"), refusal)))
            return
        for message in (Message({"error": None, "id": request.get("id"), "result": result}), *opening):
            client.send(message)

    def _run_method(self, client: Connection, method: str, params: object) -> tuple[object, list[Message]]:
        self.requests[method] += 1
        channel, _, verb = method.partition(".")
        opening: list[Message] = []
        if not isinstance(params, list):
            raise Refusal("invalid", "params must be a list")
        if method == "server.ping":
            self.heard_from(client)
            return "pong", []
        if verb == "subscribe":
            stream, snapshot = self._open(channel, params)
            name = " ".join(map(str, [channel, *params[: 2 if channel.startswith("kline") else 1]]))
            if self._snapshot_on_resubscribe or name not in client.streams:
                opening = snapshot
            self.subscribe(client, name, stream)
        elif verb == "unsubscribe":
            # A book cannot be dropped alone: its symbol is ignored, and all of them stop.
            prefix = [channel] if channel.startswith("orderbook") else [channel, *params[:1]]
            client.streams = {
                name: stream for name, stream in client.streams.items() if name.split()[: len(prefix)] != prefix
            }
        else:
            raise Refusal("invalid", f"there is no {method}")
        return {"status": "success"}, opening

    def _open(self, channel: str, params: list[Any]) -> streams.Subscription:
        if channel in self._ticker_keys and not params:
            return streams.tickers(channel, self._ticker_keys[channel], self.listed())
        match channel.removesuffix("_p"), params:
            case "orderbook", [str(symbol), *full] if full in ([], [False], [True]):
                depth = None if full == [True] else streams.DEPTH
                return streams.book(self._product(symbol, channel), depth, self._snapshot_interval)
            case "trade", [str(symbol)]:
                return streams.trades(self._product(symbol, channel))
            case "kline", [str(symbol), int(seconds)] if str(seconds) in PERIODS:
                return streams.klines(self._product(symbol, channel), PERIODS[str(seconds)], seconds)
            case "tick", [str(tick_symbol)]:
                market, kind = self._behind(tick_symbol)
                return streams.tick(self._product(market.symbol, channel), tick_symbol, kind)
        raise Refusal("invalid", f"{channel} does not take {params}")

    def _product(self, symbol: str, channel: str) -> Product:
        product = Product(self.market(symbol))
        if product.is_v2 != channel.endswith("_p"):
            raise Refusal("symbol", f"{symbol} is not served on {channel}")
        return product

    def _behind(self, tick_symbol: str) -> tuple[Market, str]:
        """The contract and the stat that an index, mark or funding symbol stands for."""
        for market in self.listed():
            for key, name in Product(market).tick_symbols.items():
                if name == tick_symbol:
                    return market, formats.TICK_SYMBOLS[key][1]
        raise Refusal("symbol", f"invalid symbol {tick_symbol}")

    # REST

    def _products(self, call: Call) -> Message:
        products = [Product(market) for market in self.markets.values()]
        items = [market.instrument for market in self.markets.values()]
        currencies = sorted({item.base for item in items} | {item.quote for item in items})
        return _success(
            {
                "currencies": [{"currency": name, "valueScale": formats.value_scale(name)} for name in currencies],
                "products": [product.listing() for product in products if not product.is_v2],
                "perpProductsV2": [product.listing() for product in products if product.is_v2],
                "ratioScale": formats.RATIO_SCALE,
            }
        )

    def _order_book(self, call: Call) -> Message:
        product = self._product(call.text("symbol"), "orderbook")
        _, [snapshot] = streams.book(product, streams.DEPTH, self._snapshot_interval)
        return _md_result(snapshot)

    def _recent_trades(self, call: Call) -> Message:
        _, [snapshot] = streams.trades(self._product(call.text("symbol"), "trade"))
        return _md_result(snapshot)

    def _kline_history(self, call: Call) -> Message:
        product = Product(self.market(call.text("symbol")))
        chart, seconds = product.market.chart(call.choice("resolution", PERIODS)), call.integer("resolution")
        start, end = call.integer("from"), call.integer("to")
        if not 0 <= end - start < MOST_KLINES * seconds:
            raise Refusal("invalid", f"from and to must span fewer than {MOST_KLINES} klines")
        closed = filter(chart.is_closed, chart.between(start * SECOND, end * SECOND))
        klines = (product.kline(chart, seconds, candle) for candle in closed)
        rows = [[*kline[:2], *map(str, kline[2:]), product.market.symbol] for kline in klines]
        return _success({"total": -1, "rows": rows})

    def _funding_history(self, call: Call) -> Message:
        name, limit = call.text("symbol"), call.limit("limit", 100, 100)
        market, kind = self._behind(name)
        if kind != "funding_rate":
            raise Refusal("symbol", f"{name} has no funding history")
        page = call.page(market.funding(call.time("start"), call.time("end")), limit, "start")
        interval = market.funding_ns // SECOND
        rows = [
            {
                "symbol": name,
                "fundingRate": text(rate),
                "fundingTime": millis(ts_ns),
                "intervalSeconds": interval,
            }
            for ts_ns, rate in page
        ]
        stats = [funding.as_stat() for funding in page]
        return _success({"rows": rows})._replace(facts={market.symbol: stats})

    def _old_trades(self, call: Call) -> Message:
        """Its times are cut to milliseconds, so these rows do not count as having sent the trades."""
        market = self.market(call.text("market"))
        seen = Call(call.name, {"since": call.text("since", "0").partition("-")[0]}).integer("since")
        rows = [
            {
                "id": f"{number}-0-1",
                "timestamp": f"{utc(trade.ts_ns):%Y-%m-%dT%H:%M:%S}.{millis(trade.ts_ns) % 1000:03}Z",
                "price": text(trade.price, 8),
                "amount_quote": text(trade.size),
                "side": trade.side,
                "type": "limit",
            }
            for number, trade in enumerate(market.trades_from(FIRST_TRADE_ID + seen, OLD_TRADES_PAGE), seen + 1)
        ]
        return _success(rows)


def _success(data: object) -> Message:
    return Message({"code": 0, "msg": "OK", "data": data})


def _md_result(message: Message) -> Message:
    return message._replace(payload={"error": None, "id": 0, "result": message.payload})


def _rpc_error(request_id: object, refusal: Refusal) -> Json:
    # Whatever is wrong with a request, the reply does not say, and it names no symbol.
    code, words = (6015, "subscription limit exceeded") if refusal.reason == "streams" else (6001, "invalid argument")
    return {"error": {"code": code, "message": words}, "id": request_id, "result": None}
