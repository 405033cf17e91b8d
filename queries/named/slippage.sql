-- What a market order would have cost against the mid price.
-- $venue: The venue.
-- $symbol: The symbol, as the venue spells it.
-- $size: The order's size, in the venue's unit.
-- $bucket = 1h: The length of time that a row covers.
-- $step = 1m: The time between samples.
WITH levels AS (
    SELECT *,
        (max(price) FILTER (side = 'bid') OVER instant + min(price) FILTER (side = 'ask') OVER instant) / 2 AS mid,
        sum(size) OVER (PARTITION BY ts, side ORDER BY level) - size AS ahead
    FROM book_series($venue, $symbol, $step, $start_ts, $end_ts, depth := NULL)
    WINDOW instant AS (PARTITION BY ts)
),
fills AS (
    SELECT *, greatest(least(size, $size::DECIMAL(38, 12) - ahead), 0) AS taken,
        taken::DOUBLE / if(kind = 'inverse', price, 1) AS weight
    FROM levels ASOF LEFT JOIN _terms($venue, $symbol) ON ts >= since
),
orders AS (
    SELECT ts, side, sum(taken) = $size::DECIMAL(38, 12) AS is_filled,
        10_000 * abs(sum(weight * price) / sum(weight) / any_value(mid) - 1) AS bps
    FROM fills
    GROUP BY ts, side
)
SELECT _bucket(_interval($bucket), ts) AS ts,
    if(orders.side = 'ask', 'buy', 'sell') AS side,
    count(*) AS samples,
    count(*) FILTER (is_filled) AS filled,
    round(avg(bps) FILTER (is_filled), 4) AS slippage_bps,
    round(max(bps) FILTER (is_filled), 4) AS max_slippage_bps
FROM orders
GROUP BY 1, 2
ORDER BY 1, 2;
