-- Per symbol, the first snapshot of the day that the snapshot and changes before it do not lead to.
WITH levels AS NOT MATERIALIZED (
    SELECT symbol, ts, update_no, is_snapshot, side, price, size
    FROM book
    WHERE venue = $venue AND ts >= $start - INTERVAL 1 HOUR AND ts < $end
),
snapshots AS (
    SELECT symbol, update_no, ts, lead(update_no) OVER run AS next_no, lead(ts) OVER run AS next_ts
    FROM (SELECT DISTINCT symbol, update_no, ts FROM levels WHERE is_snapshot)
    WINDOW run AS (PARTITION BY symbol ORDER BY update_no)
),
-- Across a gap, or the end of a capture, changes are missing and the two need not agree.
-- A snapshot's `update_no` is at least its receive time in microseconds, whereas its `ts` may be long past.
breaks AS (
    SELECT symbol, start_ts, coalesce(end_ts, 'infinity') AS end_ts FROM gaps WHERE venue = $venue AND channel = 'book'
),
restarts AS (
    SELECT symbol, end_ts, recv_ts FROM subscriptions WHERE venue = $venue AND channel = 'book' AND end_ts IS NOT NULL
),
pairs AS (
    FROM snapshots s
    WHERE next_ts >= $start AND next_ts >= ts
        AND NOT EXISTS (
            FROM breaks b
            WHERE b.symbol = s.symbol AND b.start_ts <= s.next_ts + INTERVAL 1 SECOND AND b.end_ts > s.ts)
        AND NOT EXISTS (
            FROM restarts r WHERE r.symbol = s.symbol AND r.end_ts > s.ts AND epoch_us(r.recv_ts) <= s.next_no)
),
replayed AS (
    SELECT s.symbol, s.next_no, l.side, l.price, arg_max(l.size, l.update_no) AS size
    FROM levels l ASOF JOIN snapshots s ON l.symbol = s.symbol AND l.update_no >= s.update_no
    GROUP BY ALL
    HAVING arg_max(l.size, l.update_no) > 0
),
stated AS (
    SELECT symbol, update_no AS next_no, side, price, size FROM levels WHERE is_snapshot AND side IS NOT NULL
)
SELECT symbol, min(next_ts)
FROM replayed FULL JOIN stated USING (symbol, next_no, side, price) JOIN pairs USING (symbol, next_no)
WHERE replayed.size IS DISTINCT FROM stated.size
GROUP BY symbol
ORDER BY symbol
