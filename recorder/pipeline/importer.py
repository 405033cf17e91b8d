"""`ticklake import`: writes captures to a log of their own, and derives it like any other."""

import hashlib
import heapq
import itertools
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from normalizers.market import Market, State
from normalizers.records import EVENT, Batch, Ended, Reply, decode_event, encode_event
from normalizers.schema import BOOK
from normalizers.times import HOUR, MICROSECOND, to_datetime
from recorder.errors import UsageError
from recorder.pipeline import cryptofeed
from recorder.pipeline.cryptofeed import Record
from recorder.pipeline.follower import Follower, catch_up
from recorder.pipeline.rederive import Dates
from recorder.venues import collector_class
from storage import blocks, compaction, journal, manifest, replacement
from storage.files import locked, publish
from storage.journal import Appender, Log
from storage.snapshot import venue_files
from storage.store import Store

_BATCH_BYTES = 4 * 2**20


def import_captures(store: Store, venue: str, protocol: str, paths: Sequence[Path]) -> Counter[str]:
    """Returns the rows added, by table."""
    files = {_digest(path): path for path in paths}
    log = Log.of(store, venue, "import-" + hashlib.sha256("".join(sorted(files)).encode()).hexdigest()[:16])
    with locked(store.state / venue / "import.lock"):
        if not log.path.exists():
            _write_log(store, log, protocol, [files[digest] for digest in sorted(files)])
    follower = Follower(store, log)
    follower.finish()
    catch_up(store, venue)
    compaction.seal_all(store, venue)
    return follower.stored


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_log(store: Store, log: Log, protocol: str, paths: list[Path]) -> None:
    """The log appears whole or not at all."""
    first = min((time for path in paths for time, _, _ in itertools.islice(_read([path]), 1)), default=None)
    if first is None:
        raise UsageError(f"{', '.join(map(str, paths))}: there is nothing in it to import.")
    listing = _listing(log.venue, protocol, _read(paths)) or _earlier_listing(store, log.venue, protocol)
    if not listing:
        raise UsageError(
            f"These files hold no list of {log.venue}'s instruments, without which frames cannot be read. "
            f"Check --venue, and add the capture that has the list, such as {protocol.upper()}.0."
        )
    draft = Log(log.venue, log.name, log.path.with_name(".import"))
    shutil.rmtree(draft.path, ignore_errors=True)
    appender = Appender(draft, protocol)
    # The list comes first whenever it was fetched, in a block of its own so that damage cannot take both copies.
    opening = [(first, EVENT, record) for record in listing]
    last = first
    for batch in itertools.chain(_batches(opening), _batches(_with_end(itertools.chain(opening, _read(paths))))):
        last = max([last, *batch.times])
        for block in blocks.encode(batch):
            appender.write(block)
    appender.close()
    is_live = _was_recorded(Log.of(store, log.venue), first, last)
    if is_live or _has_books_without_journal(store, log.venue, first, last):
        shutil.rmtree(draft.path)
        how = "was recorded live" if is_live else "has books, whose journal has expired, from"
        raise UsageError(
            f"{log.venue} {how} between {to_datetime(first)} and {to_datetime(last)}, the time of this "
            "capture, and two versions of one book cannot be merged. Import it into another store, with --data."
        )
    publish(draft.path, log.path)


def _was_recorded(live: Log, first: int, last: int) -> bool:
    segments = (segment for segment in live.segments() if first - HOUR < segment.hour <= last)
    entries = (entry for segment in segments for entry in journal.read(segment, is_finished=False))
    return any(first <= time <= last for entry in entries for time in entry.batch.times)


def _has_books_without_journal(store: Store, venue: str, first: int, last: int) -> bool:
    """They may have been recorded live."""
    expired = (manifest.load(store, venue) or manifest.Manifest()).expired_days
    if not any(map(Dates.touching(first, last + 1).includes, expired)):
        return False
    files = map(Path, venue_files(store, BOOK.name, venue))
    return replacement.rows_received(BOOK, files, [(first // MICROSECOND, last // MICROSECOND + 1)]) > 0


def _read(paths: list[Path]) -> Iterator[Record]:
    links = itertools.count(1)
    return heapq.merge(*(cryptofeed.read(path, links) for path in paths), key=lambda record: record[0])


def _listing(venue: str, protocol: str, records: Iterable[Record]) -> list[bytes]:
    """The first reply among the records that lists instruments."""
    market = Market(venue, State())
    decoder = collector_class(protocol).decoder(market)
    for _, link, record in records:
        event, body = decode_event(record) if link == EVENT else (None, b"")
        if isinstance(event, Reply):
            with suppress(Exception):
                decoder.reply(event.request, body)
            if market.catalog:
                return [record]
            if rejects := market.rows.tables["rejects"]:
                raise UsageError(f"This capture's instruments are not {venue}'s ({rejects[0][1]}). Check --venue.")
    return []


def _earlier_listing(store: Store, venue: str, protocol: str) -> list[bytes]:
    imports = [segments[0] for log in Log.all(store, venue) if log.is_import and (segments := log.segments())]
    entries = (entry for s in sorted(imports, key=lambda s: -s.hour) for entry in journal.read(s, is_finished=True))
    return _listing(venue, protocol, (record for entry in entries for record in entry.batch.records()))


def _with_end(records: Iterator[Record]) -> Iterator[Record]:
    time = 0
    for record in records:
        time = record[0]
        yield record
    yield time, EVENT, encode_event(Ended())


def _batches(records: Iterable[Record]) -> Iterator[Batch]:
    batch, size = Batch([], [], []), 0
    for time, link, body in records:
        batch.append(time, link, body)
        if (size := size + len(body)) >= _BATCH_BYTES:
            yield batch
            batch, size = Batch([], [], []), 0
    yield batch
