"""Tables for the page: rounded to read, and whole to download."""

from collections.abc import Callable
from html import escape
from typing import Any

from switchopt.instances.formats.tables.csv_folder import csv_text
from switchopt.results.display import INDEX_NAMES, Table, as_grid
from switchopt.results.wording import rounded

_ROWS_SHOWN = 10
_HEADINGS = INDEX_NAMES | {
    "worth_kwh": "Worth (kWh/yr)",
    "worth_saidi_h": "Worth (SAIDI, h/yr)",
    "worth_saifi": "Worth (SAIFI, 1/yr)",
    "blocked_kwh": "Blocked (kWh/yr)",
    "failure_rate": "Failures/yr",
    "repair_h": "Repair (h)",
    "load_kw": "Load (kW)",
    "before_h": "Before (h/yr)",
    "after_h": "After (h/yr)",
    "saved_kwh": "Saved (kWh/yr)",
    "frequency": "Chosen again",
    "stand_ins": "Usual stand-ins",
    "k": "Devices",
    "label": "Name",
    "interruptions": "Interruptions, at least",
}


def shown(key: str, cell: object) -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if not isinstance(cell, (int, float)):
        return "-" if cell is None else str(cell)
    if key in ("frequency", "gap"):
        return f"{cell:.0%}" if key == "frequency" else f"{cell:.1%}"
    if key in ("share_before", "share_after", "chance_over_limit"):
        return f"{cell:.1%}"
    if key == "asai":
        return f"{cell:.5f}"
    return f"{cell:,.12g}" if isinstance(cell, int) or key in ("cost", "budget") else rounded(cell)


class Tables:
    """Renders the top of each table, and keeps the whole as CSV for its download button."""

    def __init__(self, noun: str) -> None:
        self._headings = _HEADINGS | {"switch": "Device" if noun == "devices" else "Switch"}
        self.csv: dict[str, str] = {}

    def html(
        self,
        name: str,
        rows: Table,
        most: int = _ROWS_SHOWN,
        hide: tuple[str, ...] = (),
        attributes: Callable[[dict[str, Any]], str] = lambda _: "",
    ) -> str:
        if not rows:
            return "<p class='muted'>None.</p>"
        self.csv[name] = csv_text(as_grid(rows))
        keys = [key for key in rows[0] if key not in hide and any(row[key] is not None for row in rows)]
        align = {key: " class='number'" * any(isinstance(row[key], (int, float)) for row in rows) for key in keys}
        head = "".join(
            f"<th{align[key]}>{escape(self._headings.get(key, key.replace('_', ' ').capitalize()))}</th>"
            for key in keys
        )
        body = "".join(
            f"<tr{attributes(row)}>"
            + "".join(f"<td{align[key]}>{escape(shown(key, row[key]))}</td>" for key in keys)
            + "</tr>"
            for row in rows[:most]
        )
        extent = f"The first {most} of {len(rows):,}. " * (len(rows) > most)
        return (
            f"<table id='{name}'><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
            f"<p class='muted'>{extent}<button data-csv='{name}'>Download CSV</button></p>"
        )
