"""What all simulated venues share: markets that move, the truth about them, and faults in their streams."""

import asyncio
import builtins
import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Self, TypedDict, get_args

from recorder.simulators.connection import Connection, Stream
from recorder.simulators.instruments import Instrument
from recorder.simulators.market import Market, Move, Rules
from recorder.simulators.records import MILLISECOND, SECOND, Candle, Channel, Depth, Funding, Trade
from recorder.simulators.server import Server
from recorder.simulators.wire import Refusal

LATENCY = 4 * MILLISECOND
"""Events are stamped this far back, so the few of one step all precede their delivery."""


class Options(TypedDict, total=False):
    """The keyword arguments of `Exchange`, which every venue takes. Durations are in seconds."""

    step: float
    symbols: Sequence[str]
    clock_offset: float
    ticker_interval: float
    funding_interval: float
    ban_duration: float
    retry_after: float
    slow_reply: float


class Exchange(Server):
    rules = Rules(resolution_ns=MILLISECOND, levels=20, has_trade_ids=True)
    published_depth: int | None = None
    """How many levels a side clients see, if not all."""
    names_streams_in_path = False
    """If so, a recorder is given the socket's host alone, and adds the path itself."""
    poll_interval: float | None = None
    """What `settings` suggests, where something has to be polled."""
    default_symbols: tuple[str, ...]
    other_symbols: tuple[str, ...] = ()
    """Listed, but left out of `settings`: a recorder must pass them over."""

    def __init__(
        self,
        seed: int = 0,
        *,
        step: float = 0.05,
        symbols: Sequence[str] = (),
        clock_offset: float = 0,
        ticker_interval: float = 0.25,
        funding_interval: float = 8 * 3600,
        ban_duration: float = 120,
        retry_after: float = 1,
        slow_reply: float = 2,
    ) -> None:
        super().__init__(
            clock_offset=clock_offset,
            ban_duration=ban_duration,
            retry_after=retry_after,
            slow_reply=slow_reply,
        )
        self.symbols = [*(symbols or self.default_symbols)]
        """Those that `settings` names."""
        self.markets: dict[str, Market] = {}
        self._seed = seed
        self._step = step
        self._ticker_interval = ticker_interval
        self._funding_ns = round(funding_interval * SECOND)
        self._is_paused = False
        self._refused: set[str] = set()
        self._silenced: set[tuple[str, Channel]] = set()
        self._drops: Counter[tuple[str, Channel]] = Counter()
        self._task: asyncio.Task[None] | None = None
        for symbol in (*self.symbols, *self.other_symbols):
            self.list(symbol)

    async def start(self) -> None:
        await super().start()
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        await super().stop()
        task, self._task = self._task, None
        if task is not None:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.stop()

    def settings(self) -> dict[str, Any]:
        """The table for `[venues.<name>]` that points a recorder at this simulator."""
        path = "" if self.names_streams_in_path else self.socket_paths[0]
        addresses = {"ws_url": f"ws://{self.address}{path}", "rest_url": f"http://{self.address}"}
        polling = {"poll_interval": self.poll_interval} if self.poll_interval else {}
        return {**addresses, "symbols": [*self.symbols], **polling}

    def environment(self) -> dict[str, str]:
        """The credentials, under the variable names that `settings` gives."""
        return {}

    # The truth

    def trades(self, symbol: str) -> builtins.list[Trade]:
        """Every trade, the seeded past included, in execution order."""
        return [*self.markets[symbol].trades]

    def book(self, symbol: str, at_ns: int | None = None) -> Depth:
        """The bids and asks as published, now or as of `at_ns` on the venue's clock."""
        book = self.markets[symbol].book
        return (book.depth if at_ns is None else book.at(at_ns)).top(self.published_depth)

    def books(self, symbol: str) -> Iterator[tuple[int, Depth]]:
        """Every state of the book with its time, for checking venues whose books carry no exact time."""
        return ((ts_ns, depth.top(self.published_depth)) for ts_ns, depth in self.markets[symbol].book.states())

    def candles(self, symbol: str, period: str) -> builtins.list[Candle]:
        """Oldest first; the last is still forming."""
        return [*self.markets[symbol].chart(period).candles]

    def funding(self, symbol: str) -> builtins.list[Funding]:
        return self.markets[symbol].funding()

    # Faults and events

    def pause(self) -> None:
        """No more trades or book changes. Heartbeats, tickers and periodic snapshots go on."""
        self._is_paused = True

    def resume(self) -> None:
        self._is_paused = False

    def silence(self, symbol: str, channel: Channel) -> None:
        """The stream says nothing until it is subscribed to again."""
        self._silenced.add(self._stream_key(symbol, channel))

    def drop_next(self, symbol: str, channel: Channel) -> None:
        """The stream's next message is lost."""
        self._drops[self._stream_key(symbol, channel)] += 1

    def cross(self, symbol: str) -> None:
        """At the next move the price jumps over the best ask, and clients are not told that it is gone."""
        self.markets[symbol].will_cross = True

    def refuse(self, symbol: str) -> None:
        """Treat requests for a symbol as those for an unknown one, although it stays in the product list."""
        self._refused.add(symbol)

    def allow(self, symbol: str) -> None:
        self._refused.discard(symbol)

    def list(self, symbol: str) -> None:
        """Open a market for any symbol spelled in the venue's way, or open a delisted one again."""
        if symbol not in self.markets:
            born_ns = self.now_ns() - LATENCY
            self.markets[symbol] = Market(self.instrument(symbol), self.rules, self._seed, born_ns, self._funding_ns)
        self.markets[symbol].is_listed = True

    def delist(self, symbol: str) -> None:
        self.markets[symbol].is_listed = False

    # For the venues

    @abstractmethod
    def instrument(self, symbol: str) -> Instrument:
        """What a symbol stands for on this venue."""

    def moved(self, move: Move) -> None:
        """Called after each move of a market, before any stream renders it."""

    def listed(self) -> builtins.list[Market]:
        return [market for market in self.markets.values() if market.is_listed]

    def market(self, symbol: str) -> Market:
        """The market that a client asks for."""
        market = self.markets.get(symbol)
        if market is None or not market.is_listed or symbol in self._refused:
            raise Refusal("symbol", f"invalid symbol {symbol}")
        return market

    def subscribe(self, client: Connection, name: str, stream: Stream) -> None:
        if name not in client.streams and len(client.streams) >= self.limits.streams:
            self.violations.append(f"more than {self.limits.streams} streams on one connection")
            raise Refusal("streams", "too many subscriptions")
        client.streams[name] = stream
        self.end_silence(stream.symbol, stream.channels)

    def end_silence(self, symbol: str | None, channels: Sequence[Channel]) -> None:
        self._silenced -= {key for key in self._silenced if symbol in (None, key[0]) and key[1] in channels}

    def is_lost(self, symbol: str, channels: Sequence[Channel]) -> bool:
        """Whether a fault swallows the message that is about to be sent."""
        keys = [(symbol, channel) for channel in channels]
        for key in keys:
            if self._drops[key]:
                self._drops[key] -= 1
                return True
        return not self._silenced.isdisjoint(keys)

    def _stream_key(self, symbol: str, channel: Channel) -> tuple[str, Channel]:
        if symbol not in self.markets or channel not in get_args(Channel):
            raise ValueError(f"there is no stream of {channel!r} for {symbol!r}")
        return symbol, channel

    async def _run(self) -> None:
        next_step = next_beat = time.monotonic()
        while True:
            now = time.monotonic()
            if is_beat := now >= next_beat:
                next_beat = now + self._ticker_interval
            self.keep_house()
            for market in self.listed():
                move = market.advance(self.now_ns() - LATENCY, is_paused=self._is_paused, is_beat=is_beat)
                self.moved(move)
                self._publish(move)
            # Steps that a busy machine missed are not made up for.
            next_step = max(next_step + self._step, time.monotonic())
            await asyncio.sleep(next_step - time.monotonic())

    def _publish(self, move: Move) -> None:
        symbol = move.market.symbol
        for client in self.clients:
            for stream in client.streams.values():
                if stream.symbol in (None, symbol):
                    for message in stream.render(move):
                        if not self.is_lost(symbol, stream.channels):
                            client.send(message)
