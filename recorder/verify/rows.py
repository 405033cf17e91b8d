"""Whether the lake's rows agree with each other: no duplicates, books against snapshots, candles against trades."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from importlib.resources import files

import duckdb

from normalizers.schema import TABLES
from recorder.pipeline.rederive import Dates
from recorder.verify.problem import Problem, rebuild
from storage import manifest as manifests
from storage.store import Store

_KEYS = {
    "trades": "symbol, coalesce(trade_id, epoch_us(ts) || ' ' || ord)",
    "book": "symbol, update_no, side, price",
    "quotes": "symbol, update_no",
    "candles": "symbol, period, ts",
    "tickers": "symbol, ts_ns, last_price, open, high, low, volume, turnover, bid_price, ask_price",
    "stats": "symbol, ts_ns, kind, value",
    "liquidations": "symbol, ts_ns, side, price, size",
    "gaps": "symbol, channel, period, start_ts",
    "subscriptions": "symbol, channel, period, start_ts",
}
_BOOKS, _CANDLES = (files(__package__).joinpath(name).read_text() for name in ("books.sql", "candles.sql"))


def check(connection: duckdb.DuckDBPyConnection, store: Store, venue: str, dates: Dates) -> Iterator[Problem]:
    manifest = manifests.load(store, venue) or manifests.Manifest()
    for name, key in _KEYS.items():
        for partition in manifests.partitions(store, manifest, name, venue):
            if not dates.includes(day_or_month := partition.rpartition("=")[2]):
                continue
            path, bounds, time = store.lake / partition, {"venue": venue} | _bounds(day_or_month), TABLES[name].time
            repeats = f"""
                SELECT count(*) FROM (
                    SELECT 1 FROM {name} WHERE venue = $venue AND {time} >= $start AND {time} < $end
                    GROUP BY {key} HAVING count(*) > 1)"""
            if count := connection.execute(repeats, bounds).fetchall()[0][0]:
                yield Problem(path, f"{count:,} rows appear more than once", rebuild(venue))
            elif name == "book":
                for symbol, ts in connection.execute(_BOOKS, bounds).fetchall():
                    yield Problem(
                        path, f"the changes of {symbol!r} do not lead to its snapshot at {ts}", rebuild(venue)
                    )
            elif name == "trades":
                for symbol, period, ts in connection.execute(_CANDLES, bounds).fetchall():
                    what = f"the trades of {symbol!r} do not add up to its {period} candle at {ts}"
                    yield Problem(path, what, f"{rebuild(venue)} If it persists, the venue's own feeds disagree.")


def _bounds(day_or_month: str) -> dict[str, datetime]:
    start = datetime.fromisoformat(f"{day_or_month}-01"[:10]).replace(tzinfo=UTC)
    is_month = day_or_month.count("-") == 1
    return {
        "start": start,
        "end": (start + timedelta(days=31)).replace(day=1) if is_month else start + timedelta(days=1),
    }
