"""Derives the lake from one log. Recording, crash recovery, import and backfill all come through here.

Rows and the journal position they reach are committed together. After a crash, the records since the last
checkpoint are read again to restore the normalizer's state, and their rows are thrown away.
"""

from collections import Counter
from collections.abc import Callable

import pyarrow as pa

from normalizers.normalizer import Normalizer
from normalizers.schema import TABLES
from recorder.pipeline import replay
from storage import compaction, ingest, lake, manifest
from storage.files import sync
from storage.journal import Log, Position
from storage.store import Store

BATCH_ROWS = lake.PART_ROWS
"""The weight of rows at which they must be committed, which bounds the memory. A backlog then fills whole parts."""
BATCH_RECORDS = 1_000_000
"""Bounds the time between commits, where records make no rows."""


class Follower:
    def __init__(self, store: Store, log: Log) -> None:
        self._store, self._log = store, log
        self.normalizer: Normalizer | None = None
        """None until the log has a segment."""
        self.read_to = self.committed_to = 0
        self.stored: Counter[str] = Counter()
        self.on_commit: Callable[[dict[str, pa.Table]], None] = lambda rows: None
        self._committed = self._position = Position()
        self._unsaved: dict[str, pa.Table] | None = None
        self._records = 0
        self._is_skimming = False

    @property
    def is_full(self) -> bool:
        return self._unsaved is not None or self._weight >= BATCH_ROWS or self._records >= BATCH_RECORDS

    @property
    def has_rows(self) -> bool:
        return self._unsaved is not None or self._weight > 0

    @property
    def _weight(self) -> int:
        return 0 if self.normalizer is None else self.normalizer.market.rows.weight

    def read(self) -> bool:
        """Takes in what has been added, up to a batch. Returns whether that reached the end."""
        if self.is_full:
            return False
        try:
            return self._read()
        except BaseException:
            self.normalizer = None  # it may have taken half a block, so start over from a checkpoint
            raise

    def commit(self) -> None:
        """Makes the rows read so far visible. After an `OSError` it can be called again."""
        if self.normalizer is None or self._position <= self._committed:
            self._records, self.committed_to = 0, self.read_to
            return
        if self._unsaved is None:
            self._unsaved = self.normalizer.drain()
        # The lake must never be ahead of what a power cut leaves of the journal.
        sync(self._log.segments(self._position.segment)[0].path)
        stored: Counter[str] = Counter()
        with lake.transaction(self._store, self._log.venue) as change:
            is_overtaken = change.manifest.positions.get(self._log.name, Position()) != self._committed
            if not is_overtaken:
                for name, rows in self._unsaved.items():
                    stored[name] = ingest.add(change, TABLES[name], rows, is_import=self._log.is_import)
                change.manifest.positions[self._log.name] = self._position
        rows, self._unsaved, self._records = self._unsaved, None, 0
        if is_overtaken:  # another process has derived this stretch
            self.normalizer = None
            return
        if self._position.segment > self._committed.segment:
            self._log.prune_checkpoints(self._committed.segment, self._position.segment)
        self._committed, self.committed_to = self._position, self.read_to
        self.stored += stored
        self.on_commit(rows)

    def skim(self) -> None:
        """Reads on for the state alone, and throws the rows away. A follower that does this must never commit."""
        self._is_skimming, self._records = True, 0
        self.read()

    def finish(self, on_progress: Callable[[Position], None] = lambda position: None) -> None:
        """Reads and commits to the end of the log, unless a recorder's writer gets there first."""
        goal = self._log.end()
        while True:
            is_at_end = self.read()
            self.commit()
            on_progress(self._position)
            if self.normalizer is not None and is_at_end:
                return
            if self.normalizer is None and committed(self._store, self._log) >= goal:
                return
            compaction.tidy(self._store, self._log.venue, seconds=60)

    def _read(self) -> bool:
        normalizer = self.normalizer or self._restore()
        if normalizer is None:
            return True
        for batch, end, _ in replay.entries(self._log.segments(self._position.segment), self._position):
            if end.segment > self._position.segment and not self._is_skimming:
                self._log.write_checkpoint(end.segment, normalizer.checkpoint())
            normalizer.feed(batch)
            self._position = max(end, self._position)
            if end <= self._committed or self._is_skimming:
                normalizer.market.rows.clear()
            self.read_to = batch.times[-1] if batch.times else self.read_to
            self._records += len(batch.times)
            if self.is_full:
                return False
        return True

    def _restore(self) -> Normalizer | None:
        if segments := self._log.segments():
            self._committed = committed(self._store, self._log)
            reached = max(self._committed.segment, segments[0].number)  # a restored journal may lack its first days
            first, self.normalizer, _ = replay.start_before(self._log, segments, reached)
            self._position, self._records = Position(first.number, 0), 0
        return self.normalizer


def committed(store: Store, log: Log) -> Position:
    return (manifest.load(store, log.venue) or manifest.Manifest()).positions.get(log.name, Position())


def unfinished(store: Store, venue: str) -> list[Log]:
    """The logs that hold records whose rows are not in the lake."""
    return [log for log in Log.all(store, venue) if committed(store, log) < log.end()]


def catch_up(store: Store, venue: str) -> None:
    for log in unfinished(store, venue):
        Follower(store, log).finish()
