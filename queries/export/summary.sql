CREATE TABLE day_listed AS
SELECT venue, symbol, kind, quote, contract_size::DOUBLE AS contract_size FROM day_instruments
QUALIFY row_number() OVER (PARTITION BY venue, symbol ORDER BY ts DESC) = 1;

-- As in `ohlcv`: quote currency over base asset. An inverse contract is a fixed sum of the quote currency.
CREATE MACRO _vwap(kind, volume, value, inverse_value) AS
    if(kind = 'inverse', volume::DOUBLE / nullif(inverse_value, 0), value / nullif(volume, 0)::DOUBLE);

-- Prices and sizes stay decimal. Products and averages are statistics, and doubles cannot overflow.
CREATE TABLE day_minutes AS
WITH traded AS (
    SELECT venue, symbol, epoch_us(ts) // 60_000_000 AS minute, count(*) AS trades,
        arg_min(price, (epoch_us(ts)::HUGEINT << 64) + ord) AS open, max(price) AS high, min(price) AS low,
        arg_max(price, (epoch_us(ts)::HUGEINT << 64) + ord) AS close,
        sum(size) AS volume, sum(if(side = 'buy', size, 0)) AS buy_volume, sum(price::DOUBLE * size::DOUBLE) AS value,
        sum(size::DOUBLE / nullif(price, 0)::DOUBLE) AS inverse_value
    FROM day_trades SEMI JOIN day_chosen USING (venue, symbol)
    GROUP BY ALL
),
-- A market with no trades is described by its shortest candles, if they are no longer than an hour.
bars AS (
    SELECT venue, symbol, epoch_us(ts) // 60_000_000 AS minute, trade_count AS trades, open, high, low, close, volume
    FROM day_candles SEMI JOIN day_chosen USING (venue, symbol) ANTI JOIN traded USING (venue, symbol)
    WHERE regexp_matches(period, '^([0-9]+m|1h)$')
    QUALIFY rank() OVER (PARTITION BY venue, symbol ORDER BY period = '1h', length(period), period) = 1
),
quoted AS (
    SELECT venue, symbol, epoch_us(ts) // 60_000_000 AS minute, count(*) AS quotes,
        arg_max((bid_price + ask_price)::DOUBLE / 2, update_no) AS mid,
        avg(20_000 * (ask_price - bid_price)::DOUBLE / (ask_price + bid_price)::DOUBLE) AS spread_bps
    FROM day_quotes AS quote SEMI JOIN day_chosen USING (venue, symbol)
    -- The gaps that began last before the quote, with the latest end among them and all earlier ones.
    ASOF LEFT JOIN (
        SELECT venue, symbol, start_ts AS ts,
            max(coalesce(end_ts, 'infinity')) OVER (PARTITION BY venue, symbol ORDER BY start_ts) AS doubtful_until
        FROM day_gaps WHERE channel = 'book' AND NOT is_repaired
    ) USING (venue, symbol, ts)
    WHERE bid_price > 0 AND ask_price > 0 AND coalesce(quote.ts >= doubtful_until, true)
    GROUP BY ALL
)
SELECT *, _vwap(kind, volume, value, inverse_value) AS vwap
FROM (FROM traded UNION ALL BY NAME FROM bars) FULL JOIN quoted USING (venue, symbol, minute)
LEFT JOIN (SELECT venue, symbol, kind FROM day_listed) USING (venue, symbol);

CREATE TABLE day_markets AS
WITH totals AS (
    SELECT venue, symbol, sum(trades)::BIGINT AS trades,
        arg_min(open, minute) AS open, max(high) AS high, min(low) AS low, arg_max(close, minute) AS close,
        sum(volume) AS volume, sum(buy_volume) AS buy_volume, sum(value) AS value, sum(inverse_value) AS inverse_value,
        sum(spread_bps * quotes) / sum(quotes) AS spread_bps
    FROM day_minutes GROUP BY ALL
),
covered AS (SELECT venue, symbol, min(share) AS coverage FROM day_coverage GROUP BY ALL),
holes AS (SELECT venue, symbol, count(*) AS gaps FROM day_gaps WHERE NOT is_repaired GROUP BY ALL)
SELECT venue, symbol, kind, quote, open, high, low, close, close::DOUBLE / nullif(open, 0)::DOUBLE - 1 AS change,
    trades, volume, buy_volume, _vwap(kind, volume, value, inverse_value) AS vwap,
    CASE kind WHEN 'spot' THEN value WHEN 'inverse' THEN volume::DOUBLE * contract_size ELSE value * contract_size END
        AS quote_volume,
    spread_bps, coverage, coalesce(gaps, 0) AS gaps
FROM day_chosen
LEFT JOIN totals USING (venue, symbol) LEFT JOIN day_listed USING (venue, symbol)
LEFT JOIN covered USING (venue, symbol) LEFT JOIN holes USING (venue, symbol);
