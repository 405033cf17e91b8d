"""One order book: its levels and its top."""

import msgspec

from normalizers.numbers import Level, Units, rescale

_NO_BID = -1
_NO_ASK = 10**38


class Book(msgspec.Struct, gc=False):
    bids: dict[int, int] = {}
    asks: dict[int, int] = {}
    best_bid: int = _NO_BID
    best_ask: int = _NO_ASK

    @classmethod
    def of(cls, bids: list[Level], asks: list[Level], depth: int = 0) -> "Book":
        book = cls()
        book.apply(bids, asks)
        if depth:
            book.trim(depth)
        return book

    @property
    def is_crossed(self) -> bool:
        return self.best_bid >= self.best_ask

    def apply(self, bids: list[Level], asks: list[Level]) -> bool:
        """Sets each level's size, where 0 deletes. Returns whether the top may have changed."""
        touched = False
        if bids:
            side, best = self.bids, self.best_bid
            for price, size in bids:
                if size:
                    side[price] = size
                else:
                    side.pop(price, None)
                if price >= best:
                    best, touched = price, True
            if touched:
                self.best_bid = best if best in side else max(side, default=_NO_BID)
        if asks:
            side, best = self.asks, self.best_ask
            for price, size in asks:
                if size:
                    side[price] = size
                else:
                    side.pop(price, None)
                if price <= best:
                    best, touched = price, True
            if touched:
                self.best_ask = best if best in side else min(side, default=_NO_ASK)
        return touched

    def trim(self, depth: int) -> tuple[list[Level], list[Level]]:
        """Keeps the best `depth` levels of each side. Returns the deletions."""
        bids = [(price, 0) for price in sorted(self.bids, reverse=True)[depth:]]
        asks = [(price, 0) for price in sorted(self.asks)[depth:]]
        self.apply(bids, asks)
        return bids, asks

    def top(self) -> list[Level]:
        """The best bid and the best ask, leaving out an empty side."""
        if self.bids and self.asks:
            return [(self.best_bid, self.bids[self.best_bid]), (self.best_ask, self.asks[self.best_ask])]
        return [(best, side[best]) for best, side in ((self.best_bid, self.bids), (self.best_ask, self.asks)) if side]

    def rescaled(self, units: Units) -> "Book":
        return Book.of(rescale(self.bids.items(), units), rescale(self.asks.items(), units))

    def levels(self) -> tuple[list[Level], list[Level]]:
        """Bids and asks, best first."""
        return sorted(self.bids.items(), reverse=True), sorted(self.asks.items())

    def changes_to(self, other: "Book") -> tuple[list[Level], list[Level]]:
        """The bids and asks that turn this book into the other, best first."""
        return sorted(_difference(self.bids, other.bids), reverse=True), sorted(_difference(self.asks, other.asks))


def _difference(old: dict[int, int], new: dict[int, int]) -> list[Level]:
    return [*(new.items() - old.items()), *((price, 0) for price in old.keys() - new.keys())]
