-- Realised volatility, from the log returns of the last trade price in each step.
-- $venue: The venue.
-- $symbol: The symbol, as the venue spells it.
-- $bucket = 1d: The length of time that a row covers.
-- $step = 5m: The length of one return.
WITH returns AS (
    SELECT ts, lag(ts) OVER (ORDER BY ts) AS previous_ts, ln(close / lag(close) OVER (ORDER BY ts)) AS log_return
    FROM ohlcv($venue, $symbol, $step, $start_ts, $end_ts)
    WHERE close > 0
)
SELECT _bucket(_interval($bucket), ts) AS ts,
    count(*) AS returns,
    round(sqrt(sum(log_return ^ 2)), 8) AS volatility,
    -- By the time that the returns span, so that a quiet spell, a gap or part of a bucket does not skew it.
    round(sqrt(sum(log_return ^ 2) * 365 * 86_400 / sum(epoch(returns.ts) - epoch(previous_ts))), 8) AS annualised
FROM returns
-- Steps without trades make one long return, unless they may have had trades that were missed.
WHERE log_return IS NOT NULL AND NOT (previous_ts + _interval($step) < returns.ts AND EXISTS (
    FROM gaps
    WHERE venue = $venue AND symbol = $symbol AND channel = 'trades' AND NOT is_repaired
        AND start_ts < returns.ts AND coalesce(end_ts, 'infinity') > previous_ts + _interval($step)
))
GROUP BY 1
ORDER BY 1;
