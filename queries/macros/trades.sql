CREATE OR REPLACE MACRO _trades_with_terms(of_venue, of_symbol, start_ts, end_ts) AS TABLE
WITH _traded AS (FROM _events('trades', of_venue, of_symbol, _start_us(start_ts), _end_us(end_ts))),
_listed AS (FROM _terms(of_venue, of_symbol))
SELECT * EXCLUDE (date, since),
    base_amount(kind, contract_size, price, size) AS base_amount,
    quote_amount(kind, contract_size, price, size) AS quote_amount
FROM _traded ASOF LEFT JOIN _listed ON ts >= since;

-- Trades with what each came to in the base asset and in the quote currency.
CREATE OR REPLACE MACRO trades_with_amounts(venue, symbol, start_ts := NULL, end_ts := NULL) AS TABLE
SELECT * EXCLUDE (kind, contract_size)
FROM _trades_with_terms(venue, symbol, start_ts, end_ts)
ORDER BY ts, ord;

-- Trades with the last quote strictly before each: a quote of the same instant already shows the trade's effect.
CREATE OR REPLACE MACRO trades_with_quotes(venue, symbol, start_ts := NULL, end_ts := NULL) AS TABLE
WITH _traded AS (FROM _events('trades', venue, symbol, _start_us(start_ts), _end_us(end_ts))),
-- The quote that prevails at the start may be the previous day's. None prevails if a later one bears an earlier time.
_quoted AS (
    FROM _events('quotes', venue, symbol, _midnight_us(_start_us(start_ts)) - 86_400_000_000, _end_us(end_ts))
    WINDOW later AS (ORDER BY update_no DESC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
    QUALIFY coalesce(ts_ns < min(ts_ns) OVER later, true)
),
_unknown AS (FROM _book_unknown(venue, symbol)),
_joined AS (
    SELECT t.* EXCLUDE (date), if(
        EXISTS (FROM _unknown WHERE t.ts BETWEEN lost_ts AND found_ts),
        NULL,
        {quote_ts: q.ts, bid_price: q.bid_price, bid_size: q.bid_size, ask_price: q.ask_price, ask_size: q.ask_size}
    ) AS quote
    FROM _traded t ASOF LEFT JOIN _quoted q ON t.ts_ns > q.ts_ns
)
SELECT * EXCLUDE (quote), quote.*
FROM _joined
ORDER BY ts, ord;

-- Bars from trades. A bucket without trades has no row.
CREATE OR REPLACE MACRO ohlcv(venue, symbol, bucket, start_ts := NULL, end_ts := NULL) AS TABLE
WITH _asked AS (SELECT _interval(bucket) AS width),
_weighed AS (
    -- The average price weighs each trade by its base amount, which for an inverse contract falls as the price rises.
    SELECT *, size::DOUBLE * coalesce(contract_size, 1) / if(kind = 'inverse', price, 1) AS weight
    FROM _trades_with_terms(venue, symbol, start_ts, end_ts)
)
SELECT _bucket(width, t.ts) AS ts,
    arg_min(price, (t.ts, ord)) AS open,
    max(price) AS high,
    min(price) AS low,
    arg_max(price, (t.ts, ord)) AS close,
    sum(size) AS volume,
    sum(CASE side WHEN 'buy' THEN size WHEN 'sell' THEN 0 END) AS taker_buy_volume,
    sum(base_amount) AS base_volume,
    sum(quote_amount) AS quote_volume,
    fsum(weight * price) / nullif(fsum(weight), 0) AS vwap,
    count(*) AS trade_count
FROM _weighed t, _asked
GROUP BY 1
ORDER BY 1;
