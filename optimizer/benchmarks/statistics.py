"""A campaign's records as the tables and figures of Benavides, Buriol and Ritt."""

import importlib.util
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from switchopt.benchmarks.figures import plot_searches
from switchopt.benchmarks.store import Record
from switchopt.benchmarks.summary import Summary
from switchopt.instances.errors import log
from switchopt.instances.files import replacing, write_text
from switchopt.instances.formats.tables.csv_folder import csv_text
from switchopt.results.display import Table, as_grid
from switchopt.results.result import OPTIMAL_GAP, gap_of

_FINAL = ("value", "evaluations", "seconds")


@dataclass(frozen=True)
class Case:
    network: str
    k: int
    reference: Record
    batches: dict[str, list[Record]]  # by method
    milps: dict[str, Record]  # by warm start

    def runs(self, method: str) -> list[Record]:
        return [run for batch in self.batches[method] for run in batch["runs"]]


def summarise(cases: list[Case], folder: Path, complete: bool) -> Summary:
    figures: dict[str, Table] = {"methods": [], "references": [], "milp_starts": []}
    shown, runs = {}, []
    for case in cases:
        label = {"network": case.network, "k": case.k}
        rows = [label | _method_row(case, method) for method, batches in case.batches.items() if batches]
        figures["methods"] += rows
        figures["references"].append(label | _without_key(case.reference))
        figures["milp_starts"] += [label | {"start": start} | _without_key(row) for start, row in case.milps.items()]
        runs += [label | {"method": method} | run for method in case.batches for run in case.runs(method)]
        known = "optimum" if case.reference["status"] == "optimal" else "lower bound"
        greedy, bound = case.reference["greedy"], case.reference["lower_bound"]
        title = f"{case.network}, k = {case.k}: greedy {greedy:,.7g}, {known} {bound:,.7g}"
        shown[title] = [_for_people(row) for row in rows]
    summary = Summary(figures, shown | {"Cold and warm MILP starts": figures["milp_starts"]}, complete)
    summary.save(folder)
    write_text(folder / "runs.csv", csv_text(as_grid(runs)))
    _draw(cases, figures["methods"], folder)
    return summary


def _without_key(record: Record) -> Record:
    return {name: value for name, value in record.items() if name != "key"}


def _method_row(case: Case, method: str) -> dict[str, Any]:
    runs, reference = case.runs(method), case.reference
    row: dict[str, Any] = {"method": method, "repetitions": len(runs)}
    for name in ("constructed", "construction_evaluations", *_FINAL):
        values = np.array([run[name] for run in runs], float)
        known = name in _FINAL or method != "iscpr"
        row[f"{name}_mean"] = float(values.mean()) if known else None
        row[f"{name}_sd"] = float(values.std(ddof=len(runs) > 1)) if known else None
    values, margin = np.array([run["value"] for run in runs]), 1e-9 * reference["greedy"]
    return row | {
        "value_min": float(values.min()),
        "equal_greedy": int((abs(values - reference["greedy"]) <= margin).sum()),
        "below_greedy": int((values < reference["greedy"] - margin).sum()),
        "at_bound": int((values * (1 - OPTIMAL_GAP) <= reference["lower_bound"]).sum()),
        "gap_of_mean": gap_of(row["value_mean"], reference["lower_bound"]),
        "gap_of_min": gap_of(float(values.min()), reference["lower_bound"]),
    }


def _for_people(row: dict[str, Any]) -> dict[str, Any]:
    digits = 0 if row["value_mean"] >= 100 else 4

    def spread(name: str, decimals: int, factor: float = 1) -> str:
        if row[f"{name}_mean"] is None:
            return "-"
        mean, deviation = (f"{factor * row[f'{name}_{part}']:.{decimals}f}" for part in ("mean", "sd"))
        return f"{mean} ± {deviation}" if float(deviation) else mean

    return {
        "Method": row["method"],
        "Constructed": spread("constructed", digits),
        "Evals": spread("construction_evaluations", 0),
        "Final": spread("value", digits),
        "Min": f"{row['value_min']:.{digits}f}",
        "All evals": spread("evaluations", 0),
        "ms": spread("seconds", 2, 1000),
        "=Gr": row["equal_greedy"],
        "<Gr": row["below_greedy"],
        "Gap, mean": f"{row['gap_of_mean']:.1%}",
        "Gap, min": f"{row['gap_of_min']:.1%}",
    }


def _draw(cases: list[Case], rows: Table, folder: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        log.warning('the figures need matplotlib: in the switchopt folder, run pip install ".[plots]"')
        return
    for network in dict.fromkeys(case.network for case in cases):
        panels = []
        for case in (case for case in cases if case.network == network):
            own = [row for row in rows if (row["network"], row["k"]) == (network, case.k)]
            traces = [sum(np.array(batch["trace_sum"]) for batch in case.batches[row["method"]]) for row in own]
            panels.append(
                (f"{network}, k = {case.k}", case.reference["lower_bound"], list(zip(own, traces, strict=True)))
            )
        with replacing(folder / f"searches-{re.sub(r'[^A-Za-z0-9_-]', '_', network)}.png") as scratch:
            plot_searches(panels).savefig(scratch, dpi=110)
