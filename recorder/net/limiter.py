"""Keeps one venue's REST calls inside its limits."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from normalizers.records import Request
from recorder.collectors.base import Rate
from storage.files import write_atomically

LIVE_SHARE = 0.7
BACKFILL_SHARE = 0.25
"""A backfill is another process on the same address. The two shares together stay under the limit."""


class Budget:
    """The weight spent in the last `rate.seconds`."""

    def __init__(self, rate: Rate, share: float, spent: Iterable[tuple[float, int]] = ()) -> None:
        self.rate, self._allowed = rate, rate.weight * share
        self.spent = deque(spent)

    def wait(self, request: Request, now: float, fraction: float = 1) -> float:
        """Seconds until the request fits in `fraction` of the budget."""
        while self.spent and self.spent[0][0] <= now - self.rate.seconds:
            self.spent.popleft()
        cost = self.rate.cost(request)
        excess = sum(weight for _, weight in self.spent) + cost - self._allowed * fraction
        until = now
        for spent_at, weight in self.spent:
            if excess <= 0 or not cost:
                break
            excess, until = excess - weight, spent_at + self.rate.seconds
        return until - now

    def spend(self, request: Request, now: float) -> None:
        if cost := self.rate.cost(request):
            self.spent.append((now, cost))


class Limiter:
    def __init__(self, rates: Sequence[Rate], share: float, pause_file: Path | None = None) -> None:
        """A pause is kept in `pause_file`, so that neither a restart nor a backfill calls during a ban."""
        self._share, self._budgets = share, [Budget(rate, share) for rate in rates]
        self._pause_file, self._paused_until = pause_file, 0.0
        self._live, self._history = asyncio.Lock(), asyncio.Lock()
        self._history_fraction = 0.5 if share > BACKFILL_SHARE else 1

    async def acquire(self, request: Request) -> None:
        """Waits its turn. History waits behind every live request, and leaves them half the budget."""
        is_history = request.window is not None
        async with self._history if is_history else self._live:
            fraction = self._history_fraction if is_history else 1
            while True:
                now = time.monotonic()
                wait = max([self.paused_for(), *(budget.wait(request, now, fraction) for budget in self._budgets)])
                if wait <= 0 and not (is_history and self._live.locked()):
                    break
                await asyncio.sleep(min(max(wait, 0.01), 5))
            for budget in self._budgets:
                budget.spend(request, now)

    def adopt(self, rates: Sequence[Rate]) -> None:
        """Changes the limits. What was spent still counts."""
        spent = {budget.rate.seconds: budget.spent for budget in self._budgets}
        self._budgets = [Budget(rate, self._share, spent.get(rate.seconds, ())) for rate in rates]

    def pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, time.time() + seconds)
        if self._pause_file is not None:
            with suppress(OSError):
                write_atomically(self._pause_file, b"%.3f\n" % self._paused_until)

    def paused_for(self) -> float:
        if self._pause_file is not None:
            with suppress(OSError, ValueError):
                self._paused_until = max(self._paused_until, float(self._pause_file.read_bytes()))
        return self._paused_until - time.time()
