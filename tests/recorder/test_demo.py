import asyncio
import json
import re
from asyncio.subprocess import PIPE

import pytest

from recorder import demo
from recorder.venues import PROTOCOLS
from storage.store import Store, StoreError
from tests.support.operating import Listener
from tests.support.recorder import COMMAND


async def test_the_demo_serves_its_page_and_calls_its_data_simulated(tmp_path):
    process = await asyncio.create_subprocess_exec(
        *COMMAND, "demo", "--duration", "120", "--data", tmp_path, stdout=PIPE, stderr=PIPE
    )
    try:
        assert b"None of this data is real" in await process.stdout.readline()
        http = Listener(re.search(r"http://127\.0\.0\.1:\d+/", (await process.stdout.readline()).decode())[0])
        await http.until_health(200)
        status = json.loads((await http.get("page/status"))[1])
        assert (status["is_simulated"], tuple(venue["name"] for venue in status["venues"])) == (True, PROTOCOLS)
    finally:
        process.terminate()
        output, errors = (text.decode() for text in await process.communicate())
    assert process.returncode == 0, errors
    assert output.count("(simulated)") == 4
    assert "BTCUSDT" in output
    assert max(map(len, output.splitlines()[:-1])) <= 80
    with pytest.raises(StoreError, match="holds simulated data"):
        Store.create(tmp_path)


def test_the_demo_never_writes_into_a_real_store(store):
    before = sorted(store.root.rglob("*"))
    with pytest.raises(StoreError, match="holds real data"):
        demo.run(store.root, 1)
    assert sorted(store.root.rglob("*")) == before
