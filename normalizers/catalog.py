"""The venue's instruments as of the record being read, and a row of `instruments` for each change."""

from collections.abc import Callable, Iterable

import msgspec

from normalizers.rows import Rows
from normalizers.streams import Streams
from normalizers.values import Instrument


class Catalog(dict[str, Instrument]):
    """Instruments by symbol. Delisted ones stay, as their last frames may still arrive."""

    def __init__(self, rows: Rows, streams: Streams, instruments: list[Instrument]) -> None:
        super().__init__((instrument.symbol, instrument) for instrument in instruments)
        self._rows, self._streams = rows, streams
        self._aliases: dict[str, str] | None = None
        self.units = {instrument.symbol: instrument.units for instrument in instruments}
        """By symbol, for a lookup in every book frame."""

    def __missing__(self, symbol: str) -> Instrument:
        raise ValueError(f"symbol {symbol!r:.60} is not among the venue's instruments")

    def find(self, name: str) -> Instrument:
        """The instrument with this symbol or one of its `names`, in any case if that is unambiguous."""
        if name in self:
            return self[name]
        if self._aliases is None:
            self._aliases = {}
            for instrument in self.values():
                for alias in {text.lower() for text in (instrument.symbol, *instrument.names.values())}:
                    self._aliases[alias] = "" if alias in self._aliases else instrument.symbol
        return self[self._aliases.get(name.lower()) or name]

    def relist(
        self,
        products: Iterable[msgspec.Raw],
        parse: Callable[[msgspec.Raw], Instrument | None],
        covers: Callable[[Instrument], bool] = lambda instrument: True,
    ) -> None:
        """Takes a product list. Known instruments that it `covers` but lacks are delisted.

        A product that `parse` cannot read becomes a reject and is otherwise left as it was.
        """
        listed, odd = {}, b""
        for product in products:
            try:
                if (instrument := parse(product)) is not None:
                    listed[instrument.symbol] = instrument
            except (ValueError, TypeError, LookupError, ArithmeticError) as error:
                self._rows.reject(self._streams.now, f"product skipped: {error}", bytes(product))
                odd += bytes(product)
        if not listed and not odd and any(map(covers, self.values())):
            raise ValueError("the product list is empty")
        for known in self.values():
            if known.symbol not in listed and covers(known) and not _is_named_in(odd, known):
                listed[known.symbol] = msgspec.structs.replace(known, status="delisted")
        for instrument in listed.values():
            self.put(instrument)

    def put(self, instrument: Instrument) -> None:
        known = self.get(instrument.symbol)
        if known == instrument:
            return
        self[instrument.symbol], self._aliases = instrument, None
        self.units[instrument.symbol] = instrument.units
        if known is None or _columns(known) != _columns(instrument):
            now = self._streams.now
            self._rows.tables["instruments"].append((instrument.symbol, now, now, *_columns(instrument)))


def _is_named_in(products: bytes, instrument: Instrument) -> bool:
    name = instrument.symbol.rpartition(":")[2]  # a market before a colon is our addition, not the venue's
    return f'"{name}"'.encode() in products


def _columns(i: Instrument) -> tuple[str | int | None, ...]:
    return (i.kind, i.pair, i.base, i.quote, i.settle, i.tick_size, i.lot_size, i.contract_size, i.status)
