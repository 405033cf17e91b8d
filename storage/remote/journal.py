"""Copies the journal. A remote segment is only ever extended, and none is removed."""

import io
from collections.abc import Iterator
from functools import partial

from storage import blocks
from storage.copies import Copy
from storage.journal import LIVE, Log, Segment
from storage.remote.layout import IDENTITY
from storage.remote.transfer import Step, Transfer
from storage.store import StoreError


def steps(transfer: Transfer) -> Iterator[Step]:
    remote = transfer.by_folder("journal", 2)
    for venue in transfer.store.venues():
        for log in Log.all(transfer.store, venue):
            segments = log.segments()
            if log.name == LIVE and segments:
                _check_not_behind(transfer, segments, remote.get(f"{venue}/{LIVE}", set()))
            for index, segment in enumerate(segments):
                if not transfer.is_current(_name(transfer, segment), segment.path):
                    yield partial(_copy, transfer, segment, is_last=segment is segments[-1])
                # A day's first checkpoint lets a rebuild start there, without the days before.
                checkpoint = log.checkpoint_path(segment.number)
                name = str(checkpoint.relative_to(transfer.store.root))
                is_kept = (index == 0 or segments[index - 1].day != segment.day) and checkpoint.exists()
                if is_kept and not transfer.is_current(name, checkpoint):
                    yield partial(transfer.copy, name, checkpoint)


def _copy(transfer: Transfer, segment: Segment, *, is_last: bool) -> None:
    name, version, data = _name(transfer, segment), Copy.of(segment.path), segment.path.read_bytes()
    if is_last:  # half a block is still being written, or will be cut off at the next start
        with segment.path.open("rb") as file:
            data = data[: blocks.end_of_last(file)]
    stored = transfer.remote.get(name)
    if stored is None or transfer.holds(name, io.BytesIO(data[: stored.size])):
        if stored is None or stored.size < len(data):
            transfer.send(name, io.BytesIO(data))
    elif not (transfer.bucket.get(transfer.key(name)) or b"").startswith(data):  # a power cut may shorten ours
        transfer.problems.append(
            f"{segment.path} differs from {transfer.bucket.url}/{transfer.key(name)}, which is left as it is. "
            "Run `ticklake verify`. If the local file is damaged, fetch the remote one; if not, delete the remote one."
        )
        return
    if len(data) == version.size:
        transfer.note(name, version)


def _check_not_behind(transfer: Transfer, segments: list[Segment], remote: set[str]) -> None:
    """A clone or an old backup of a store has its identity, and would overwrite its lake with other rows."""
    ours, last = {segment.number: _name(transfer, segment) for segment in segments}, segments[-1]
    for name in (name for name in remote if name.endswith(".journal")):
        number = int(name.rpartition("/")[2][:8])
        is_longer = name == ours[last.number] and transfer.remote[name].size > last.path.stat().st_size
        if number > last.number or ours.get(number, name) != name or is_longer:
            raise StoreError(
                f"{transfer.bucket.url}/{transfer.key(name)} holds records that this store lacks, so this is a clone "
                f"or an old backup of {transfer.recorder!r}. Restore it from the remote or, to make it a recorder of "
                f"its own, delete {transfer.store.root / IDENTITY} and give it another name."
            )


def _name(transfer: Transfer, segment: Segment) -> str:
    return str(segment.path.relative_to(transfer.store.root))
