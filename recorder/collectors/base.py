"""What a venue's collector describes. Connecting, pacing, polling and retrying are done elsewhere, once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from normalizers.decoder import Decoder
from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.values import Instrument
from recorder import credentials
from recorder.collectors import envelopes
from recorder.settings import VenueSettings


class Topic(NamedTuple):
    """One subscription on a socket. Several streams may share it."""

    name: str
    params: tuple[str | int, ...] = ()
    route: str = ""
    """Topics on different routes cannot share a socket."""


class Poll(NamedTuple):
    request: Request
    interval: float


class Rate(NamedTuple):
    """A venue's own limit on REST calls. ticklake stays well below it."""

    weight: int
    seconds: float
    cost: Callable[[Request], int] = lambda request: request.weight


class Sockets(NamedTuple):
    """A venue's rules for its sockets."""

    most: int
    topics_each: int
    messages_per_second: float = 5
    """What a client may send on one socket."""
    is_acknowledged: bool = False
    """The venue answers each subscription, with its id."""
    topics_in_url: bool = False
    heartbeat_every: float = 15
    dead_after: float | None = 45
    """Seconds without a frame, ping or pong that mean a dead link. None if the venue promises none of them."""
    lifetime: float | None = None
    """The age at which a socket is replaced, because the venue would soon close it."""


class Call(NamedTuple):
    """A request as it goes out."""

    params: Mapping[str, str | int]
    headers: Mapping[str, str] = {}
    secrets: tuple[str, ...] = ()
    """Text to blank out if the venue repeats it, besides the key and the secret."""
    path: str | None = None
    body: str | None = None
    """These two replace the request's own."""
    reply_key: Hashable | None = None
    """Makes the call over a socket, whose address gets the `params`. See `Collector.reply_key`."""


class Collector(ABC):
    decoder: ClassVar[type[Decoder]]
    default_ws_url: ClassVar[str]
    default_rest_url: ClassVar[str]
    example_symbols: ClassVar[tuple[str, ...]]
    channels: ClassVar[tuple[str, ...]]
    periods: ClassVar[Mapping[str, Any]]
    """The venue's word for each candle period."""
    rates: Sequence[Rate]
    sockets = Sockets(most=0, topics_each=0)
    """By default the venue pushes nothing."""
    shared_channels: ClassVar[tuple[str, ...]] = ()
    """Channels that need no subscription per symbol."""
    stale_after: ClassVar[Mapping[str, float]] = {}
    """Seconds of silence that mean trouble, for the channels that speak even in a quiet market."""
    replayed_channels: ClassVar[tuple[str, ...]] = ()
    """Channels on which subscribing brings recent history."""
    options: ClassVar[Mapping[str, Any]] = {}
    """Settings of this venue alone: a default, or a tuple of choices that starts with the default."""
    answer: ClassVar[Callable[[bytes], str | None] | None] = None
    """Given each frame, returns the reply that it calls for. For venues that ping with a message."""

    def __init__(self, settings: VenueSettings) -> None:
        self.settings = settings
        self.ws_url = settings.ws_url or self.default_ws_url
        self.rest_url = (settings.rest_url or self.default_rest_url).rstrip("/")
        self.api_key = credentials.read(f"venues.{settings.name}.api_key_env", settings.api_key_env)
        self.api_secret = credentials.read(f"venues.{settings.name}.api_secret_env", settings.api_secret_env)

    # What to ask for.

    @abstractmethod
    def catalog(self) -> list[Request]:
        """The requests that list the instruments."""

    def topics(self, stream: StreamId, instrument: Instrument) -> list[Topic]:
        """The subscriptions that carry a stream. A stream with no topic and no poll does not exist."""
        return []

    def polls(self, stream: StreamId, instrument: Instrument) -> list[Poll]:
        """The requests to repeat for a stream. Equal requests of several streams are made once."""
        return []

    def snapshot(self, stream: StreamId, instrument: Instrument) -> Request | None:
        """The request for the snapshot that a book's changes are joined to, if it comes apart from them."""
        return None

    def history(self, hole: Hole, instrument: Instrument) -> Request | None:
        """The request for a hole's next page, or None if the venue has no such history."""
        return None

    def reach(self, instrument: Instrument) -> str | None:
        """A sentence on how far back history goes, if that is known."""
        return None

    def clock(self) -> Poll | None:
        """The poll that asks the venue's time, where its data does not show it."""
        return None

    # Sockets.

    def url(self, topics: Sequence[Topic]) -> str:
        return self.ws_url

    def subscribe(self, topic: Topic, id: int) -> list[str]:
        """The messages that start a topic. Without any, it takes a new socket."""
        return []

    def unsubscribe(self, topic: Topic, id: int) -> list[str]:
        return []

    def stopped_with(self, topic: Topic, other: Topic) -> bool:
        """Whether unsubscribing from one topic also stops another on the same socket."""
        return False

    def heartbeat(self, id: int) -> str | None:
        """The message that keeps a socket open. None sends a WebSocket ping."""
        return None

    # REST.

    def authorize(self, request: Request) -> Call:
        return Call(request.params)

    def reply_key(self, frame: bytes) -> Hashable | None:
        """The `Call.reply_key` of the call that a frame answers. None, or an exception, if there is no telling."""
        return None

    def complaint(self, body: bytes) -> str | None:
        """Why a reply is of no use, if so. Such a reply is a failure whatever its status."""
        return envelopes.complaint(body)

    def published_rates(self, catalog: bytes) -> Sequence[Rate]:
        """The limits stated in the reply to the first `catalog` request. They replace `rates`."""
        return ()

    def pause(self, status: int, headers: Mapping[str, str], body: bytes) -> float:
        """Seconds for which a reply tells us to stop calling, beyond what `Retry-After` says."""
        return 0

    def explain(self, status: int, body: bytes) -> str | None:
        """What the operator can do about a failed request, if anything."""
        return None
