-- Per symbol and period, the first closed bar of the day that differs from its trades, where those are complete.
-- Only volume and close are compared: some venues open a bar at the last close, which also moves its high and low.
WITH day_trades AS (
    SELECT symbol, ts, ord, price, size FROM trades WHERE venue = $venue AND ts >= $start AND ts < $end
),
bars AS (
    SELECT symbol, period, ts, volume, close,
        ts + to_minutes(period[:-2]::INTEGER * if(period[-1] = 'h', 60, 1)) AS end_ts
    FROM candles
    WHERE venue = $venue AND ts >= $start AND ts < $end AND is_closed AND regexp_full_match(period, '\d+[mh]')
),
complete AS (
    FROM bars b
    WHERE end_ts <= (SELECT max(ts) FROM day_trades t WHERE t.symbol = b.symbol)
        AND EXISTS (
            FROM subscriptions s
            WHERE s.venue = $venue AND s.symbol = b.symbol AND s.channel = 'trades'
                AND s.start_ts <= b.ts AND coalesce(s.end_ts, 'infinity') >= b.end_ts)
        AND NOT EXISTS (
            FROM gaps g
            WHERE g.venue = $venue AND g.symbol = b.symbol AND g.channel = 'trades' AND NOT g.is_repaired
                AND g.start_ts < b.end_ts AND coalesce(g.end_ts, 'infinity') > b.ts)
),
minutes AS (
    SELECT symbol, date_trunc('minute', ts) AS ts, sum(size) AS volume, arg_max(price, (ts, ord)) AS close
    FROM day_trades
    GROUP BY ALL
),
differing AS (
    SELECT b.symbol, b.period, b.ts
    FROM complete b LEFT JOIN minutes m ON m.symbol = b.symbol AND m.ts >= b.ts AND m.ts < b.end_ts
    GROUP BY b.symbol, b.period, b.ts, b.volume, b.close
    HAVING coalesce(sum(m.volume), 0) <> b.volume OR arg_max(m.close, m.ts) <> b.close
)
SELECT symbol, period, min(ts) FROM differing GROUP BY ALL ORDER BY ALL
