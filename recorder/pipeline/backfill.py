"""`ticklake backfill`: fetches history page by page into a log of its own, which is also how it resumes."""

import asyncio
import hashlib
import time
from collections import Counter
from collections.abc import Callable

from normalizers.holes import Hole
from normalizers.records import EVENT, Backfill, Batch, Event, Failed, Reply, StreamId, encode_event
from normalizers.times import NEVER
from normalizers.values import Instrument
from recorder.collectors.base import Collector
from recorder.errors import TicklakeError, UsageError
from recorder.live.plan import find_symbol
from recorder.live.requests import Instruments, Replies, fetch_catalog
from recorder.net import backoff
from recorder.net.limiter import BACKFILL_SHARE
from recorder.net.rest import RequestError, Rest
from recorder.pipeline.follower import Follower
from storage import blocks, compaction
from storage.files import LockHeldError, claimed
from storage.journal import Appender, Log
from storage.store import Store

KINDS = {"candles": "candles", "trades": "trades", "funding": "stats"}
"""What can be asked for, and its channel."""

_ATTEMPTS = 5
_COMMIT_EVERY = 3.0


def offered(collector: Collector, instrument: Instrument, period: str) -> list[str]:
    """The kinds of history that the venue has for an instrument."""
    now = time.time_ns()
    streams = {kind: _stream(instrument, kind, period) for kind in KINDS}
    return [
        kind for kind, stream in streams.items() if collector.history(Hole(stream, now - 1, now, now - 1), instrument)
    ]


async def backfill(
    store: Store,
    collector: Collector,
    symbol: str,
    kind: str,
    period: str,
    start: int,
    end: int | None,
    on_progress: Callable[[float], None] = lambda done: None,
) -> Counter[str]:
    """Returns the rows added, by table."""
    venue = collector.settings.name
    rest = Rest(collector, BACKFILL_SHARE, store)
    try:
        with claimed(store.state / venue / "backfill.lock"):  # two at once would break the venue's rate limit
            instruments, listing = await _instruments(collector, rest)
            instrument = find_symbol(symbol, instruments)
            if kind not in (kinds := offered(collector, instrument, period)):
                has = f"It offers {' and '.join(kinds)}." if kinds else "It offers none of any kind."
                raise UsageError(f"{venue} offers no history of {kind} for {instrument.symbol}. {has}")
            job = _Job(
                store, collector, rest, instrument, Backfill(_stream(instrument, kind, period), start, end or NEVER)
            )
            return await job.run(listing, on_progress)
    except LockHeldError as held:
        raise TicklakeError(f"Another backfill of {venue} is running, as process {held.pid}. Wait for it.") from None
    finally:
        await rest.close()


def _stream(instrument: Instrument, kind: str, period: str) -> StreamId:
    return StreamId(instrument.symbol, KINDS[kind], period if kind == "candles" else "")


async def _instruments(collector: Collector, rest: Rest) -> tuple[Instruments, Replies]:
    for failures in range(_ATTEMPTS):
        try:
            return await fetch_catalog(collector, rest, {})
        except RequestError as error:
            cause = str(error)
        await asyncio.sleep(backoff.delay(failures))
    raise TicklakeError(f"Cannot list the instruments of {collector.settings.name}: {cause}")


class _Job:
    def __init__(self, store: Store, collector: Collector, rest: Rest, instrument: Instrument, asked: Backfill) -> None:
        self._store, self._collector, self._rest, self._instrument, self._asked = (
            store,
            collector,
            rest,
            instrument,
            asked,
        )
        name = "backfill-" + hashlib.sha256(encode_event(asked)).hexdigest()[:16]
        self._log = Log.of(store, collector.settings.name, name)
        self._appender = Appender(self._log, collector.settings.protocol)
        self._follower = Follower(store, self._log)
        self._committed_at = time.monotonic()

    async def run(self, listing: Replies, on_progress: Callable[[float], None]) -> Counter[str]:
        self._appender.recover()
        try:
            self._follower.finish()
            # A period that was fetched before is fetched again: the venue may have more of it by now.
            if self._follower.normalizer is None or self._hole() is None:
                asked = Backfill(self._asked.stream, self._asked.start, min(self._asked.end, time.time_ns()))
                self._journal(*((Reply(request), body) for request, body in listing), (asked, b""))
            failures = 0
            while (hole := self._hole()) is not None:
                on_progress((hole.cursor - hole.start) / (hole.end - hole.start))
                cause = await self._fetch(hole)
                failures = 0 if cause is None else failures + 1
                if failures >= _ATTEMPTS:
                    raise TicklakeError(f"{self._log.venue} keeps failing: {cause}. Run the same command to resume.")
                if failures:
                    await asyncio.sleep(backoff.delay(failures))
            on_progress(1)
        finally:
            self._appender.close()
            self._follower.finish()
            compaction.seal_all(self._store, self._log.venue)
        return self._follower.stored

    def _hole(self) -> Hole | None:
        while not self._follower.read():
            self._follower.commit()
        assert self._follower.normalizer is not None
        return next(iter(self._follower.normalizer.market.holes.first()), None)

    async def _fetch(self, hole: Hole) -> str | None:
        """Returns why the page was of no use, if so."""
        request = self._collector.history(hole, self._instrument)
        if request is None:
            raise TicklakeError(f"{self._log.venue} has no history for the rest of this period.")
        try:
            self._journal((Reply(request), await self._rest.fetch(request)))
        except RequestError as error:
            self._journal((Failed(request, str(error)), error.body))
        if time.monotonic() - self._committed_at >= _COMMIT_EVERY:
            self._follower.commit()
            compaction.tidy(self._store, self._log.venue, seconds=1)
            self._committed_at = time.monotonic()
        after = self._hole()
        return after.cause if after is not None and after.failures else None

    def _journal(self, *events: tuple[Event, bytes]) -> None:
        batch = Batch([], [], [])
        for event, body in events:
            batch.append(time.time_ns(), EVENT, encode_event(event, body))
        for block in blocks.encode(batch):
            self._appender.write(block)
