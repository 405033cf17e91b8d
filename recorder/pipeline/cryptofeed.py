"""Reads cryptofeed's raw captures as journal records."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO
from urllib.parse import parse_qsl, urlsplit

from normalizers import records
from normalizers.records import EVENT, MAX_FRAME, encode_event
from normalizers.times import MICROSECOND, NEVER
from recorder.errors import UsageError

Record = tuple[int, int, bytes]

_LINE = re.compile(
    rb"(?:(?P<url>\w+://\S+) (?P<arrow><->|<-|->) )?(?P<seconds>\d{9,10})(?:\.(?P<fraction>\d+))?(?:: |\s*$)"
)
_LONGEST = MAX_FRAME + 2**16


def read(path: Path, links: Iterator[int]) -> Iterator[Record]:
    """Each connection in the file takes its number from `links`."""
    link = time = 0
    with path.open("rb") as file:
        for number, (line, is_whole) in enumerate(_lines(file), 1):
            if not line or line.startswith(b"configuration: "):
                continue
            match = _LINE.match(line)
            if match is None and not time:
                raise UsageError(f"{path} is not a cryptofeed capture: line {number} has no time in seconds.")
            if match is not None:
                nanos = int(match["seconds"] + (match["fraction"] or b"").ljust(9, b"0")[:9])
                time = min((nanos + MICROSECOND // 2) // MICROSECOND * MICROSECOND, NEVER - MICROSECOND)
            arrow, body = (match["arrow"], line[match.end() :]) if match else (None, line)
            url = (match["url"] or b"").decode(errors="replace") if match else ""
            if arrow == b"->":
                parts = urlsplit(url)
                request = records.Request(parts.path, dict(parse_qsl(parts.query)))
                yield time, EVENT, encode_event(records.Reply(request), body.partition(b" header: ")[0])
                continue
            if arrow == b"<->" or not link:
                if link:
                    yield time, EVENT, encode_event(records.Closed(link, "the capture reconnects"))
                yield time, EVENT, encode_event(records.Opened(link := next(links), url))
            if arrow == b"<-":
                yield time, EVENT, encode_event(records.Sent(link), body)
            elif not is_whole or len(body) > MAX_FRAME:
                yield time, EVENT, encode_event(records.Oversize(link))
            elif arrow is None:
                yield time, link, _unquote(body)


def _lines(file: BinaryIO) -> Iterator[tuple[bytes, bool]]:
    """Of a line that is too long, only the start is read into memory."""
    while line := file.readline(_LONGEST):
        is_whole = len(line) < _LONGEST or line.endswith(b"\n")
        if not is_whole:
            line = line[:4096]
            while (rest := file.readline(2**20)) and not rest.endswith(b"\n"):
                pass
        yield line.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n"), is_whole


def _unquote(body: bytes) -> bytes:
    """A binary frame is captured as a Python bytes literal."""
    if body[:2] in (b"b'", b'b"'):
        try:
            if isinstance(frame := ast.literal_eval(body.decode("ascii")), bytes):
                return frame
        except (SyntaxError, ValueError):
            pass
    return body
