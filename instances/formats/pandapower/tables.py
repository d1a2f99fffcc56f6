"""A pandapower net as plain rows, from the object, its JSON or its workbook.

pandapower's own loader imports and constructs whatever classes a file names. This one reads the
tables as data and touches nothing else, so it is safe on any file and needs no pandapower.
"""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError
from switchopt.instances.formats.tables.workbook import opened
from switchopt.instances.formats.text import read_text


@dataclass(frozen=True)
class Element:
    table: str
    index: int | str
    values: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    def get(self, column: str) -> Any:
        value = self.values.get(column)
        return None if isinstance(value, float) and math.isnan(value) else value

    def key(self, column: str) -> str:
        """The index of the element that this column refers to, as text."""
        return str(_as_index(self.get(column)))

    def number(self, column: str, default: float | None = None) -> float:
        value = default if self.get(column) is None else self.get(column)
        if not isinstance(value, (int, float)) or not abs(value) < 1e300:
            raise InputError(f"{self}: {column} must be a finite number, not {value!r}")
        return float(value)

    def flag(self, column: str, default: bool = True) -> bool:
        value = self.get(column)
        if value not in (None, True, False):
            raise InputError(f"{self}: {column} must be true or false, not {value!r}")
        return default if value is None else bool(value)


Tables = dict[str, list[Element]]


def tables_from_net(net: Any) -> Tables:
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"expected a pandapower net, not {type(net).__name__}")
    return {
        name: _elements(name, frame.astype(object).where(frame.notna(), None).to_dict("split"))
        for name, frame in net.items()
        if hasattr(frame, "columns") and _is_input(name)
    }


def tables_from_json(path: Path) -> Tables:
    text = read_text(path)
    try:
        document = json.loads(text)
        if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
            document = _unwrap(document)
        if not isinstance(document, dict) or "bus" not in document:
            raise InputError("this is not a pandapower net as pandapower.to_json writes it")
        frames = {
            name: _unwrap(entry)
            for name, entry in document.items()
            if isinstance(entry, dict) and entry.get("_class") == "DataFrame" and _is_input(name)
        }
        if "data" not in frames.get("bus", ()):
            raise InputError("this is from an early pandapower: load it there, and save it again with to_json")
        return {name: _elements(name, frame) for name, frame in frames.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: damaged pandapower JSON ({type(error).__name__}: {error})") from error


def tables_from_workbook(path: Path) -> Tables:
    """As `pandapower.to_excel` writes it: a sheet for each table, with the index first."""
    tables = {}
    with opened(path) as book:
        for title in filter(_is_input, book.sheetnames):
            book[title].reset_dimensions()
            headings, *rows = [row for row in book[title].values if any(cell is not None for cell in row)] or [(None,)]
            cells = [[*row[1:], *[None] * len(headings)][: len(headings) - 1] for row in rows]
            tables[title] = _elements(
                title, {"columns": headings[1:], "index": [row[0] for row in rows], "data": cells}
            )
    return tables


def _as_index(value: Any) -> int | str:
    return (
        int(value) if isinstance(value, (int, float)) and math.isfinite(value) and value == int(value) else str(value)
    )


def _in_mw(values: dict[str, Any]) -> dict[str, Any]:
    """pandapower 1 had kW, kvar and kVA, and other names for some columns."""
    for column, value in list(values.items()):
        stem, _, unit = str(column).rpartition("_")
        if unit in ("kw", "kvar", "kva") and isinstance(value, (int, float)):
            values.setdefault(f"{stem}_m{unit[1:]}", value / 1000)
        elif str(column).startswith(("vsc", "tp_")):
            renamed = column.replace("vsc", "vk").replace("tp_", "tap_").replace("_mid", "_neutral")
            values.setdefault(renamed.replace("_st_", "_step_"), value)
    return values


def _is_input(table: str) -> bool:
    return table in EXTRA_TABLES or not table.startswith(("res_", "_"))


def _unwrap(entry: dict[str, Any]) -> Any:
    content = entry["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _elements(table: str, frame: dict[str, Any]) -> list[Element]:
    if "in_service" not in frame["columns"] and table not in _WITHOUT_SERVICE_COLUMN:
        return []  # measurements, costs, profiles and the like
    return [
        Element(table, _as_index(index), _in_mw(dict(zip(frame["columns"], row, strict=True))))
        for index, row in zip(frame["index"], frame["data"], strict=True)
    ]


EXTRA_TABLES = ("res_bus", "res_load", "trafo_characteristic_table")  # These hold no elements of the net.
_WITHOUT_SERVICE_COLUMN = ("switch", "bus_geodata", "bus", "line", "load", "trafo", "ext_grid", *EXTRA_TABLES)
