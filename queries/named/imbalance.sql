-- Order-flow imbalance at the top of the book, beside the takers' net volume.
-- $venue: The venue.
-- $symbol: The symbol, as the venue spells it.
-- $bucket = 1m: The length of time that a row covers.
WITH tops AS (
    -- An empty side has no size, at a price that any order would improve on.
    SELECT ts, update_no,
        coalesce(bid_price, -1) AS bid_price, coalesce(bid_size, 0) AS bid_size,
        coalesce(ask_price, 1_000_000_000_000_000_000) AS ask_price, coalesce(ask_size, 0) AS ask_size
    FROM _events('quotes', $venue, $symbol, _midnight_us(_start_us($start_ts)) - 86_400_000_000, _end_us($end_ts))
),
changes AS (
    SELECT ts, lag(ts) OVER sequence AS previous_ts,
        -- Size that joins the bid or leaves the ask counts as buying, and the reverse as selling.
        if(bid_price >= lag(bid_price) OVER sequence, bid_size, 0)
            - if(bid_price <= lag(bid_price) OVER sequence, lag(bid_size) OVER sequence, 0)
            - if(ask_price <= lag(ask_price) OVER sequence, ask_size, 0)
            + if(ask_price >= lag(ask_price) OVER sequence, lag(ask_size) OVER sequence, 0) AS flow
    FROM tops
    WINDOW sequence AS (ORDER BY update_no)
),
flows AS (
    SELECT _bucket(_interval($bucket), ts) AS ts, sum(flow) AS order_flow_imbalance, count(*) AS quote_changes
    FROM changes
    WHERE previous_ts IS NOT NULL AND epoch_us(changes.ts) >= _start_us($start_ts)
        -- The difference across a gap is not flow.
        AND NOT EXISTS (FROM _book_unknown($venue, $symbol) WHERE previous_ts < found_ts AND lost_ts <= changes.ts)
    GROUP BY 1
)
SELECT ts, order_flow_imbalance, coalesce(quote_changes, 0) AS quote_changes,
    2 * taker_buy_volume - volume AS net_taker_volume
FROM flows FULL JOIN (FROM ohlcv($venue, $symbol, $bucket, $start_ts, $end_ts)) USING (ts)
ORDER BY ts;
