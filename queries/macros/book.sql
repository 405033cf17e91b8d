-- Messages apply in the order of `update_no`, as `ts` can tie or step back. The book at a time is the book after
-- the last message stamped at or before it. A sound book has a snapshot every hour, so little is replayed.

-- The messages to replay for every instant from `start_us` to `last_us`, both included.
CREATE OR REPLACE MACRO _replay(of_venue, of_symbol, start_us, last_us) AS TABLE
-- A message's time steps back by less than two hours, as a longer step brings a snapshot.
WITH _opening AS MATERIALIZED (
    SELECT max(update_no) AS first_no
    FROM _events('book', of_venue, of_symbol, start_us - 7_200_000_000, start_us + 1)
    WHERE is_snapshot
),
-- A quiet book in an imported capture has no hourly snapshots. Only then are the previous day's files opened.
_far AS NOT MATERIALIZED (
    FROM _events('book', of_venue, of_symbol, _midnight_us(start_us) - 86_400_000_000, start_us - 7_200_000_000)
    WHERE (FROM _opening) IS NULL
),
_earlier AS MATERIALIZED (FROM _far WHERE update_no >= (SELECT max(update_no) FROM _far WHERE is_snapshot)),
_closing AS MATERIALIZED (
    SELECT max(update_no) AS last_no
    FROM _events('book', of_venue, of_symbol, start_us - 7_200_000_000, last_us + 1)
    WHERE update_no >= coalesce((FROM _opening), 0)
)
SELECT ts, update_no, is_snapshot, side, price, size
FROM _events('book', of_venue, of_symbol, start_us - 7_200_000_000, last_us + 7_200_000_000)
WHERE update_no >= coalesce((FROM _opening), 0) AND update_no <= (FROM _closing)
UNION ALL
SELECT ts, update_no, is_snapshot, side, price, size FROM _earlier;

-- The best `depth` levels of each side at `time`; all of them if `depth` is NULL.
CREATE OR REPLACE MACRO book_at(venue, symbol, "time", depth := 10) AS TABLE
WITH _asked AS (SELECT make_timestamptz(_time_us("time")) AS instant, _depth(depth) AS most),
_levels AS (
    SELECT side, price, arg_max(size, update_no) AS size, max(update_no) AS changed_no,
        max(max(update_no) FILTER (is_snapshot)) OVER () AS snapshot_no,
        min(min(ts) FILTER (is_snapshot)) OVER () AS first_snapshot
    FROM _replay(venue, symbol, _time_us("time"), _time_us("time"))
    GROUP BY side, price
),
_unknown AS (FROM _book_unknown(venue, symbol))
SELECT side, row_number() OVER (PARTITION BY side ORDER BY if(side = 'bid', -price, price)) AS level, price, size
FROM _levels, _asked
WHERE size > 0 AND changed_no >= snapshot_no AND first_snapshot <= instant
    AND NOT EXISTS (FROM _unknown WHERE lost_ts <= instant AND instant < found_ts)
QUALIFY level <= most
ORDER BY side DESC, level;

-- `book_at` every `step` from `start_ts` up to `end_ts`, in one pass over the messages.
CREATE OR REPLACE MACRO book_series(venue, symbol, step, start_ts := NULL, end_ts := NULL, depth := 10) AS TABLE
WITH _grid AS (
    SELECT _start_us(start_ts) AS origin_us, _time_us(end_ts) AS end_us, epoch_us(_interval(step)) AS step_us
),
_changes AS MATERIALIZED (FROM _replay(venue, symbol, _start_us(start_ts), _end_us(end_ts) - 1)),
_unknown AS (FROM _book_unknown(venue, symbol)),
-- A message shows from the earliest time that it, or any message after it, bears.
_messages AS MATERIALIZED (
    SELECT update_no, epoch_us(min(ts)) AS us, min(us) OVER (ORDER BY update_no DESC) AS shown_us,
        max(update_no) FILTER (bool_or(is_snapshot)) OVER (ORDER BY update_no) AS snapshot_no
    FROM _changes
    GROUP BY update_no
),
-- A snapshot's levels last until the next one, and no longer than `book_at` would look back for it.
_snapshots AS (
    SELECT snapshot_no, min(us) OVER () AS first_us, least(
        lead(shown_us) OVER (ORDER BY update_no),
        _midnight_us(us) + 2 * 86_400_000_000,
        coalesce(end_us, (SELECT max(us) + 1 FROM _messages)),
        greatest(epoch_us(now()), (SELECT max(us) FROM _messages)) + 1
    ) AS until_us
    FROM _messages, _grid
    WHERE update_no = snapshot_no
),
-- Steps are numbered from the origin. Of the changes to a level within one step, only the last is seen.
_lives AS (
    SELECT side, price, arg_max(size, update_no) AS size,
        (greatest(shown_us, first_us, origin_us) - origin_us + step_us - 1) // step_us AS first_step,
        least(
            lead(first_step) OVER (PARTITION BY snapshot_no, side, price ORDER BY first_step),
            any_value((until_us - origin_us + step_us - 1) // step_us)
        ) AS end_step
    FROM _changes JOIN _messages USING (update_no) JOIN _snapshots USING (snapshot_no), _grid
    GROUP BY snapshot_no, side, price, first_step
),
_best AS (
    SELECT step_no, side, price, size,
        row_number() OVER (PARTITION BY step_no, side ORDER BY rank_price) AS level
    FROM (
        SELECT unnest(range(first_step, end_step)) AS step_no, side, price, size,
            if(side = 'bid', -price, price) AS rank_price
        FROM _lives
        WHERE size > 0
    )
    QUALIFY level <= _depth(depth)
)
SELECT make_timestamptz(origin_us + step_no * step_us) AS ts, side, level, price, size
FROM _best, _grid
WHERE NOT EXISTS (FROM _unknown WHERE lost_ts <= ts AND ts < found_ts)
ORDER BY ts, side DESC, level;
