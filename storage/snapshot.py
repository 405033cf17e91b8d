"""The files that hold a table at this moment, each row once. It takes no lock and writes nothing."""

import os
from contextlib import suppress

from storage import manifest
from storage.files import names_in
from storage.store import Store


def table_files(store: Store, table: str) -> list[str]:
    """Their paths, all of which end in `<table>/venue=<venue>/<partition>/<name>.parquet`."""
    return [path for venue in store.venues() for path in venue_files(store, table, venue)]


def venue_files(store: Store, table: str, venue: str) -> list[str]:
    prefix, hot, lake = f"{table}/venue={venue}/", str(store.hot), str(store.lake)
    sealed: list[str] = []
    for partition in names_in(store.lake / prefix):
        with suppress(FileNotFoundError, NotADirectoryError):
            names = sorted(os.listdir(f"{lake}/{prefix}{partition}"))  # noqa: PTH208
            sealed += (f"{prefix}{partition}/{name}" for name in names if name.endswith(".parquet"))
    # The manifest is read last. It names every part that changed while they were listed, and overrules the list.
    parts = (manifest.load(store, venue) or manifest.Manifest()).parts
    pieces = [
        f"{hot}/{name.rpartition('/')[0]}/{piece.name}"
        for name, part in parts.items()
        if name.startswith(prefix)
        for piece in part.pieces
    ]
    return pieces + [f"{lake}/{name}" for name in sealed if name not in parts]
