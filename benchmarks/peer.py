"""Runs in the peer's own environment: cryptofeed, with a callback that buffers rows and writes zstd Parquet.

Usage: peer.py PORT FOLDER SYMBOL...
"""

import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from cryptofeed import FeedHandler
from cryptofeed.connection import RestEndpoint, Routes, WebsocketEndpoint
from cryptofeed.defines import CANDLES, L2_BOOK, TRADES
from cryptofeed.exchanges import Phemex

_BUFFERED = 65_536
_NUMBER, _TIME = pa.decimal128(38, 12), pa.float64()
_HEAD = [("symbol", pa.string()), ("ts", _TIME), ("recv_ts", _TIME)]
_ORDER = [("side", pa.string()), ("price", _NUMBER), ("size", _NUMBER)]
_SCHEMAS = {
    "book": pa.schema([*_HEAD, ("is_snapshot", pa.bool_()), *_ORDER]),
    "trades": pa.schema([*_HEAD, *_ORDER]),
    "candles": pa.schema([*_HEAD, *((name, _NUMBER) for name in ("open", "high", "low", "close", "volume"))]),
}


class Store:
    def __init__(self, folder: Path) -> None:
        self._rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self._writers = {
            name: pq.ParquetWriter(folder / f"{name}.parquet", schema, compression="zstd")
            for name, schema in _SCHEMAS.items()
        }

    async def book(self, book: Any, received: float) -> None:
        rows, head = self._rows["book"], (book.symbol, book.timestamp, received, book.delta is None)
        sides = book.delta or {side: levels.items() for side, levels in book.book.to_dict().items()}
        for side, levels in sides.items():
            rows += [(*head, side, price, size) for price, size in levels]
        if len(rows) >= _BUFFERED:
            self._flush()

    async def trade(self, trade: Any, received: float) -> None:
        self._rows["trades"].append((trade.symbol, trade.timestamp, received, trade.side, trade.price, trade.amount))

    async def candle(self, bar: Any, received: float) -> None:
        self._rows["candles"].append(
            (bar.symbol, bar.start, received, bar.open, bar.high, bar.low, bar.close, bar.volume)
        )

    def close(self) -> None:
        self._flush()
        for writer in self._writers.values():
            writer.close()

    def _flush(self) -> None:
        for name, rows in self._rows.items():
            columns = [
                pa.array(cells, field.type)
                for cells, field in zip(zip(*rows, strict=True), _SCHEMAS[name], strict=True)
            ]
            self._writers[name].write_table(pa.table(columns, schema=_SCHEMAS[name]))
        self._rows.clear()


def main(port: str, folder: str, *symbols: str) -> None:
    Phemex.websocket_endpoints = [WebsocketEndpoint(f"wss://127.0.0.1:{port}", limit=20)]
    Phemex.rest_endpoints = [RestEndpoint(f"https://127.0.0.1:{port}", routes=Routes("/public/products"))]
    store = Store(Path(folder))
    callbacks = {L2_BOOK: store.book, TRADES: store.trade, CANDLES: store.candle}
    names = [f"{symbol[:-3]}-USD-PERP" for symbol in symbols]
    handler = FeedHandler(config={"uvloop": True})
    handler.add_feed(Phemex(symbols=names, channels=list(callbacks), callbacks=callbacks, candle_closed_only=False))
    handler.run()
    store.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
