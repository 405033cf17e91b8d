"""What an export is asked for, and how it says no."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from msgspec import Struct

MARKET_TABLES = ("trades", "book", "quotes", "candles", "tickers", "stats", "liquidations")
"""These get a file per symbol. The other tables describe the recording, and get one file each."""


class ExportError(Exception):
    """The message names the cause and the cure."""


def first_line(error: Exception) -> str:
    """DuckDB follows its message with the SQL, which is no help to a user."""
    return str(error).partition("\n")[0].rstrip(".")


class Request(Struct, frozen=True):
    formats: tuple[str, ...]
    venues: tuple[str, ...] = ()
    """Here and below, none means all."""
    symbols: tuple[str, ...] = ()
    """Symbols, or patterns with `*` and `?`."""
    tables: tuple[str, ...] = ()

    def has_venue(self, venue: str) -> bool:
        return not self.venues or venue in self.venues

    def has_market(self, venue: str, symbol: str | None) -> bool:
        """A row with no symbol concerns every market of its venue."""
        return self.has_venue(venue) and (
            symbol is None or not self.symbols or any(matches(symbol, pattern) for pattern in self.symbols)
        )

    def has_table(self, table: str) -> bool:
        return not self.tables or table in self.tables

    def includes(self, other: "Request") -> bool:
        pairs = (self.venues, other.venues), (self.symbols, other.symbols), (self.tables, other.tables)
        return set(other.formats) <= set(self.formats) and all(
            not ours or (theirs and set(theirs) <= set(ours)) for ours, theirs in pairs
        )


def matches(symbol: str, pattern: str) -> bool:
    return fnmatchcase(symbol, pattern.replace("[", "[[]"))


def combined(earlier: Iterable[Request], new: Request) -> list[Request]:
    """The requests that a folder answers once `new` is among them."""
    kept = [request for request in earlier if not new.includes(request)]
    return kept if any(request.includes(new) for request in kept) else [*kept, new]
