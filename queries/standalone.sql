-- ticklake's views and macros for the DuckDB command line: duckdb -init THIS_FILE
-- The views hold the rows that the store has when this file is read. Read it again (.read THIS_FILE) for newer
-- rows, or when a query cannot find a file, which means that the recorder has since compacted it.

SET TimeZone = 'UTC';
SET VARIABLE ticklake_root = $root;
SET VARIABLE ticklake_root_pattern = $root_pattern;

-- A manifest lists the lake files that are still changing, each with the pieces to read in its place.
SET VARIABLE ticklake_parts = (
    SELECT list({name: part.key, pieces: json_extract_string(part.value, '$$.pieces[*][0]')})
    FROM read_text(getvariable('ticklake_root_pattern') || '/state/*/manifest.json'), json_each(content, '$$.parts') part
);

SET VARIABLE ticklake_files = (
    WITH parts AS (SELECT unnest(getvariable('ticklake_parts')::STRUCT(name VARCHAR, pieces VARCHAR[])[], max_depth := 2)),
    files AS (
        SELECT 'hot/' || regexp_replace(name, '[^/]*$$', '') || unnest(pieces) AS path
        FROM parts
        UNION ALL
        SELECT file[length(getvariable('ticklake_root')) + 2:] AS path
        FROM glob(getvariable('ticklake_root_pattern') || '/lake/*/*/*/*.parquet')
        WHERE path NOT IN (SELECT 'lake/' || name FROM parts) AND path NOT LIKE '%/.%'
    )
    SELECT map(coalesce(list(table_name), []), coalesce(list(paths), []))
    FROM (
        SELECT split_part(path, '/', 2) AS table_name, list(getvariable('ticklake_root_pattern') || '/' || path) AS paths
        FROM files
        GROUP BY ALL
    )
);
