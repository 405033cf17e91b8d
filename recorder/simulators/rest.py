"""The request-and-reply half of a venue: endpoints, rate limits, and replies that go wrong on demand."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from typing import Literal, get_args

from aiohttp import web

from recorder.simulators.limits import Budget, Penalty
from recorder.simulators.records import SECOND, Sent
from recorder.simulators.wire import Call, Message, Refusal, encode

ReplyFault = Literal["html", "error", "empty", "truncated", "repeated", "429", "418", "slow"]
Endpoint = Callable[[Call], Message]

ERROR_PAGE = "<html><head><title>502 Bad Gateway</title></head><body>Bad Gateway</body></html>"
SERIES_PARAMS = ("symbol", "market", "interval", "resolution", "type", "kType")
"""Calls that agree in these ask for pages of one series."""


class RestServer(ABC):
    def __init__(self, *, clock_offset: float, ban_duration: float, retry_after: float, slow_reply: float) -> None:
        self.clock_offset = clock_offset
        """Seconds by which the venue's clock is ahead."""
        self.refusing = False
        """While set, every request and new connection gets status 503."""
        self.sent = Sent()
        self.violations: list[str] = []
        """Each limit that a client broke."""
        self.requests: Counter[str] = Counter()
        """Requests by path or method, those over sockets included."""
        self.turned_away = 0
        """Requests and connections that came while `refusing`."""
        self.endpoints: dict[str, Endpoint] = {}
        self.penalty = Penalty(ban_duration)
        self._retry_after = retry_after
        self._slow_reply = slow_reply
        self._faults: list[tuple[str, str]] = []
        self._last_pages: dict[tuple[str, ...], bytes] = {}

    def now_ns(self) -> int:
        """The venue's clock."""
        return time.time_ns() + round(self.clock_offset * SECOND)

    def fail_next_reply(self, kind: ReplyFault | int, path: str = "") -> None:
        """Spoil the next HTTP reply whose path or method contains `path`. Several faults queue up.

        `error` is the venue's error envelope with status 200. `repeated` waits until there is an earlier
        page of the same series, and sends that. `429` and `418` must be sat out like real ones.
        """
        if str(kind) not in get_args(ReplyFault):
            raise ValueError(f"{kind!r} is not one of {', '.join(get_args(ReplyFault))}")
        self._faults.append((str(kind), path))

    @abstractmethod
    def error(self, call: Call, refusal: Refusal) -> tuple[int, object]:
        """The status and body with which this venue refuses."""

    def costs(self, call: Call) -> list[tuple[Budget, int]]:
        """The budgets that a call draws on, and its weight in each."""
        return []

    def reply_headers(self) -> dict[str, str]:
        return {}

    async def read_call(self, request: web.Request) -> Call:
        return Call(request.path, request.query, request.headers)

    def punish(self, wait: float) -> Refusal:
        """What a client gets for overspending a budget that is renewed in `wait` seconds."""
        return self.penalty.impose(wait, time.monotonic())

    def answer(self, call: Call) -> Message:
        """Count a call, hold it to the limits, and run it. Raises `Refusal`."""
        self.requests[call.name] += 1
        if self.penalty.is_ignored(time.monotonic()):
            self.violations.append(f"{call.name} was requested without waiting as told")
        self.penalty.check(time.monotonic())
        for budget, weight in self.costs(call):
            if wait := budget.spend(weight, self.now_ns() / SECOND):
                self.violations.append(f"{call.name} broke the limit of {budget.limit} in {budget.window:g} s")
                raise self.punish(wait)
        if call.name not in self.endpoints:
            raise Refusal("invalid", f"there is no {call.name}")
        return self.endpoints[call.name](call)

    async def serve_request(self, request: web.Request) -> web.Response:
        call = Call(request.path, {})
        try:
            call = await self.read_call(request)
            return await self._deliver(call, self.answer(call))
        except Refusal as refusal:
            return self.refusal_reply(call, refusal)

    def refusal_reply(self, call: Call, refusal: Refusal) -> web.Response:
        status, body = self.error(call, refusal)
        reply = self._reply(encode(body), status)
        if status in (418, 429) and refusal.retry_after is not None:
            reply.headers["Retry-After"] = str(math.ceil(refusal.retry_after))
        return reply

    async def _deliver(self, call: Call, message: Message) -> web.Response:
        body = encode(message.payload)
        series = (call.name, *(call.text(name, "") for name in SERIES_PARAMS))
        match self._take_fault(call, can_repeat=series in self._last_pages):
            case "html":
                return web.Response(status=502, text=ERROR_PAGE, content_type="text/html")
            case "error":
                return self._reply(encode(self.error(call, Refusal("internal", "internal error"))[1]))
            case "empty":
                return self._reply(b"")
            case "truncated":
                return self._reply(body[: len(body) // 2])
            case "repeated":
                return self._reply(self._last_pages[series])
            case "429":
                raise self.penalty.impose(self._retry_after, time.monotonic())
            case "418":
                raise self.penalty.ban(time.monotonic())
            case "slow":
                await asyncio.sleep(self._slow_reply)
        self._last_pages[series] = body
        self.sent.record(message.facts)
        return self._reply(body)

    def _take_fault(self, call: Call, *, can_repeat: bool) -> str | None:
        for kind, path in self._faults:
            if path in call.name and (can_repeat or kind != "repeated"):
                self._faults.remove((kind, path))
                return kind
        return None

    def _reply(self, body: bytes, status: int = 200) -> web.Response:
        return web.Response(body=body, status=status, content_type="application/json", headers=self.reply_headers())
