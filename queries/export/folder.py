"""Puts a day's folder in place whole or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path

from storage.files import locked, names_in, sync


class Workshop:
    """A hidden folder beside the days, which one export uses at a time."""

    def __init__(self, out: Path) -> None:
        self._out, self._root = out, out / ".unfinished"
        self.draft, self.scratch = self._root / "draft", self._root / "scratch"
        self._replaced = self._root / "replaced"

    @contextmanager
    def opened(self) -> Iterator["Workshop"]:
        """Waits for any other export to the same directory."""
        with locked(self._out / ".lock"):
            self._clear()
            try:
                for folder in (self.draft, self.scratch, self._replaced):
                    folder.mkdir(parents=True)
                yield self
            finally:
                self._clear()

    def recover(self) -> None:
        """Undoes what a killed export left."""
        if self._root.exists():
            with self.opened():
                pass

    def publish(self, day: date) -> None:
        for path in (*self.draft.rglob("*"), self.draft, self._root):
            if not path.is_symlink():
                sync(path)
        target = self._out / str(day)
        if target.exists():  # a folder cannot be renamed over another
            target.rename(self._replaced / target.name)
        self.draft.rename(target)
        sync(self._out)

    def _clear(self) -> None:
        for name in names_in(self._replaced):
            if not (self._out / name).exists():  # the export ended between its two renames
                (self._replaced / name).rename(self._out / name)
                sync(self._out)
        if self._root.exists():
            # Half a folder must never be taken for one to put back.
            if self._replaced.exists():
                self._replaced.rename(self._root / "discarded")
            shutil.rmtree(self._root)
