"""What this store has in object storage. Sync writes it and retention heeds it, each under the maintenance lock."""

from collections.abc import Callable, Collection
from pathlib import Path

import msgspec

from storage.files import write_atomically
from storage.store import Store


class Copy(msgspec.Struct, frozen=True, array_like=True):
    """The version of a local file that was copied and verified."""

    size: int
    mtime_ns: int
    etag: str = ""
    """Of the object that holds it, or of those that its rows were merged into, each after a `+`."""

    @classmethod
    def of(cls, path: Path, etag: str = "") -> "Copy":
        status = path.stat()
        return cls(status.st_size, status.st_mtime_ns, etag)


class Mirror(msgspec.Struct, array_like=True):
    """A partition that had no row in the remote that it lacked here, so that its files may replace the remote's."""

    rows: int = 0
    is_rebuilt: bool = False
    """A rebuild has taken rows out since, which is the only good reason for the remote to lose any."""


class Copies(msgspec.Struct):
    url: str = ""
    files: dict[str, Copy] = {}
    """By path under the data directory."""
    mirrors: dict[str, Mirror] = {}
    """By partition."""
    is_one_off: bool = False
    """The remote is not the one in the config, so its copies are no reason to remove anything."""

    @classmethod
    def load(cls, store: Store) -> "Copies":
        try:
            return msgspec.json.decode((store.state / "copies.json").read_bytes(), type=cls)
        except (FileNotFoundError, msgspec.MsgspecError):
            return cls()  # the next sync finds out again

    def save(self, store: Store) -> None:
        write_atomically(store.state / "copies.json", msgspec.json.encode(self))

    def has(self, store: Store, path: Path) -> bool:
        return not self.is_one_off and self.is_of(str(path.relative_to(store.root)), path)

    def is_of(self, name: str, path: Path) -> bool:
        """Whether the copy by this name is of the file as it is now."""
        return name in self.files and self.files[name] == Copy.of(path, self.files[name].etag)


def note_rebuilt(store: Store, partitions: Collection[str], rows_before: Callable[[str], int]) -> None:
    copies = Copies.load(store)
    if mirrored := copies.mirrors.keys() & partitions:
        for name in mirrored:
            if copies.mirrors[name].is_rebuilt or rows_before(name) >= copies.mirrors[name].rows:
                copies.mirrors[name].is_rebuilt = True
            else:  # files were lost, and the journal may not have given all their rows back
                del copies.mirrors[name]
        copies.save(store)
