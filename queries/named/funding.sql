-- Settled funding rates, with their running sum.
-- $venue = NULL: Only this venue.
-- $symbol = NULL: Only this symbol.
SELECT venue, symbol, ts, value AS rate,
    sum(value) OVER history AS cumulative,
    round(value::DOUBLE * 365 * 86_400 / nullif(epoch(ts) - epoch(lag(ts) OVER history), 0), 8) AS annualised
FROM stats
WHERE kind = 'settled_funding_rate' AND ($venue IS NULL OR venue = $venue) AND ($symbol IS NULL OR symbol = $symbol)
    AND ts >= make_timestamptz(_start_us($start_ts)) AND ts < make_timestamptz(_end_us($end_ts))
WINDOW history AS (PARTITION BY venue, symbol ORDER BY ts)
ORDER BY venue, symbol, ts;
