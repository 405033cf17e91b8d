"""Phemex's channels: what each sends on subscription, and what it sends as the market moves."""

import time
from collections.abc import Iterator, Sequence

from recorder.simulators.book import changes
from recorder.simulators.candles import Follower
from recorder.simulators.connection import Stream
from recorder.simulators.market import Market, Move
from recorder.simulators.phemex_formats import Product, spell
from recorder.simulators.records import ZERO, Candle, Depth, Trade
from recorder.simulators.wire import Json, Message

DEPTH = 30
REPLAY = 1000
PACKED = "perp_market24h_pack_p"

Subscription = tuple[Stream, list[Message]]
"""A stream, and the messages that open it."""


def sequence(ts_ns: int) -> int:
    """One counter for all symbols and channels: it never falls, but it skips, so it cannot reveal a loss."""
    return ts_ns // 10_000


def envelope(product: Product, key: str, body: object, ts_ns: int, kind: str, **more: int) -> Json:
    fields = {key: body, "sequence": sequence(ts_ns), "symbol": product.market.symbol, "type": kind, **more}
    if product.is_v2:
        fields |= {"dts": ts_ns + 900_111, "mts": ts_ns + 400_222}
    return dict(sorted(fields.items()))


def book_message(product: Product, levels: Depth, depth: int | None, ts_ns: int, kind: str) -> Message:
    key = "orderbook_p" if product.is_v2 else "book"
    return Message(envelope(product, key, product.book(levels), ts_ns, kind, depth=depth or 0, timestamp=ts_ns))


def book(product: Product, depth: int | None, snapshot_interval: float) -> Subscription:
    market = product.market
    changed_ns = market.book.ts_ns
    snapshot_due = time.monotonic() + snapshot_interval

    def snapshot() -> Message:
        return book_message(product, market.book.depth.top(depth), depth, changed_ns, "snapshot")

    def render(move: Move) -> Iterator[Message]:
        nonlocal changed_ns, snapshot_due
        after = move.after.top(depth)
        bids, asks = changes(move.before.top(depth), after)
        if depth:
            # No delete is sent for a level that is pushed out of view: the client trims.
            bids = [level for level in bids if level[0] >= after.bids[-1][0]]
            asks = [level for level in asks if level[0] <= after.asks[-1][0]]
        if bids or asks:
            changed_ns = market.book.ts_ns
            if move.trades:  # now and then, a delete for a level that the client does not have
                bids.append((after.bids[-1][0] - market.instrument.tick, ZERO))
            yield book_message(product, Depth(bids, asks), depth, changed_ns, "incremental")
        if time.monotonic() >= snapshot_due:
            snapshot_due = time.monotonic() + snapshot_interval
            yield snapshot()

    return Stream(("book",), market.symbol, render), [snapshot()]


def trades_message(product: Product, trades: Sequence[Trade], kind: str) -> Message:
    # A snapshot is newest first, also within one timestamp, and its sequence is that of its oldest trade.
    rows = [product.trade(trade) for trade in (reversed(trades) if kind == "snapshot" else trades)]
    payload = envelope(product, f"trades{product.suffix}", rows, trades[0].ts_ns, kind)
    return Message(payload, {product.market.symbol: trades})


def trades(product: Product) -> Subscription:
    def render(move: Move) -> Iterator[Message]:
        if move.trades:
            yield trades_message(product, move.trades, "incremental")

    replay = trades_message(product, product.market.trades[-REPLAY:], "snapshot")
    return Stream(("trades",), product.market.symbol, render), [replay]


def klines(product: Product, period: str, seconds: int) -> Subscription:
    chart = product.market.chart(period)
    follower = Follower(chart)

    def message(candles: list[Candle], kind: str) -> Message:
        rows = [product.kline(chart, seconds, candle) for candle in reversed(candles)]
        scales = {"priceScale": 4} if product.is_v2 else {}  # undocumented, and meaningless beside decimal text
        return Message(envelope(product, f"kline{product.suffix}", rows, product.market.now_ns, kind, **scales))

    def render(move: Move) -> Iterator[Message]:
        if candles := follower.news():
            yield message(candles, "incremental")

    return Stream(("candles",), product.market.symbol, render), [message(chart.candles[-REPLAY:], "snapshot")]


def tick(product: Product, tick_symbol: str, kind: str) -> Subscription:
    def render(move: Move) -> Iterator[Message]:
        if move.is_beat:
            stat, scale = product.market.stat(kind), product.stat_scale(kind)
            body: Json = {"last": spell(stat.value, scale), "symbol": tick_symbol, "timestamp": stat.ts_ns}
            if scale is not None:
                body["scale"] = scale
            yield Message({f"tick{product.suffix}": body}, {product.market.symbol: [stat]})

    return Stream(("stats",), product.market.symbol, render), []


def tickers(channel: str, keys: list[str], markets: list[Market]) -> Subscription:
    """A channel that carries every symbol of its family, whether the client wants it or not."""

    def render(move: Move) -> Iterator[Message]:
        if not move.is_beat or channel not in (product := Product(move.market)).ticker_channels:
            return
        if channel == PACKED:
            yield packed([product], keys, "incremental")
        else:
            row, facts = product.ticker(keys)
            yield Message({channel: row, "timestamp": move.market.now_ns}, {move.market.symbol: facts})

    if channel == "spot_market24h":
        unasked = {
            "index_market24h": {"symbol": ".BTC", "lastEp": 800_000_000},
            "timestamp": markets[0].now_ns,
        }
        return Stream(("tickers",), None, render), [Message(unasked)]
    family = [product for product in map(Product, markets) if product.is_v2]
    opening = [packed(family, keys, "snapshot")] if channel == PACKED and family else []
    return Stream(("tickers", "stats"), None, render), opening


def packed(products: list[Product], keys: list[str], kind: str) -> Message:
    """Tickers as bare rows, whose columns only the snapshot names."""
    ts_ns = max(product.market.now_ns for product in products)
    rows, facts = [], {}
    for product in products:
        row, said = product.ticker(keys)
        rows.append([*row.values()])
        facts[product.market.symbol] = [fact._replace(ts_ns=ts_ns) for fact in said]
    names = {"fields": ["symbol", *keys]} if kind == "snapshot" else {}
    return Message({"data": rows, **names, "method": f"{PACKED}.update", "timestamp": ts_ns, "type": kind}, facts)
