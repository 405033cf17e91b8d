"""A seeded, simulated Phemex feed, in the proportions of real traffic.

Of its messages, 95.5% are book changes, 2% trades and 2.5% candles. A narrow change has one or two levels, 1.5 on
average, and about a fifth of them move the top of the book. A wide change has 50.
"""

import json
import random
from collections.abc import Iterator

Topic = tuple[str, str]
"""A subscription's method and symbol."""

_DEPTH = 30
_TICK = 500
_MINUTE = 60 * 10**9


def symbols(count: int) -> list[str]:
    return [f"S{number:03}USD" for number in range(count)]


def products(names: list[str]) -> bytes:
    listed = [
        {
            "symbol": name,
            "displaySymbol": f"{name[:-3]} / USD",
            "type": "Perpetual",
            "status": "Listed",
            "contractUnderlyingAssets": name[:-3],
            "settleCurrency": "USD",
            "quoteCurrency": "USD",
            "contractSize": 1,
            "lotSize": 1,
            "tickSize": 0.05,
            "priceScale": 4,
        }
        for name in names
    ]
    data = {"currencies": [{"currency": "USD", "valueScale": 4}], "products": listed}
    return json.dumps({"code": 0, "msg": "OK", "data": data}).encode()


class Market:
    """One symbol. Bids stay below its middle and asks above, so its book never crosses."""

    def __init__(self, symbol: str, rng: random.Random) -> None:
        self.symbol, self._rng, self._middle = symbol, rng, rng.randrange(2_000, 200_000) * _TICK
        self._sides = {sign: {self._price(sign, 2 * n + 1): self._size() for n in range(_DEPTH)} for sign in (1, -1)}
        self._volume = self._minute = 0

    def snapshot(self, ts: int, sequence: int) -> bytes:
        asks, bids = sorted(self._sides[1].items()), sorted(self._sides[-1].items(), reverse=True)
        return self._book(asks, bids, ts, sequence, "snapshot")

    def narrow(self, ts: int, sequence: int) -> tuple[bytes, int]:
        """A new size for one level, or one level in place of another."""
        rng, sign = self._rng, self._rng.choice((1, -1))
        side = self._sides[sign]
        price = (min if sign == 1 else max)(side) if rng.random() < 0.17 else rng.choice(list(side))
        levels = [(price, self._size())]
        if rng.random() < 0.5:
            while (other := self._price(sign, rng.randint(1, 2 * _DEPTH))) in side:
                pass
            levels = [(other, self._size()), (price, 0)]
        side.update(levels)
        if len(levels) == 2:
            del side[price]
        return self._book(*((levels, []) if sign == 1 else ([], levels)), ts, sequence, "incremental"), len(levels)

    def wide(self, ts: int, sequence: int) -> tuple[bytes, int]:
        changes = []
        for side in self._sides.values():
            changes.append([(price, self._size()) for price in sorted(self._rng.sample(list(side), 25))])
            side.update(changes[-1])
        return self._book(changes[0], changes[1], ts, sequence, "incremental"), 50

    def trade(self, ts: int, sequence: int) -> bytes:
        sign = self._rng.choice((1, -1))
        trade = f'[{ts},"{"Buy" if sign == 1 else "Sell"}",{self._price(sign, 1)},{self._size()}]'
        return f'{{"sequence":{sequence},"symbol":"{self.symbol}","trades":[{trade}],"type":"incremental"}}'.encode()

    def candle(self, ts: int, sequence: int) -> bytes:
        minute, price = ts // _MINUTE * 60, self._middle
        self._volume, self._minute = self._size() + self._volume * (minute == self._minute), minute
        prices = f"{price},{price},{price + _TICK},{price - _TICK},{price}"
        bar = f"[{minute},60,{prices},{self._volume},{self._volume * price}]"
        return f'{{"kline":[{bar}],"sequence":{sequence},"symbol":"{self.symbol}","type":"incremental"}}'.encode()

    def _price(self, sign: int, ticks: int) -> int:
        return self._middle + sign * ticks * _TICK

    def _size(self) -> int:
        return 1 + int(self._rng.expovariate(1 / 5_000))

    def _book(
        self, asks: list[tuple[int, int]], bids: list[tuple[int, int]], ts: int, sequence: int, kind: str
    ) -> bytes:
        ask_text, bid_text = (",".join(f"[{price},{size}]" for price, size in side) for side in (asks, bids))
        head = f'"depth":{_DEPTH},"sequence":{sequence},"symbol":"{self.symbol}","timestamp":{ts},"type":"{kind}"'
        return f'{{"book":{{"asks":[{ask_text}],"bids":[{bid_text}]}},{head}}}'.encode()


class Stream:
    def __init__(self, names: list[str], *, is_wide: bool = False, seed: int = 1) -> None:
        self._rng, self._is_wide, self._sequence = random.Random(seed), is_wide, 10**9
        self._markets = [Market(name, self._rng) for name in names]
        self.messages = self.levels = self.trades = 0
        """What has been made so far. `levels` are those in changes, not in snapshots."""

    def snapshots(self, ts: int) -> Iterator[tuple[Topic, bytes]]:
        for market in self._markets:
            yield ("orderbook.subscribe", market.symbol), market.snapshot(ts, self._sequence)

    def next(self, ts: int) -> tuple[Topic, bytes]:
        market, draw = self._rng.choice(self._markets), self._rng.random()
        self._sequence += self._rng.randint(1, 3)
        self.messages += 1
        if draw < 0.02:
            self.trades += 1
            return ("trade.subscribe", market.symbol), market.trade(ts, self._sequence)
        if draw < 0.045:
            return ("kline.subscribe", market.symbol), market.candle(ts, self._sequence)
        frame, levels = (market.wide if self._is_wide else market.narrow)(ts, self._sequence)
        self.levels += levels
        return ("orderbook.subscribe", market.symbol), frame
