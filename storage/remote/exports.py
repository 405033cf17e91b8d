"""Copies exported days. A remote day that has its manifest is whole. One that is gone locally stays."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from storage.files import locked, names_in
from storage.remote.transfer import Step, Transfer

_MANIFEST = "manifest.json"


def steps(transfer: Transfer, out: Path) -> Iterator[Step]:
    remote = transfer.by_folder("exports", 1)
    for day in names_in(out):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", day):
            files, held = _files(out, day), remote.get(day, set())
            try:
                is_current = files.keys() == held and all(transfer.is_current(*file) for file in files.items())
            except FileNotFoundError:  # an export is replacing it
                is_current = False
            if not is_current:
                yield partial(_copy, transfer, out, day, held)


def _copy(transfer: Transfer, out: Path, day: str, held: set[str]) -> None:
    with locked(out / ".lock"):  # the one that an export takes
        files, manifest = _files(out, day), f"exports/{day}/{_MANIFEST}"
        if manifest not in files:
            return
        changed = [name for name, path in files.items() if not transfer.is_equal(name, path)]
        gone = sorted(held - files.keys())
        if manifest in held and (changed or gone):
            transfer.remove(manifest)
        for name in gone:
            transfer.remove(name)
        for name in sorted(files, key=lambda name: name == manifest):
            transfer.copy(name, files[name])


def _files(out: Path, day: str) -> dict[str, Path]:
    paths = (path for path in sorted((out / day).rglob("*")) if path.is_file() and not path.is_symlink())
    return {f"exports/{path.relative_to(out)}": path for path in paths}
