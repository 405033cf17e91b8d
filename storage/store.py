"""A data directory: where things are in it, and which format it has."""

from dataclasses import dataclass
from pathlib import Path

import msgspec

from storage.files import names_in, write_atomically

FORMAT = 1
MARKER = "ticklake.json"


class StoreError(Exception):
    """The data directory cannot be used as it is. The message names the cause and the cure."""


class Marker(msgspec.Struct):
    format: int = FORMAT
    is_simulated: bool = False


@dataclass(frozen=True)
class Store:
    root: Path

    @classmethod
    def open(cls, root: Path | str) -> "Store":
        """An existing store. A directory with nothing in it yet is an empty one."""
        store = cls(Path(root).expanduser().resolve())
        if not store.root.is_dir():
            raise StoreError(f"{store.root} is not a directory. Check the path, or record something first.")
        if store.marker() is None:
            for other in (*store.root.parents, store.root / "data"):
                if (other / MARKER).is_file() and not store.journal.is_dir():
                    raise StoreError(f"{store.root} is not a store. Did you mean {other}?")
        return store

    @classmethod
    def create(cls, root: Path | str, *, is_simulated: bool = False) -> "Store":
        """A store to write to. Simulated and real data never share one."""
        store = cls(Path(root).expanduser().resolve())
        marker = store.marker()
        holds_simulated = marker is not None and marker.is_simulated
        if (marker is not None or store.venues()) and holds_simulated != is_simulated:
            held, new = ("simulated", "real") if holds_simulated else ("real", "simulated")
            raise StoreError(f"{store.root} holds {held} data. Choose another directory for {new} data.")
        if marker is None:
            write_atomically(store.root / MARKER, msgspec.json.encode(Marker(FORMAT, is_simulated)) + b"\n")
        return store

    @property
    def is_something_else(self) -> bool:
        """The directory has things in it, and none of them is a store's."""
        names = set(names_in(self.root)) - {"lost+found"}
        return bool(names) and names.isdisjoint({MARKER, "journal", "lake", "state"})

    def marker(self) -> Marker | None:
        try:
            return read_marker((self.root / MARKER).read_bytes(), str(self.root))
        except (FileNotFoundError, NotADirectoryError):
            return None

    @property
    def journal(self) -> Path:
        return self.root / "journal"

    @property
    def lake(self) -> Path:
        return self.root / "lake"

    @property
    def hot(self) -> Path:
        """Immutable pieces of the lake files that are still changing."""
        return self.root / "hot"

    @property
    def state(self) -> Path:
        """Manifests and locks."""
        return self.root / "state"

    @property
    def recorder_lock(self) -> Path:
        return self.state / "recorder.lock"

    @property
    def maintenance_lock(self) -> Path:
        """Held by whatever removes journal, or needs it to stay."""
        return self.state / "maintenance.lock"

    @property
    def exports(self) -> Path:
        return self.root / "exports"

    def venues(self) -> list[str]:
        """Every venue that has a journal or rows."""
        in_lake = (entry for table in names_in(self.lake) for entry in names_in(self.lake / table))
        named = {entry.removeprefix("venue=") for entry in in_lake if entry.startswith("venue=")}
        committed = (path.parent.name for path in self.state.glob("*/manifest.json"))
        return sorted(named.union(names_in(self.journal), committed))


def read_marker(data: bytes, where: str) -> Marker:
    try:
        marker = msgspec.json.decode(data, type=Marker)
    except msgspec.MsgspecError as error:
        raise StoreError(f"{where}/{MARKER} is damaged ({error}). Restore it from a backup.") from None
    if marker.format > FORMAT:
        raise StoreError(
            f"{where} has storage format {marker.format}, and this ticklake knows up to {FORMAT}. Upgrade ticklake."
        )
    return marker
