"""Collects the rows of `book`. They outnumber all others, so they are held packed and converted by column."""

import struct
from itertools import chain
from operator import mul

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from normalizers import columns
from normalizers.columns import Integers
from normalizers.numbers import Level, Units
from normalizers.schema import BOOK, DECIMAL

NO_SEQ = -1

_FIELDS = ("key", "ts", "recv_ts", "update_no", "seq", "is_snapshot", "bids", "asks")
_HEAD = np.dtype([(name, "<i8") for name in _FIELDS])
pack_head = struct.Struct(f"<{len(_FIELDS)}q").pack
"""A message's head: its `key`, times, numbers, whether it is a snapshot, and how many bids and asks it has."""


class BookRows:
    def __init__(self) -> None:
        self.heads = bytearray()
        """Add each message here, with `pack_head`."""
        self.levels: list[Level] = []
        """And its bids and then its asks here, in the units of its key."""
        self._keys: dict[tuple[str, Units], int] = {}
        self._prices: list[pa.Array] = []
        self._sizes: list[pa.Array] = []
        self._converted_heads = self._converted_levels = 0

    def __len__(self) -> int:
        return self._converted_levels + len(self.levels)

    def key(self, symbol: str, units: Units) -> int:
        return self._keys.setdefault((symbol, units), len(self._keys))

    def convert_levels(self) -> None:
        """Makes decimals of the levels added since the last call. Doing so often keeps them in the CPU's cache."""
        heads = np.frombuffer(bytes(self.heads[self._converted_heads :]), _HEAD)
        keys = np.repeat(heads["key"], heads["bids"] + heads["asks"])
        units = np.array([units for _, units in self._keys], np.int64)
        try:
            amounts = np.fromiter(chain.from_iterable(self.levels), np.int64, 2 * len(keys))
            prices, sizes = (_multiply(amounts[side::2], units[:, side], keys) for side in (0, 1))
        except OverflowError:  # an amount beyond 64 bits
            prices, sizes = (
                columns.unsigned_decimals(map(mul, amounts, units[keys, side].tolist()))
                for side, amounts in enumerate(zip(*self.levels, strict=True))
            )
        self._prices.append(prices)
        self._sizes.append(sizes)
        self._converted_heads, self._converted_levels = len(self.heads), len(self)
        self.levels.clear()

    def table(self, venue: str) -> pa.Table:
        """Sorted as the lake wants it, which is far cheaper by message than by row."""
        self.convert_levels()
        heads = np.frombuffer(bytes(self.heads), _HEAD)
        symbols = pa.array([symbol for symbol, _ in self._keys])
        counts = heads["bids"] + heads["asks"]
        order = np.lexsort((heads["ts"] // 1000, pc.rank(symbols, tiebreaker="dense").to_numpy()[heads["key"]]))
        starts, counts = (np.cumsum(counts) - counts)[order], counts[order]
        place = np.arange(len(self)) - np.repeat(np.cumsum(counts) - counts, counts)  # of each row in its message

        def per_row(field: str) -> Integers:
            return np.repeat(heads[field][order], counts)

        levels, seq = pa.array(np.repeat(starts, counts) + place), per_row("seq")
        cells = {
            "symbol": symbols.take(per_row("key")),
            **columns.event_times(per_row("ts")),
            "recv_ts": columns.times(per_row("recv_ts")),
            "update_no": pa.array(per_row("update_no")),
            "seq": pa.array(seq, mask=seq == NO_SEQ if (heads["seq"] == NO_SEQ).any() else None),
            "is_snapshot": pa.array(per_row("is_snapshot") != 0),
            "side": pa.array(["bid", "ask"]).take((place >= per_row("bids")).view(np.int8)),
            "price": pa.concat_arrays(self._prices).take(levels),
            "size": pa.concat_arrays(self._sizes).take(levels),
        }
        return columns.assemble(BOOK, venue, cells)

    def clear(self) -> None:
        for buffer in (self.heads, self.levels, self._prices, self._sizes):
            buffer.clear()
        self._converted_heads = self._converted_levels = 0


def _multiply(amounts: Integers, units: Integers, keys: Integers) -> pa.Array:
    """In 128 bits. The product counts 10**-12, which makes it the inside of a decimal(38,12)."""
    factors = pa.array(units.tolist(), pa.decimal128(13)).take(keys)
    return pc.multiply(pa.array(amounts).cast(pa.decimal128(19)), factors).view(DECIMAL)
