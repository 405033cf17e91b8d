"""Which local files have a verified copy in object storage. Sync writes this, and retention heeds it."""

from pathlib import Path

import msgspec

from storage.files import write_atomically
from storage.store import Store


class Copy(msgspec.Struct, frozen=True, array_like=True):
    """The version of a local file that was copied."""

    size: int
    mtime_ns: int

    @classmethod
    def of(cls, path: Path) -> "Copy":
        status = path.stat()
        return cls(status.st_size, status.st_mtime_ns)


class Copies(msgspec.Struct):
    url: str = ""
    files: dict[str, Copy] = {}
    """By path under the data directory."""

    @classmethod
    def load(cls, store: Store) -> "Copies":
        try:
            return msgspec.json.decode((store.state / "copies.json").read_bytes(), type=cls)
        except (FileNotFoundError, msgspec.MsgspecError):
            return cls()  # the next sync finds out again

    def save(self, store: Store) -> None:
        write_atomically(store.state / "copies.json", msgspec.json.encode(self))

    def has(self, store: Store, path: Path) -> bool:
        return self.files.get(str(path.relative_to(store.root))) == Copy.of(path)
