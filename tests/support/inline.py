"""Records one venue inside the test's own process, which starts faster and can be patched."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress

from recorder import config
from recorder.live.collection import Collection
from recorder.pipeline.follower import Follower
from recorder.pipeline.report import VenueReport
from recorder.venues import collector_class
from storage.journal import Log


def collector_for(sim, monkeypatch, **table):
    """A setting of None is left out."""
    venue = next(kind for kind in type(sim).__mro__ if kind.__name__ == "Simulator").__module__.rpartition(".")[2]
    for name, value in sim.environment().items():
        monkeypatch.setenv(name, value)
    table = {key: value for key, value in (sim.settings() | table).items() if value is not None}
    return collector_class(venue)(config.venue(venue, table))


class Inline:
    def __init__(self, store, collector):
        self.collection = Collection(store, collector)
        self.follower = Follower(store, Log.of(store, collector.settings.name))
        self.streams, self.holes = {}, []

    async def until(self, condition, timeout=60):
        """Does the writer's part until `condition()` is true."""
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, f"still not so after {timeout} s: {self.streams} {self.holes}"
            await asyncio.sleep(0.1)
            if not self.follower.read():
                self.follower.commit()
            if self.follower.normalizer is not None:
                market = self.follower.normalizer.market
                self.streams = {id: stream for id, stream in market.streams.all.items() if stream.is_wanted}
                self.holes = market.holes.first()
                report = VenueReport(self.follower.read_to, streams=[*self.streams.values()], holes=self.holes)
                self.collection.healer.mend(report)

    async def until_live(self):
        await self.until(lambda: self.streams and all(s.is_live and s.messages for s in self.streams.values()))

    async def until_mended(self, *ids):
        """Waits until each of these streams has had a gap, and is live again."""
        await self.until(lambda: all(self.streams[id].is_live and self.streams[id].next_gap_from for id in ids))

    async def until_read(self, lag=0.2):
        """Waits until all that has been sent so far is read."""
        moment = time.time_ns() + int(lag * 10**9)
        await self.until(lambda: self.follower.read_to > moment)


@asynccontextmanager
async def recording(store, collector):
    inline = Inline(store, collector)
    task = asyncio.create_task(inline.collection.run())
    try:
        yield inline
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
    inline.follower.finish()
