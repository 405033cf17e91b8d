"""Exact numbers. Every price, size and rate is an integer count of 10**-12, never a float."""

import re
from collections.abc import Iterable, Sequence
from decimal import ROUND_HALF_EVEN, Context, Decimal, Inexact
from typing import Any, TypeAlias

SCALE = 12
ONE = 10**SCALE

Number: TypeAlias = Any
"""A JSON number or numeric text. `decoder.json_decoder` hands fractions over as their text."""

Level: TypeAlias = tuple[int, int]
"""A price and a size."""

Units: TypeAlias = tuple[int, int]
"""What a price of 1 and a size of 1 amount to. A book of scaled integers is kept as the venue sends it."""

EXACT: Units = (1, 1)

_WHOLE_DIGITS = 38 - SCALE
_FACTORS: list[int] = [10 ** (SCALE - places) for places in range(SCALE + 1)]
_NUMERAL = re.compile(r"[+-]?(\d{1,80}\.?\d{0,80}|\.\d{1,80})([eE][+-]?\d{1,3})?", re.ASCII)
_CONTEXT = Context(prec=200, rounding=ROUND_HALF_EVEN, traps=[Inexact])
_REMEMBERED = 100_000


def _in_units(raw: Number) -> Decimal:
    if type(raw) not in (int, str) or not _NUMERAL.fullmatch(str(raw)):
        raise ValueError(f"{raw!r:.60} is not a number")
    value = Decimal(raw).scaleb(SCALE, _CONTEXT)
    if abs(round(value)) >= 10**38:
        raise ValueError(f"{raw!r:.60} is out of range")
    return value


def units(price_scale: int, size_scale: int) -> Units | None:
    """None if the venue's integers are finer than ours, and so must be rounded one by one."""
    return None if max(price_scale, size_scale) > SCALE else (_FACTORS[price_scale], _FACTORS[size_scale])


def rescale(levels: Iterable[Level], units: Units) -> list[Level]:
    """To `EXACT`."""
    return [(price * units[0], size * units[1]) for price, size in levels]


def signed(raw: Number) -> int:
    """A rate or another value that may be negative, rounded half to even."""
    return round(_in_units(raw))


def integer(raw: Number) -> int:
    """A count, an id or a time, which a venue may write as text or with an exponent."""
    whole, fraction = (raw, 0) if type(raw) is int else divmod(signed(raw), ONE)
    if fraction or not 0 <= whole < 2**63:
        raise ValueError(f"{raw!r:.60} is not a whole number in range")
    return int(whole)


class Amounts(dict[str, int]):
    """Reads prices and sizes: `amounts["0.25"]`. A dict, because a feed repeats the same few texts."""

    def __init__(self) -> None:
        self.rounded: list[str] = []
        """Values that rounding changed by more than one part in a billion, for `rejects`."""

    def __missing__(self, raw: Number) -> int:
        if type(raw) is str and raw.isascii():
            whole, _, fraction = raw.partition(".")
            digits = whole + fraction
            if digits.isdigit() and len(fraction) <= SCALE and len(whole) <= _WHOLE_DIGITS:
                if len(self) >= _REMEMBERED:
                    self.clear()
                self[raw] = amount = int(digits) * _FACTORS[len(fraction)]
                return amount
        exact = _in_units(raw)
        if exact < 0:
            raise ValueError(f"{raw!r:.60} is negative")
        value = round(exact)
        if _CONTEXT.subtract(exact, value).copy_abs() > exact.scaleb(-9, _CONTEXT):
            self.rounded.append(str(raw))
        return value

    def optional(self, raw: Number | None) -> int | None:
        return None if raw is None else self[raw]

    def price(self, raw: Number | None) -> int | None:
        """A price in a ticker, where venues write 0 for "none yet"."""
        return self.optional(raw) or None

    def scaled(self, raw: int, scale: int) -> int:
        """An integer that stands for `raw * 10**-scale`."""
        if scale <= SCALE and 0 <= raw < 2**63:
            return raw * _FACTORS[scale]
        return self[f"{raw}e-{scale}"]

    def levels(self, rows: Iterable[Sequence[Number]]) -> list[Level]:
        """Book rows that begin with a price and a size."""
        return [(self[row[0]], self[row[1]]) for row in rows]
