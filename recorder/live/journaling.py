"""Gets records from the event loop onto disk twice a second, without making the loop wait."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import structlog

from normalizers.records import EVENT, Batch, Event, Wanted, encode_event
from storage import blocks
from storage.journal import Appender, Log

FLUSH_EVERY = 0.5
MOST_BUFFERED = 64 * 2**20
"""Compressed bytes to hold while the disk takes nothing. Beyond that, records are dropped."""

log = structlog.get_logger()


class Journal:
    def __init__(self, target: Log, protocol: str) -> None:
        self._venue, self._appender = target.venue, Appender(target, protocol)
        self._batch = Batch([], [], [])
        self._repeats: dict[object, bytes] = {}
        self._blocks: deque[blocks.Block] = deque()
        self._is_closing, self._has_blocks = asyncio.Event(), asyncio.Event()
        self._is_dropping = False
        self.error: str | None = None
        """Why the disk takes nothing, while that is so."""
        self.on_recovery: Callable[[], None] = lambda: None
        """Called once the disk works again after records had to be dropped."""

    def sink(self, link: int) -> Callable[[bytes], None]:
        """The function that journals a socket's frames. It is all that runs per frame."""
        now, (times, links, bodies) = time.time_ns, self._batch

        def append(frame: bytes) -> None:
            times.append(now())
            links.append(link)
            bodies.append(frame)

        return append

    def append(self, received: int, link: int, body: bytes) -> None:
        self._batch.append(received, link, body)

    def note(self, event: Event, body: bytes = b"", *, is_vital: bool = False) -> None:
        """A vital event is one that later frames cannot be read without. It goes into two blocks."""
        record = encode_event(event, body)
        self.append(time.time_ns(), EVENT, record)
        if is_vital:
            # Repeating an earlier `Wanted` would undo the latest one for a moment.
            self._repeats[Wanted if isinstance(event, Wanted) else object()] = record

    def close(self) -> None:
        """Has `run` write what is left, and return."""
        self._is_closing.set()

    async def run(self) -> None:
        writing = asyncio.create_task(self._write())
        try:
            while not self._is_closing.is_set():
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._is_closing.wait(), FLUSH_EVERY)
                await self._encode()
            await self._encode()
            while self._blocks and self.error is None:
                await asyncio.sleep(0.01)
        finally:
            writing.cancel()
        if self._blocks or self._is_dropping:
            log.error("stopped with records that the disk would not take", venue=self._venue, cause=self.error)
        else:
            self._appender.close()

    async def _encode(self) -> None:
        batch = Batch(self._batch.times[:], self._batch.links[:], self._batch.bodies[:])
        for column in self._batch:
            column.clear()
        for record in self._repeats.values():
            self.append(time.time_ns(), EVENT, record)
        self._repeats.clear()
        if self._is_dropping and not self._blocks:
            self._is_dropping = False
            self.on_recovery()
        elif not self._is_dropping and sum(len(block.data) for block in self._blocks) > MOST_BUFFERED:
            self._is_dropping = True
            log.error("the journal's buffer is full, so data is being dropped", venue=self._venue)
        elif not self._is_dropping and batch.times:
            self._blocks += await asyncio.to_thread(blocks.encode, batch)
            self._has_blocks.set()

    async def _write(self) -> None:
        is_recovered = False
        while True:
            try:
                if not is_recovered and (torn := await asyncio.to_thread(self._appender.recover)):
                    log.warning("cut a torn tail off the journal", venue=self._venue, bytes=torn)
                is_recovered = True
                while self._blocks:
                    await asyncio.to_thread(self._appender.write, self._blocks[0])
                    self._blocks.popleft()
            except OSError as error:
                if self.error is None:
                    log.error("cannot write the journal; buffering and retrying", venue=self._venue, cause=str(error))
                self.error = error.strerror or str(error)
                await asyncio.sleep(FLUSH_EVERY)
                continue
            if self.error is not None:
                log.info("the journal can be written again", venue=self._venue)
                self.error = None
            self._has_blocks.clear()
            await self._has_blocks.wait()
