"""`status`."""

from pathlib import Path

import click

from recorder.cli import options


@click.command()
@options.data
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def status(config_path: Path | None, data: str | None, as_json: bool) -> None:
    """Show each stream's state, rate, lag and gaps."""
    import msgspec

    from recorder.monitor import terminal

    current = terminal.current(options.store(config_path, data))
    if as_json:
        click.echo(msgspec.json.encode(current))
    else:
        terminal.show(current)
