"""The columns of the three tables, and how a heading is matched to one."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from switchopt.instances.errors import some
from switchopt.instances.notices import Bearing, warn

DASHES = "-\u2013\u2014[]() "  # A row of units has these where a column has no unit.


@dataclass(frozen=True)
class Column:
    heading: str
    kind: Literal["id", "number", "flag", "word", "text"] = "number"
    required: bool = False
    unit: str = ""  # for people, then the other ways to write it, with | between them

    @property
    def field(self) -> str:
        return f"{self.heading}_bus" if self.heading in ("from", "to") else self.heading

    def is_in(self, unit: str) -> bool:
        if not self.unit or not unit.strip(DASHES):
            return True
        return _unit_letters(unit) in map(_unit_letters, self.unit.split("|"))


def _unit_letters(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit[:100]).casefold()
    text = re.sub(r"\b(years?|yrs?|annum)\b|(?<=[/.*·])\s*[ay]\b", "y", re.sub(r"\bper\b(?! unit)", "/", text))
    return re.sub(r"^(1|f|failures?|faults?|occ)(?=/)", "", re.sub(r"[^\w/%]+", "", text)).replace("/", "")


_PER_YEAR, _HOURS, _OHM = "failures a year|/y|y-1|pa", "hours|h|hr|hrs|hour", "ohms|ohm|Ω"
_HOURS_A_YEAR = f"{_HOURS}|h/y|hours/y|hr/y"
_PER_UNIT, _SHARE = "per unit|pu", "parts of 1|per unit|pu|fraction|factor|share|of year|of peak|x"
_RATE, _REPAIR = Column("failure_rate", unit=_PER_YEAR), Column("repair_h", unit=_HOURS)

COLUMNS = {
    "buses": (
        Column("id", "id", required=True),
        Column("kv", required=True, unit="kV"),
        Column("source", "flag", required=True),
        Column("p_kw", required=True, unit="kW"),
        Column("q_kvar", unit="kvar"),
        Column("customers"),
        Column("capacity_kva", unit="kVA"),
        Column("v_set_pu", unit=_PER_UNIT),
        _RATE,
        _REPAIR,
        Column("x"),
        Column("y"),
        Column("name", "text"),
        Column("average_kw", unit="kW"),
        Column("value_per_kwh"),
        Column("value_per_kw"),
        Column("outside_saifi", unit=_PER_YEAR),
        Column("outside_saidi_h", unit=_HOURS_A_YEAR),
    ),
    "lines": (
        *(Column(heading, "id", required=True) for heading in ("id", "from", "to")),
        replace(_RATE, required=True),
        replace(_REPAIR, required=True),
        Column("r_ohm", unit=_OHM),
        Column("x_ohm", unit=_OHM),
        Column("ampacity_a", unit="A|amps|amp|amperes|ampere"),
        Column("normally_open", "flag"),
        Column("candidate", "flag"),
        Column("cost"),
        Column("length_km", unit="km"),
        Column("failure_rate_per_km", unit="failures per km and year|/km/y|/y/km"),
        Column("kind", "word"),
        Column("tap", unit=_PER_UNIT),
        Column("v_set_pu", unit=_PER_UNIT),
        Column("tap_range", unit=_PER_UNIT),
        Column("name", "text"),
        Column("temporary_rate", unit=_PER_YEAR),
        Column("temporary_h", unit=_HOURS),
    ),
    "devices": (
        Column("line", "id", required=True),
        Column("kind", "word", required=True),
        Column("at", "id"),
        Column("switching_h", unit=_HOURS),
    ),
    "catalogue": (
        Column("name", "id", required=True),
        Column("kind", "word", required=True),
        Column("cost", required=True),
        Column("switching_h", unit=_HOURS),
        Column("upgrade_cost"),
        Column("max_kw", unit="kW"),
    ),
    "levels": (
        Column("share", required=True, unit=_SHARE),
        Column("load_scale", required=True, unit=_SHARE),
        Column("failure_scale", unit=_SHARE),
    ),
    "history": (
        Column("id", "id", required=True),
        Column("saifi", unit=_PER_YEAR),
        Column("saidi_h", unit=_HOURS_A_YEAR),
        Column("years"),
        Column("hours", unit=_HOURS),
        Column("customers"),
        Column("date", "text"),
        Column("saifi_by_month", "text"),
        Column("saidi_h_by_month", "text"),
    ),
    "about": (Column("key", "id", required=True), Column("value", "text", required=True)),
    "fit": (Column("zone", "id", required=True), Column("shape", required=True)),
    "observed": (Column("id", "id", required=True), Column("saifi"), Column("saidi_h")),
}
# These tables change no index, so a fault in one does not stop a network from opening.
RECORDS = ("history", "about", "fit", "observed")
OPTIONAL_TABLES = {
    "devices": ("device",),
    "catalogue": ("catalog", "price"),
    "levels": ("level", "load_level", "loadlevel"),
    "history": ("history",),
    "about": (),
    "fit": (),
    "observed": (),
}


def table_meant(name: str) -> str | None:
    """The optional table that a file or sheet of another name may be meant to be."""
    return next(
        (table for table, starts in OPTIONAL_TABLES.items() if name.casefold().replace(" ", "").startswith(starts)),
        None,
    )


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
    absent = {_letters(column.heading): column for column in COLUMNS[table] if column not in present}
    stems = {column.heading.split("_")[0]: column for column in reversed(absent.values())}
    unlike = []
    for heading in (heading for heading in headings if heading and column_named(table, heading) is None):
        close = difflib.get_close_matches(_letters(heading), absent, 1, 0.7)
        meant = absent[close[0]] if close else stems.get(re.split(r"[\W_]+", heading.casefold())[0])
        if meant is None:
            unlike.append(repr(heading[:60]))
            continue
        # The heading may differ in its unit alone, and then renaming it would misread every figure.
        unit = (
            f", which is in {meant.unit.partition('|')[0]}? If yours is not, convert the figures" if meant.unit else "?"
        )
        warn(f"{where}: the column {heading[:60]!r} is ignored: did you mean {meant.heading!r}{unit}")
    if unlike:
        warn(f"{where}: the column {some(unlike, 20)} is ignored", Bearing.ASSUMED)
