"""The writer: a process of its own that follows the journal, so that no socket ever waits for Parquet.

It prints a `Report` twice a second. The line `stop` on its standard input makes it finish and seal. The end
of its input means that the daemon has died, and it leaves the rest to the next start.
"""

import select
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import msgspec
import pyarrow as pa
import structlog

from recorder import logs
from recorder.pipeline.follower import Follower, unfinished
from recorder.pipeline.narration import Narrator
from recorder.pipeline.report import VenueReport
from recorder.pipeline.workers import tune_for_deriving
from storage import compaction
from storage.journal import LIVE, Log
from storage.store import Store, StoreError

READ_EVERY = 0.5
COMMIT_EVERY = 3.0
SWEEP_EVERY = 60.0

log = structlog.get_logger()


class VenueWriter:
    def __init__(self, store: Store, venue: str) -> None:
        self._store, self._venue = store, venue
        self._narrator = Narrator(venue)
        self._live = Follower(store, Log.of(store, venue))
        self._live.on_commit = self._narrator.committed
        self._scout: Follower | None = None
        """Reads on while the lake takes nothing, so that broken streams are still mended."""
        self._others: list[Follower] | None = None
        """Imports and backfills that a crash left unfinished."""
        self._committed_at = self._swept_at = -SWEEP_EVERY
        self._retry_at = 0.0
        self.error: str | None = None

    def work(self, *, is_stopping: bool = False) -> bool:
        """Does a bounded amount, and returns whether there is no more for now. A failure costs only time."""
        if self._scout is not None and not is_stopping:
            with suppress(Exception):
                self._scout.skim()
        if time.monotonic() < self._retry_at and not is_stopping:
            return True
        try:
            is_done = self._stop() if is_stopping else self._advance()
        except Exception as error:
            self._fail(error)
            return True
        if self.error is not None:
            log.info("the lake can be written again", venue=self._venue)
        self.error, self._scout = None, None if is_done else self._scout
        return is_done

    def report(self) -> VenueReport:
        live, ahead = self._live, self._scout if self._scout and self._scout.normalizer else self._live
        report = VenueReport(ahead.read_to, live.committed_to, rows=live.stored, error=self.error)
        if ahead.normalizer is not None:
            market = ahead.normalizer.market
            report.offset, report.holes = market.streams.offset, market.holes.first()
            report.streams = [stream for stream in market.streams.all.values() if stream.is_wanted]
            self._narrator.refusals(report.streams)
        return report

    def _advance(self) -> bool:
        is_at_end, now = self._live.read(), time.monotonic()
        if not is_at_end or now - self._committed_at >= (COMMIT_EVERY if self._live.has_rows else SWEEP_EVERY):
            self._live.commit()
            self._committed_at = now
            compaction.tidy(self._store, self._venue, seconds=1)
        elif not self._live.has_rows:
            self._live.committed_to = self._live.read_to
        if now - self._swept_at >= SWEEP_EVERY:
            self._swept_at = now
            compaction.sweep(self._store, self._venue)
        return self._advance_others() and is_at_end

    def _advance_others(self) -> bool:
        if self._others is None:
            logs = unfinished(self._store, self._venue)
            self._others = [Follower(self._store, other) for other in logs if other.name != LIVE]
        if self._others:
            is_at_end = self._others[0].read()
            self._others[0].commit()
            if is_at_end:
                del self._others[0]
        return not self._others

    def _stop(self) -> bool:
        self._live.finish()
        compaction.seal_all(self._store, self._venue)
        return True

    def _fail(self, error: Exception) -> None:
        cause = str(error) or type(error).__name__
        if self.error is None:
            is_expected = isinstance(error, OSError | StoreError | pa.ArrowException)
            message = "cannot write the lake; the journal keeps the data until it works again"
            log.error(message, venue=self._venue, cause=cause, exc_info=not is_expected)
        self.error, self._retry_at = cause, time.monotonic() + COMMIT_EVERY
        if self._live.is_full:
            self._scout = self._scout or Follower(self._store, Log.of(self._store, self._venue))
        with suppress(Exception):
            compaction.sweep(self._store, self._venue)


def run(store: Store) -> int:
    writers: dict[str, VenueWriter] = {}
    is_stopping = False
    while True:
        for venue in store.venues():
            if venue not in writers:
                writers[venue] = VenueWriter(store, venue)
        is_idle = all([writer.work(is_stopping=is_stopping) for writer in writers.values()])  # noqa: C419
        report = {venue: writer.report() for venue, writer in writers.items()}
        sys.stdout.buffer.write(msgspec.json.encode(report) + b"\n")
        sys.stdout.buffer.flush()
        if is_stopping:
            return int(any(writer.error for writer in writers.values()))
        if select.select([sys.stdin], [], [], READ_EVERY if is_idle else 0)[0]:
            if not sys.stdin.readline():
                return 1
            is_stopping = True


def main() -> None:
    # Signals sent to the whole process group are the daemon's to act on.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    logs.configure()
    tune_for_deriving()
    sys.exit(run(Store(Path(sys.argv[1]))))


if __name__ == "__main__":
    main()
