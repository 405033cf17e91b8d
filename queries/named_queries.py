"""The queries that ship in `named/`. Each file opens with a comment that describes it and its parameters:

-- What the query answers.
-- $depth = 10: What this parameter is. One without a default must be given; one whose default is NULL need not.
"""

import re
from dataclasses import dataclass
from importlib.resources import files

_PARAMETER = re.compile(r"^-- \$(\w+)(?: = (\S+))?: (.+)$", re.MULTILINE)


@dataclass(frozen=True)
class Parameter:
    name: str
    description: str
    is_required: bool
    default: str | None


@dataclass(frozen=True)
class NamedQuery:
    """Besides its own parameters, each takes `$start_ts` and `$end_ts`, which may be NULL."""

    summary: str
    parameters: list[Parameter]
    sql: str


def names() -> list[str]:
    return sorted(file.name.removesuffix(".sql") for file in (files("queries") / "named").iterdir())


def load(name: str) -> NamedQuery:
    sql = (files("queries") / "named" / f"{name}.sql").read_text("utf-8")
    parameters = [
        Parameter(name, description, not default, None if default in ("", "NULL") else default)
        for name, default, description in _PARAMETER.findall(sql)
    ]
    return NamedQuery(sql.partition("\n")[0].removeprefix("-- "), parameters, sql)
