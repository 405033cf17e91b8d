"""`dictionary.md`: what each column of the folder's files means, from the schema."""

from pathlib import Path

from normalizers import schema
from queries.export import pages, tables, tardis, workbook
from queries.export.day import Day
from queries.export.manifest import File

NAME = "dictionary.md"

_TYPES = {schema.TIME: "time", schema.DECIMAL: "decimal", schema.INTEGER: "integer", schema.FLAG: "boolean"}


def write(day: Day, files: list[File], path: Path) -> None:
    present = {file.table for file in files if file.format in tables.FORMATS}
    pages.render(
        NAME,
        path,
        day=day,
        formats={file.format for file in files},
        tables=[
            (table, [(column, _TYPES.get(column.type, "text")) for column in tables.columns(name)])
            for name, table in schema.TABLES.items()
            if name in present
        ],
        tardis=tardis.TYPES,
        sheets=workbook.SHEETS,
    )
