"""Every table and column, declared once. Files, views, docs and data dictionaries follow from here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import pyarrow as pa

TIME = pa.timestamp("us", tz="UTC")
DECIMAL = pa.decimal128(38, 12)
TEXT = pa.string()
INTEGER = pa.int64()
FLAG = pa.bool_()


@dataclass(frozen=True)
class Column:
    name: str
    type: pa.DataType
    description: str


@dataclass(frozen=True)
class Table:
    name: str
    description: str
    columns: tuple[Column, ...]
    time: str = "ts"
    """The column that files are partitioned and sorted by."""
    partition: Literal["date", "month"] = "date"

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema((column.name, column.type) for column in self.columns)

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


# pandas reads `venue=...` in a path as a dictionary, and refuses a file whose own column is anything else.
VENUE = Column("venue", pa.dictionary(pa.int32(), TEXT), "The venue's name in the config.")
SYMBOL = Column("symbol", TEXT, "The venue's own spelling, case kept.")
RECV_TS = Column("recv_ts", TIME, "When the recorder received the message, by the host's clock.")
TS_SUB_NS = Column("ts_sub_ns", pa.int16(), "Nanoseconds of the venue's time beyond `ts`, 0 to 999.")
TS_NS = Column("ts_ns", INTEGER, "The exact time in nanoseconds since 1970. In the views, not in the files.")

_STREAM = (
    VENUE,
    SYMBOL,
    Column("channel", TEXT, "`trades`, `book`, `candles`, `tickers`, `stats` or `liquidations`."),
)
_PERIOD = Column("period", TEXT, "The candle period, or NULL on other channels.")
_REVISED = Column("recv_ts", TIME, "When the recorder last revised this row, by the host's clock.")
_SIZE_UNIT = "in the venue's unit: base coin for spot, contracts for derivatives"
_TURNOVER_UNIT = "in the quote currency, or the settlement coin for inverse contracts"


def _events(
    *columns: Column, ts: str = "The venue's event time, or `recv_ts` where it gives none that is usable."
) -> tuple[Column, ...]:
    return (VENUE, SYMBOL, Column("ts", TIME, ts), RECV_TS, *columns, TS_SUB_NS)


def _price(name: str, what: str) -> Column:
    return Column(name, DECIMAL, f"{what}, in the quote currency.")


def _size(name: str, what: str) -> Column:
    return Column(name, DECIMAL, f"{what}, {_SIZE_UNIT}.")


TRADES = Table(
    "trades",
    "One row per trade.",
    _events(
        Column("ord", INTEGER, "Breaks ties in `ts`: `ORDER BY ts, ord` is execution order."),
        Column("side", TEXT, "The taker's side, `buy` or `sell`."),
        _price("price", "Execution price"),
        _size("size", "Executed size"),
        Column("trade_id", TEXT, "The venue's id, or NULL where it has none."),
        Column("is_backfill", FLAG, "The row came from history, so `recv_ts` says nothing about latency."),
    ),
)
BOOK = Table(
    "book",
    "One row per price level of a book message. An empty book is one snapshot row with no side.",
    _events(
        Column("update_no", INTEGER, "Shared by the rows of one message. Grows per symbol, with jumps."),
        Column("seq", INTEGER, "The venue's sequence number, or NULL where it has none."),
        Column("is_snapshot", FLAG, "The message replaces the whole book."),
        Column("side", TEXT, "`bid` or `ask`."),
        _price("price", "Price of the level"),
        _size("size", "New size of the level (0 deletes it)"),
    ),
)
QUOTES = Table(
    "quotes",
    "A row whenever the top of the book changes. An empty side is NULL.",
    _events(
        _price("bid_price", "Best bid"),
        _size("bid_size", "Size at the best bid"),
        _price("ask_price", "Best ask"),
        _size("ask_size", "Size at the best ask"),
        Column("update_no", INTEGER, "The message in `book` that led to this quote. Breaks ties in `ts`."),
    ),
)
CANDLES = Table(
    "candles",
    "One row per bar, its latest revision.",
    _events(
        Column("period", TEXT, "`1m`, `1h`, `1d`, `1w`, `1mo` and so on."),
        _price("open", "First price"),
        _price("high", "Highest price"),
        _price("low", "Lowest price"),
        _price("close", "Last price"),
        _size("volume", "Traded size"),
        Column("turnover", DECIMAL, f"Traded value, {_TURNOVER_UNIT}."),
        Column("trade_count", INTEGER, "Number of trades, where the venue gives it."),
        Column("is_closed", FLAG, "The bar had ended when these values were known."),
        ts="The open time of the bar.",
    ),
    partition="month",
)
TICKERS = Table(
    "tickers",
    "The venue's figures for the last 24 hours.",
    _events(
        _price("last_price", "Last price"),
        _price("open", "Price 24 hours earlier"),
        _price("high", "Highest price"),
        _price("low", "Lowest price"),
        _size("volume", "Traded size"),
        Column("turnover", DECIMAL, f"Traded value, {_TURNOVER_UNIT}."),
        _price("bid_price", "Best bid"),
        _price("ask_price", "Best ask"),
    ),
)
STATS = Table(
    "stats",
    "Reference prices, funding and open interest, filed under the contract's symbol.",
    _events(
        Column(
            "kind",
            TEXT,
            "`index_price`, `mark_price`, `funding_rate`, `predicted_funding_rate`, "
            "`settled_funding_rate`, `open_interest` or `insurance_fund`.",
        ),
        Column(
            "value",
            DECIMAL,
            "Prices in the quote currency, rates as a fraction per funding interval, "
            "open interest in contracts, the fund in the settlement currency.",
        ),
    ),
)
LIQUIDATIONS = Table(
    "liquidations",
    "Forced orders that the venue published.",
    _events(
        Column("side", TEXT, "The forced order's side: `sell` closes a long position."),
        _price("price", "Price of the order"),
        _size("size", "Size of the order"),
    ),
)
INSTRUMENTS = Table(
    "instruments",
    "A row per change to an instrument.",
    _events(
        Column("kind", TEXT, "`spot`, `linear`, `inverse`, `option` or `cfd`."),
        Column("pair", TEXT, "`BASE-QUOTE` in upper case, such as `BTC-USDT`. Joins venues."),
        Column("base", TEXT, "The asset that is priced."),
        Column("quote", TEXT, "The currency of prices."),
        Column("settle", TEXT, "The currency a derivative settles in."),
        _price("tick_size", "Smallest price step"),
        _size("lot_size", "Smallest size step"),
        Column(
            "contract_size",
            DECIMAL,
            "What a size of 1 stands for: base coin, or quote currency for inverse contracts.",
        ),
        Column("status", TEXT, "`trading`, `halted` or `delisted`."),
        ts="When the change was seen.",
    ),
)
GAPS = Table(
    "gaps",
    "Every stretch in which a stream's data may be missing or wrong.",
    (
        *_STREAM,
        Column("start_ts", TIME, "First instant in doubt, on the clock of the stream's `ts`."),
        Column("end_ts", TIME, "First instant that is sound again, or NULL while the gap is open."),
        Column("reason", TEXT, "What opened the gap, such as `downtime`, `disconnect` or `silent`."),
        Column("is_repaired", FLAG, "Overlap or ids prove that nothing is missing after all."),
        _PERIOD,
        _REVISED,
    ),
    time="start_ts",
)
SUBSCRIPTIONS = Table(
    "subscriptions",
    "The stretches in which a stream was meant to be recorded. Take away `gaps` for what was.",
    (
        *_STREAM,
        Column("start_ts", TIME, "When the recording of the stream began."),
        Column("end_ts", TIME, "When it left the config or its capture ended, or NULL."),
        _PERIOD,
        _REVISED,
    ),
    time="start_ts",
)
REJECTS = Table(
    "rejects",
    "Every frame that could not be read, and every value that lost precision.",
    (
        VENUE,
        RECV_TS,
        Column("reason", TEXT, "What was wrong."),
        Column("excerpt", TEXT, "The start of the frame. `ticklake raw` prints all of it."),
    ),
    time="recv_ts",
)

TABLES = {
    table.name: table
    for table in (
        TRADES,
        BOOK,
        QUOTES,
        CANDLES,
        TICKERS,
        STATS,
        LIQUIDATIONS,
        INSTRUMENTS,
        GAPS,
        SUBSCRIPTIONS,
        REJECTS,
    )
}
