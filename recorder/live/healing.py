"""Acts on what the writer finds in the journal: renews broken streams, and fetches history for gaps.

The writer reads a little behind the collector, so nothing is tried again until it has read past the last try.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable

from normalizers.holes import Hole
from normalizers.records import Request, StreamId
from normalizers.streams import Stream
from normalizers.times import SECOND
from normalizers.values import Instrument
from recorder.collectors.base import Collector
from recorder.live.requests import Requests
from recorder.live.tasks import Tasks
from recorder.net import backoff
from recorder.pipeline.report import VenueReport

_FIRST_WAIT = 3.0
_LONGEST_WAIT = 300.0
_WELL_AFTER = 10 * SECOND
_CHANGES_FIRST = 0.5
"""Seconds from a subscription to its snapshot. Any sooner, and it may be older than the first change."""


class Healer:
    def __init__(
        self, collector: Collector, requests: Requests, tasks: Tasks, resubscribe: Callable[[StreamId, int], None]
    ) -> None:
        self._collector, self._requests, self._tasks, self._resubscribe = collector, requests, tasks, resubscribe
        self.streams: dict[StreamId, Instrument] = {}
        """What is being recorded."""
        self._attempts: Counter[StreamId] = Counter()
        self._due: dict[StreamId, int] = {}
        self._paged: dict[StreamId, int] = {}

    def on_subscribed(self, streams: list[StreamId]) -> None:
        for stream in streams:
            self._wait_for(stream)
            self._fetch_snapshot(stream, _CHANGES_FIRST)

    def mend(self, report: VenueReport) -> None:
        for stream in report.streams:
            if stream.id not in self.streams:
                continue
            if stream.needs_renewal:
                self._renew(stream, report.read_to)
            elif stream.is_live and report.read_to > self._due.get(stream.id, 0) + _WELL_AFTER:
                self._attempts.pop(stream.id, None)
        live = {stream.id for stream in report.streams if stream.is_live}
        for hole in report.holes:
            if hole.stream in self.streams and hole.stream in live:
                self._repair(hole, report.read_to)

    def _renew(self, stream: Stream, read_to: int) -> None:
        if ("snapshot", stream.id) in self._tasks or not _has_passed(self._due.get(stream.id, 0), read_to):
            return
        are_changes_flowing = stream.gap is None or stream.gap.reason not in ("silent", "refused")
        attempt = self._attempt(stream.id)
        if not (are_changes_flowing and self._fetch_snapshot(stream.id)):
            # Disturbing other streams will not change the venue's mind, so a refusal is always a first attempt.
            self._resubscribe(stream.id, 0 if stream.gap is not None and stream.gap.reason == "refused" else attempt)

    def _repair(self, hole: Hole, read_to: int) -> None:
        stream = hole.stream
        can_replay = stream.channel in self._collector.replayed_channels and not hole.was_replayed
        if can_replay and not _has_passed(self._due.get(stream, 0), read_to):
            return  # the replay that follows a subscription may yet fill it
        if (request := self._collector.history(hole, self.streams[stream])) is not None:
            if _has_passed(self._paged.get(stream, 0), read_to):
                self._tasks.start(("history", stream), self._fetch_page, hole, request)
        elif can_replay:
            self._resubscribe(stream, self._attempt(stream))

    def _fetch_snapshot(self, stream: StreamId, delay: float = 0) -> bool:
        is_book = stream.channel == "book" and stream in self.streams
        request = self._collector.snapshot(stream, self.streams[stream]) if is_book else None
        if request is not None:
            self._tasks.start(("snapshot", stream), self._ask_and_wait, stream, request, delay)
        return request is not None

    async def _ask_and_wait(self, stream: StreamId, request: Request, delay: float) -> None:
        await asyncio.sleep(delay)
        await self._requests.ask(request)
        self._wait_for(stream)

    async def _fetch_page(self, hole: Hole, request: Request) -> None:
        if hole.failures:
            await asyncio.sleep(backoff.delay(hole.failures - 1, 1, _LONGEST_WAIT))
        await self._requests.ask(request)
        self._paged[hole.stream] = time.time_ns()

    def _attempt(self, stream: StreamId) -> int:
        """Counts one, and returns how many came before."""
        self._attempts[stream] += 1
        self._wait_for(stream)
        return self._attempts[stream] - 1

    def _wait_for(self, stream: StreamId) -> None:
        wait = backoff.delay(max(self._attempts[stream] - 1, 0), _FIRST_WAIT, _LONGEST_WAIT)
        self._due[stream] = time.time_ns() + int(wait * SECOND)


def _has_passed(moment: int, read_to: int) -> bool:
    """A moment far ahead of the clock means that the clock has stepped back."""
    return read_to >= moment or moment > time.time_ns() + _LONGEST_WAIT * SECOND
