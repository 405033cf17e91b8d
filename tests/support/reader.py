"""A researcher's long-lived connection, and a plain glob beside it, both watching for errors and duplicates."""

import time

import pyarrow.parquet as pq

import queries

KEYS = {
    "trades": "venue, symbol, coalesce(trade_id, ts_ns || ' ' || ord)",
    "book": "venue, symbol, update_no, side, price",
    "candles": "venue, symbol, period, ts",
    "gaps": "venue, symbol, channel, period, start_ts",
}


def read_until(data, is_over, findings):
    reads, problems, most = 0, [], dict.fromkeys(KEYS, 0)
    with queries.connect(data) as connection:
        connection.execute("SET threads = 1")
        while not is_over.is_set() and len(problems) < 10:
            began = time.monotonic()
            for table, key in KEYS.items():
                try:
                    rows, distinct = connection.execute(
                        f"SELECT count(*), count(DISTINCT ({key})) FROM {table}"
                    ).fetchone()
                    assert rows == distinct, "a duplicate"
                    assert rows >= most[table], "rows went away"
                    most[table] = rows
                    for path in data.glob(f"lake/{table}/*/*/*"):
                        with path.open("rb") as file:
                            pq.read_metadata(file)
                except Exception as error:
                    problems.append(f"{table}: {error!r}")
                reads += 1
            time.sleep(time.monotonic() - began)  # half a core at most
    findings.put((reads, problems))
