"""What takes a call to a venue: HTTP, or a socket on venues that answer calls there."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol
from urllib.parse import quote, urlencode

from normalizers.records import Request
from recorder.collectors.base import Call

TIMEOUT = 30.0


class Response(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes


class Carrier(Protocol):
    """Takes a request to the venue and brings back the answer, or raises `NetworkError`."""

    async def call(self, request: Request, call: Call) -> Response: ...

    async def close(self) -> None: ...


def with_query(url: str, call: Call) -> str:
    return url + ("&" if "?" in url else "?") + urlencode(call.params, quote_via=quote) if call.params else url
