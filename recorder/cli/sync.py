"""`sync`."""

from pathlib import Path

import click

from recorder.cli import options, output
from recorder.errors import UsageError


@click.command()
@options.data
@click.argument("url", required=False)
def sync(config_path: Path | None, data: str | None, url: str | None) -> None:
    """Copy the journal, lake and exports to S3.

    URL is s3://bucket/prefix, by default the config's [sync] url. The AWS_* variables give the keys and the server.
    Safe while recording, and safe to interrupt.
    """
    from rich.filesize import decimal

    from recorder import syncing

    store = options.store_to_maintain(config_path, data)
    settings = options.settings(config_path) if data is None or config_path is not None else None
    if url is None:
        if settings is None or settings.sync is None:
            raise UsageError("Say where to: give a URL such as s3://bucket/prefix, or set url under [sync].")
        url = settings.sync.url
    options.check_remote(url)
    if store.marker() is None and not store.venues():
        raise UsageError(f"{store.root} holds no store. Check the path, or record something first.")
    with output.progress("syncing") as on_progress:
        recorder, sent, sent_bytes, removed = syncing.sync(store, url, settings, on_progress)
    if sent or removed:
        click.echo(
            f"Synced to {url} as {recorder!r}: {sent:,} files sent ({decimal(sent_bytes)}), {removed:,} removed."
        )
    else:
        click.echo(f"{url} is up to date.")
