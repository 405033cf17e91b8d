"""Phemex traffic, made up, for tests of what all venues share."""

import random

from normalizers.records import Closed, Sent, Started, Stopped, StreamId, Tick, Wanted
from normalizers.times import HOUR, MILLISECOND, MINUTE, SECOND
from normalizers.venues.phemex import Phemex
from tests.support.feed import START, Feed

BOOK, TRADES, CANDLES = StreamId("BTCUSD", "book"), StreamId("BTCUSD", "trades"), StreamId("BTCUSD", "candles", "1m")
OK = {"status": "success"}

INVERSE = {
    "symbol": "BTCUSD",
    "type": "Perpetual",
    "status": "Listed",
    "contractUnderlyingAssets": "USD",
    "settleCurrency": "BTC",
    "quoteCurrency": "USD",
    "contractSize": 1,
    "lotSize": 1,
    "tickSize": 0.5,
    "priceScale": 4,
    "ratioScale": 8,
    "indexSymbol": ".BTC",
    "markSymbol": ".MBTC",
    "fundingRateSymbol": ".BTCFR",
    "fundingRate8hSymbol": ".BTCFR8H",
}
LINEAR = INVERSE | {
    "symbol": "uBTCUSD",
    "contractUnderlyingAssets": "BTC",
    "settleCurrency": "USD",
    "contractSize": "0.001 BTC",
    "markSymbol": ".MuBTC",
}
SPOT = {
    "symbol": "sOLUSDT",
    "type": "Spot",
    "baseCurrency": "OL",
    "quoteCurrency": "USDT",
    "baseTickSizeEv": 100,
    "quoteTickSizeEv": 1000,
}
PERPETUAL = {
    "symbol": "BTCUSDT",
    "type": "PerpetualV2",
    "baseCurrency": "BTC",
    "quoteCurrency": "USDT",
    "settleCurrency": "USDT",
    "tickSize": "0.1",
    "qtyStepSize": "0.001",
    "markSymbol": ".MBTCUSDT",
}


def products(*scaled, perpetuals=(PERPETUAL,)):
    scales = {"BTC": 8, "USD": 4, "USDT": 8, "OL": 4}
    currencies = [{"currency": currency, "valueScale": scale} for currency, scale in scales.items()]
    listed = {"products": scaled or [INVERSE, LINEAR, SPOT], "perpProductsV2": perpetuals}
    return {"code": 0, "msg": "", "data": {"currencies": currencies, **listed}}


class PhemexFeed(Feed):
    """Prices here are whole dollars on BTCUSD, and an event happens a millisecond before it is received."""

    def __init__(self, now=START):
        super().__init__(Phemex, "phemex", now)
        self.link = 0
        self.reply("/public/products", products())

    def start(self, stale_after=90):
        self.event(Started()).event(Wanted([(BOOK, stale_after), (TRADES, 0), (CANDLES, 0)]))
        return self.connect()

    def connect(self):
        self.link += 1
        for id, stream in enumerate((BOOK, TRADES, CANDLES), 1):
            self.event(Sent(self.link, [stream], id=id)).send({"error": None, "id": id, "result": OK})
        return self

    def disconnect(self):
        return self.event(Closed(self.link, "cut"))

    def send(self, payload):
        return self.frame(payload, self.link or 1)

    def wait(self, seconds, step=1):
        """Time passes on a healthy link."""
        for _ in range(seconds // step):
            self.now += step * SECOND - MILLISECOND
            self.event(Tick([self.link]))
        return self

    def book(self, bids=(), asks=(), type="incremental", ts=None, depth=30):
        sides = {"bids": [[p * 10_000, s] for p, s in bids], "asks": [[p * 10_000, s] for p, s in asks]}
        head = {"depth": depth, "sequence": 1, "symbol": "BTCUSD", "timestamp": ts or self.now, "type": type}
        return self.send({"book": sides, **head})

    def snapshot(self, bids=((99, 1),), asks=((101, 1),), **options):
        return self.book(bids, asks, "snapshot", **options)

    def trades(self, *trades, type="incremental"):
        """Each is a time and a size."""
        rows = [[ts, "Buy", 1_000_000, size] for ts, size in trades]
        return self.send({"sequence": 1, "symbol": "BTCUSD", "trades": rows, "type": type})

    def replay(self, *trades):
        return self.trades(*reversed(trades), type="snapshot")

    def candles(self, *bars, type="incremental"):
        """Each is an open time and a volume."""
        rows = [[ts // SECOND, 60, 0, *[1_000_000] * 4, volume, 1] for ts, volume in bars]
        return self.send({"kline": rows, "sequence": 1, "symbol": "BTCUSD", "type": type})

    def gaps(self, stream, *columns):
        rows = self.rows("gaps", "channel", *(columns or ("reason", "start_ts", "end_ts", "is_repaired")))
        return [row[1:] for row in rows if row[0] == stream.channel]


def traffic(seed, steps=300, hours=0, now=START):
    """A seeded recording with reconnects, restarts, replays, lost frames and junk, stretched over some hours."""
    rng, feed = random.Random(seed), PhemexFeed(now).start(stale_after=10**6)
    bids, asks, trades, bars = {99: 1}, {101: 1}, [], {}

    def trade():
        fills = [(feed.now + rng.randrange(1000), rng.randint(1, 2))] * rng.randint(1, 3)
        trades.extend(fills)
        minute = fills[0][0] // MINUTE * MINUTE
        bars[minute] = bars.get(minute, 0) + sum(size for _, size in fills)
        return fills, (minute, bars[minute])

    def restate():
        feed.snapshot(bids.items(), asks.items()).replay(*trades[-250:]).candles(*bars.items(), type="snapshot")

    restate()
    for _ in range(steps):
        action = rng.choices(["book", "trade", "tick", "snapshot", "outage", "junk"], [40, 20, 15, 3, 4, 2])[0]
        if action == "book":
            is_bid, offset, size = rng.random() < 0.5, rng.randint(1, 6), rng.randint(0, 3)
            level = (100 - offset if is_bid else 100 + offset, size)
            (bids if is_bid else asks).update([level])
            feed.book(*(([level], []) if is_bid else ([], [level])))
        elif action == "trade":
            fills, bar = trade()
            feed.trades(*fills).candles(bar)
        elif action == "tick":
            feed.now += hours * HOUR * 6 // steps
            feed.wait(1)
        elif action == "snapshot":
            feed.snapshot(bids.items(), asks.items())
        elif action == "outage":
            is_restart = rng.random() < 0.5
            feed.event(Stopped()) if is_restart else feed.disconnect()
            feed.now += 5 * SECOND
            trade()
            feed.start(stale_after=10**6) if is_restart else feed.connect()
            restate()
        else:
            feed.send(rng.choice([b"junk", b'{"trades":7}', b"\xff\x00"]))
    return feed
