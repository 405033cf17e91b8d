-- Coverage, gaps and rejected frames, for each stream and UTC day.
-- $venue = NULL: Only this venue.
-- $symbol = NULL: Only this symbol.
WITH days AS (
    SELECT *, epoch_us(day) AS midnight_us
    FROM coverage()
    WHERE ($venue IS NULL OR venue = $venue) AND ($symbol IS NULL OR symbol = $symbol)
        AND midnight_us >= _midnight_us(_start_us($start_ts)) AND midnight_us < _end_us($end_ts)
),
rejected AS (SELECT venue, _midnight_us(epoch_us(recv_ts)) AS midnight_us, count(*) AS frames FROM rejects GROUP BY ALL)
SELECT day, d.venue, d.symbol, d.channel, d.period,
    trunc(any_value(share) * 1e6) / 1e6 AS share,  -- rounding could make a day with a gap look whole
    count(*) FILTER (NOT is_repaired) AS gaps,
    count(*) FILTER (is_repaired) AS repaired_gaps,
    string_agg(DISTINCT reason, ', ' ORDER BY reason) FILTER (NOT is_repaired) AS reasons,
    coalesce(any_value(frames), 0) AS venue_rejects
FROM days d
LEFT JOIN rejected USING (venue, midnight_us)
LEFT JOIN gaps g ON g.venue = d.venue AND g.symbol = d.symbol AND g.channel = d.channel
    AND g.period IS NOT DISTINCT FROM d.period
    AND epoch_us(g.start_ts) < midnight_us + 86_400_000_000
    AND coalesce(epoch_us(g.end_ts) > midnight_us, true)
GROUP BY 1, 2, 3, 4, 5
ORDER BY 1, 2, 3, 4, 5;
