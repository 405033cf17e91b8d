"""Failures that a user can mend. Their messages name the cause and the cure."""

from collections.abc import Iterable
from difflib import get_close_matches


class TicklakeError(Exception):
    """The command failed. Exit status 1."""


class UsageError(TicklakeError):
    """The config or the command line is wrong. Exit status 2."""


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest right value, or lists them if they are few."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(wrong.lower(), by_lower, n=1, cutoff=0.5)
    offer = [f"Did you mean {by_lower[nearest[0]]!r}?"] if nearest else []
    listing = [f"Choose from {', '.join(by_lower.values())}."] if 0 < len(by_lower) <= 20 else []
    return " ".join(offer or listing)
