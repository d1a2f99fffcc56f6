"""One self-contained HTML page on a result. All of the user's text passes through `escape` or JSON."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from switchopt import __version__
from switchopt.api.curve import Curve, curve
from switchopt.heuristics.multistart import Progress
from switchopt.instances.errors import some
from switchopt.instances.files import PathLike, check_writable, write_text
from switchopt.instances.formats.tables.csv_folder import csv_text
from switchopt.instances.question.problem import Problem, place_of
from switchopt.instances.question.study import check_number
from switchopt.report.chart import curve_svg
from switchopt.report.findings import Stories, worth_of_switches
from switchopt.report.layout import drawings
from switchopt.results.display import INDEX_NAMES, Table, as_grid, format_cell
from switchopt.results.result import Result

_ROWS_SHOWN = 10
_CURVE_POINTS = 24
_HEADINGS = INDEX_NAMES | {
    "worth_kwh": "Worth (kWh/yr)",
    "worth_saidi_h": "Worth (SAIDI, h/yr)",
    "blocked_kwh": "Blocked (kWh/yr)",
    "failure_rate": "Failures/yr",
    "repair_h": "Repair (h)",
    "load_kw": "Load (kW)",
}


def write_report(
    result: Result,
    path: PathLike,
    *,
    curve_time_limit_s: float = 20.0,
    jobs: int = 1,
    progress: Callable[[Progress], object] | None = None,
) -> None:
    """Write a page on a plan that works offline: the answer, a diagram on which any line can be failed,
    what each switch is worth, what remains, and the budget curve. A time limit of 0 leaves that curve out.
    """
    check_writable(path)
    check_number("the curve's time limit", curve_time_limit_s)
    stories, tables = Stories(result), _Tables()
    budget_curve = _curve(result, curve_time_limit_s, jobs, progress) if curve_time_limit_s else None
    after, worth = result.after.tables(), worth_of_switches(result)
    worth_key = "worth_saidi_h" if result.study.objective == "saidi" else "worth_kwh"
    switches = [row | {worth_key: worth[row["switch"]]} for row in result.tables()["switches"]]
    fields = {
        "title": escape(f"{len(result.switches)} switches for {result.network.name}"),
        "verdict": escape(result.verdict),
        "plan": escape(f"Install at: {some(result.switches, 40)}." if result.switches else ""),
        "status": result.status,
        "indices": _index_cards(result),
        "notes": "".join(f"<p class='note'>Note: {escape(note)}.</p>" for note in result.notes),
        "switches": tables.html("switches", sorted(switches, key=lambda row: -row[worth_key]), 40),
        "faults": tables.html("faults", _worst(after["faults"])),
        "load_points": tables.html("load-points", _worst(after["load_points"]), hide=("caidi_h", "asai")),
        "feeders": tables.html("feeders", _worst(after["feeders"])),
        "bottlenecks": tables.html("limits", stories.bottlenecks()),
        "curve": _curve_section(result, budget_curve, tables),
        "basis": escape(_basis(result)),
        "style": _asset("page.css"),
        "script": _asset("diagram.js") + _asset("page.js"),
    }
    data = json.dumps(_data(result, stories) | {"csv": tables.csv}, separators=(",", ":"), allow_nan=False)
    write_text(path, Template(_asset("page.html")).substitute(fields, data=data.replace("<", "\\u003c")))


def _asset(name: str) -> str:
    return files("switchopt.report").joinpath(name).read_text(encoding="utf-8")


def _worst(rows: Table) -> Table:
    return sorted(rows, key=lambda row: -row["eens_kwh"])


def _curve(result: Result, time_limit_s: float, jobs: int, progress: Callable | None) -> Curve:
    study = replace(result.study, objective="eens") if result.study.objective == "cost" else result.study
    problem, count = Problem(result.network, study), len(result.switches)
    last = min(max(math.ceil(1.4 * count), count + 3), len(problem.candidates) + len(problem.forced))
    points = _CURVE_POINTS if len(result.network.buses) < 2000 else 6
    step = max(1, math.ceil(last / points))
    return curve(result.network, last, study=study, step=step, time_limit_s=time_limit_s, jobs=jobs, progress=progress)


class _Tables:
    """Renders the top of each table, and keeps the whole as CSV for its download button."""

    def __init__(self) -> None:
        self.csv: dict[str, str] = {}

    def html(self, name: str, rows: Table, most: int = _ROWS_SHOWN, hide: tuple[str, ...] = ()) -> str:
        if not rows:
            return "<p class='muted'>None.</p>"
        self.csv[name] = csv_text(as_grid(rows))
        keys = [key for key in rows[0] if key not in hide and any(row[key] is not None for row in rows)]
        align = {key: " class='number'" * any(isinstance(row[key], (int, float)) for row in rows) for key in keys}
        head = "".join(
            f"<th{align[key]}>{escape(_HEADINGS.get(key, key.replace('_', ' ').capitalize()))}</th>" for key in keys
        )
        body = "".join(
            "<tr>" + "".join(f"<td{align[key]}>{escape(format_cell(row[key]))}</td>" for key in keys) + "</tr>"
            for row in rows[:most]
        )
        extent = f"The first {most} of {len(rows):,}. " * (len(rows) > most)
        return (
            f"<table id='{name}'><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
            f"<p class='muted'>{extent}<button data-csv='{name}'>Download CSV</button></p>"
        )


def _index_cards(result: Result) -> str:
    cards = []
    for row in result.tables()["indices"]:
        before, after = row["before"], row["after"]
        if before is not None and after is not None:
            change = f" ({after / before - 1:+.1%})" if before and row["index"] != "asai" else ""
            cards.append(
                f"<div class='card'><span>{INDEX_NAMES[row['index']]}</span><strong id='{row['index']}'>"
                f"{format_cell(after)}</strong><span>from {format_cell(before)}{change}</span></div>"
            )
    return "".join(cards)


def _curve_section(result: Result, found: Curve | None, tables: _Tables) -> str:
    if found is None:
        return "<p class='muted'>Not computed.</p>"
    value = result.value if found.objective == result.study.objective else result.eens_kwh
    proven = all(point.status == "optimal" for point in found.points)
    words = "Every point is proven optimal." if proven else "The best possible lies between the two lines."
    rows = tables.html("curve-points", found.tables()["points"], len(found.points), hide=("switches",))
    return (
        f"<p class='muted'>Solid: the best plan found for each number of switches. Dashed: the lower bound. {words}</p>"
        f"{curve_svg(found, len(result.switches), value)}<details><summary>Figures</summary>{rows}</details>"
    )


def _basis(result: Result) -> str:
    study, network, topology = result.study, result.network, result.network.topology
    ties = f"{len(topology.ties):,} ties" + ("" if study.use_ties else " (not used)")
    sentences = [
        f"{len(network.buses):,} buses, {len(topology.feeders):,} feeders and {ties}",
        f"{network.load_kw * study.load_scale:,.0f} kW at a load scale of {study.load_scale:g}",
        f"New switches: {study.switch_kind}, {study.new_switch_h:g} h to act, placement {study.placement}",
        f"Restoration keeps every bus above {study.v_min_pu:g} pu",
        "The model takes balanced flow, one fault at a time and one load level",
        f"Objective {study.objective}, method {result.method}, seed {result.seed}",
        *([f"Bound: {result.bound_source}"] if result.bound_source else []),
        f"switchopt {__version__}, network fingerprint {network.fingerprint}",
    ]
    return ". ".join(sentences) + "."


def _data(result: Result, stories: Stories) -> dict[str, Any]:
    network, topology = result.network, result.network.topology
    new = stories.simulator.problem.find(result.switches)
    standing = [(topology.line_index[device.line], device) for device in network.devices]
    places = [(line, place_of(network, line, device.at)) for line, device in standing]
    places += [(switch.line, switch.place) for switch in new]
    views = {
        name: {
            "buses": [_rounded(point) for point in drawing.buses],
            "paths": [[_rounded(point) for point in path] for path in drawing.paths],
            "devices": [_rounded(drawing.spot(*place)) for place in places],
        }
        for name, drawing in drawings(network).items()
    }
    return {
        "buses": [[bus.id, int(bus.source)] for bus in network.buses],
        "lines": [
            [line.id, *ends, int(line.normally_open)]
            for line, ends in zip(network.lines, topology.line_ends, strict=True)
        ],
        "devices": [[device.line, device.kind, line] for line, device in standing]
        + [[switch.id, "new", switch.line] for switch in new],
        "feeders": topology.feeders,
        "views": views,
        "partitions": stories.partitions,
        "stories": stories.stories,
        "faults": stories.faults,
    }


def _rounded(point: tuple[float, float]) -> list[float]:
    return [round(point[0], 3), round(point[1], 3)]
