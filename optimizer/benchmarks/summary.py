"""What a benchmark found, as tables for people and for programs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from switchopt.instances.files import write_text
from switchopt.instances.formats.tables.csv_folder import csv_text
from switchopt.results.display import Table, Tabular, as_grid, format_cell
from switchopt.results.plan_files import to_json


@dataclass(frozen=True)
class Summary(Tabular):
    figures: dict[str, Table]
    shown: dict[str, Table]  # the same for people, by title
    complete: bool = True

    def __str__(self) -> str:
        return "Benchmark" if self.complete else "Benchmark, interrupted: run it again to resume"

    def tables(self) -> dict[str, Table]:
        return self.figures

    def to_dict(self) -> dict[str, Any]:
        return {"complete": self.complete, **self.figures}

    def markdown(self) -> str:
        parts = [f"### {title}\n\n{_markdown_table(rows)}" for title, rows in self.shown.items() if rows]
        return "\n".join(parts if self.complete else [*parts, str(self)])

    def save(self, folder: Path) -> None:
        write_text(folder / "summary.json", to_json(self.to_dict()))
        write_text(folder / "summary.md", self.markdown())
        for name, rows in self.figures.items():
            write_text(folder / f"{name}.csv", csv_text(as_grid(rows)))


def _markdown_table(rows: Table) -> str:
    cells = [[format_cell(cell).replace("|", "\\|") for cell in row] for row in as_grid(rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join("| " + " | ".join(map(str.ljust, row, widths)) + " |\n" for row in cells)
