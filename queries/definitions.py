"""The views and macros, wherever the rows come from.

They stand on one table macro that the caller defines first. `_rows(name)` gives the columns of that table, and
its partition column (`date` or `month`) as text.
"""

from importlib.resources import files

from normalizers import schema

_MACRO_FILES = ("arguments", "streams", "amounts", "book", "trades", "coverage")
"""A macro can use only those before it."""


def columns(table: schema.Table) -> tuple[schema.Column, ...]:
    """The columns of a table's view."""
    return (*table.columns, schema.TS_NS) if "ts" in table.names else table.columns


def views_and_macros() -> str:
    macros = [(files("queries") / "macros" / f"{name}.sql").read_text("utf-8") for name in _MACRO_FILES]
    return "\n".join([*map(_view, schema.TABLES.values()), "", *macros])


def _view(table: schema.Table) -> str:
    names = ", ".join(f'"{name}"' for name in table.names)
    exact = ", epoch_us(ts) * 1000 + ts_sub_ns AS ts_ns" if schema.TS_NS in columns(table) else ""
    return f"CREATE OR REPLACE VIEW {table.name} AS SELECT {names}{exact} FROM _rows('{table.name}');"
