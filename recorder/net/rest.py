"""The REST client that every venue uses."""

import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime

import aiohttp
import structlog
from yarl import URL

from normalizers.records import MAX_FRAME, Request
from recorder.collectors.base import Call, Collector
from recorder.credentials import hide
from recorder.net import carrier
from recorder.net.carrier import Carrier, Response
from recorder.net.limiter import Limiter
from recorder.net.socket_calls import SocketCalls
from recorder.net.transport import USER_AGENT, NetworkError, describe, proxy_for, tls
from storage.store import Store

_PAUSES = {429: 60.0, 418: 120.0}  # when `Retry-After` is missing
_LONGEST_PAUSE = 3 * 86400.0
_KEPT_OF_ERROR = 4096
_LONGEST_CAUSE = 200

log = structlog.get_logger()


class RequestError(NetworkError):
    def __init__(self, reason: str, body: bytes = b"") -> None:
        super().__init__(reason)
        self.body = body


class Http:
    def __init__(self, base: str) -> None:
        self._base = base
        self._session = aiohttp.ClientSession(
            headers={"User-Agent": USER_AGENT},
            connector=aiohttp.TCPConnector(ssl=tls()),
            timeout=aiohttp.ClientTimeout(total=carrier.TIMEOUT),
        )

    async def call(self, request: Request, call: Call) -> Response:
        data = call.body or request.body
        try:
            async with self._session.request(
                "GET" if data is None else "POST",
                URL(carrier.with_query(self._base + (call.path or request.path), call), encoded=True),
                data=data,
                headers={**call.headers, **({} if data is None else {"Content-Type": "application/json"})},
                proxy=proxy_for(self._base),
                allow_redirects=False,  # a redirect would carry the credentials elsewhere
            ) as response:
                body = bytearray()
                async for chunk in response.content.iter_chunked(2**16):
                    body += chunk
                    if len(body) > MAX_FRAME:
                        raise RequestError(f"reply over {MAX_FRAME >> 20} MiB", bytes(body[: 2 * _KEPT_OF_ERROR]))
                return Response(response.status, response.headers, bytes(body))
        except aiohttp.ClientResponseError as error:  # its text holds the signed address
            raise NetworkError(f"{error.status} {error.message}") from None
        except aiohttp.ClientPayloadError:
            raise NetworkError("the reply is cut short") from None
        except (aiohttp.ClientError, OSError, TimeoutError) as error:
            raise NetworkError(describe(error)) from None

    async def close(self) -> None:
        await self._session.close()


class Rest:
    def __init__(self, collector: Collector, share: float, store: Store | None = None) -> None:
        """Uses `share` of the venue's limits. Clients of one store all heed a ban that any of them meets."""
        pause_file = None if store is None else store.state / collector.settings.name / "paused_until"
        self._collector, self.limiter = collector, Limiter(collector.rates, share, pause_file)
        self._http: Carrier = Http(collector.rest_url)
        self._socket: Carrier = SocketCalls(collector)
        self._log = log.bind(venue=collector.settings.name)
        if (left := self.limiter.paused_for()) > 0:
            self._log.warning("waiting out a pause that the venue asked for earlier", seconds=round(left))

    async def fetch(self, request: Request) -> bytes:
        """One attempt. Neither the reply nor the `RequestError` holds a credential."""
        collector = self._collector
        async with self.limiter.turn(request):
            status, headers, body = await self._call(request)
        pause = min(max(_pause_after(status, headers), collector.pause(status, headers, body)), _LONGEST_PAUSE)
        if pause > 0:
            self._log.warning("the venue asked for a pause", status=status, seconds=round(pause, 1))
            self.limiter.pause(pause)
        complaint, advice = collector.complaint(body), collector.explain(status, body)
        if status == 200 and not (complaint or advice):
            return body
        cause = ": ".join(filter(None, (None if status == 200 else f"HTTP {status}", complaint)))[:_LONGEST_CAUSE]
        raise RequestError(". ".join(filter(None, (cause, advice))), body if status == 200 else body[:_KEPT_OF_ERROR])

    async def close(self) -> None:
        await self._socket.close()
        await self._http.close()

    async def _call(self, request: Request) -> Response:
        call = self._collector.authorize(request)
        secrets = (self._collector.api_key, self._collector.api_secret, *call.secrets)
        try:
            response = await (self._http if call.reply_key is None else self._socket).call(request, call)
        except NetworkError as error:
            body = hide(error.body, secrets)[:_KEPT_OF_ERROR] if isinstance(error, RequestError) else b""
            cause = hide(str(error).encode(errors="replace"), secrets).decode()
        else:
            return response._replace(body=hide(response.body, secrets))
        raise RequestError(cause, body)  # outside the handler, so that it does not carry the original along


def _pause_after(status: int, headers: Mapping[str, str]) -> float:
    return 0 if status == 200 else retry_after(headers, default=_PAUSES.get(status, 0))


def retry_after(headers: Mapping[str, str], default: float = 0) -> float:
    """The seconds that a `Retry-After` header asks for."""
    given = {name.lower(): value.strip() for name, value in headers.items()}
    if (text := given.get("retry-after", "")).replace(".", "", 1).isdecimal():
        return float(text)
    if (until := _moment(text)) is None:
        return default
    return until - (_moment(given.get("date", "")) or time.time())  # both on the venue's clock, if it says


def _moment(text: str) -> float | None:
    with suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None
