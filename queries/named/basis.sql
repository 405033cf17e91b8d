-- Each market's mid price in a pair, against the spot markets' median.
-- $pair: The pair, such as BTC-USDT.
-- $bucket = 1m: The length of time that a row covers.
WITH markets AS (
    SELECT venue, symbol, arg_max(kind, ts) AS kind
    FROM instruments
    WHERE pair = upper($pair) AND instruments.kind != 'option'
    GROUP BY venue, symbol
),
-- With each gap, the latest end among it and all earlier ones.
doubts AS (
    SELECT venue, symbol, start_ts AS ts,
        max(coalesce(end_ts, 'infinity')) OVER (PARTITION BY venue, symbol ORDER BY start_ts) AS doubtful_until
    FROM gaps
    WHERE channel = 'book' AND NOT is_repaired
),
quoted AS (
    FROM quotes JOIN markets USING (venue, symbol)
    WHERE ts >= make_timestamptz(_start_us($start_ts)) AND ts < make_timestamptz(_end_us($end_ts))
),
mids AS (
    SELECT _bucket(_interval($bucket), ts) AS ts, venue, symbol, kind,
        _quotient(arg_max_null(bid_price + ask_price, update_no), 2) AS mid
    FROM quoted ASOF LEFT JOIN doubts USING (venue, symbol, ts)
    WHERE coalesce(quoted.ts >= doubtful_until, true)
    GROUP BY 1, 2, 3, 4
)
SELECT *,
    -- Where no spot market was quoted, the median of all stands in.
    round(10_000 * (mid / coalesce(
        median(mid::DOUBLE) FILTER (kind = 'spot') OVER (PARTITION BY ts), median(mid::DOUBLE) OVER (PARTITION BY ts)
    ) - 1), 4) AS basis_bps
FROM mids
WHERE mid IS NOT NULL
ORDER BY ts, venue, symbol;
