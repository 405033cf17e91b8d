"""Background jobs by name, none of which can be lost to an unexpected error."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable
from typing import Any

import structlog

from recorder.net import backoff


class Tasks:
    def __init__(self, log: structlog.typing.FilteringBoundLogger) -> None:
        self._log = log
        self._running: dict[object, asyncio.Task[None]] = {}

    def __contains__(self, key: object) -> bool:
        return key in self._running

    def start(self, key: object, job: Callable[..., Awaitable[object]], *args: Any) -> None:
        """Does nothing if a job with this key is running."""
        if key not in self._running:
            self._running[key] = asyncio.create_task(self._supervise(key, job, args))

    def cancel(self, key: object) -> None:
        if (task := self._running.pop(key, None)) is not None:
            task.cancel()

    def cancel_all(self) -> Awaitable[object]:
        """The result can be awaited until they have all ended."""
        tasks = list(self._running.values())
        for key in list(self._running):
            self.cancel(key)
        return asyncio.gather(*tasks, return_exceptions=True)

    async def _supervise(self, key: object, job: Callable[..., Awaitable[object]], args: tuple[Any, ...]) -> None:
        for failures in itertools.count():
            try:
                await job(*args)
                break
            except Exception:
                self._log.exception("unexpected error; trying again")
            await asyncio.sleep(backoff.delay(failures))
        if self._running.get(key) is asyncio.current_task():
            del self._running[key]
