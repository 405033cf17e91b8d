-- What the other macros read. An argument is pasted into a macro as written, so a caller's column named `symbol`
-- or `ts` would be taken for ours. Macros therefore use arguments only where none of our columns is in scope.

-- One symbol's rows of a daily table, from `start_us` up to `end_us`. Files of other days are not opened.
CREATE OR REPLACE MACRO _events(name, of_venue, of_symbol, start_us, end_us) AS TABLE
SELECT COLUMNS('^_(.*)') AS '\1', epoch_us(_ts) * 1000 + _ts_sub_ns AS ts_ns
FROM (
    FROM (SELECT COLUMNS('.+') AS '_\0' FROM _rows(name))
    WHERE _venue = of_venue AND _symbol = of_symbol
        AND _ts >= make_timestamptz(start_us) AND _ts < make_timestamptz(end_us)
        AND _date >= make_timestamp(start_us)::DATE::VARCHAR AND _date <= make_timestamp(end_us - 1)::DATE::VARCHAR
);

-- One symbol's rows of `gaps` or `subscriptions` for the book.
CREATE OR REPLACE MACRO _book_spans(name, of_venue, of_symbol) AS TABLE
SELECT COLUMNS('^_(.*)') AS '\1'
FROM (
    FROM (SELECT COLUMNS('.+') AS '_\0' FROM _rows(name))
    WHERE _venue = of_venue AND _symbol = of_symbol AND _channel = 'book'
);

-- When a symbol's book is not known: in its gaps, and from the end of a recording until the next begins.
CREATE OR REPLACE MACRO _book_unknown(of_venue, of_symbol) AS TABLE
SELECT start_ts AS lost_ts, coalesce(end_ts, 'infinity') AS found_ts
FROM _book_spans('gaps', of_venue, of_symbol)
WHERE NOT is_repaired
UNION ALL
SELECT max(coalesce(end_ts, 'infinity')) OVER by_start, lead(start_ts, 1, 'infinity') OVER by_start
FROM _book_spans('subscriptions', of_venue, of_symbol)
WINDOW by_start AS (ORDER BY start_ts)
QUALIFY max(coalesce(end_ts, 'infinity')) OVER by_start < lead(start_ts, 1, 'infinity') OVER by_start;

-- A symbol's rows of `instruments`, for an ASOF join. The first also stands for the history fetched from before it.
CREATE OR REPLACE MACRO _terms(of_venue, of_symbol) AS TABLE
SELECT kind, contract_size, if(row_number() OVER (ORDER BY ts) = 1, TIMESTAMPTZ '1970-01-01 00:00:00+00', ts) AS since
FROM _events('instruments', of_venue, of_symbol, 0, epoch_us(DATE '9999-01-01'));
