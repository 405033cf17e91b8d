"""What Binance shares with Fairdesk and JEX: named streams, weighted requests, and pages of history."""

import json
import time
from collections.abc import Mapping, Sequence
from email.utils import parsedate_tz
from urllib.parse import quote

import msgspec

from normalizers.holes import Hole
from normalizers.records import Request
from normalizers.times import MILLISECOND, period_length
from normalizers.venues.dialect import INTERVALS
from recorder.collectors.base import Collector, Rate, Topic

PERIODS = {period: interval for interval, period in INTERVALS.items() if period != "1s"}
LIFETIME = 23.5 * 3600
"""Sockets are closed at 24 hours. This leaves half an hour to open the next."""

_BARS = 1000
_NEARLY_SPENT = 0.95
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}


class _Limit(msgspec.Struct, rename="camel"):
    rate_limit_type: str
    interval: str
    limit: int
    interval_num: int = 1


class _Limits(msgspec.Struct, rename="camel"):
    rate_limits: list[_Limit]


class Dialect(Collector):
    def url(self, topics: Sequence[Topic]) -> str:
        if not self.sockets.topics_in_url:
            return self.ws_url
        names = "/".join(quote(topic.name, safe="@") for topic in topics)
        return f"{self.ws_url.rstrip('/')}{topics[0].route}/stream?streams={names}"

    def subscribe(self, topic: Topic, id: int) -> list[str]:
        return self._message("SUBSCRIBE", topic, id)

    def unsubscribe(self, topic: Topic, id: int) -> list[str]:
        return self._message("UNSUBSCRIBE", topic, id)

    def published_rates(self, catalog: bytes) -> Sequence[Rate]:
        try:
            limits = msgspec.json.decode(catalog, type=_Limits).rate_limits
        except ValueError:
            return ()
        weights, counts = [], []
        for limit in limits:
            kind, seconds = limit.rate_limit_type.lower(), limit.interval_num * _SECONDS.get(limit.interval.lower(), 0)
            if min(limit.limit, seconds) > 0 and kind.endswith("weight"):
                weights.append(Rate(limit.limit, seconds))
            elif min(limit.limit, seconds) > 0 and kind.startswith("raw"):
                counts.append(Rate(limit.limit, seconds, lambda request: 1))
        if weights:
            self.rates = (*weights, *counts, *type(self).rates[1:])
        return self.rates

    def pause(self, status: int, headers: Mapping[str, str], body: bytes) -> float:
        """The header counts every program at this address. When little is left, the minute is sat out."""
        used = headers.get("X-MBX-USED-WEIGHT-1M", "")
        limit = self.rates[0]
        if limit.seconds != 60 or not used.isdecimal() or int(used) < limit.weight * _NEARLY_SPENT:
            return 0
        venue_clock = parsedate_tz(headers.get("Date", ""))
        return 61 - (time.time() % 60 if venue_clock is None else venue_clock[5])

    def klines(
        self, path: str, symbol: str, hole: Hole, weight: int = 1, keys: tuple[str, str] = ("startTime", "endTime")
    ) -> Request:
        period = hole.stream.period
        params: dict[str, str | int] = {"symbol": symbol, "interval": self.periods[period], "limit": _BARS}
        return page(path, params, hole, _BARS * period_length(period), weight, keys)

    def _message(self, method: str, topic: Topic, id: int) -> list[str]:
        if not self.sockets.is_acknowledged:
            return []
        return [json.dumps({"method": method, "params": [topic.name], "id": id})]


def page(
    path: str,
    params: dict[str, str | int],
    hole: Hole,
    longest: int,
    weight: int = 1,
    keys: Sequence[str] = ("startTime", "endTime"),
) -> Request:
    """The request for a hole's next window. `keys` name as many of its bounds as the venue is to be told."""
    window = hole.window(longest)
    first, last = window.bounds(MILLISECOND)
    bounds = dict(zip(keys, (first, max(first, last)), strict=False))
    return Request(path, params | bounds, weight=weight, streams=(hole.stream,), window=window)
