"""Journal records in, Arrow tables out. The rows do not depend on how records are cut into batches."""

import msgspec
import pyarrow as pa

from normalizers import records
from normalizers.decoder import Decoder
from normalizers.market import Market, State
from normalizers.records import EVENT, MAX_FRAME, Batch, Request, StreamId
from normalizers.streams import Stream

_states = msgspec.json.Decoder(State)
_CONVERT_AT = 1792
"""Book levels to hold as Python objects: few enough for the CPU's cache, and for Python to reuse their tuples."""
_TOO_LARGE = f"frame over {MAX_FRAME >> 20} MiB"


class Normalizer:
    def __init__(self, venue: str, decoder: type[Decoder], checkpoint: bytes | None = None) -> None:
        self.market = Market(venue, State() if checkpoint is None else _states.decode(checkpoint))
        self._decoder = decoder(self.market)
        self._streams, self._rows = self.market.streams, self.market.rows

    def checkpoint(self) -> bytes:
        """The state from which another normalizer carries on with the same rows."""
        return msgspec.json.encode(self.market.state())

    def drain(self) -> dict[str, pa.Table]:
        """The rows derived since the last call, by table."""
        return self._rows.drain()

    def feed(self, batch: Batch) -> None:
        streams, read_frame, rounded = self._streams, self._decoder.frame, self.market.amounts.rounded
        levels = self._rows.book.levels
        for streams.now, streams.link, body in batch.records():
            try:
                if streams.link == EVENT:
                    self._event(*records.decode_event(body))
                else:
                    read_frame(body)
            except Exception as error:  # whatever is wrong with one record, its neighbours are stored
                self._unreadable(_describe(error), body)
            if rounded:
                self._rows.reject(streams.now, f"rounded to 12 decimal places: {', '.join(rounded)}", body)
                rounded.clear()
            if len(levels) >= _CONVERT_AT:
                self._rows.convert_levels()

    def _event(self, event: records.Event, body: bytes) -> None:
        streams = self._streams
        match event:
            case records.Tick(alive, step):
                streams.tick(alive, step)
                self.market.books.tick()
                self.market.candles.tick()
            case records.Reply(request):
                self._reply(request, body)
            case records.Failed(request, reason):
                self._failed(request, reason, body)
            case records.Wanted(wanted):
                streams.want(dict(wanted))
                self._forget([stream for stream in streams.all.values() if not stream.is_wanted])
            case records.Sent(link, starts, stops, id):
                for stream in map(streams.get, stops):
                    if stream.link == link:
                        self._lose(stream, "resubscribed")
                streams.subscribe(link, starts, id)
            case records.Closed(link):
                self._forget(streams.disconnect(link, "disconnect"))
            case records.Started(reason):
                self._forget(streams.disconnect(None, reason))
            case records.Stopped():
                self._forget(streams.disconnect(None, "downtime"))
            case records.Ended():
                streams.end()
            case records.Oversize(link):
                self._rows.reject(streams.now, _TOO_LARGE, b"")
                self._lose_frame(link)
            case records.Backfill(stream_id, start, end):
                self.market.holes.add_backfill(stream_id, start, end)
            case records.Damaged(where):
                self._rows.reject(streams.now, f"damaged journal at {where}", b"")
                for stream in streams.all.values():
                    streams.interrupt(stream, "journal_damage")
                    stream.needs_renewal = stream.link != 0

    def _reply(self, request: Request, body: bytes) -> None:
        try:
            self._decoder.reply(request, body)
        except Exception as error:
            self._failed(request, _describe(error), body or b"(empty)")

    def _failed(self, request: Request, reason: str, body: bytes) -> None:
        if body:
            self._rows.reject(self._streams.now, f"{request.path}: {reason}", body)
        if (hole := self.market.holes.find(request)) is not None:
            self.market.holes.fail(hole, reason)
        elif request.window is None:
            for stream in map(self._streams.get, request.streams):
                self._streams.interrupt(stream, "request_failed")
                # A book needs another snapshot. Any other stream's socket is not at fault.
                stream.refusal, stream.needs_renewal = reason, stream.link != 0 and stream.id.channel == "book"

    def _unreadable(self, reason: str, body: bytes) -> None:
        self._rows.reject(self._streams.now, reason, self._decoder.legible(body))
        self.market.amounts.rounded.clear()
        if self._streams.link == EVENT:
            return
        blamed: list[StreamId] | None
        try:
            blamed = self._decoder.blame(body)
        except Exception:
            blamed = None
        if blamed is None:
            self._lose_frame(self._streams.link)
        else:
            self._suspect([self._streams.all[id] for id in blamed if id in self._streams.all])

    def _lose_frame(self, link: int) -> None:
        """It may have been any stream's. Tickers and stats are restated, and a book is checked by what follows."""
        streams = self._streams.on_link(link)
        for stream in streams:
            if stream.id.channel == "book" and stream.is_live:
                stream.doubt = stream.doubt or self._streams.sound_until(stream)
        self._suspect([stream for stream in streams if stream.id.channel in ("trades", "candles", "liquidations")])

    def _suspect(self, streams: list[Stream]) -> None:
        """A frame of these streams was lost. A book keeps taking changes, but stays in a gap until a snapshot."""
        for stream in streams:
            if stream.is_live:
                self._streams.interrupt(stream, "rejected")
                if stream.id.channel == "book":
                    stream.needs_renewal = True
                else:
                    self._streams.resume(stream, self._streams.venue_now)

    def _lose(self, stream: Stream, reason: str) -> None:
        self._streams.interrupt(stream, reason)
        self._forget([stream])

    def _forget(self, streams: list[Stream]) -> None:
        for stream in streams:
            if stream.id.channel == "book":
                self.market.books.forget(stream.id.symbol)


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
