"""Whether the lake holds what the journal says, and nothing else."""

import glob
from collections.abc import Iterator

import duckdb

from normalizers import identity
from normalizers.schema import TABLES, Table
from recorder.pipeline.rederive import Day, Derived
from recorder.verify.problem import Problem, rebuild
from storage import manifest as manifests
from storage.store import Store

_BY_RECEIPT = {"recv_ts", "ord", "is_backfill"}
"""In a row that can arrive twice, these depend on which copy came first."""


def check(connection: duckdb.DuckDBPyConnection, store: Store, day: Day, derived: Derived) -> Iterator[Problem]:
    manifest = manifests.load(store, day.venue) or manifests.Manifest()
    received = " OR ".join(
        f"recv_ts >= to_timestamp({start // 10**6}) AND recv_ts < to_timestamp({end // 10**6})"
        for start, end in derived.stretches
    )
    for table in TABLES.values():
        paths = sorted(derived.scratch.lake.glob(f"{table.name}/*/*/*.parquet"))
        kept = [
            glob.escape(str(p))
            for p in paths
            if not manifest.has_expired(str(p.parent.relative_to(derived.scratch.lake)))
        ]
        from_journal = "read_parquet($files)" if kept else f"(FROM {table.name} LIMIT 0)"
        parameters = {"venue": day.venue} | ({"files": kept} if kept else {})
        # Rows that came late to an expired partition have nothing to be compared with.
        expired = manifest.expired_through.get(table.name, "").rpartition("=")[2]
        is_kept = f" AND strftime({table.time}, '%Y-%m-%d')[:{len(expired)}] > '{expired}'" if expired else ""
        for what, difference in _differences(table, from_journal, f"({received or 'false'}){is_kept}"):
            query = f"SELECT count(*), min({table.time}) FROM ({difference})"
            ((count, first),) = connection.execute(query, parameters).fetchall()
            if count:
                key = f"{first:%Y-%m}" if table.partition == "month" else f"{first:%Y-%m-%d}"
                path = store.lake / table.name / f"venue={day.venue}" / f"{table.partition}={key}"
                yield Problem(path, f"{count:,} rows received on {day.date} are {what}", rebuild(day.venue))


def _differences(table: Table, from_journal: str, received: str) -> Iterator[tuple[str, str]]:
    can_repeat = identity.can_repeat(table, is_import=False)
    names = [name for name in table.names if name != "venue" and not (can_repeat and name in _BY_RECEIPT)]
    columns = ", ".join(f'"{name}"' for name in names)
    in_lake = f"FROM {table.name} WHERE venue = $venue"
    same_day, same_times = (
        f"{in_lake} AND ({received})",
        (
            f"{in_lake} AND {table.time} BETWEEN (SELECT min({table.time}) - INTERVAL 1 SECOND FROM {from_journal}) "
            f"AND (SELECT max({table.time}) + INTERVAL 1 SECOND FROM {from_journal})"
        ),
    )
    yield "not in the journal", f"SELECT {columns} {same_day} EXCEPT ALL SELECT {columns} FROM {from_journal}"
    if table.name == "instruments":  # a log restates them all, and the lake keeps only the changes
        return
    # The lake may hold another day's copy of a row, or a later revision.
    if table.name in identity.REVISED:
        columns = ", ".join(identity.REVISED[table.name].key)
    elif table.name == "trades":
        columns = columns.replace(', "trade_id"', "")
    wanted = f"FROM {from_journal}"
    if table.name == "trades":  # history may give a trade a coarser time than the stream did
        same_id = f"(SELECT symbol, trade_id {same_times} AND NOT ({received})) USING (symbol, trade_id)"
        wanted += f" ANTI JOIN {same_id}"
    yield "missing", f"SELECT {columns} {wanted} EXCEPT ALL SELECT {columns} {same_times if can_repeat else same_day}"
