-- How macros read their arguments. Names that start with an underscore are not for use in queries.
-- `list_transform([x], lambda y: ...)[1]` gives x a name, so that a subquery passed for it runs once.

-- DuckDB plans a macro when it is defined, as far as the first value of unknown type. The list provides one,
-- which about halves the time that connecting takes.
CREATE OR REPLACE MACRO _text(given) AS trim([given][1]::VARCHAR);

-- Fails with a message. With `error`, DuckDB would not work a time out in advance, and so could not skip files.
CREATE OR REPLACE MACRO _refuse(message) AS ('ticklake: ' || message)::BIGINT;

CREATE OR REPLACE MACRO _midnight_us(us) AS us // 86_400_000_000 * 86_400_000_000;

-- Microseconds since 1970, from text or any kind of timestamp. Without a zone it is UTC, whatever the session's.
CREATE OR REPLACE MACRO _time_us(moment) AS list_transform([_text(moment)], lambda given: CASE
    WHEN lower(given) = 'now' THEN epoch_us(now())
    WHEN lower(given) = 'today' THEN _midnight_us(epoch_us(now()))
    WHEN lower(given) = 'yesterday' THEN _midnight_us(epoch_us(now())) - 86_400_000_000
    WHEN regexp_matches(given, '^\d\d?[/.-]\d\d?[/.-]\d')
        THEN _refuse('''' || given || ''' is ambiguous, as the day or the month may come first. Write it as YYYY-MM-DD.')
    WHEN given IS NOT NULL THEN coalesce(
        -- DuckDB reads a zone only straight after the seconds, so complete the time first.
        epoch_us(TRY_CAST(list_transform(
            [regexp_extract(
                upper(given),
                '^(\d{4}[/-]\d\d?[/-]\d\d?)(?:[ T]+(\d\d?:\d\d)(:\d\d(?:\.\d+)?)?)? *(?:Z|UTC|([+-]\d\d(?::?\d\d)?))?$',
                ['day', 'minute', 'second', 'zone']
            )],
            lambda part: part.day || ' ' || coalesce(nullif(part.minute, ''), '00:00')
                || coalesce(nullif(part.second, ''), ':00') || coalesce(nullif(part.zone, ''), '+00')
        )[1] AS TIMESTAMPTZ)),
        _refuse(format('''{}'' is not a time. Write one like 2026-03-29, ''2026-03-29 14:00'' or yesterday.', given))
    )
END)[1];

-- The bounds of a range, either of which may be left open.
CREATE OR REPLACE MACRO _start_us(moment) AS coalesce(_time_us(moment), 0);
CREATE OR REPLACE MACRO _end_us(moment) AS coalesce(_time_us(moment), epoch_us(DATE '9999-01-01'));

-- From an interval, or text such as '5 minutes' or a candle period. A bare number would be read as seconds.
CREATE OR REPLACE MACRO _interval(span) AS list_transform([_text(span)], lambda given: coalesce(
    CASE WHEN regexp_matches(given, '^\d+M$') THEN to_days(_refuse(format(
        '''{0}'' is minutes on some venues and months on others. Write {1} or {1}o.', given, lower(given)
    ))) END,
    list_filter(
        [TRY_CAST(regexp_replace(lower(given), 'mo$', 'month') AS INTERVAL)],
        lambda parsed: parsed > INTERVAL 0 SECONDS AND regexp_matches(given, '[A-Za-z:]')
    )[1],
    to_days(_refuse(format('''{}'' is not a length of time. Write one like 100ms, 1s, 5m, 1h or 1d.', concat(given))))
))[1];

-- A number of levels, where NULL is all of them.
CREATE OR REPLACE MACRO _depth(levels) AS list_transform([levels::BIGINT], lambda given: CASE
    WHEN given < 1 THEN _refuse(format('A depth of {} is no book. Give 1 or more, or NULL for every level.', given))
    ELSE coalesce(given, 9_223_372_036_854_775_807)
END)[1];

-- The start of the bucket that holds `ts`, counted in UTC.
CREATE OR REPLACE MACRO _bucket(width, ts) AS
    make_timestamptz(epoch_us(time_bucket(width, make_timestamp(epoch_us(ts)))));
