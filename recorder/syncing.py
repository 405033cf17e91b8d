"""`ticklake sync` and its scheduled job: copies the journal, the sealed lake and the exports to object storage."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import structlog

from recorder.errors import TicklakeError
from recorder.pipeline.workers import scratch_folder
from recorder.settings import Settings
from storage.remote import exports, journal, lake, layout, overlaps
from storage.remote.bucket import Bucket
from storage.remote.transfer import Transfer
from storage.store import Store

log = structlog.get_logger()


class Synced(NamedTuple):
    recorder: str
    sent: int
    sent_bytes: int
    removed: int


def sync_configured(settings: Settings) -> None:
    if settings.sync is not None and settings.data_dir.is_dir():
        log.info("synced", **sync(Store.open(settings.data_dir), settings.sync.url, settings)._asdict())


def sync(
    store: Store, url: str, settings: Settings | None = None, on_progress: Callable[[float], None] = lambda done: None
) -> Synced:
    """Takes no lock that recording needs. If only some files fail, it raises after copying the rest."""
    bucket, name = Bucket(url), settings.name if settings else None
    is_configured = bool(settings and settings.sync and settings.sync.url.rstrip("/") == url.rstrip("/"))
    out = (settings and settings.export and settings.export.out) or store.exports
    # With no rebuild or retention meanwhile, no file goes away and no row moves.
    with scratch_folder(store) as scratch:
        recorder = layout.join(bucket, store, name)
        if name not in (None, recorder):
            log.warning("this store keeps the name under which it first synced", name=recorder, url=bucket.url)
        transfer = Transfer(store, bucket, recorder, is_configured=is_configured)
        known = _overlaps_of(transfer)
        _copy(transfer, out.expanduser().absolute(), scratch, on_progress)
    problems, found = transfer.problems, _overlaps_of(transfer)
    if problems[1:]:
        for problem in problems[1:]:
            log.error("not copied", cause=problem)
        problems = [f"{problems[0]} The log names {len(problems) - 1} more."]
    if grown := [pair for stretch, pair in found.items() if stretch not in known]:
        problems += [
            *overlaps.describe(grown),
            "All of it is copied, and ticklake's views show one copy, but a plain glob shows both. "
            "Take the streams out of one recorder's config, unless they have just moved.",
        ]
    if problems:
        raise TicklakeError(" ".join(problems))
    for sentence in overlaps.describe(found.values()):
        log.info("an earlier overlap, which has not grown", detail=sentence)
    return Synced(recorder, transfer.sent, transfer.sent_bytes, transfer.removed)


def _copy(transfer: Transfer, out: Path, scratch: Path, on_progress: Callable[[float], None]) -> None:
    watch = overlaps.Watch(transfer.store, transfer.bucket, transfer.recorder)
    transfer.forget_stale(out)
    try:
        # The journal goes first, as the rest can be derived from it.
        steps = [*journal.steps(transfer), *lake.steps(transfer, watch, scratch), *exports.steps(transfer, out)]
        transfer.save()
        for done, step in enumerate(steps, 1):
            step()
            on_progress(done / len(steps))
    finally:
        transfer.save()


def _overlaps_of(transfer: Transfer) -> dict[tuple[object, ...], overlaps.Overlap]:
    """By the stretch that both hold."""
    return {
        (*one[:3], frozenset((one.recorder, other.recorder)), max(one.first, other.first), one.last): (one, other)
        for one, other in overlaps.load(transfer.bucket)
        if transfer.recorder in (one.recorder, other.recorder)
    }
