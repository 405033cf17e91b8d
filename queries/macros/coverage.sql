-- The share of each UTC day in which a stream was recorded: its subscriptions, less its unrepaired gaps.
CREATE OR REPLACE MACRO coverage() AS TABLE
WITH spans AS (
    SELECT venue, symbol, channel, period, start_ts, end_ts, 1 AS wanted, 0 AS lost FROM _rows('subscriptions')
    UNION ALL
    SELECT venue, symbol, channel, period, start_ts, end_ts, 0, 1 FROM _rows('gaps') WHERE NOT is_repaired
),
-- Spans may overlap, as when a capture is imported beside a recording, so count those open at each instant.
edges AS (
    SELECT venue, symbol, channel, period, us, sum(wanted * step) AS wanted, sum(lost * step) AS lost
    FROM (
        SELECT *, unnest([1, -1]) AS step,
            unnest([least(epoch_us(start_ts), epoch_us(now())), least(epoch_us(end_ts), epoch_us(now()))]) AS us
        FROM spans
    )
    GROUP BY ALL
),
stretches AS (
    SELECT venue, symbol, channel, period, us AS first_us, lead(us) OVER stream AS end_us,
        sum(lost) OVER stream = 0 AS is_recorded
    FROM edges
    WINDOW stream AS (PARTITION BY venue, symbol, channel, period ORDER BY us)
    QUALIFY sum(wanted) OVER stream > 0
),
days AS (
    SELECT *, midnight_us + 86_400_000_000 AS next_midnight_us
    FROM (
        SELECT *, unnest(range(_midnight_us(first_us), end_us, 86_400_000_000)) AS midnight_us
        FROM stretches
    )
)
SELECT venue, symbol, channel, period, make_timestamp(midnight_us)::DATE AS day,
    sum(if(is_recorded, least(end_us, next_midnight_us) - greatest(first_us, midnight_us), 0))
        / (least(next_midnight_us, epoch_us(now())) - midnight_us) AS share
FROM days
GROUP BY venue, symbol, channel, period, midnight_us, next_midnight_us
ORDER BY ALL;
