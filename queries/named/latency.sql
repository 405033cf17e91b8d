-- The delay from a venue's timestamp to receipt, which includes the offset between the clocks.
-- $venue = NULL: Only this venue.
-- $symbol = NULL: Only this symbol.
WITH messages AS NOT MATERIALIZED (
    SELECT venue, symbol, 'trades' AS channel, ts, recv_ts FROM trades WHERE NOT is_backfill
    UNION ALL
    -- A snapshot bears the time of the book's last change, or of the hour.
    SELECT DISTINCT venue, symbol, 'book', ts, recv_ts FROM book WHERE NOT is_snapshot
),
-- Counting each distinct delay keeps the quantiles exact in little memory.
delays AS (
    SELECT venue, channel, epoch_us(recv_ts) - epoch_us(ts) AS us, count(*) AS times
    FROM messages
    WHERE ts != recv_ts  -- equal where the venue gives no time
        AND ($venue IS NULL OR venue = $venue) AND ($symbol IS NULL OR symbol = $symbol)
        AND ts >= make_timestamptz(_start_us($start_ts)) AND ts < make_timestamptz(_end_us($end_ts))
    GROUP BY ALL
),
ranked AS (
    SELECT *, us * 0.001 AS ms,
        sum(times) OVER (PARTITION BY venue, channel ORDER BY us) / sum(times) OVER (PARTITION BY venue, channel) AS share
    FROM delays
)
SELECT venue, channel, sum(times)::BIGINT AS samples, min(ms) AS min_ms,
    min(ms) FILTER (share >= 0.5) AS median_ms, min(ms) FILTER (share >= 0.99) AS p99_ms, max(ms) AS max_ms
FROM ranked
GROUP BY venue, channel
ORDER BY venue, channel;
