"""REST calls whose answers go to the journal: the instruments, polls, book snapshots and history."""

import asyncio
import time

import structlog

from normalizers.market import Market, State
from normalizers.records import Failed, Reply, Request, StreamId
from normalizers.values import Instrument
from recorder.collectors.base import Collector, Poll
from recorder.live.journaling import Journal
from recorder.net import backoff
from recorder.net.rest import RequestError, Rest

log = structlog.get_logger()

Instruments = dict[str, Instrument]
Replies = list[tuple[Request, bytes]]


async def fetch_catalog(collector: Collector, rest: Rest, known: Instruments) -> tuple[Instruments, Replies]:
    """The `known` instruments brought up to date, and the replies that list them. Raises `RequestError`."""
    replies = [(request, await rest.fetch(request)) for request in collector.catalog()]
    instruments = await asyncio.to_thread(_read_catalog, collector, known, replies)
    if rates := await asyncio.to_thread(collector.published_rates, replies[0][1]):
        rest.limiter.adopt(rates)
    return instruments, replies


def _read_catalog(collector: Collector, known: Instruments, replies: Replies) -> Instruments:
    market = Market(collector.settings.name, State(instruments=list(known.values())))
    for request, body in replies:
        try:
            collector.decoder(market).reply(request, body)
        except Exception as error:
            raise RequestError(f"{request.path}: {error}", body[:4096]) from None
    if not market.catalog:
        raise RequestError("the venue lists no instruments")
    return dict(market.catalog)


class Requests:
    def __init__(self, collector: Collector, rest: Rest, journal: Journal) -> None:
        self._collector, self._rest, self._journal = collector, rest, journal
        self._log = log.bind(venue=collector.settings.name)
        self._failing: set[tuple[str, tuple[StreamId, ...]]] = set()

    async def instruments(self, known: Instruments) -> Instruments:
        """Tries until the venue lists them."""
        failures = 0
        while True:
            try:
                instruments, replies = await fetch_catalog(self._collector, self._rest, known)
            except RequestError as error:
                if not failures:
                    self._log.warning("cannot list the instruments; retrying for as long as it takes", cause=str(error))
                    self._journal.note(Failed(self._collector.catalog()[0], str(error)), error.body)
                await asyncio.sleep(backoff.delay(failures))
                failures += 1
                continue
            for request, body in replies:
                self._journal.note(Reply(request), body, is_vital=True)
            return instruments

    async def ask(self, request: Request) -> bool:
        """One attempt. A run of failures of one request is logged once."""
        try:
            self._journal.note(Reply(request), await self._rest.fetch(request))
        except RequestError as error:
            self._journal.note(Failed(request, str(error)), error.body)
            if (request.path, request.streams) not in self._failing:
                self._failing.add((request.path, request.streams))
                named = ", ".join(map(str, request.streams[:10]))
                self._log.warning("request failed", path=request.path, streams=named, cause=str(error))
            return False
        self._failing.discard((request.path, request.streams))
        return True

    async def poll(self, poll: Poll) -> None:
        """The next request waits for the last reply, so none pile up behind a slow one."""
        failures = 0
        while True:
            started = time.monotonic()
            failures = 0 if await self.ask(poll.request) else failures + 1
            wait = started + poll.interval - time.monotonic()
            await asyncio.sleep(max(wait, backoff.delay(failures - 1)) if failures else wait)
