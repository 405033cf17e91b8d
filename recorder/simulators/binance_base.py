"""What Binance's spot and futures markets share: aggregate trades, and books sent as changes."""

from collections.abc import Iterator
from typing import Unpack

from recorder.simulators import dialect_events as events
from recorder.simulators.book import changes
from recorder.simulators.connection import Connection
from recorder.simulators.dialect import DialectExchange
from recorder.simulators.exchange import Options
from recorder.simulators.limits import Budget
from recorder.simulators.market import Market, Move, Rules
from recorder.simulators.records import MILLISECOND, SECOND, Trade
from recorder.simulators.wire import Call, Json, Message, Refusal, text_levels

LIMIT_NAMES = ("REQUEST_WEIGHT", "MINUTE")


class BinanceExchange(DialectExchange):
    rules = Rules(resolution_ns=MILLISECOND, levels=30, has_trade_ids=True)
    names_streams_in_path = True
    default_symbols = ("BTCUSDT", "ETHUSDT", "SOLUSDT")
    other_symbols = ("XRPUSDT",)

    def __init__(self, seed: int, weight: Budget, **options: Unpack[Options]) -> None:
        super().__init__(seed, weight, **options)
        self._attempts = Budget(300, 5 * weight.window)
        depth = events.feed(self._depth_changes, "book")
        self.feeds = {
            "aggTrade": events.feed(self._live_trades, "trades"),
            "depth": depth,
            "depth@100ms": depth,
            "bookTicker": events.feed(self._book_ticker, "book"),
        }

    def admit(self, client: Connection) -> None:
        if self._attempts.spend(1, self.now_ns() / SECOND):
            self.violations.append(f"more than {self._attempts.limit} connections in {self._attempts.window:g} s")
            raise Refusal("limited", "too many connections")
        super().admit(client)

    def listing(self, market: Market, closed_status: str) -> Json:
        item = market.instrument
        return {
            "symbol": item.symbol,
            "status": "TRADING" if market.is_listed else closed_status,
            "baseAsset": item.base,
            "baseAssetPrecision": 8,
            "quoteAsset": item.quote,
            "quotePrecision": 8,
            "filters": [
                {"filterType": "PRICE_FILTER", **events.padded(minPrice=item.tick, tickSize=item.tick)},
                {"filterType": "MAX_NUM_ORDERS", "maxNumOrders": 200},
                {"filterType": "LOT_SIZE", **events.padded(minQty=item.lot, stepSize=item.lot)},
            ],
        }

    def snapshot(self, market: Market, limit: int) -> Json:
        bids, asks = (text_levels(side, events.PLACES) for side in market.book.depth.top(limit))
        last = self.update_ids(market).last
        # Where ids have holes, a snapshot's id falls inside the next event instead of ending the last one.
        last += self.update_id_hole + 1 if self.update_id_hole else 0
        return {"lastUpdateId": last, "bids": bids, "asks": asks}

    def old_trades(self, call: Call) -> Message:
        market, limit = self.market(call.text("symbol")), call.limit("limit", 500, 1000)
        start_ns, end_ns = call.time("startTime"), call.time("endTime")
        if "fromId" in call.params:
            if start_ns is not None or end_ns is not None:
                raise Refusal("invalid", "fromId cannot be combined with a time")
            trades = market.trades_from(call.integer("fromId"), limit)
        else:
            trades = call.page(market.trades_between(start_ns, end_ns), limit, "startTime")
        return Message([events.trade_fields(trade, "a") | _parts(trade) for trade in trades], {market.symbol: trades})

    def _live_trades(self, move: Move) -> Iterator[Message]:
        for trade in move.trades:
            payload = events.trade_event("aggTrade", move.market, trade, "a") | _parts(trade)
            yield Message(payload, {move.market.symbol: [trade]})

    def _depth_changes(self, move: Move) -> Iterator[Message]:
        if move.book_changed:
            levels, ids = changes(move.before, move.after), self.update_ids(move.market)
            yield events.depth_event(move.market, levels, ids, is_chained=self.update_id_hole > 0)

    def _book_ticker(self, move: Move) -> Iterator[Message]:
        if (depth := move.market.book.depth).top(1) != move.before.top(1):
            yield Message(
                {"u": self.update_ids(move.market).last, "s": move.market.symbol, **events.best_quotes(depth)}
            )


def _parts(trade: Trade) -> Json:
    """The first and last plain trade in an aggregate one. Here each has just one."""
    return {"f": int(trade.id or 0), "l": int(trade.id or 0)}


def tiered(call: Call, default: int, weights: dict[int, int]) -> int:
    """The weight of a call whose cost steps up with `limit`. The keys are each step's highest limit."""
    limit = call.integer("limit", default)
    return next((weight for most, weight in weights.items() if limit <= most), max(weights.values()))
