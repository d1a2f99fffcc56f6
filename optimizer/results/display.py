"""Results as plain tables, which is also how they show in a notebook."""

from html import escape
from typing import Any

Table = list[dict[str, Any]]

INDEX_NAMES = {
    "eens_kwh": "EENS (kWh/yr)",
    "saifi": "SAIFI (1/yr)",
    "saidi_h": "SAIDI (h/yr)",
    "caidi_h": "CAIDI (h)",
    "asai": "ASAI",
    "maifi": "MAIFI (1/yr)",
    "interruption_cost": "Interruption cost (a year)",
}
OBJECTIVE_WORDS = {
    "eens": ("EENS", "kWh/yr"),
    "saidi": ("SAIDI", "h/yr"),
    "cost": ("cost", "a year"),
    "saifi": ("SAIFI", "a year"),
}
_ROWS_SHOWN = 20


class Tabular:
    def tables(self) -> dict[str, Table]:
        """Tables by name, each a list of rows that ``pandas.DataFrame`` takes as it is."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        parts = [f"<p>{escape(str(self))}</p>"]
        for name, rows in self.tables().items():
            if rows:
                head = "".join(f"<th>{escape(key)}</th>" for key in rows[0])
                body = "".join(
                    "<tr>" + "".join(f"<td>{escape(format_cell(cell))}</td>" for cell in row.values()) + "</tr>"
                    for row in rows[:_ROWS_SHOWN]
                )
                size = f"{_ROWS_SHOWN} of {len(rows)}" if len(rows) > _ROWS_SHOWN else len(rows)
                details = "details open" if len(parts) == 1 else "details"
                parts.append(
                    f"<{details}><summary>{name} ({size})</summary><table><tr>{head}</tr>{body}</table></details>"
                )
        return "".join(parts)


def format_cell(cell: object) -> str:
    if isinstance(cell, float):
        if 0.99 < cell < 1:  # an availability
            return f"{cell:.6f}"
        return f"{cell:,.2f}" if abs(cell) >= 10 or not cell else f"{cell:.3f}" if abs(cell) >= 0.01 else f"{cell:.2g}"
    return "-" if cell is None else str(cell)


def as_grid(rows: Table) -> list[list[Any]]:
    """A heading row, then the cells."""
    return [list(rows[0]), *(list(row.values()) for row in rows)] if rows else []
