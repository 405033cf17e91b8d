"""`ticklake demo`: the real recorder against the simulated venues."""

import asyncio
import os
import shlex
import tempfile
from contextlib import AsyncExitStack
from importlib import import_module
from pathlib import Path

import click

import queries
from queries.results import write_table
from recorder import config
from recorder.daemon import Daemon
from recorder.venues import PROTOCOLS
from storage.store import Store

_QUERIES = {
    "Trades by market": """
        SELECT venue, symbol, count(*) AS trades, sum(size) AS volume, arg_max(price, (ts, ord)) AS last
        FROM trades GROUP BY ALL ORDER BY ALL""",
    "The last quote of BTC-USDT on each venue": """
        SELECT venue, symbol, bid_price, ask_price, ask_price - bid_price AS spread
        FROM quotes SEMI JOIN (FROM instruments WHERE pair = 'BTC-USDT') USING (venue, symbol)
        QUALIFY row_number() OVER (PARTITION BY venue, symbol ORDER BY update_no DESC) = 1 ORDER BY ALL""",
    "What is missing (the recorder has stopped, so every stream is in a gap)": """
        SELECT reason, count(*) AS streams, min(start_ts) AS since FROM gaps GROUP BY ALL ORDER BY ALL""",
}


def run(data: Path | None, duration: float) -> None:
    store = Store.create(data or tempfile.mkdtemp(prefix="ticklake-demo-"), is_simulated=True)
    click.echo(f"Recording simulated venues on this machine for {duration:g} s. None of this data is real.")
    asyncio.run(_record(store, duration))
    with queries.connect(store.root) as connection:
        for title, query in _QUERIES.items():
            click.echo(f"\n{title}, simulated:")
            write_table(connection.execute(query))
    click.echo(f"\nTo ask more of the simulated data: ticklake sql --data {shlex.quote(str(store.root))}")


async def _record(store: Store, duration: float) -> None:
    os.environ["no_proxy"] = "*"  # everything here is on loopback
    venues = {}
    async with AsyncExitStack() as simulators:
        for name in PROTOCOLS:
            simulator = await simulators.enter_async_context(import_module(f"recorder.simulators.{name}").Simulator())
            venues[name] = simulator.settings()
            os.environ.update(simulator.environment())
        settings = config.parse({"data_dir": ".", "venues": venues}, store.root / "ticklake.toml")
        await Daemon(store, settings).run(duration)
