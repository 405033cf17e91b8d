"""`manifest.json`: what a day's folder holds, and what is missing from it."""

import hashlib
from datetime import date, datetime
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import Struct

from queries.export.request import ExportError, Request

NAME = "manifest.json"


class Source(NamedTuple):
    """The day's rows of one table and market."""

    table: str
    venue: str
    symbol: str | None


class File(Struct, kw_only=True):
    path: str
    """Within the day's folder."""
    format: str
    table: str | None = None
    type: str | None = None
    """The Tardis data type."""
    venue: str | None = None
    symbol: str | None = None
    rows: int | None = None
    bytes: int = 0
    sha256: str = ""
    is_kept: bool = False
    """It comes from an earlier export, because the store no longer has its rows."""

    def measure(self, folder: Path) -> None:
        with (folder / self.path).open("rb") as file:
            self.sha256, self.bytes = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()


class Count(Struct):
    table: str
    venue: str
    symbol: str | None
    rows: int


class Gap(Struct):
    venue: str
    symbol: str
    channel: str
    period: str | None
    start_ts: datetime
    end_ts: datetime | None
    reason: str
    is_repaired: bool


class Manifest(Struct, kw_only=True):
    date: date
    exported_at: datetime
    ticklake_version: str
    is_finished: bool
    """The day had ended when it was exported."""
    is_simulated: bool
    requests: list[Request]
    files: list[File]
    sources: list[Count]
    """The rows of the store that the files were made from."""
    gaps: list[Gap]

    def save(self, folder: Path) -> None:
        (folder / NAME).write_bytes(msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n")


def load(folder: Path) -> Manifest | None:
    """None if there is nothing in the folder to lose."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return None
    try:
        return msgspec.json.decode((folder / NAME).read_bytes(), type=Manifest)
    except (FileNotFoundError, NotADirectoryError, msgspec.MsgspecError):
        raise ExportError(
            f"{folder} has no readable {NAME}, so it may not be an export and is left alone. "
            "Move it away, or export to another directory."
        ) from None
