"""A WebSocket that hands each frame to a callback, and what sockets and REST have in common."""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable, Coroutine, Mapping
from contextlib import closing, suppress
from functools import cache
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, Protocol
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from recorder.errors import UsageError

USER_AGENT = f"ticklake/{version('ticklake')}"
OPEN_TIMEOUT = 10.0
TOO_LARGE = "the venue sent a frame over the size limit"


class NetworkError(Exception):
    """The message is the cause, in a few words."""


class HandshakeError(NetworkError):
    """The venue answered the handshake with an ordinary HTTP reply."""

    def __init__(self, status: int, headers: Mapping[str, str], body: bytes) -> None:
        super().__init__(f"the venue refused the connection with HTTP {status}")
        self.status, self.headers, self.body = status, headers, body


class Socket(Protocol):
    on_frame: Callable[[bytes], None]
    """Called with each whole message, straight from the event loop's read."""

    def take_heard(self) -> bool:
        """Whether anything has arrived since the last call, pings and pongs included."""

    def send(self, text: str) -> None:
        """Does nothing once the socket is closed."""

    def ping(self) -> None: ...

    async def closed(self) -> str:
        """Waits for the end, and returns its cause."""

    async def close(self) -> None:
        """Closes politely, but within a second."""


async def connect(url: str, on_frame: Callable[[bytes], None]) -> Socket:
    """Raises `NetworkError`."""
    opened: Socket = await import_module(f"recorder.net.over_{library()}").connect(url, on_frame)
    return opened


def library() -> str:
    """picows if the `fast` extra is installed, unless `TICKLAKE_TRANSPORT` says otherwise."""
    installed = ["picows", "websockets"] if find_spec("picows") and find_spec("uvloop") else ["websockets"]
    chosen = os.environ.get("TICKLAKE_TRANSPORT") or installed[0]
    if chosen not in installed:
        raise UsageError(f"TICKLAKE_TRANSPORT must be {' or '.join(installed)}. picows comes with the `fast` extra.")
    return chosen


def run(main: Coroutine[Any, Any, None]) -> None:
    """`asyncio.run`, on the event loop that goes with the library."""
    with closing(main):
        factory = import_module("uvloop").new_event_loop if library() == "picows" else None
        with asyncio.Runner(loop_factory=factory) as runner:
            runner.run(main)


@cache
def tls() -> ssl.SSLContext:
    """Verifies against the system's certificates, or those in `SSL_CERT_FILE`."""
    return ssl.create_default_context()


def proxy_for(url: str) -> str | None:
    """Follows `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`."""
    parts = urlsplit(url)
    proxy = getproxies().get("https" if parts.scheme in ("https", "wss") else "http")
    if proxy is None or proxy_bypass(parts.netloc):
        return None
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    # Checked here because the libraries' own errors quote the address, password and all.
    with suppress(ValueError):
        parts = urlsplit(proxy)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and parts.path in ("", "/"):
            return proxy
    raise NetworkError("the proxy in the environment is not an address such as http://user:password@host:3128")


def watch_for_a_dead_peer(connection: socket.socket) -> None:
    """Has the kernel give up on unacknowledged heartbeats, which finds a dead link even if the venue never pongs."""
    with suppress(AttributeError, OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 30_000)


def describe(error: BaseException) -> str:
    return "timed out" if isinstance(error, TimeoutError) else str(error) or type(error).__name__
