"""What the writer tells the daemon, twice a second."""

from msgspec import Struct

from normalizers.holes import Hole
from normalizers.streams import Stream


class VenueReport(Struct):
    read_to: int = 0
    """When the newest record that the writer has read was received, in nanoseconds."""
    committed_to: int = 0
    """The same for the newest record whose rows SQL can see."""
    offset: int = 0
    """The venue's clock minus the host's, less the latency."""
    streams: list[Stream] = []
    holes: list[Hole] = []
    rows: dict[str, int] = {}
    """Rows stored or revised by this writer, by table."""
    error: str | None = None
    """Why the lake is not being written, while that is so."""


Report = dict[str, VenueReport]
