"""The limits that venues set. Times here are seconds, and the caller reads the clock."""

import math
from dataclasses import dataclass

from recorder.simulators.wire import Refusal

IN_FLIGHT = 0.5
"""For this long after a refusal, a request may have left before its sender could know."""


@dataclass(frozen=True)
class SocketLimits:
    connections: float = math.inf
    streams: float = math.inf
    """On each connection."""
    messages_per_second: float = math.inf
    """From the client, on each connection."""
    ping_interval: float = math.inf
    """How often the server pings."""
    patience: float = math.inf
    """How long the server waits for the client's sign of life."""
    lifetime: float = math.inf


class Budget:
    """So much weight in each window. Windows are aligned to the clock."""

    def __init__(self, limit: float, window: float) -> None:
        self.limit = limit
        self.window = window
        self.used = 0
        self._ends = 0.0

    def spend(self, weight: int, now: float) -> float:
        """Gives 0 if the weight fits, and otherwise the time until the next window."""
        if not self._ends - self.window <= now < self._ends:
            self.used, self._ends = 0, (now // self.window + 1) * self.window
        self.used += weight
        return 0 if self.used <= self.limit else self._ends - now


class Penalty:
    """The wait that follows a breach, and the ban for a client that does not sit it out."""

    def __init__(self, ban_duration: float) -> None:
        self.ban_duration = ban_duration
        self._is_ban = False
        self._since = self._until = -math.inf

    def impose(self, seconds: float, now: float) -> Refusal:
        self._is_ban, self._since, self._until = False, now, now + seconds
        return self._refusal(now)

    def ban(self, now: float) -> Refusal:
        self._is_ban, self._since, self._until = True, now, now + self.ban_duration
        return self._refusal(now)

    def is_ignored(self, now: float) -> bool:
        """Whether a request at `now` comes from a client that knows it should wait."""
        return self._since + IN_FLIGHT < now < self._until

    def check(self, now: float) -> None:
        if self.is_ignored(now) and not self._is_ban:
            raise self.ban(now)
        if now < self._until:
            raise self._refusal(now)

    def _refusal(self, now: float) -> Refusal:
        if self._is_ban:
            return Refusal("banned", "this address is banned", self._until - now)
        return Refusal("limited", "too many requests", self._until - now)
