"""Log lines for the gaps and rejects that the writer stores."""

import time

import pyarrow as pa
import structlog

from normalizers.records import StreamId
from normalizers.streams import Stream

_QUIET_FOR = 60.0
_NAMED = 10

log = structlog.get_logger()


class Narrator:
    def __init__(self, venue: str) -> None:
        self._log = log.bind(venue=venue)
        self._said: dict[object, float] = {}

    def committed(self, tables: dict[str, pa.Table]) -> None:
        if "rejects" in tables:
            reasons = tables["rejects"]["reason"].value_counts().to_pylist()
            for reason in reasons[:_NAMED]:
                if self._is_news(reason["values"]):
                    self._log.warning("rejected", cause=reason["values"], count=reason["counts"])
        if "gaps" in tables:
            self._gaps(tables["gaps"])

    def refusals(self, streams: list[Stream]) -> None:
        for stream in streams:
            if stream.refusal is not None and self._is_news((stream.id, stream.refusal)):
                symbol, channel, _ = stream.id
                self._log.error("the venue refuses a stream", symbol=symbol, channel=channel, cause=stream.refusal)

    def _gaps(self, rows: pa.Table) -> None:
        groups: dict[tuple[str, str], list[str]] = {}
        for row in rows.to_pylist():
            event = "gap repaired" if row["is_repaired"] else "gap opened" if row["end_ts"] is None else "gap closed"
            stream = StreamId(row["symbol"], row["channel"], row["period"] or "")
            groups.setdefault((event, row["reason"]), []).append(str(stream))
        for (event, reason), streams in groups.items():
            is_trouble = event == "gap opened" and reason not in ("downtime", "unsubscribed")
            say = self._log.warning if is_trouble else self._log.info
            say(event, reason=reason, count=len(streams), streams=", ".join(streams[:_NAMED]))

    def _is_news(self, subject: object) -> bool:
        now = time.monotonic()
        self._said = {said: when for said, when in self._said.items() if now - when < _QUIET_FOR}
        return self._said.setdefault(subject, now) == now
