"""LN.exchange and the other ChainUP venues. Frames are gzip, and each depth frame is the whole book."""

import re
import zlib
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Raw, Struct

from normalizers.decoder import Decoder, json_decoder, loads
from normalizers.numbers import Number, integer
from normalizers.records import MAX_FRAME, Request, StreamId
from normalizers.times import MILLISECOND, SECOND, bar_end
from normalizers.values import Candle, Instrument, Side, Ticker, Trade

PERIODS = {
    "1min": "1m",
    "5min": "5m",
    "15min": "15m",
    "30min": "30m",
    "60min": "1h",
    "1day": "1d",
    "1week": "1w",
    "1month": "1mo",
}
TOPICS = {"book": "depth_step0", "trades": "trade_ticker", "tickers": "ticker"}
PUBLIC_INFO, COMMON_SYMBOLS = "/napi/common/public_info", "/open/api/common/symbols"
CHANNEL = re.compile(r"market_(?:.*?_)??([^_]+)_(depth_step\d+|trade_ticker|ticker|kline_[^_]+)")
"""Gives the market and the topic. A reply need not have the prefix that was asked for."""

_STREAMS = {topic: (channel, "") for channel, topic in TOPICS.items()} | {
    f"kline_{name}": ("candles", period) for name, period in PERIODS.items()
}
_REPLAY = 100  # the fewest trades that a full replay has been documented to hold
_SIDES: dict[str, Side] = {"BUY": "buy", "SELL": "sell"}
_NULL = Raw(b"null")

Places = Annotated[int, msgspec.Meta(ge=0, le=30)]


class _Frame(Struct, gc=False):
    channel: str = ""
    tick: Raw = _NULL
    data: Raw = _NULL
    ts: int | None = None
    event_rep: str | None = None
    status: str | None = None
    ping: Any = None
    event: str | None = None


class _Depth(Struct, gc=False):
    asks: list[list[Number]] | None = None
    buys: list[list[Number]] | None = None
    side: Literal["asks", "buys"] | None = None
    price: Number = None
    volume: Number = None


class _Envelope(Struct):
    code: str | int
    msg: str | None = None
    data: Raw = _NULL


class _PublicInfo(Struct, rename="camel"):
    symbol_list: list[Raw]


class _Listing(Struct):
    symbol: str
    base: str
    quote: str
    price_places: Places | None = msgspec.field(default=None, name="symbolPricePrecision")
    size_places: Places | None = msgspec.field(default=None, name="coinPrecision")


class _CommonListing(_Listing):
    base: str = msgspec.field(name="base_coin")
    quote: str = msgspec.field(name="count_coin")
    price_places: Places | None = msgspec.field(default=None, name="price_precision")
    size_places: Places | None = msgspec.field(default=None, name="amount_precision")


_frames, _depths, _envelopes = json_decoder(_Frame), json_decoder(_Depth), json_decoder(_Envelope)
_public_info, _listings = json_decoder(_PublicInfo), json_decoder(list[Raw])


def inflate(frame: bytes, limit: int = MAX_FRAME) -> bytes:
    """A frame's text. Most frames are gzip, and a few are not."""
    if not frame.startswith(b"\x1f\x8b"):
        return frame
    inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
    try:
        text = inflater.decompress(frame, limit)
        if not inflater.eof and inflater.decompress(inflater.unconsumed_tail, 1):
            raise ValueError(f"gzip frame over {limit >> 20} MiB")
    except zlib.error as error:
        raise ValueError(f"bad gzip frame: {str(error).rpartition(': ')[2]}") from None
    if not inflater.eof or inflater.unused_data:
        raise ValueError(f"bad gzip frame: {'bytes follow its end' if inflater.eof else 'it is cut short'}")
    return text


class LnExchange(Decoder):
    def frame(self, data: bytes) -> None:
        frame = _frames.decode(inflate(data))
        if frame.ping is not None or frame.event_rep in ("subed", "unsubed"):
            return
        symbol, channel, period = self._stream(frame)
        ts = (frame.ts or 0) * MILLISECOND  # cut to whole seconds
        if channel == "book":
            self._depth(symbol, ts, _depths.decode(frame.tick))
        elif channel == "tickers":
            self._ticker(symbol, ts, loads(frame.tick))
        elif (tick := loads(frame.tick)) is not None:  # live, even where the spec marks it as a reply
            if channel == "trades":
                self.market.trades.live(symbol, self._trades(tick.get("data", [tick])))
            else:
                self.market.candles.live(symbol, period, [self._candle(tick)])
        elif channel == "trades":
            trades = self._trades(_history(frame)[::-1])
            self.market.trades.recent(symbol, trades, is_full=len(trades) >= _REPLAY)
        else:
            self.market.candles.live(symbol, period, [*map(self._candle, _history(frame))], is_replay=True)

    def reply(self, request: Request, data: bytes) -> None:
        if request.window is not None:
            self._page(request, _frames.decode(inflate(data)))
            return
        envelope = _envelopes.decode(data)
        if str(envelope.code) != "0":
            raise ValueError(f"the venue answered {envelope.msg} (code {envelope.code})")
        if request.path == PUBLIC_INFO:
            self._relist(_public_info.decode(envelope.data).symbol_list, _Listing)
        elif request.path == COMMON_SYMBOLS:
            self._relist(_listings.decode(envelope.data), _CommonListing)
        elif request.path.endswith("/depth"):
            raise ValueError("the REST book is not recorded, because its sides may be swapped")
        else:
            raise ValueError("not a reply that is recorded")

    def legible(self, data: bytes) -> bytes:
        try:
            return inflate(data)
        except ValueError:
            return data

    def blame(self, data: bytes) -> list[StreamId] | None:
        frame = loads(inflate(data))
        if "event" in frame:
            return []
        if (named := CHANNEL.fullmatch(frame["channel"])) is None:
            return None
        try:
            return [StreamId(self.catalog.find(named[1]).symbol, *_STREAMS[named[2]])]
        except (ValueError, KeyError):  # a channel that is not recorded
            return []

    def _stream(self, frame: _Frame) -> StreamId:
        if frame.event is not None:
            raise ValueError(f"the venue sent back a request that it does not know: {frame.event!r:.40}")
        if frame.status not in (None, "ok"):
            raise ValueError(f"the venue answered status {frame.status!r:.40} on {frame.channel:.60}")
        if (named := CHANNEL.fullmatch(frame.channel)) is None:
            raise ValueError("not a frame that a ChainUP venue is known to send")
        if named[2] not in _STREAMS:
            why = "its prices are merged" if named[2].startswith("depth") else "the period is unknown"
            raise ValueError(f"{named[2]} is not recorded, because {why}")
        return StreamId(self.catalog.find(named[1]).symbol, *_STREAMS[named[2]])

    def _depth(self, symbol: str, ts: int, depth: _Depth) -> None:
        levels = self.amounts.levels
        if depth.buys is not None and depth.asks is not None:  # a side of [[0, 0]] deletes nothing, and is empty
            self.market.books.whole(symbol, ts, None, levels(depth.buys), levels(depth.asks))
        elif depth.side is not None:
            change = levels([(depth.price, depth.volume)])
            self.market.books.change(symbol, ts, None, *((change, []) if depth.side == "buys" else ([], change)))
        else:
            raise ValueError("a depth frame with neither both sides nor a change")

    def _ticker(self, symbol: str, ts: int, tick: dict[str, Number]) -> None:
        last, open, high, low = (self.amounts.price(tick[key]) for key in ("close", "open", "high", "low"))
        volume, turnover = self.amounts.optional(tick["vol"]), self.amounts.optional(tick.get("amount"))
        self.market.ticker(symbol, ts, Ticker(last, open, high, low, volume, turnover))

    def _trades(self, rows: list[dict[str, Number]]) -> list[Trade]:
        return [
            Trade(
                integer(row["ts"]) * MILLISECOND,
                _SIDES[row["side"].upper()],
                self.amounts[row["price"]],
                self.amounts[row["vol"]],
                integer(row.get("id") or 0) or None,
            )
            for row in rows
        ]

    def _candle(self, row: dict[str, Number]) -> Candle:
        open, high, low, close, volume = (self.amounts[row[key]] for key in ("open", "high", "low", "close", "vol"))
        turnover = self.amounts.optional(row.get("amount"))
        return Candle(integer(row["id"]) * SECOND, open, high, low, close, volume, turnover)

    def _page(self, request: Request, frame: _Frame) -> None:
        """A page is the bars before a time, so that of a window without bars is the previous page again."""
        if (stream := self._stream(frame)) != request.streams[0]:
            raise ValueError(f"the page is of {stream}, which was not asked for")
        bars = [*map(self._candle, _history(frame))]
        hole, window = self.market.holes.find(request), request.window
        if bars and hole and window and (newest := max(bar.ts for bar in bars)) < window.start:
            is_believed = bar_end(newest, stream.period) >= window.end or hole.failures >= 2
            bars = [] if is_believed else bars
        self.market.candles.page(request, bars)

    def _relist(self, listings: list[Raw], shape: type[_Listing]) -> None:
        def step(places: int | None) -> int | None:
            return None if places is None else self.amounts.scaled(1, places)

        def parse(raw: Raw) -> Instrument:
            item = msgspec.json.decode(raw, type=shape, strict=False)  # the spec calls every number a string
            tick, lot = step(item.price_places), step(item.size_places)
            names = {"channel": re.sub(r"[-_/]", "", item.symbol).lower()}
            return Instrument(item.symbol, "spot", item.base.upper(), item.quote.upper(), None, tick, lot, names=names)

        self.catalog.relist(listings, parse)


def _history(frame: _Frame) -> list[dict[str, Number]]:
    if frame.event_rep != "rep":
        raise ValueError("a frame with neither a tick nor history")
    return loads(frame.data) or []
