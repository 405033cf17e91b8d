"""`sql`."""

from pathlib import Path

import click

from recorder.cli import options
from recorder.errors import TicklakeError


@click.command()
@options.data
@click.option("--format", "format_", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True)
@click.argument("query")
def sql(config_path: Path | None, data: str | None, format_: str, query: str) -> None:
    """Run SQL over the store."""
    import duckdb

    import queries
    from queries import results

    with queries.connect(options.store(config_path, data).root) as connection:
        try:
            results.write(connection.execute(query), format_)
        except duckdb.Error as error:
            raise TicklakeError(str(error)) from None
