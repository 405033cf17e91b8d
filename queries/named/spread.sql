-- Spread and depth, averaged over books sampled at a fixed step.
-- $venue: The venue.
-- $symbol: The symbol, as the venue spells it.
-- $bucket = 1h: The length of time that a row covers.
-- $step = 1s: The time between samples.
-- $depth = 10: The levels on each side that count as depth.
WITH samples AS (
    SELECT ts,
        max(price) FILTER (side = 'bid') AS bid,
        min(price) FILTER (side = 'ask') AS ask,
        coalesce(sum(size) FILTER (side = 'bid'), 0) AS bid_depth,
        coalesce(sum(size) FILTER (side = 'ask'), 0) AS ask_depth
    FROM book_series($venue, $symbol, $step, $start_ts, $end_ts, $depth)
    GROUP BY ts
)
SELECT _bucket(_interval($bucket), ts) AS ts,
    count(*) AS samples,
    _quotient(sum(ask - bid), count(ask - bid)) AS spread,
    round(avg(20_000 * ((ask - bid) / (ask + bid))), 4) AS spread_bps,
    round(max(20_000 * ((ask - bid) / (ask + bid))), 4) AS max_spread_bps,
    _quotient(sum(bid_depth), count(*)) AS bid_depth,
    _quotient(sum(ask_depth), count(*)) AS ask_depth
FROM samples
GROUP BY 1
ORDER BY 1;
