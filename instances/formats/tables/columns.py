"""The columns of the three tables, and how a heading is matched to one."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from switchopt.instances.errors import log


@dataclass(frozen=True)
class Column:
    heading: str
    kind: Literal["id", "number", "flag", "word"] = "number"
    required: bool = False

    @property
    def field(self) -> str:
        return f"{self.heading}_bus" if self.heading in ("from", "to") else self.heading


COLUMNS = {
    "buses": (
        Column("id", "id", required=True),
        Column("kv", required=True),
        Column("source", "flag", required=True),
        Column("p_kw", required=True),
        *map(Column, ("q_kvar", "customers", "capacity_kva", "v_set_pu", "failure_rate", "repair_h", "x", "y")),
    ),
    "lines": (
        *(Column(heading, "id", required=True) for heading in ("id", "from", "to")),
        Column("failure_rate", required=True),
        Column("repair_h", required=True),
        *map(Column, ("r_ohm", "x_ohm", "ampacity_a")),
        Column("normally_open", "flag"),
        Column("candidate", "flag"),
        *map(Column, ("cost", "length_km")),
    ),
    "devices": (
        Column("line", "id", required=True),
        Column("kind", "word", required=True),
        Column("at", "id"),
        Column("switching_h"),
    ),
}


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", heading[:100]).casefold())


_BY_LETTERS = {
    table: {_letters(name): column for column in columns for name in (column.heading, column.field)}
    for table, columns in COLUMNS.items()
}


def column_named(table: str, heading: str) -> Column | None:
    return _BY_LETTERS[table].get(_letters(heading))


def count_known(table: str, headings: Sequence[str]) -> int:
    return len({column_named(table, heading) for heading in headings} - {None})


def warn_of_unknown(where: str, table: str, headings: Sequence[str]) -> None:
    """Say which columns go unread, since a misspelt limit would otherwise mean no limit."""
    present = {column_named(table, heading) for heading in headings}
    absent = {_letters(column.heading): column.heading for column in COLUMNS[table] if column not in present}
    stems = {heading.split("_")[0]: heading for heading in absent.values()}
    for heading in headings:
        if heading and column_named(table, heading) is None:
            close = difflib.get_close_matches(_letters(heading), absent, 1, 0.7)
            meant = absent[close[0]] if close else stems.get(re.split(r"[\W_]+", heading.casefold())[0])
            hint = f": did you mean {meant!r}?" if meant else ""
            log.warning(f"{where}: the column {heading[:60]!r} is ignored{hint}")
