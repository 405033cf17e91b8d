"""Keeps one venue's REST calls inside its limits."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from normalizers.records import Request
from recorder.collectors.base import Rate
from storage.files import write_atomically

LIVE_SHARE = 0.7
BACKFILL_SHARE = 0.25
"""A backfill is another process on the same address. The two shares together stay under the limit."""
POLL_SHARE = LIVE_SHARE * 2 / 3
"""What polls are planned to use. The rest of the live share is all that repairs may use."""


@dataclass
class Spent:
    """A call counts from when it leaves until a whole window after its reply.

    The venue saw it somewhere in between, and calls that a slow link holds back may reach it all at once.
    """

    request: Request
    ended: float = math.inf


def wait_for_room(rate: Rate, share: float, request: Request, spent: Iterable[Spent], now: float) -> float:
    """Seconds, at the least, until the request fits in a share of the rate. One too heavy for it goes alone."""
    if not (cost := rate.cost(request)):
        return 0
    costs = ((min(call.ended, now) + rate.seconds, rate.cost(call.request)) for call in spent)
    counted = sorted((expires, weight) for expires, weight in costs if weight and expires > now)
    excess, until = sum(weight for _, weight in counted) + cost - rate.weight * share, now
    for expires, weight in counted:
        if excess <= 0:
            break
        excess, until = excess - weight, expires
    return until - now


class Limiter:
    def __init__(self, rates: Sequence[Rate], share: float, pause_file: Path | None = None) -> None:
        """A pause is kept in `pause_file`, so that neither a restart nor a backfill calls during a ban."""
        self._rates, self._share = rates, share
        self._history_share = share - POLL_SHARE if share > POLL_SHARE else share
        self._spent: list[Spent] = []
        self._pause_file, self._paused_until = pause_file, 0.0
        self._live, self._history = asyncio.Lock(), asyncio.Lock()

    @asynccontextmanager
    async def turn(self, request: Request) -> AsyncIterator[None]:
        """Waits until the request may be made. History waits behind every live request."""
        is_history = request.window is not None
        async with self._history if is_history else self._live:
            while (wait := self._wait(request)) > 0 or (is_history and self._live.locked()):
                await asyncio.sleep(min(max(wait, 0.01), 5))
            self._spent.append(call := Spent(request))
        try:
            yield
        finally:
            call.ended = time.monotonic()

    def adopt(self, rates: Sequence[Rate]) -> None:
        """Changes the limits. What was spent still counts."""
        self._rates = rates

    def pause(self, seconds: float) -> None:
        if seconds > self.paused_for():
            self._paused_until = time.time() + seconds
            if self._pause_file is not None:
                with suppress(OSError):
                    write_atomically(self._pause_file, b"%.3f\n" % self._paused_until)

    def paused_for(self) -> float:
        if self._pause_file is not None:
            with suppress(OSError, ValueError):
                self._paused_until = max(self._paused_until, float(self._pause_file.read_bytes()))
        return self._paused_until - time.time()

    def _wait(self, request: Request) -> float:
        now, longest = time.monotonic(), max((rate.seconds for rate in self._rates), default=0)
        self._spent = [call for call in self._spent if call.ended + longest > now]
        waits = [wait_for_room(rate, self._share, request, self._spent, now) for rate in self._rates]
        if request.window is not None:
            pages = [call for call in self._spent if call.request.window is not None]
            waits += [wait_for_room(rate, self._history_share, request, pages, now) for rate in self._rates]
        return max([self.paused_for(), *waits])
