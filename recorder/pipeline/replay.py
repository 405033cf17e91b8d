"""Feeds a log's records to a normalizer, from the nearest checkpoint on."""

from collections.abc import Iterator

import msgspec

from normalizers.normalizer import Normalizer
from recorder.venues import collector_class
from storage import journal
from storage.journal import Entry, Log, Position, Segment


def normalizer_for(log: Log, segment: Segment, checkpoint: bytes | None) -> Normalizer:
    return Normalizer(log.venue, collector_class(segment.protocol).decoder, checkpoint)


def start_before(log: Log, segments: list[Segment], number: int) -> tuple[Segment, Normalizer, bool]:
    """The latest segment up to `number` whose opening state is known, and a normalizer in that state.

    Failing that, the first segment and a blank state. The flag says whether the state is the true one.
    """
    saved = set(log.checkpoints())
    for segment in reversed(segments):
        if segment.number <= number and segment.number in saved and (state := log.read_checkpoint(segment.number)):
            try:
                return segment, normalizer_for(log, segment, state), True
            except msgspec.MsgspecError:
                continue
    return segments[0], normalizer_for(log, segments[0], None), segments[0].number == 1


def entries(segments: list[Segment], after: Position, *, is_last_finished: bool = False) -> Iterator[Entry]:
    """What follows a position. An entry with no records marks the start of each further segment."""
    for segment in segments:
        if segment.number > after.segment + 1:
            yield journal.damage(f"segment {after.segment + 1:08}, which is missing", segment.hour, after)
        if segment.number > after.segment:
            yield Entry(journal.NOTHING, after := Position(segment.number, 0))
        if segment.number == after.segment:
            is_finished = is_last_finished or segment is not segments[-1]
            yield from journal.read(segment, after.offset, is_finished=is_finished)
