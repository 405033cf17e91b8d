"""The files that hold a table at this moment, each row once. It takes no lock and writes nothing."""

import os

from storage import manifest
from storage.files import names_in
from storage.store import Store


def table_files(store: Store, table: str) -> list[str]:
    """Their paths, all of which end in `<table>/venue=<venue>/<partition>/<name>.parquet`."""
    in_lake = {entry.removeprefix("venue=") for entry in names_in(store.lake / table)}
    return [path for venue in sorted(in_lake.union(names_in(store.state))) for path in venue_files(store, table, venue)]


def venue_files(store: Store, table: str, venue: str) -> list[str]:
    # The manifest is read first. A part that opens after that is read from the lake, in one version or the next.
    prefix = f"{table}/venue={venue}/"
    parts = (manifest.load(store, venue) or manifest.Manifest()).parts
    hot, lake = str(store.hot), str(store.lake)
    files = [
        f"{hot}/{name.rpartition('/')[0]}/{piece.name}"
        for name, part in parts.items()
        if name.startswith(prefix)
        for piece in part.pieces
    ]
    for partition in names_in(store.lake / prefix):
        try:
            names = os.listdir(f"{lake}/{prefix}{partition}")  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            continue
        sealed = (f"{prefix}{partition}/{name}" for name in sorted(names) if name.endswith(".parquet"))
        files += (f"{lake}/{name}" for name in sealed if name not in parts)
    return files
