"""The daemon as a process: one per store, and what `kill -9` costs."""

import asyncio
import time

from normalizers.times import SECOND
from storage.store import Store
from tests.support import truth
from tests.support.recorder import simulator
from tests.support.stores import contents, globbed


async def test_a_killed_recorder_restarts_with_its_torn_tail_reported_and_its_downtime_repaired(recorder):
    async with simulator("phemex", symbols=["BTCUSD"]) as sim:
        recorder.configure({"phemex": sim})
        await recorder.start()
        await recorder.until("SELECT count(*) FROM trades WHERE NOT is_backfill")
        second = await recorder.run("record", status=1)
        assert f"process {recorder.process.pid}" in second.stderr
        await recorder.kill()
        killed_at = time.time_ns()
        with sorted(recorder.data.rglob("*.journal"))[-1].open("ab") as journal:
            journal.write(b"TLJ1 torn")
        await asyncio.sleep(1)
        await recorder.start()
        await recorder.until("SELECT count(*) FROM gaps WHERE channel = 'trades' AND is_repaired")
        await recorder.stop()
    assert [line["bytes"] >= 9 for line in recorder.log("torn tail")] == [True]
    downtime = "SELECT DISTINCT reason, channel FROM gaps WHERE ? BETWEEN epoch_ns(start_ts) AND epoch_ns(end_ts)"
    channels = ("trades", "book", "candles", "tickers", "stats")
    assert set(recorder.query(downtime, killed_at + SECOND // 2)) == {("downtime", channel) for channel in channels}
    assert truth.check_trades(recorder.data, "phemex", sim)
    assert truth.check_books(recorder.data, "phemex", sim)
    assert globbed(Store(recorder.data)) == contents(Store(recorder.data))
