"""`ticklake demo`: the real recorder against the simulated venues."""

import asyncio
import os
import shlex
import tempfile
from contextlib import AsyncExitStack
from importlib import import_module
from pathlib import Path

import click
from msgspec.structs import replace

from recorder import config, logs
from recorder.daemon import Daemon
from recorder.venues import PROTOCOLS
from storage.store import Store

_QUERIES = {
    "Trades by venue, live and from history": """
        SELECT venue, count(DISTINCT symbol) AS markets, count(*) FILTER (NOT is_backfill) AS live,
               count(*) FILTER (is_backfill) AS history
        FROM trades GROUP BY ALL ORDER BY ALL""",
    "The last quote of BTC-USDT in each market": """
        SELECT venue, symbol, bid_price AS bid, ask_price AS ask, ask_price - bid_price AS spread
        FROM quotes SEMI JOIN (FROM instruments WHERE pair = 'BTC-USDT') USING (venue, symbol)
        QUALIFY row_number() OVER (PARTITION BY venue, symbol ORDER BY update_no DESC) = 1 ORDER BY ALL""",
    "Phemex's BTCUSDT book at one instant, rebuilt by book_at": """
        FROM book_at('phemex', 'BTCUSDT', getvariable('instant'), depth := 3) ORDER BY price DESC""",
    "What is missing: each stream has been in a gap since the stop": """
        SELECT reason, count(*) AS streams, strftime(min(start_ts), '%H:%M:%S UTC') AS since
        FROM gaps WHERE NOT is_repaired GROUP BY ALL ORDER BY ALL""",
}
_INSTANT = "SET VARIABLE instant = (SELECT quantile_disc(ts, 0.5) FROM book WHERE venue = 'phemex')"


def run(data: Path | None, duration: float) -> None:
    store = Store.create(data or tempfile.mkdtemp(prefix="ticklake-demo-"), is_simulated=True)
    os.environ.setdefault(logs.LEVEL_VARIABLE, "warning")
    logs.configure()
    click.echo(f"Recording simulated venues on this machine for {duration:g} s. None of this data is real.")
    asyncio.run(_record(store, duration))
    _show(store)
    click.echo(f"\nTo ask more of the simulated data: ticklake sql --data {shlex.quote(str(store.root))}")


async def _record(store: Store, duration: float) -> None:
    os.environ["no_proxy"] = "127.0.0.1"
    venues = {}
    async with AsyncExitStack() as simulators:
        for name in PROTOCOLS:
            simulator = await simulators.enter_async_context(import_module(f"recorder.simulators.{name}").Simulator())
            venues[name] = {key: value for key, value in simulator.settings().items() if key != "poll_interval"}
            os.environ.update(simulator.environment())
        document = {"data_dir": ".", "venues": venues, "monitor": {"listen": "127.0.0.1:0"}}
        daemon = Daemon(store, replace(config.parse(document, store.root / "ticklake.toml"), path=None))
        hint = "(--duration 600 keeps it up for longer)"
        await daemon.run(duration, on_ready=lambda: click.echo(f"Status page: {daemon.server.url} {hint}"))


def _show(store: Store) -> None:
    import queries
    from queries.results import write_table

    with queries.connect(store.root) as connection:
        connection.execute(_INSTANT)
        for title, query in _QUERIES.items():
            click.echo(f"\n{click.style(title, bold=True)} (simulated)")
            write_table(connection.execute(query))
