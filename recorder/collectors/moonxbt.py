"""MoonXBT: signed JSON-RPC, polled over HTTP or over a socket."""

import base64
import hmac
import itertools
import json
import time
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime
from typing import ClassVar
from urllib.parse import urlencode, urlsplit

from normalizers.decoder import loads
from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.times import MILLISECOND, NEVER, period_length
from normalizers.values import Instrument
from normalizers.venues import moonxbt
from normalizers.venues.moonxbt import ALL_TICKERS, BARS, BOOK, CFD_BARS, META, PING, TICKS, RefusalError
from recorder.collectors.base import Call, Collector, Poll, Rate
from recorder.errors import UsageError
from recorder.settings import VenueSettings

_ENDPOINT = "/api/endpoint"
_CFD_TYPES = {period: number for number, period in moonxbt.CFD_PERIODS.items()}
_TICKS = 500
_POLLED_BARS, _PAGE_BARS = 5, 200
_BANNED, _BAN_LASTS = ("000006", "6"), 30 * 60


class MoonXbt(Collector):
    decoder = moonxbt.MoonXbt
    default_ws_url = "wss://v2api.moonxbt.com/ws/endpoint"
    default_rest_url = "https://v2api.moonxbt.com"
    example_symbols = ("BTC_USDT", "btcusdt")
    channels = ("trades", "book", "candles", "tickers")
    periods: ClassVar = {period: name for name, period in moonxbt.PERIODS.items()}
    rates = (Rate(30, 1), Rate(9, 1, lambda request: request.path == ALL_TICKERS))
    options: ClassVar = {"transport": ("http", "websocket")}

    def __init__(self, settings: VenueSettings) -> None:
        super().__init__(settings)
        if (self.api_key is None) != (self.api_secret is None):
            raise UsageError(f"venues.{settings.name}: a signature needs both api_key_env and api_secret_env.")
        if not urlsplit(self.ws_url).path.strip("/"):
            self.ws_url = self.ws_url.rstrip("/") + "/ws/endpoint"
        self._ids = itertools.count(1)

    def catalog(self) -> list[Request]:
        """`cfds` is for the decoder, since the venue does not list them."""
        cfds = " ".join(filter(moonxbt.CFD_SYMBOL.fullmatch, self.settings.symbols))
        return [Request(META, {"cfds": cfds} if cfds else {})]

    def clock(self) -> Poll:
        return Poll(Request(PING), 20)

    def polls(self, stream: StreamId, instrument: Instrument) -> list[Poll]:
        requests = {
            "trades": Request(TICKS, {"symbol": stream.symbol, "limit": _TICKS, "sequenceId": 0}),
            "book": Request(BOOK, {"symbol": stream.symbol}),
            "tickers": Request(ALL_TICKERS),
        }
        if stream.channel == "candles":
            request = self._bars(stream, instrument, _POLLED_BARS, 0, 0)
        else:
            request = requests[stream.channel] if instrument.kind == "spot" else None
        return [Poll(request, self.settings.poll_interval or 1)] if request else []

    def history(self, hole: Hole, instrument: Instrument) -> Request | None:
        if hole.stream.channel != "candles":
            return None
        window = hole.window(NEVER if instrument.kind == "cfd" else _PAGE_BARS * period_length(hole.stream.period))
        request = self._bars(hole.stream, instrument, _PAGE_BARS, *window.bounds(MILLISECOND))
        return request and Request(request.path, request.params, streams=(hole.stream,), window=window)

    def reach(self, instrument: Instrument) -> str | None:
        return f"Of a CFD it offers only the newest {_PAGE_BARS} bars." if instrument.kind == "cfd" else None

    def _bars(self, stream: StreamId, instrument: Instrument, limit: int, start: int, end: int) -> Request | None:
        if instrument.kind == "spot":
            period = self.periods[stream.period]
            return Request(BARS, {"symbol": stream.symbol, "type": period, "start": start, "end": end, "limit": limit})
        if stream.period in _CFD_TYPES:
            return Request(CFD_BARS, {"symbol": stream.symbol, "kType": _CFD_TYPES[stream.period], "size": limit})
        return None

    def authorize(self, request: Request) -> Call:
        id, is_socket = next(self._ids), self.settings.options["transport"] == "websocket"
        params = {META: {}, PING: {"ts": time.time_ns() // MILLISECOND}}.get(request.path, request.params)
        body = json.dumps({"id": id, "method": request.path, "jsonrpc": "2.0", "params": params})
        query: dict[str, str] = {}
        if self.api_key and self.api_secret:
            url = self.ws_url if is_socket else self.rest_url + _ENDPOINT
            query = signed(url, self.api_key, self.api_secret, datetime.now(UTC))
        secrets = (query["Signature"],) if query else ()
        return Call(query, secrets=secrets, path=_ENDPOINT, body=body, reply_key=str(id) if is_socket else None)

    def reply_key(self, frame: bytes) -> Hashable | None:
        id = loads(frame)["id"]
        return None if id is None else str(id)

    def complaint(self, body: bytes) -> str | None:
        return str(refusal) if (refusal := _refusal(body)) else super().complaint(body)

    def pause(self, status: int, headers: Mapping[str, str], body: bytes) -> float:
        """Another call during a ban may make it permanent."""
        return _BAN_LASTS if (refusal := _refusal(body)) and refusal.code in _BANNED else 0

    def explain(self, status: int, body: bytes) -> str | None:
        if self.pause(status, {}, body):
            return "This address is banned for calling too often. Nothing more is sent for 30 minutes."
        if self.api_key is None and (status in (401, 403) or (status == 200 and _refusal(body))):
            return "Market data may need a read key: set api_key_env and api_secret_env."
        if status in (401, 403):
            return "Check the key, its secret and its read permission, and this host's clock."
        return None


def signed(url: str, key: str, secret: str, now: datetime) -> dict[str, str]:
    """The query of a signed call. The text says GET although the call is a POST, and leaves out the body."""
    parts, timestamp = urlsplit(url), f"{now:%Y-%m-%dT%H:%M:%S}"
    query = {"AccessKey": key, "SignatureMethod": "HmacSHA256", "SignatureVersion": "1", "Timestamp": timestamp}
    text = "\n".join(("GET", parts.netloc.lower(), parts.path, urlencode(query)))
    return query | {"Signature": base64.b64encode(hmac.digest(secret.encode(), text.encode(), "sha256")).decode()}


def _refusal(body: bytes) -> RefusalError | None:
    try:
        moonxbt.result_of(body)
    except (ValueError, RecursionError) as error:
        return error if isinstance(error, RefusalError) else None
    return None


COLLECTOR = MoonXbt
