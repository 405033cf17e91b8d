"""The REST client that every venue uses."""

import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import NamedTuple, Protocol
from urllib.parse import quote, urlencode

import aiohttp
import structlog
from yarl import URL

from normalizers.records import MAX_FRAME, Request
from recorder.collectors.base import Call, Collector
from recorder.net.limiter import Limiter
from recorder.net.transport import USER_AGENT, NetworkError, describe, proxy_for, tls
from storage.store import Store

TIMEOUT = 30.0

_PAUSES = {429: 60.0, 418: 120.0}  # when `Retry-After` is missing
_LONGEST_PAUSE = 3 * 86400.0
_KEPT_OF_ERROR = 4096

log = structlog.get_logger()


class RequestError(NetworkError):
    def __init__(self, reason: str, body: bytes = b"") -> None:
        super().__init__(reason)
        self.body = body


class Response(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes


class Carrier(Protocol):
    """Takes a request to the venue and brings back the answer, or raises `NetworkError`."""

    async def call(self, request: Request, call: Call) -> Response: ...

    async def close(self) -> None: ...


class Http:
    def __init__(self, base: str) -> None:
        self._base = base
        self._session = aiohttp.ClientSession(
            headers={"User-Agent": USER_AGENT},
            connector=aiohttp.TCPConnector(ssl=tls()),
            timeout=aiohttp.ClientTimeout(total=TIMEOUT),
        )

    async def call(self, request: Request, call: Call) -> Response:
        query = "?" + urlencode(call.params, quote_via=quote) if call.params else ""
        try:
            async with self._session.request(
                "GET" if request.body is None else "POST",
                URL(self._base + request.path + query, encoded=True),
                data=request.body,
                headers={**call.headers, **({} if request.body is None else {"Content-Type": "application/json"})},
                proxy=proxy_for(self._base),
                allow_redirects=False,  # a redirect would carry the credentials elsewhere
            ) as response:
                body = bytearray()
                async for chunk in response.content.iter_chunked(2**16):
                    body += chunk
                    if len(body) > MAX_FRAME:
                        raise RequestError(f"reply over {MAX_FRAME >> 20} MiB", bytes(body[:_KEPT_OF_ERROR]))
                return Response(response.status, response.headers, bytes(body))
        except aiohttp.ClientResponseError as error:  # its text holds the signed address
            raise NetworkError(f"{error.status} {error.message}") from None
        except (aiohttp.ClientError, OSError, TimeoutError) as error:
            raise NetworkError(describe(error)) from None

    async def close(self) -> None:
        await self._session.close()


class Rest:
    def __init__(self, collector: Collector, share: float, store: Store | None = None) -> None:
        """Uses `share` of the venue's limits. Clients of one store all heed a ban that any of them meets."""
        pause_file = None if store is None else store.state / collector.settings.name / "paused_until"
        self._collector, self.limiter = collector, Limiter(collector.rates, share, pause_file)
        self._carrier: Carrier = Http(collector.rest_url)

    async def fetch(self, request: Request) -> bytes:
        """One attempt. Neither the reply nor the `RequestError` holds a credential."""
        collector = self._collector
        await self.limiter.acquire(request)
        call = collector.authorize(request)
        secrets = [secret for secret in (collector.api_key, collector.api_secret, *call.secrets) if secret]
        try:
            status, headers, body = await self._carrier.call(request, call)
        except NetworkError as error:
            body = error.body if isinstance(error, RequestError) else b""
            raise RequestError(_blank(str(error).encode(), secrets).decode(), _blank(body, secrets)) from None
        body = _blank(body, secrets)
        if (pause := max(_retry_after(status, headers), collector.pause(status, headers, body))) > 0:
            log.warning("the venue asked for a pause", venue=collector.settings.name, status=status, seconds=pause)
            self.limiter.pause(min(pause, _LONGEST_PAUSE))
        advice = collector.explain(status, body)
        if status != 200 or advice:
            raise RequestError(f"HTTP {status}" + (f": {advice}" if advice else ""), body[:_KEPT_OF_ERROR])
        return body

    async def close(self) -> None:
        await self._carrier.close()


def _retry_after(status: int, headers: Mapping[str, str]) -> float:
    text = headers.get("Retry-After", "").strip()
    if status == 200:
        return 0
    if text.replace(".", "", 1).isdecimal():
        return float(text)
    try:
        return parsedate_to_datetime(text).timestamp() - time.time()
    except ValueError:
        return _PAUSES.get(status, 0)


def _blank(text: bytes, secrets: list[str]) -> bytes:
    for secret in secrets:
        for form in {secret, quote(secret, safe=""), secret.replace("/", r"\/")}:
            text = text.replace(form.encode(), b"[hidden]")
    return text
