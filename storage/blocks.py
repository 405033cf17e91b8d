"""The journal's unit: a checksummed, compressed run of records that can be read on its own."""

import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from itertools import pairwise
from typing import BinaryIO, NamedTuple

import numpy as np
import zstandard

from normalizers.records import Batch
from normalizers.times import HOUR, MICROSECOND, SECOND

_MAGIC = b"TLJ1"
_FIELDS = struct.Struct("<4sIII")  # magic, payload bytes, record count, payload CRC-32
_HEADER = _FIELDS.size + 4  # and the CRC-32 of those fields
_RAW_BYTES = 2**20
_BUSY_RATE = 1000
"""Records a second from which CPU matters more than the last tenth of the size."""


class Block(NamedTuple):
    hour: int
    """The UTC hour in which all its records were received."""
    data: bytes


class Found(NamedTuple):
    start: int
    end: int
    batch: Batch


def encode(batch: Batch) -> list[Block]:
    """Cuts a batch at each turn of the hour and about every mebibyte."""
    if not batch.times:
        return []
    times, links = np.array(batch.times, "<i8"), np.array(batch.links, "<u4")
    lengths = np.fromiter(map(len, batch.bodies), "<u4", len(times))
    hours, mebibytes = times // HOUR, np.cumsum(lengths, dtype=np.int64) // _RAW_BYTES
    cuts = np.flatnonzero(np.diff(hours) | np.diff(mebibytes)) + 1
    blocks, is_busy = [], len(times) > _BUSY_RATE * max(np.ptp(times) / SECOND, 0.5)
    for start, end in pairwise([0, *cuts.tolist(), len(times)]):
        steps = np.diff(times[start:end] // MICROSECOND, prepend=0).astype("<i8")
        columns = (steps.tobytes(), links[start:end].tobytes(), lengths[start:end].tobytes())
        payload = _compress(b"".join((*columns, *batch.bodies[start:end])), is_busy)
        fields = _FIELDS.pack(_MAGIC, len(payload), end - start, zlib.crc32(payload))
        blocks.append(Block(int(hours[start]) * HOUR, fields + zlib.crc32(fields).to_bytes(4, "little") + payload))
    return blocks


def scan(file: BinaryIO, offset: int = 0) -> Iterator[Found]:
    """The whole blocks from `offset` on. Damaged bytes show as a step from one `end` to the next `start`."""
    for start, count, payload in _payloads(file, offset):
        yield Found(start, start + _HEADER + len(payload), _decode(count, payload))


def end_of_last(file: BinaryIO) -> int:
    """Where the last whole block ends."""
    return max((start + _HEADER + len(payload) for start, _, payload in _payloads(file, 0)), default=0)


def _compress(raw: bytes, is_busy: bool) -> bytes:
    # Frames are mostly digits, among which short matches cost more than they save.
    tuning = zstandard.ZstdCompressionParameters.from_level(
        1 if is_busy else 9, source_size=len(raw), min_match=6 + is_busy
    )
    return zstandard.ZstdCompressor(compression_params=tuning).compress(raw)


def _payloads(file: BinaryIO, offset: int) -> Iterator[tuple[int, int, bytes]]:
    while True:
        if (block := _read(file, offset)) is not None:
            yield offset, *block
            offset += _HEADER + len(block[1])
        elif (following := _find_block(file, offset + 1)) is None:
            return
        elif _read(file, offset) is None:  # else it was still being written a moment ago
            offset = following


def _read(file: BinaryIO, offset: int) -> tuple[int, bytes] | None:
    file.seek(offset)
    header = file.read(_HEADER)
    fields, checksum = header[: _FIELDS.size], header[_FIELDS.size :]
    if len(header) < _HEADER or zlib.crc32(fields) != int.from_bytes(checksum, "little"):
        return None
    magic, size, count, payload_checksum = _FIELDS.unpack(fields)
    payload = file.read(size) if magic == _MAGIC else b""
    return (count, payload) if payload and len(payload) == size and zlib.crc32(payload) == payload_checksum else None


def _find_block(file: BinaryIO, offset: int) -> int | None:
    file.seek(offset)
    rest, index = file.read(), -1
    while (index := rest.find(_MAGIC, index + 1)) >= 0:
        if _read(file, offset + index) is not None:
            return offset + index
    return None


def _decode(count: int, payload: bytes) -> Batch:
    raw = zstandard.decompress(payload)
    times = np.cumsum(np.frombuffer(raw, "<i8", count)) * MICROSECOND
    links = np.frombuffer(raw, "<u4", count, 8 * count)
    lengths, bodies = np.frombuffer(raw, "<u4", count, 12 * count), BytesIO(raw)
    bodies.seek(16 * count)
    return Batch(times.tolist(), links.tolist(), list(map(bodies.read, lengths.tolist())))
