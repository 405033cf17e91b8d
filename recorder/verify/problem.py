"""Something that is wrong with a store."""

from pathlib import Path
from typing import NamedTuple


class Problem(NamedTuple):
    path: Path
    what: str
    cure: str

    def __str__(self) -> str:
        return f"{self.path}: {self.what}. {self.cure}"


def rebuild(venue: str) -> str:
    return f"Run `ticklake rebuild --venue {venue}`, or restore it from a backup if its journal has expired."
