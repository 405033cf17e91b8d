"""Everything a decoder can say about a venue, and the state that all venues share."""

from collections.abc import Sequence

import msgspec

from normalizers.books import Books, FeedState
from normalizers.candles import Candles, Forming
from normalizers.catalog import Catalog
from normalizers.holes import Hole, Holes
from normalizers.numbers import Amounts
from normalizers.records import Request, StreamId
from normalizers.rows import Rows
from normalizers.streams import Streams, StreamsState
from normalizers.times import event_time
from normalizers.trades import Instant, Trades
from normalizers.values import Instrument, Side, Stat, Ticker


class State(msgspec.Struct):
    """All that the next record's rows depend on. It is stored in checkpoints: add fields with defaults."""

    streams: StreamsState = msgspec.field(default_factory=StreamsState)
    instruments: list[Instrument] = []
    books: list[FeedState] = []
    holes: list[Hole] = []
    instants: dict[str, Instant] = {}
    forming: Forming = []


class Market:
    def __init__(self, venue: str, state: State) -> None:
        self.rows = Rows(venue)
        self.amounts = Amounts()
        self.streams = Streams(self.rows, state.streams)
        self.holes = Holes(self.streams, state.holes)
        self.catalog = Catalog(self.rows, self.streams, state.instruments)
        self.books = Books(self.rows, self.streams, state.books)
        self.trades = Trades(self.rows, self.streams, self.holes, state.instants)
        self.candles = Candles(self.rows, self.streams, self.holes, state.forming)

    def state(self) -> State:
        return State(
            self.streams.state(),
            list(self.catalog.values()),
            self.books.state(),
            self.holes.state(),
            self.trades.state(),
            self.candles.state(),
        )

    def wants(self, symbol: str, channel: str) -> bool:
        """Whether a channel that carries every symbol should make rows of this one."""
        stream = self.streams.all.get(StreamId(symbol, channel))
        return not self.streams.is_configured or (stream is not None and stream.is_wanted)

    def ticker(self, symbol: str, ts: int, ticker: Ticker) -> None:
        if self.wants(symbol, "tickers"):
            ts = self._event(symbol, "tickers", ts)
            self.rows.tables["tickers"].append((symbol, ts, self.streams.now, *ticker))

    def stats(self, symbol: str, stats: Sequence[Stat]) -> None:
        if stats and self.wants(symbol, "stats"):
            stats = self._timed(stats)
            self.streams.sign_of_life(self.streams.get(StreamId(symbol, "stats")))
            self._write_stats(symbol, stats)

    def stats_page(self, request: Request, stats: Sequence[Stat]) -> None:
        """Takes the reply to a history request, which holds every value of the request's window."""
        stats, hole = self._timed(stats), self.holes.find(request)
        if hole is not None and request.window is not None:
            self.holes.time_page(hole, request.window, [stat.ts for stat in stats])
            stats = [stat for stat in stats if hole.start <= stat.ts < hole.end]
        self._write_stats(request.streams[0].symbol, stats)

    def liquidation(self, symbol: str, ts: int, side: Side, price: int, size: int) -> None:
        if self.wants(symbol, "liquidations"):
            ts = self._event(symbol, "liquidations", ts)
            self.rows.tables["liquidations"].append((symbol, ts, self.streams.now, side, price, size))

    def _event(self, symbol: str, channel: str, ts: int) -> int:
        ts = event_time(ts, self.streams.now)
        self.streams.event(self.streams.get(StreamId(symbol, channel)), ts)
        return ts

    def _timed(self, stats: Sequence[Stat]) -> list[Stat]:
        return [stat._replace(ts=event_time(stat.ts, self.streams.now)) for stat in stats]

    def _write_stats(self, symbol: str, stats: Sequence[Stat]) -> None:
        now = self.streams.now
        self.rows.tables["stats"] += [(symbol, ts, now, kind, value) for ts, kind, value in stats]
