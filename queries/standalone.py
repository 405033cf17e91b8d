"""The views and macros as one SQL file, for a DuckDB that runs none of our code."""

from importlib.resources import files
from string import Template

from normalizers.schema import TABLES, Table
from queries import definitions, sources
from storage.store import Store, StoreError


def sql_file(store: Store) -> str:
    if "\\" in str(store.root):  # DuckDB takes it for a slash, and would find no files
        raise StoreError(f"DuckDB cannot list {store.root}, as its path has a backslash. Rename the directory.")
    opening = Template((files("queries") / "standalone.sql").read_text("utf-8")).substitute(
        root=sources.literal(str(store.root)), root_pattern=sources.pattern(str(store.root))
    )
    cases = "".join(map(_case, TABLES.values()))
    rows = f"CREATE OR REPLACE MACRO _rows(name) AS TABLE FROM query(CASE{cases}\nEND);\n"
    return "\n".join([opening, rows, definitions.views_and_macros()])


def _case(table: Table) -> str:
    paths = f"getvariable('ticklake_files')['{table.name}']"
    return (
        f"\n    WHEN name = '{table.name}' THEN if({paths} IS NULL,"
        f"\n        $${sources.no_rows(table)}$$,"
        f"\n        $${sources.scan(table, paths)}$$)"
    )
