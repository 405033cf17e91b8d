"""JEX: Binance's dialect over three markets, with streams that are fixed by the socket's address."""

from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import Any, Unpack

from recorder.simulators import dialect_events as events
from recorder.simulators.connection import Connection
from recorder.simulators.dialect import INTERVALS, DialectExchange, kline_rows
from recorder.simulators.exchange import Options
from recorder.simulators.instruments import Instrument
from recorder.simulators.limits import Budget, SocketLimits
from recorder.simulators.market import Market, Move
from recorder.simulators.records import DAY, Depth, Funding, Stat, Trade
from recorder.simulators.wire import Call, Json, Message, Refusal, decimals, millis, text, text_levels

ROOT = "/api/v1"
SECTIONS = ("spot", "option", "contract")
PERIODS = {name: name for name in INTERVALS if name != "8h"}
STREAMED_PERIODS = ("1m", "5m", "15m", "30m", "1h", "4h", "1d", "1w")
DEPTHS = (5, 10, 20)
OVERLAP = 2
"""How many earlier trades each push repeats."""
KEY_VARIABLE = "TICKLAKE_SIMULATED_JEX_KEY"
API_KEY = "simulated-jex-key"


class Simulator(DialectExchange):
    socket_paths = ("/stream",)
    names_streams_in_path = True
    default_symbols = ("spot:BTCUSDT", "spot:ETHUSDT", "contract:BTCUSDT", "option:BTCCALLM")
    other_symbols = ("contract:ETHUSDT",)
    poll_interval = 0.5

    def __init__(
        self,
        seed: int = 0,
        *,
        ping_interval: float = 180,
        ping_timeout: float = 600,
        lifetime: float = 24 * 3600,
        weight_limit: int = 1200,
        rate_window: float = 60,
        from_id_is_inclusive: bool = True,
        **options: Unpack[Options],
    ) -> None:
        """JEX never said whether a page of trades starts at `fromId` or after it."""
        super().__init__(seed, Budget(weight_limit, rate_window), **options)
        self.limits = SocketLimits(streams=10, ping_interval=ping_interval, patience=ping_timeout, lifetime=lifetime)
        self._from_id_skip = 0 if from_id_is_inclusive else 1
        self.route_clock(ROOT)
        self.route(f"{ROOT}/exchangeInfo", self._exchange_info)
        self.route(f"{ROOT}/optionInfo", self._option_info)
        self.route(f"{ROOT}/contractInfo", self._contract_info)
        self.route(f"{ROOT}/contract/ticker/indicesPrice", self._indices)
        self.route(f"{ROOT}/contract/historyRate", self._funding_history)
        self.route(f"{ROOT}/contract/protectionFund", self._protection_fund)
        for section in SECTIONS:
            self._open_section(section)

    def _open_section(self, section: str) -> None:
        self.route(f"{ROOT}/{section}/depth", self._depth)
        self.route(f"{ROOT}/{section}/klines", lambda call: kline_rows(call, self._asked(call), PERIODS, 1000))
        self.route(f"{ROOT}/{section}/historicalTrades", self._old_trades, 5)
        self.feeds[f"{section}Trade"] = events.feed(_live_trades, "trades")
        self.feeds[f"{section}MiniTicker"] = events.feed(_mini_ticker, "tickers")
        for levels in DEPTHS:
            self.feeds[f"{section}Depth{levels}"] = events.feed(partial(_live_depth, levels), "book")
        for period in STREAMED_PERIODS:  # in capitals, so that here `1M` is a minute
            self.feeds[f"{section}Kline_{period.upper()}"] = events.kline_feed(period, period, _as_jex_kline)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"api_key_env": KEY_VARIABLE}

    def environment(self) -> dict[str, str]:
        return {KEY_VARIABLE: API_KEY}

    def instrument(self, symbol: str) -> Instrument:
        match symbol.split(":"):
            case ["spot", name]:
                return Instrument.of(symbol, name)
            case ["contract", name]:
                return Instrument.of(symbol, name, "linear")
            case ["option", name]:
                return Instrument.of(symbol, f"{name}USDT", "option")
        raise ValueError(f"cannot simulate {symbol!r}: it must start with spot:, contract: or option:")

    def stream_market(self, symbol: str, feed: str) -> Market:
        section = next(filter(feed.startswith, SECTIONS))
        return self.market(f"{section}:{symbol.upper()}")

    def receive(self, client: Connection, data: str | bytes) -> None:
        self.violations.append("a message was sent on a socket that takes none")

    def _asked(self, call: Call) -> Market:
        section = call.name.removeprefix(f"{ROOT}/").partition("/")[0]
        return self.market(f"{section}:{call.text('symbol')}")

    def _section(self, section: str) -> list[Market]:
        return [market for market in self.markets.values() if market.symbol.startswith(f"{section}:")]

    def _exchange_info(self, call: Call) -> Message:
        lists = {f"{section}Symbols": [*map(_listing, self._section(section))] for section in SECTIONS}
        return self.exchange_info(("requestsWeight", "minute"), **lists)

    def _option_info(self, call: Call) -> Message:
        expiry = millis((self.now_ns() // DAY + 30) * DAY)
        return Message(
            [
                {
                    "symbol": events.wire_symbol(market),
                    "status": _status(market),
                    "type": "SHORTS" if "PUT" in market.symbol else "LONGS",
                    "exertionTime": expiry,
                    "canRelease": False,
                    "releaseOption": None,
                }
                for market in self._section("option")
            ]
        )

    def _contract_info(self, call: Call) -> Message:
        kinds = {
            "fundingRate": "funding_rate",
            "predictedFundingRate": "predicted_funding_rate",
            "markPrice": "mark_price",
        }
        rows, facts = [], {}
        for market in self._section("contract"):
            stats = {key: market.stat(kind) for key, kind in kinds.items()}
            facts[market.symbol] = list(stats.values())
            rows.append(
                {
                    **{key: stat.value for key, stat in stats.items()},
                    "fundingInterval": millis(market.funding_ns),
                    "nextFundingTime": millis(market.next_funding_ns),
                    "turnover24": market.day().turnover,
                    "lastPrice": market.trades[-1].price,
                    "symbol": events.wire_symbol(market),
                }
            )
        return Message(rows, facts)

    def _indices(self, call: Call) -> Message:
        is_single = "symbol" in call.params
        rows, facts = [], {}
        for market in [self._asked(call)] if is_single else self._section("contract"):
            facts[market.symbol] = index, mark = market.stat("index_price"), market.stat("mark_price")
            prices = events.padded(price=market.trades[-1].price, indexPrice=index.value, markPrice=mark.value)
            rows.append({"symbol": events.wire_symbol(market), **prices})
        return Message(rows[0] if is_single else rows, facts)

    def _settlements(self, call: Call, after_key: str, limit_key: str) -> tuple[Market, dict[int, Funding]]:
        """A page of a contract's settlements, by their ids."""
        market = self._asked(call)
        start_ns = max(call.time("startTime") or 0, (call.integer(after_key, 0) + 1) * market.funding_ns)
        settled = market.funding(start_ns, call.time("endTime"))
        page = call.page(settled, call.limit(limit_key, 100, 100), "startTime", after_key)
        return market, {funding.ts_ns // market.funding_ns: funding for funding in page}

    def _funding_history(self, call: Call) -> Message:
        market, page = self._settlements(call, "fromId", "limit")
        name = events.wire_symbol(market)
        rows = [
            {
                "id": number,
                "fundingRate": rate,
                "fundingRateDay": 3 * rate,
                "symbol": name,
                "date": millis(ts_ns),
            }
            for number, (ts_ns, rate) in page.items()
        ]
        return Message(rows, {market.symbol: [funding.as_stat() for funding in page.values()]})

    def _protection_fund(self, call: Call) -> Message:
        market, page = self._settlements(call, "start", "size")
        funds = {number: Stat(ts_ns, "insurance_fund", 5000 + 12_345 * rate) for number, (ts_ns, rate) in page.items()}
        name = events.wire_symbol(market)
        rows = [
            {"id": number, "createdDate": millis(fund.ts_ns), "symbol": name, "insuranceFund": fund.value}
            for number, fund in funds.items()
        ]
        return Message(rows, {market.symbol: list(funds.values())})

    def _depth(self, call: Call) -> Message:
        market = self._asked(call)
        sides = _sides(market, market.book.depth.top(call.limit("limit", 60, 60)))
        return Message({"lastUpdateId": self.update_ids(market).last, **sides})

    def _old_trades(self, call: Call) -> Message:
        if call.headers.get("X-JEX-APIKEY") != API_KEY:
            raise Refusal("unauthorized", "the API key is missing or wrong")
        market, limit = self._asked(call), call.limit("limit", 200, 500)
        trades = market.trades[-limit:]
        if "fromId" in call.params:
            trades = market.trades_from(call.integer("fromId") + self._from_id_skip, limit)
        rows = [
            {
                "id": trade.id,
                "price": text(trade.price),
                "qty": text(_quantity(market, trade)),
                "time": millis(trade.ts_ns),
                "buyerMaker": trade.side == "sell",
            }
            for trade in reversed(trades)
        ]
        return Message(rows, {market.symbol: trades})


def _status(market: Market) -> str:
    return "TRADING" if market.is_listed else "BREAK"


def _listing(market: Market) -> Json:
    item = market.instrument
    spell = str.lower if item.is_perpetual else str  # contracts name their assets in lower case
    return {
        "symbol": events.wire_symbol(market),
        "status": _status(market),
        "baseAsset": "月BTC看涨" if item.kind == "option" else spell(item.base),
        "baseAssetPrecision": decimals(item.lot),
        "quoteAsset": spell(item.quote),
        "quotePrecision": decimals(item.tick),
        "filters": [
            {"filterType": "PRICE_FILTER", "maxPrice": "1000000"},
            {"filterType": "LOT_SIZE", "minQty": text(item.lot, 20)},
        ],
    }


def _quantity(market: Market, trade: Trade) -> Decimal:
    """On contracts, whatever is sold is negative."""
    return -trade.size if market.instrument.is_perpetual and trade.side == "sell" else trade.size


def _sides(market: Market, depth: Depth) -> Json:
    sign = -1 if market.instrument.is_perpetual else 1
    sides = {"bids": depth.bids, "asks": [(price, sign * size) for price, size in depth.asks]}
    return {key: [[*level, []] for level in text_levels(side, events.PLACES)] for key, side in sides.items()}


def _live_depth(levels: int, move: Move) -> Iterator[Message]:
    if move.book_changed or move.is_beat:
        yield Message(_sides(move.market, move.after.top(levels)))


def _live_trades(move: Move) -> Iterator[Message]:
    if move.trades:
        market = move.market
        trades = market.trades[-len(move.trades) - OVERLAP :]
        rows = [
            events.trade_event("trade", market, trade, "t") | events.padded(q=_quantity(market, trade))
            for trade in trades
        ]
        yield Message(rows, {market.symbol: trades})


def _mini_ticker(move: Move) -> Iterator[Message]:
    if move.is_beat:
        market = move.market
        kinds = {"m": "mark_price", "i": "index_price"} if market.instrument.is_perpetual else {}
        stats = {key: market.stat(kind) for key, kind in kinds.items()}
        prices = events.padded(**{key: stat.value for key, stat in stats.items()})
        payload = events.mini_ticker("24hrMiniTicker", market) | prices
        yield Message(payload, {market.symbol: [market.ticker(), *stats.values()]})


def _as_jex_kline(event: Json) -> Json:
    return event | {"k": {key: event["k"][key] for key in "tTsiochlvq"}}
