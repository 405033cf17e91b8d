"""The command line. A command imports what it needs when it runs, so that `--help` is instant."""

import errno
import os
import sys

import click

from recorder.cli import export, history, maintain, options, query, record, setup, status, sync
from recorder.errors import TicklakeError, UsageError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="ticklake", prog_name="ticklake")
@click.pass_context
def ticklake(context: click.Context) -> None:
    """Records exchange market data around the clock and stores it as Parquet for SQL."""
    # A local query logs nothing, and structlog takes a tenth of a second to import.
    if context.invoked_subcommand not in ("sql", "query"):
        options.start_logging()


for module in (record, setup, query, history, maintain, export, sync, status):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            ticklake.add_command(command)


def main() -> None:
    from storage.store import StoreError

    # Else numpy starts a spinning thread per core in each of our processes, none of which does linear algebra.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        ticklake(prog_name="ticklake")
    except (TicklakeError, StoreError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        click.echo(f"Error: {where}{error.strerror or error}.{_cure(error)}", err=True)
        sys.exit(1)


def _cure(error: OSError) -> str:
    if isinstance(error, PermissionError):
        return " Run this as the user who owns it, such as with `sudo -u ticklake`, or choose another place."
    return " Free some space, and run this again." if error.errno == errno.ENOSPC else ""
