"""What a journal holds: socket frames, and the events needed to read them again.

The names and fields here are part of the storage format. Add to them, with defaults; never rename.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import msgspec

MAX_FRAME = 32 * 2**20
"""The largest frame or reply that is accepted, in bytes, before or after decompression."""

EVENT = 0
"""The link number of a record that is an event. Any other is the socket that a frame came from."""


class StreamId(NamedTuple):
    symbol: str
    channel: str
    period: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, self))


class Batch(NamedTuple):
    """Consecutive records, by column."""

    times: list[int]
    """When each was received, in nanoseconds."""
    links: list[int]
    bodies: list[bytes]

    def append(self, time: int, link: int, body: bytes) -> None:
        self.times.append(time)
        self.links.append(link)
        self.bodies.append(body)

    def records(self) -> Iterator[tuple[int, int, bytes]]:
        return zip(self.times, self.links, self.bodies, strict=True)


class Window(msgspec.Struct, frozen=True):
    """The part of a hole that a history request asks for."""

    hole: int
    """The hole's start, which identifies it within its stream."""
    start: int
    end: int

    def bounds(self, unit: int) -> tuple[int, int]:
        """The first and the last whole `unit`, such as a millisecond, inside the window."""
        return -(-self.start // unit), (self.end - 1) // unit


class Request(msgspec.Struct, frozen=True, omit_defaults=True):
    """A REST call, before any credential or signature is added."""

    path: str
    params: dict[str, str | int] = {}
    body: str | None = None
    """JSON to POST. Without it the call is a GET."""
    weight: int = 1
    streams: tuple[StreamId, ...] = ()
    """The streams that the reply feeds."""
    window: Window | None = None
    """Set on history requests alone."""


class _Event(msgspec.Struct, tag=str.lower, tag_field="event", omit_defaults=True):
    pass


class Started(_Event):
    """A recorder began, so no earlier link is open. `reason` names the gap before it."""

    reason: str = "downtime"


class Stopped(_Event):
    """The recorder stopped cleanly."""


class Ended(_Event):
    """An imported capture ended: nothing more was meant to be recorded."""


class Tick(_Event):
    """Written once a second, so that time passes in the journal when no frame arrives."""

    alive: list[int] = []
    """The links on which anything was heard since the last tick, heartbeats included."""
    step: int = 0
    """How far the host's clock jumped since the last tick, in nanoseconds."""


class Wanted(_Event):
    """The streams to record from now on, each with the seconds of silence that make it stale, or 0."""

    streams: list[tuple[StreamId, float]]


class Opened(_Event):
    link: int
    url: str


class Sent(_Event):
    """A message to the venue, which is the record's body. It is empty where the address subscribes."""

    link: int
    starts: list[StreamId] = []
    stops: list[StreamId] = []
    id: int | None = None
    """The id that the venue's acknowledgement will carry, if it sends one."""


class Closed(_Event):
    link: int
    reason: str


class Oversize(_Event):
    """A frame over `MAX_FRAME` was refused unread."""

    link: int


class Reply(_Event):
    """The answer to a request, which is the record's body."""

    request: Request


class Failed(_Event):
    """A request got no usable answer. The record's body is whatever did come."""

    request: Request
    reason: str


class Backfill(_Event):
    """History was asked for."""

    stream: StreamId
    start: int
    end: int


class Damaged(_Event):
    """Stands in for journal bytes that could not be read. Readers make it up; it is never written."""

    where: str


Event: TypeAlias = (
    Started | Stopped | Ended | Tick | Wanted | Opened | Sent | Closed | Oversize | Reply | Failed | Backfill | Damaged
)

_events = msgspec.json.Decoder(Event)


def encode_event(event: Event, body: bytes = b"") -> bytes:
    return msgspec.json.encode(event) + b"\n" + body


def decode_event(record: bytes) -> tuple[Event, bytes]:
    header, _, body = record.partition(b"\n")
    return _events.decode(header), body
