"""`ticklake backfill`: fetches history page by page into a log of its own, which is also how it resumes."""

import asyncio
import hashlib
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import structlog

from normalizers.holes import Hole
from normalizers.records import EVENT, Backfill, Batch, Event, Failed, Reply, StreamId, encode_event
from normalizers.times import DAY, MICROSECOND, NEVER, SECOND, period_length, to_datetime
from normalizers.values import Instrument
from recorder.collectors.base import Collector
from recorder.errors import TicklakeError, UsageError
from recorder.live.plan import find_symbol
from recorder.live.requests import Instruments, Replies, fetch_catalog
from recorder.net import backoff
from recorder.net.limiter import BACKFILL_SHARE
from recorder.net.rest import RequestError, Rest
from recorder.pipeline.follower import Follower
from storage import blocks, compaction, parquet
from storage.files import LockHeldError, claimed
from storage.journal import Appender, Log
from storage.store import Store

KINDS = {"candles": "candles", "trades": "trades", "funding": "stats"}
"""What can be asked for, and its channel."""

_ATTEMPTS = 5
_COMMIT_EVERY = 3.0
_LONGEST_WAIT = 300.0
"""Seconds of a venue's pause that are sat out. A longer one ends the command."""

log = structlog.get_logger()


@dataclass
class Result:
    added: Counter[str] = field(default_factory=Counter)
    """Rows, by table."""
    is_empty: bool = True
    """The venue had nothing for the period."""


def offered(collector: Collector, instrument: Instrument) -> list[StreamId]:
    """The streams of an instrument that the venue has history for."""
    now = time.time_ns()
    streams = [stream for kind in KINDS for stream in _streams(instrument, kind, list(collector.periods))]
    return [stream for stream in streams if collector.history(Hole(stream, now - DAY, now, now - DAY), instrument)]


async def backfill(
    store: Store,
    collector: Collector,
    symbol: str,
    kind: str,
    periods: Sequence[str],
    start: int,
    end: int | None,
    on_progress: Callable[[float], None] = lambda done: None,
) -> Result:
    """Without an `end`, fetches up to now. `periods` are those of candles."""
    venue, result = collector.settings.name, Result()
    start, end = max(start, 0), NEVER if end is None else min(max(end, 1), NEVER)
    rest = Rest(collector, BACKFILL_SHARE, store)
    try:
        with claimed(store.state / venue / "backfill.lock"):  # two at once would break the venue's rate limit
            instruments, listing = await _instruments(collector, rest)
            instrument = find_symbol(symbol, instruments)
            streams, finished = _check_offered(collector, instrument, kind, periods), 0

            def on_job_progress(done: float) -> None:
                on_progress((finished + done) / len(streams))

            for stream in streams:
                job = _Job(store, collector, rest, instrument, Backfill(stream, start, end))
                await job.run(listing, on_job_progress)
                result.added += job.added
                result.is_empty &= job.is_empty
                finished += 1
    except LockHeldError as held:
        raise TicklakeError(f"Another backfill of {venue} is running, as process {held.pid}. Wait for it.") from None
    finally:
        await rest.close()
    return result


def _streams(instrument: Instrument, kind: str, periods: Sequence[str]) -> list[StreamId]:
    return [StreamId(instrument.symbol, KINDS[kind], period) for period in (periods if kind == "candles" else [""])]


def _check_offered(collector: Collector, instrument: Instrument, kind: str, periods: Sequence[str]) -> list[StreamId]:
    streams, offers = _streams(instrument, kind, periods) if kind in KINDS else [], offered(collector, instrument)
    if streams and set(streams) <= set(offers):
        return streams
    lacking = " or ".join(stream.period for stream in streams if stream not in offers)
    bars = f"candles ({', '.join(stream.period for stream in offers if stream.period)})"
    kinds = [bars if k == "candles" else k for k in KINDS if any(stream.channel == KINDS[k] for stream in offers)]
    raise UsageError(
        f"{collector.settings.name} has no history of {f'{lacking} {kind}'.strip()} for {instrument.symbol}. "
        f"It offers {' and '.join(kinds) or 'none of any kind'}. {collector.reach(instrument) or ''}".strip()
    )


async def _instruments(collector: Collector, rest: Rest) -> tuple[Instruments, Replies]:
    failures = 0
    while True:
        _check_pause(collector, rest)
        try:
            return await fetch_catalog(collector, rest, {})
        except RequestError as error:
            failures += 1
            await _back_off(collector, "list the instruments", failures, str(error))


def _check_pause(collector: Collector, rest: Rest) -> None:
    if (left := rest.limiter.paused_for()) > _LONGEST_WAIT:
        raise TicklakeError(
            f"{collector.settings.name} has banned this address until {_text(time.time_ns() + int(left * SECOND))}. "
            "Run the same command after that."
        )


async def _back_off(collector: Collector, action: str, failures: int, cause: str) -> None:
    venue = collector.settings.name
    if failures >= _ATTEMPTS:
        raise TicklakeError(f"Cannot {action} of {venue}: {cause.rstrip('.')}. Run the same command to resume.")
    log.warning(f"cannot {action}; trying again", venue=venue, cause=cause)
    await asyncio.sleep(backoff.delay(failures))


def _text(ns: int) -> str:
    return f"{to_datetime(ns):%Y-%m-%d %H:%M:%S} UTC"


class _Job:
    """One stream's history."""

    def __init__(self, store: Store, collector: Collector, rest: Rest, instrument: Instrument, asked: Backfill) -> None:
        self._store, self._collector, self._rest = store, collector, rest
        self._instrument, self._asked = instrument, asked
        name = "backfill-" + hashlib.sha256(encode_event(asked)).hexdigest()[:16]
        # A log that has expired may live on in object storage, so a new one never takes its name.
        earlier = (log for log in Log.all(store, collector.settings.name) if log.name.startswith(name))
        self._log = next(earlier, Log.of(store, collector.settings.name, f"{name}-{time.time_ns() // SECOND}"))
        self._appender = Appender(self._log, collector.settings.protocol)
        self._follower = Follower(store, self._log)
        self._follower.on_commit = self._note_earliest
        self._committed_at = time.monotonic()
        self._earliest = NEVER
        self._is_resumed = False

    @property
    def added(self) -> Counter[str]:
        return self._follower.stored

    @property
    def is_empty(self) -> bool:
        return self._earliest == NEVER and not self._is_resumed

    async def run(self, listing: Replies, on_progress: Callable[[float], None]) -> None:
        self._appender.recover()
        try:
            self._follower.finish()
            if self._follower.normalizer is not None and (hole := self._hole()) is not None:
                self._is_resumed = True
                log.info("resuming", stream=str(hole.stream), at=_text(hole.cursor))
                self._extend_to_now()
            else:  # a period that was fetched before is fetched again: the venue may have more of it by now
                asked = Backfill(self._asked.stream, self._asked.start, min(self._asked.end, time.time_ns()))
                self._journal(*((Reply(request), body) for request, body in listing), (asked, b""))
            failures = 0
            while (hole := self._hole()) is not None:
                on_progress(min((hole.cursor - hole.start) / (hole.end - hole.start), 1))
                _check_pause(self._collector, self._rest)
                cause = await self._fetch(hole)
                failures = 0 if cause is None else failures + 1
                if cause is not None:
                    await _back_off(self._collector, "fetch the history", failures, cause)
            on_progress(1)
        finally:
            self._appender.close()
            self._follower.finish()
            compaction.seal_all(self._store, self._log.venue)
        self._warn_of_shortfall()

    def _extend_to_now(self) -> None:
        """A period that reached into the future has grown since the interrupted run."""
        assert self._follower.normalizer is not None
        stream, reached = self._asked.stream, max(hole.end for hole in self._follower.normalizer.market.holes.state())
        if reached < (end := min(self._asked.end, time.time_ns())):
            start = reached - (period_length(stream.period) if stream.period else 0)  # that bar was still forming
            self._journal((Backfill(stream, max(start, self._asked.start + 1), end), b""))

    def _hole(self) -> Hole | None:
        while not self._follower.read():
            self._follower.commit()
        assert self._follower.normalizer is not None
        return next(iter(self._follower.normalizer.market.holes.first()), None)

    async def _fetch(self, hole: Hole) -> str | None:
        """Returns why the page was of no use, if so."""
        request, place = self._collector.history(hole, self._instrument), _place(hole)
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
        if after is None or _place(after) != place:
            return None
        return after.cause if after.failures else "the page adds nothing"

    def _journal(self, *events: tuple[Event, bytes]) -> None:
        batch = Batch([], [], [])
        for event, body in events:
            batch.append(time.time_ns(), EVENT, encode_event(event, body))
        for block in blocks.encode(batch):
            self._appender.write(block)

    def _note_earliest(self, tables: dict[str, pa.Table]) -> None:
        if (rows := tables.get(self._asked.stream.channel)) is not None:
            self._earliest = min(self._earliest, int(parquet.micros(rows["ts"]).min()) * MICROSECOND)

    def _warn_of_shortfall(self) -> None:
        """A venue whose history is shorter than the period just sends empty pages."""
        stream, reach = self._asked.stream, self._collector.reach(self._instrument)
        about = {"venue": self._log.venue, "stream": str(stream), **({"cause": reach} if reach else {})}
        slack = 10 * period_length(stream.period) if stream.period else DAY  # a quiet market skips bars
        if self.is_empty:
            log.warning("the venue has nothing for this period", **about)
        elif not self._is_resumed and self._earliest > self._asked.start + slack:
            log.warning("the venue has nothing for the start of this period", earliest=_text(self._earliest), **about)


def _place(hole: Hole) -> tuple[int | None, ...]:
    return hole.cursor, hole.after_id, hole.before_id
