"""The events that Binance, Fairdesk and JEX have in common. Numbers are text, padded with zeros."""

from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal

from recorder.simulators.candles import Chart, Follower
from recorder.simulators.connection import Render
from recorder.simulators.dialect import Feed, UpdateIds
from recorder.simulators.market import Market, Move
from recorder.simulators.records import DAY, Candle, Channel, Depth, Trade
from recorder.simulators.wire import Json, Message, millis, text, text_levels

PLACES = 8


def feed(render: Render, *channels: Channel) -> Feed:
    """A feed that says the same to every subscriber."""
    return Feed(channels, lambda _: render)


def wire_symbol(market: Market) -> str:
    return market.symbol.rpartition(":")[2].upper()


def event(kind: str, market: Market, ts_ns: int) -> Json:
    return {"e": kind, "E": millis(ts_ns), "s": wire_symbol(market)}


def padded(**values: Decimal | None) -> Json:
    return {key: text(value, PLACES) for key, value in values.items()}


def trade_fields(trade: Trade, id_key: str) -> Json:
    # `m` asks whether the buyer was the maker, so it is true when the taker sold.
    timing = {"T": millis(trade.ts_ns), "m": trade.side == "sell"}
    return {id_key: int(trade.id or 0), **padded(p=trade.price, q=trade.size), **timing}


def trade_event(kind: str, market: Market, trade: Trade, id_key: str) -> Json:
    """The event leaves after the trade, so `E` is not the trade's time."""
    return event(kind, market, market.now_ns) | trade_fields(trade, id_key)


def depth_event(market: Market, levels: Depth, ids: UpdateIds, *, is_chained: bool) -> Message:
    """A chained event names the one before it, and has a time of its own besides the event's."""
    ts_ns = market.book.ts_ns
    chain = {"T": millis(ts_ns), "pu": ids.previous_last} if is_chained else {}
    sides = {"b": text_levels(levels.bids, PLACES), "a": text_levels(levels.asks, PLACES)}
    return Message(event("depthUpdate", market, ts_ns) | {"U": ids.first, "u": ids.last} | chain | sides)


def kline_event(market: Market, chart: Chart, candle: Candle, interval: str) -> Json:
    end_ns = chart.end_of(candle)
    first, after = market.trade_id_at(candle.ts_ns), market.trade_id_at(end_ns)
    kline = {
        "t": millis(candle.ts_ns),
        "T": millis(end_ns) - 1,
        "s": wire_symbol(market),
        "i": interval,
        "f": first if after > first else -1,
        "L": after - 1 if after > first else -1,
        **padded(o=candle.open, c=candle.close, h=candle.high, l=candle.low, v=candle.volume),
        "n": candle.trade_count,
        "x": chart.is_closed(candle),
        **padded(q=candle.turnover, V=candle.buy_volume, Q=candle.buy_turnover),
    }
    return event("kline", market, market.now_ns) | {"k": kline}


def kline_feed(interval: str, period: str, adapt: Callable[[Json], Json] = dict) -> Feed:
    def open_feed(market: Market) -> Render:
        chart = market.chart(period)
        follower = Follower(chart)
        return lambda _: [Message(adapt(kline_event(market, chart, bar, interval))) for bar in follower.news()]

    return Feed(("candles",), open_feed)


def kline_feeds(prefix: str, periods: Mapping[str, str], adapt: Callable[[Json], Json] = dict) -> dict[str, Feed]:
    return {f"{prefix}{name}": kline_feed(name, period, adapt) for name, period in periods.items()}


def mini_ticker(kind: str, market: Market) -> Json:
    day = market.day()
    figures = padded(c=day.close, o=day.open, h=day.high, l=day.low, v=day.volume, q=day.turnover)
    return event(kind, market, market.now_ns) | figures


def ticker_feed(*, with_quotes: bool) -> Feed:
    def render(move: Move) -> Iterator[Message]:
        if not move.is_beat:
            return
        market, day = move.market, move.market.day()
        last_id, change = int(market.trades[-1].id or 0), day.close - day.open
        payload = mini_ticker("24hrTicker", market) | {
            **padded(p=change, w=round(day.turnover / day.volume, PLACES), Q=market.trades[-1].size),
            "P": text(round(100 * change / day.open, 3), 3),
            "O": millis(market.now_ns - DAY),
            "C": millis(market.now_ns),
            "F": last_id - day.trade_count + 1,
            "L": last_id,
            "n": day.trade_count,
        }
        if with_quotes:
            payload |= best_quotes(market.book.depth)
        yield Message(payload, {market.symbol: [market.ticker(with_quotes=with_quotes)]})

    return feed(render, "tickers")


def best_quotes(depth: Depth) -> Json:
    (bid, bid_size), (ask, ask_size) = depth.bids[0], depth.asks[0]
    return padded(b=bid, B=bid_size, a=ask, A=ask_size)
