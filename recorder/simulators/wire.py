"""What goes over the wire: calls in, messages and refusals out, and numbers in their various spellings."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec

from recorder.simulators.records import MILLISECOND, SECOND, Fact, Level

T = TypeVar("T")
Json = dict[str, Any]
Reason = Literal["invalid", "symbol", "streams", "unauthorized", "limited", "banned", "internal"]

encode = msgspec.json.Encoder(decimal_format="number").encode
"""To JSON, in which a `Decimal` is a bare number with exactly its own digits and exponent."""


class Message(NamedTuple):
    """A frame or the body of a reply."""

    payload: object
    facts: Mapping[str, Sequence[Fact]] = {}
    """What it says, by symbol, for the record of what was sent."""


class Refusal(Exception):
    """A request that is turned down. Each venue words the reason in its own way."""

    def __init__(self, reason: Reason, detail: str, retry_after: float | None = None) -> None:
        super().__init__(detail)
        self.reason = reason
        self.retry_after = retry_after


@dataclass(frozen=True)
class Call:
    """A request, with checked access to its parameters."""

    name: str
    """The path, or the method of a remote procedure call."""
    params: Mapping[str, Any]
    headers: Mapping[str, str] = field(default_factory=dict)
    id: object = None

    def text(self, name: str, default: str | None = None) -> str:
        value = self.params.get(name, default)
        if value is None:
            raise Refusal("invalid", f"parameter {name} is missing")
        return str(value)

    def choice(self, name: str, choices: Mapping[str, T], default: str | None = None) -> T:
        if (value := self.text(name, default)) not in choices:
            raise Refusal("invalid", f"parameter {name} cannot be {value}")
        return choices[value]

    def integer(self, name: str, default: int | None = None) -> int:
        value = self.text(name, None if default is None else str(default))
        if not value.isdecimal():
            raise Refusal("invalid", f"parameter {name} is not a whole number")
        return int(value)

    def limit(self, name: str, default: int, most: int) -> int:
        if not 1 <= (value := self.integer(name, default)) <= most:
            raise Refusal("invalid", f"parameter {name} must be from 1 to {most}")
        return value

    def page(self, rows: list[T], limit: int, *starts: str) -> list[T]:
        """The first of `rows` if the call has one of the parameters `starts`, and otherwise the last."""
        return rows[:limit] if any(name in self.params for name in starts) else rows[-limit:]

    def time(self, name: str, unit: int = MILLISECOND) -> int | None:
        """An optional time, in nanoseconds."""
        return self.integer(name) * unit if name in self.params else None


def decode(data: str | bytes) -> Json:
    try:
        request = json.loads(data)
    except ValueError:
        raise Refusal("invalid", "the request is not JSON") from None
    if not isinstance(request, dict):
        raise Refusal("invalid", "the request is not an object")
    return request


def text(value: Decimal | None, places: int | None = None) -> str:
    """Decimal text without an exponent: padded to `places` if given, else with no trailing zeros."""
    assert value is not None
    return f"{value.normalize():f}" if places is None else f"{value:.{max(places, decimals(value))}f}"


def text_levels(levels: Iterable[Level], places: int | None = None) -> list[list[str]]:
    return [[text(price, places), text(size, places)] for price, size in levels]


def decimals(value: Decimal) -> int:
    """How many digits `value` needs after the point."""
    return max(-int(value.normalize().as_tuple().exponent), 0)


def millis(ts_ns: int) -> int:
    return ts_ns // MILLISECOND


def utc(ts_ns: int) -> datetime:
    """To the second."""
    return datetime.fromtimestamp(ts_ns // SECOND, UTC)
