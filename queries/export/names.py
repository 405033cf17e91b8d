"""File names that are safe on any disk, whatever a venue calls its symbols."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable
from datetime import date

from queries.export.manifest import File

_LONGEST = 60


def exchange(venue: str) -> str:
    """Tardis's spelling. It also leaves `_` free to part the fields of a name."""
    return venue.replace("_", "-")


class Names:
    def __init__(self, day: date, markets: Iterable[tuple[str, str]]) -> None:
        self._day = day
        self._spellings = Counter((venue, symbol.upper()) for venue, symbol in set(markets))

    def path(self, file: File) -> str:
        if file.table is None:
            return file.path
        if file.venue is None or file.symbol is None:
            return f"{file.format}/{file.table}.{file.format}"
        head, label = (
            f"{exchange(file.venue)}_{file.type or file.table}_{self._day}",
            self._label(file.venue, file.symbol),
        )
        if file.format == "tardis":
            return f"tardis/{head}_{label.upper()}.csv.gz"
        return f"{file.format}/{file.table}/{head}_{label}.{file.format}"

    def _label(self, venue: str, symbol: str) -> str:
        """The symbol itself where that is safe and unique in any case. Otherwise a hash tells it apart."""
        safe = re.sub(r"[^A-Za-z0-9_-]", "-", symbol)[:_LONGEST]
        if safe == symbol and (symbol == symbol.upper() or self._spellings[venue, symbol.upper()] < 2):
            return symbol
        return f"{safe}~{hashlib.sha256(symbol.encode()).hexdigest()[:12]}"
