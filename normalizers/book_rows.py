"""Collects the rows of `book` and `quotes`. They outnumber all others, so they are packed and converted by column."""

import struct
from functools import reduce
from operator import iadd, mul

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from normalizers import columns
from normalizers.columns import Integers
from normalizers.numbers import Level, Units
from normalizers.schema import BOOK, QUOTES
from normalizers.times import MICROSECOND

NO_SEQ = -1

Keys = dict[tuple[str, Units], int]
"""Numbers each symbol together with the units of its levels."""

_FIELDS = ("key", "ts", "recv_ts", "update_no", "seq", "is_snapshot", "bids", "asks")
_HEAD = np.dtype([(name, np.int64) for name in _FIELDS])
# `n` and `N` are 64 bits wide wherever pyarrow runs, and pack large numbers in a third of the time of `q` and `Q`.
pack_head = struct.Struct(f"{len(_FIELDS)}n").pack
"""A message's head: its key, times, numbers, whether it is a snapshot, and how many bids and asks it has."""


class Messages:
    def __init__(self, keys: Keys) -> None:
        self.heads = bytearray()
        """Add each message here, with `pack_head`."""
        self.levels: list[Level] = []
        """And its bids and then its asks here, in the units of its key."""
        self._keys = keys
        self._units: npt.NDArray[np.uint64] = np.zeros((0, 2), np.uint64)
        self._amounts: list[pa.Array] = []
        """The converted levels: a price, its size, the next price, and so on."""
        self._converted_heads = self._converted_levels = 0

    def __len__(self) -> int:
        return self._converted_levels + len(self.levels)

    def convert_levels(self) -> None:
        """Makes decimals of the levels added since the last call."""
        heads = np.frombuffer(self.heads[self._converted_heads :], _HEAD)
        if len(self._units) < len(self._keys):
            self._units = np.array([units for _, units in self._keys], np.uint64)
        units = self._units.take(np.repeat(heads["key"], heads["bids"] + heads["asks"]), axis=0).ravel()
        amounts: list[int] = reduce(iadd, self.levels, [])
        try:
            packed = np.frombuffer(struct.Struct(f"{len(amounts)}N").pack(*amounts), np.uint64)
            self._amounts.append(columns.products(packed, units))
        except struct.error:  # an amount beyond 64 bits
            self._amounts.append(columns.unsigned_decimals(map(mul, amounts, units.tolist())))
        self._converted_heads, self._converted_levels = len(self.heads), len(self)
        self.levels.clear()

    def as_book(self, venue: str) -> pa.Table:
        heads, starts = self._in_order()
        counts = heads["bids"] + heads["asks"]
        message = np.repeat(np.arange(len(heads)), counts)
        place = np.arange(len(message)) - (np.cumsum(counts) - counts)[message]  # of each row in its message
        per_message = self._common(heads) | {
            "seq": pa.array(heads["seq"], mask=heads["seq"] == NO_SEQ),
            "is_snapshot": pa.array(heads["is_snapshot"] != 0),
        }
        cells = {name: pc.take(column, message, boundscheck=False) for name, column in per_message.items()}
        cells["side"] = pa.array(["bid", "ask"]).take((place >= heads["bids"][message]).view(np.int8))
        cells["price"], cells["size"] = self._levels_at(starts[message] + place)
        return columns.assemble(BOOK, venue, cells)

    def as_quotes(self, venue: str) -> pa.Table:
        """Each message is the top of a book: at most one bid and one ask."""
        heads, starts = self._in_order()
        cells = self._common(heads)
        cells["bid_price"], cells["bid_size"] = self._levels_at(starts, heads["bids"] == 0)
        cells["ask_price"], cells["ask_size"] = self._levels_at(starts + heads["bids"], heads["asks"] == 0)
        return columns.assemble(QUOTES, venue, cells)

    def clear(self) -> None:
        for buffer in (self.heads, self.levels, self._amounts):
            buffer.clear()
        self._converted_heads = self._converted_levels = 0

    def _in_order(self) -> tuple[npt.NDArray[np.void], Integers]:
        """The heads as the lake sorts rows, which is far cheaper by message, and where each one's levels start."""
        self.convert_levels()
        heads = np.frombuffer(self.heads[:], _HEAD)
        ranks = pc.rank(self._symbols(), tiebreaker="dense").to_numpy().astype(np.uint32)
        order = np.lexsort((heads["ts"] // MICROSECOND, ranks[heads["key"]]))
        counts = heads["bids"] + heads["asks"]
        return heads.take(order), (np.cumsum(counts) - counts)[order]

    def _symbols(self) -> pa.Array:
        return pa.array([symbol for symbol, _ in self._keys])

    def _common(self, heads: npt.NDArray[np.void]) -> dict[str, pa.Array]:
        return {
            "symbol": self._symbols().take(heads["key"]),
            **columns.event_times(heads["ts"]),
            "recv_ts": columns.times(heads["recv_ts"]),
            "update_no": pa.array(heads["update_no"]),
        }

    def _levels_at(self, places: Integers, is_null: npt.NDArray[np.bool_] | None = None) -> list[pa.Array]:
        """Their prices, and their sizes."""
        amounts = pa.concat_arrays(self._amounts)
        return [amounts.take(pa.array(2 * places + offset, mask=is_null)) for offset in (0, 1)]
