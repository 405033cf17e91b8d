"""`record` and `demo`."""

import gc
from pathlib import Path

import click

from recorder.cli import options
from recorder.errors import UsageError
from recorder.paths import expanded

_SECONDS = click.FloatRange(min=0, min_open=True)


@click.command()
@options.config
@click.option("--duration", type=_SECONDS, metavar="S", help="Stop after this many seconds.")
@click.option("--data", hidden=True)
def record(config_path: Path | None, duration: float | None, data: str | None) -> None:
    """Record the configured venues until stopped. SIGHUP reloads the config."""
    from recorder import signals

    if data is not None:
        raise UsageError("record takes no --data. Set data_dir in the config, which `ticklake init` writes.")
    signals.hold()

    from recorder.checking import collectors_for
    from recorder.daemon import Daemon
    from recorder.net import transport
    from storage.store import Store

    settings = options.settings(config_path)
    collectors_for(settings)  # a config that cannot work leaves no data directory behind

    # A burst is thousands of short-lived frames. Cycles are looked for less often among the young, but not the old.
    gc.freeze()
    gc.set_threshold(10_000, 2, 2)

    async def run() -> None:
        await Daemon(Store.create(settings.data_dir), settings).run(duration)
        signals.leave_within(1)

    transport.run(run())


@click.command()
@click.option("--duration", type=_SECONDS, default=10, show_default=True, metavar="S", help="Seconds to record.")
@click.option("--data", type=click.Path(path_type=Path), metavar="DIR", help="Keep the simulated data here.")
def demo(duration: float, data: Path | None) -> None:
    """Record simulated venues, then query the result."""
    from recorder import demo

    demo.run(data and expanded("--data", data), duration)
