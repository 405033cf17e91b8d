"""One run of sync: what the remote holds of this recorder, and which local files it is known to equal."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import IO

from storage.copies import Copies, Copy
from storage.remote import layout
from storage.remote.bucket import Bucket
from storage.store import Store

Step = Callable[[], None]
"""Copies a segment, a partition or an exported day."""

_SAVE_EVERY = 30
"""Seconds. What a killed run had not saved is found again by checksum, and not sent twice."""


class Transfer:
    """Files are named by their path under the data directory."""

    def __init__(self, store: Store, bucket: Bucket, recorder: str, *, is_configured: bool) -> None:
        self.store, self.bucket, self.recorder = store, bucket, recorder
        home = f"recorders/{recorder}"
        self.remote = {key.removeprefix(f"{home}/"): stored for key, stored in bucket.objects(home).items()}
        for file, stored in layout.lake_files(bucket).items():
            if file.recorder == recorder:
                self.remote[f"lake/{file.partition}/{file.name}"] = stored
        self.copies = Copies.load(store)
        if self.copies.url != bucket.url:
            self.copies = Copies(bucket.url, is_one_off=True)
        self.copies.is_one_off &= not is_configured
        self.sent = self.sent_bytes = self.removed = 0
        self.problems: list[str] = []
        """What could not be copied, and did not stop the rest."""
        self._saved_at = time.monotonic()

    def key(self, name: str) -> str:
        if name.startswith("lake/"):
            partition, _, part = name.removeprefix("lake/").rpartition("/")
            return layout.LakeFile(partition, self.recorder, part).key
        return f"recorders/{self.recorder}/{name}"

    def is_current(self, name: str, path: Path) -> bool:
        """Neither side has changed since the file was copied."""
        return name in self.remote and self.copies.files.get(name) == Copy.of(path, self.remote[name].etag)

    def holds(self, name: str, file: IO[bytes]) -> bool:
        return name in self.remote and self.bucket.holds(self.key(name), self.remote[name], file)

    def is_equal(self, name: str, path: Path) -> bool:
        if self.is_current(name, path):
            return True
        version = Copy.of(path)
        with path.open("rb") as file:
            is_equal = self.holds(name, file)
        if is_equal:
            self.note(name, version)
        return is_equal

    def copy(self, name: str, path: Path) -> None:
        if not self.is_equal(name, path):
            version = Copy.of(path)  # before it is opened: if it is replaced meanwhile, it is sent again next time
            with path.open("rb") as file:
                self.send(name, file)
            self.note(name, version)

    def send(self, name: str, file: IO[bytes]) -> None:
        self.copies.files.pop(name, None)
        self.remote[name] = self.bucket.upload(self.key(name), file)
        self.sent, self.sent_bytes = self.sent + 1, self.sent_bytes + self.remote[name].size

    def remove(self, name: str) -> None:
        self.copies.files.pop(name, None)
        self.bucket.delete(self.key(name))
        del self.remote[name]
        self.removed += 1

    def note(self, name: str, version: Copy, etag: str | None = None) -> None:
        """Records that a version of a file is safe, by default in the object of the same name."""
        self.copies.files[name] = Copy(version.size, version.mtime_ns, etag or self.remote[name].etag)
        if time.monotonic() - self._saved_at > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        self.copies.save(self.store)
        self._saved_at = time.monotonic()

    def forget_stale(self, exports: Path) -> None:
        """Drops the copies of files that are gone here, and those that the remote has lost or changed."""
        held = {(name.rpartition("/")[0], stored.etag) for name, stored in self.remote.items()}

        def is_sound(name: str, copy: Copy) -> bool:
            top, _, rest = name.partition("/")
            is_here = (exports / rest if top == "exports" else self.store.root / name).exists()
            return is_here and all((name.rpartition("/")[0], etag) in held for etag in copy.etag.lstrip("+").split("+"))

        self.copies.files = {name: copy for name, copy in self.copies.files.items() if is_sound(name, copy)}

    def by_folder(self, top: str, depth: int) -> dict[str, set[str]]:
        """The remote's files under `top`, by their first `depth` folders below it."""
        folders: dict[str, set[str]] = {}
        for name in self.remote:
            if name.startswith(f"{top}/"):
                folders.setdefault("/".join(name.split("/")[1 : depth + 1]), set()).add(name)
        return folders
