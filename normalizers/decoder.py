"""What a venue's module must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar

import msgspec

from normalizers.market import Market
from normalizers.records import Request, StreamId

Count: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
"""An integer that fits a column, such as a sequence number."""

T = TypeVar("T")


def json_decoder(shape: type[T]) -> msgspec.json.Decoder[T]:
    """Reads JSON of one shape. A `Number` with a fraction or exponent arrives as its text."""
    return msgspec.json.Decoder(shape, float_hook=str)


loads: Callable[[bytes | msgspec.Raw], Any] = msgspec.json.Decoder(float_hook=str).decode
"""Reads JSON of any shape, with numbers as `json_decoder` does."""


class Decoder(ABC):
    """Reads one venue's payloads and tells `market` what they say. It keeps no state of its own.

    Any exception makes the payload a row of `rejects`, so convert all its values before the first
    call to `market`. Pass 0 for a time that the venue does not give.
    """

    def __init__(self, market: Market) -> None:
        self.market = market
        self.amounts = market.amounts
        self.catalog = market.catalog

    @abstractmethod
    def frame(self, data: bytes) -> None:
        """Reads a socket frame."""

    @abstractmethod
    def reply(self, request: Request, data: bytes) -> None:
        """Reads the answer to a request."""

    def legible(self, data: bytes) -> bytes:
        """A frame as `rejects` should quote it."""
        return data

    def blame(self, data: bytes) -> list[StreamId] | None:
        """The streams that an unreadable frame belonged to, or None if there is no telling."""
        return None
