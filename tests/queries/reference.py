"""The table reference in docs/sql.md. `python -m tests.queries.reference` brings it up to date."""

from pathlib import Path

from normalizers.schema import TABLES
from queries import definitions, sources

PAGE = Path(__file__).parents[2] / "docs" / "sql.md"
MARK = "<!-- What follows is generated from normalizers/schema.py by `python -m tests.queries.reference`. -->\n"


def updated(page):
    lines = [page.partition(MARK)[0] + MARK]
    for table in TABLES.values():
        lines += [f"### {table.name}\n", f"{table.description}\n", "| Column | Type | Meaning |", "|---|---|---|"]
        for column in definitions.columns(table):
            lines.append(f"| `{column.name}` | `{sources.sql_type(column)}` | {column.description} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text()))
