"""One self-contained HTML page on a result. All of the user's text passes through `escape` or JSON."""

import json
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from switchopt.api.curve import Curve, curve
from switchopt.heuristics.multistart import Progress
from switchopt.instances.errors import InputError
from switchopt.instances.files import PathLike, check_writable, write_text
from switchopt.instances.question.places import place_of
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import check_number
from switchopt.models.clock import Clock
from switchopt.report.basis import settings_in_words
from switchopt.report.chart import curve_svg
from switchopt.report.findings import Stories
from switchopt.report.gains import Frame, gains_html, gains_table
from switchopt.report.layout import Drawing, drawings, lying_down
from switchopt.report.questions import programme_html, risks_html, section, worst_served_html
from switchopt.report.tables import Tables, shown
from switchopt.report.worth import worth_of_switches
from switchopt.results.display import INDEX_NAMES, Table
from switchopt.results.result import Result
from switchopt.results.risks import Risks
from switchopt.results.schedule import Schedule
from switchopt.results.sensitivity import Sensitivity
from switchopt.results.wording import KIND_WORDS, calibrated_to, instruction, label, placeholders, rounded
from switchopt.runs.options import Options

_CURVE_POINTS = 24
_MOST_LISTED = 40
_WORTH_AFTER_INTERRUPT_S = 1.0
_ON_LIMITS = (
    "<p class='muted'>The energy of the next section that each limit keeps off. Behind one there may be another.</p>"
)
_WORTH_KEYS = {"saidi": "worth_saidi_h", "saifi": "worth_saifi"}


def write_report(
    result: Result | Schedule,
    path: PathLike,
    *,
    curve_time_limit_s: float = 20.0,
    jobs: int = 0,
    progress: Callable[[Progress], object] | None = None,
    sensitivity: Sensitivity | None = None,
    risks: Risks | None = None,
) -> None:
    """Write a page on a plan that works offline: the answer, what to install, a diagram on which any line can be
    failed, who gains, what remains, the budget curve, and what it all rests on.

    A time limit of 0 leaves the curve out. A `sensitivity` and the `risks` of the same plan each get a section, and
    so does the programme of a `Schedule`. After Ctrl-C, here or in the search for the plan, the page leaves out
    the curve and the worth of those devices that would take long.
    """
    check_writable(path)
    check_number("the curve's time limit", curve_time_limit_s)
    schedule, result = (result, result.last) if isinstance(result, Schedule) else (None, result)
    if risks and set(risks.after.switches) != set(result.switches):
        raise InputError("the risks are those of another plan")
    if sensitivity and set(sensitivity.switches) != set(result.switches):
        raise InputError("the sensitivity is that of another plan")
    answer, threads = schedule or result, Options(jobs=jobs).threads
    is_hurried = answer.interrupted or bool(sensitivity and sensitivity.interrupted)
    with Clock(_WORTH_AFTER_INTERRUPT_S if is_hurried else None) as clock:
        worth = clock.run(lambda: worth_of_switches(result, clock, threads))
    has_curve = curve_time_limit_s and not (schedule or is_hurried or clock.interrupted)
    budget_curve = _curve(result, curve_time_limit_s, jobs, progress) if has_curve else None
    network, stories, tables, after = result.network, Stories(result), Tables(result._noun), result.after.tables()
    views = drawings(network)
    turned = lying_down(views["map"]) if "map" in views else None
    views |= {"map": turned} if turned else {}
    faults = [row | {"temporary": row["temporary"] or None} for row in _named(result, after["faults"])]
    frame = Frame(network, next(iter(views.values())), is_map="map" in views, is_turned=bool(turned))
    limits = stories.bottlenecks()
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in network.warnings)
    fields = {
        "title": escape(f"{len(result.switches)} {result._noun} for {network.name}"),
        "verdict": escape(answer.verdict),
        "placeholders": _placeholder_flag(result),
        "plan": escape(_plan_in_short(result)),
        "status": answer.status + " unsure" * bool(placeholders(network)),
        "indices": _index_cards(result),
        "notes": "".join(f"<p class='note'>Note: {escape(note)}.</p>" for note in result.notes),
        "programme": programme_html(schedule, frame, tables) if schedule else "",
        "risks": worst_served_html(result, tables) + (risks_html(risks, tables) if risks else ""),
        "switches": _devices_section(result, worth, tables),
        "sensitivity": _sensitivity_section(result, sensitivity, tables) if sensitivity else "",
        "gains": gains_html(result, frame) + tables.html("gains", gains_table(result)),
        "faults": tables.html("faults", faults, hide=("id", "element"), attributes=_fault_attributes),
        "load_points": tables.html(
            "load-points", _named(result, after["load_points"], "bus"), hide=("id", "caidi_h", "asai")
        ),
        "feeders": tables.html("feeders", _named(result, after["feeders"], "line"), hide=("id",)),
        "bottlenecks": section(
            "The limits that block the most restoration", (_ON_LIMITS + tables.html("limits", limits)) * bool(limits)
        ),
        "curve": section("What a larger budget would buy", _curve_section(result, budget_curve, tables))
        if budget_curve
        else "",
        "settings": "".join(f"<dt>{name}</dt><dd>{escape(words)}</dd>" for name, words in settings_in_words(result)),
        "assumptions": (
            f"<h3>Assumed, merged or dropped when the network was read</h3><ul id='assumptions'>{warnings}</ul>"
        )
        * bool(warnings),
        "style": _asset("page.css"),
        "script": _asset("diagram.js") + _asset("page.js"),
    }
    data = _data(result, stories, views) | {"csv": tables.csv, "turned": bool(turned), "levels": bool(network.levels)}
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    write_text(path, Template(_asset("page.html")).substitute(fields, data=text.replace("<", "\\u003c")))


def _asset(name: str) -> str:
    return files("switchopt.report").joinpath(name).read_text(encoding="utf-8")


def _named(result: Result, rows: Table, element: str = "") -> Table:
    """The worst first."""
    network, topology = result.network, result.network.topology

    def name_of(row: dict[str, Any]) -> str:
        if row.get("element", element) == "bus":
            return "bus " * (not element) + label(network.buses[topology.bus_index[row["id"]]])
        return label(network.lines[topology.line_index[row["id"]]])

    return [{"label": name_of(row)} | row for row in sorted(rows, key=lambda row: -row["eens_kwh"])]


def _fault_attributes(row: dict[str, Any]) -> str:
    return f" data-id='{escape(row['id'])}' data-element='{'temporary' if row['temporary'] else row['element']}'"


def _placeholder_flag(result: Result) -> str:
    items = "".join(f"<li>{escape(notice)}</li>" for notice in placeholders(result.network))
    words = "<strong>This rests on placeholder data.</strong> Enter your own figures before you act on the plan."
    calibrated = calibrated_to(result.network)
    banner = f"<p id='calibrated'>{escape(calibrated)}</p>" if calibrated else ""
    return banner + f"<div id='placeholders'>{words}<ul>{items}</ul></div>" * bool(items)


def _plan_in_short(result: Result) -> str:
    counts = Counter((place.kind, place.upgrade) for place in result._places)
    parts = [
        f"{count} \N{MULTIPLICATION SIGN} {'upgrade to' if upgrade else 'new'} {KIND_WORDS[kind]}"
        for (kind, upgrade), count in sorted(counts.items())
    ]
    sentences = [f"The plan: {', '.join(parts) or 'no new device'}."]
    if result.switches and result.cost is not None:
        sentences.append(f"It costs {result.cost:,.12g}.")
    if result.yearly_saving and result.payback_years is not None:
        sentences.append(
            f"It saves {rounded(result.yearly_saving)} a year, "
            f"and pays back in {rounded(result.payback_years, 2)} years."
        )
    return " ".join(sentences)


def _devices_section(result: Result, worth: dict[str, float | None], tables: Tables) -> str:
    key, found = _WORTH_KEYS.get(result.study.objective, "worth_kwh"), result.tables()
    rows = [
        {"what_to_do": instruction(result.network, place)} | row | {key: worth[place.id]}
        for place, row in zip(result._places, found["switches"], strict=True)
    ]
    hidden = ("from", "to", "on", "action", "at", "item", "name")
    html = tables.html("switches", sorted(rows, key=lambda row: -(row[key] or 0.0)), _MOST_LISTED, hidden)
    if missing := sum(own is None for own in worth.values()):
        html += f"<p class='note'>Note: Ctrl-C left no time to find the worth of {missing:,} of them.</p>"
    if "shopping_list" in found:
        html += "<h3>The shopping list</h3>" + tables.html("shopping-list", found["shopping_list"], _MOST_LISTED)
    return html


def _sensitivity_section(result: Result, found: Sensitivity, tables: Tables) -> str:
    network, spreads = result.network, found.uncertainty
    lines = {place.id: network.lines[place.line] for place in result._scoring.simulator.problem.places}

    def named(switch: str) -> str:
        return f"{lines[switch].name} ({switch})" if switch in lines and lines[switch].name else switch

    rows = [
        {
            "label": named(switch),
            "frequency": share,
            "stand_ins": ", ".join(f"{named(other)}: {own:.0%}" for other, own in found.stand_ins[switch].items()),
        }
        for switch, share in sorted(found.frequencies.items(), key=lambda item: -item[1])
    ]
    other = f" The other plan: {', '.join(map(named, found.better_plan.switches))}." if found.better_plan else ""
    rates = f"So has every failure rate, and that is as often above {spreads.rate_spread:g}."
    if spreads.from_fit:
        rates = "The failure rates of each protection zone are as uncertain as the calibration left them."
    failed = "".join(f"<li>Sample {number}: {escape(cause)}</li>" for number, cause in found.failed)
    return (
        f"<section id='sensitivity'><h2>Would other data change the plan?</h2><p>{escape(str(found))}</p>"
        f"<p class='muted'>In each sample, every load has a random factor of its own, which is above "
        f"{spreads.load_spread:g} in one case of twenty. {rates}"
        f"{escape(other)}</p>{tables.html('chosen-again', rows, _MOST_LISTED)}<ul>{failed}</ul></section>"
    )


def _curve(result: Result, time_limit_s: float, jobs: int, progress: Callable | None) -> Curve:
    study = replace(result.study, objective="eens") if result.study.objective == "cost" else result.study
    problem, count = Problem(result.network, study), len(result.switches)
    money = result.budget or (result.cost if problem.catalogue and result.k is None else None)
    points = _CURVE_POINTS if len(result.network.buses) < 2000 else 6
    if money:
        limits: dict[str, Any] = {"budget": 1.5 * money, "step": 1.5 * money / (points // 2)}
    else:
        last = min(max(math.ceil(1.4 * count), count + 3), problem.most_devices)
        limits = {"k": last, "step": max(1, math.ceil(last / points))}
    return curve(result.network, study=study, time_limit_s=time_limit_s, jobs=jobs, progress=progress, **limits)


def _index_cards(result: Result) -> str:
    cards = []
    for name, before, after in (row.values() for row in result.tables()["indices"]):
        if before is not None and after is not None and (before or after or name == "eens_kwh"):
            change = f" ({after / before - 1:+.0%})" if before and name != "asai" else ""
            cards.append(
                f"<div class='card'><span>{INDEX_NAMES[name]}</span><strong id='{name}'>"
                f"{shown(name, after)}</strong><span>from {shown(name, before)}{change}</span></div>"
            )
    return "".join(cards)


def _curve_section(result: Result, found: Curve, tables: Tables) -> str:
    value = result.value if found.objective == result.study.objective else result.eens_kwh
    proven = all(point.status == "optimal" for point in found.points)
    words = "Every point is proven optimal." if proven else "The best possible lies between the two lines."
    rows = tables.html("curve-points", found.tables()["points"], len(found.points), hide=("switches",))
    limit = (result.budget or result.cost or 0.0) if found.over_money else len(result.switches)
    return (
        f"<p class='muted'>Solid: the best plan found for each budget. Dashed: the lower bound. {words}</p>"
        f"{curve_svg(found, limit, value, result._noun)}<details><summary>Figures</summary>{rows}</details>"
    )


def _data(result: Result, stories: Stories, drawn: dict[str, Drawing]) -> dict[str, Any]:
    network, topology = result.network, result.network.topology
    new = result._places
    standing = [(topology.line_index[device.line], device) for device in network.devices]
    places = [(line, place_of(network, line, device.at)) for line, device in standing]
    places += [(switch.line, switch.place) for switch in new]
    views = {
        name: {
            "buses": [_rounded(point) for point in drawing.buses],
            "paths": [[_rounded(point) for point in path] for path in drawing.paths],
            "devices": [_rounded(drawing.spot(*place)) for place in places],
        }
        for name, drawing in drawn.items()
    }
    return {
        "buses": [[bus.id, int(bus.source), bus.name] for bus in network.buses],
        "lines": [
            [line.id, *ends, int(line.normally_open), line.name]
            for line, ends in zip(network.lines, topology.line_ends, strict=True)
        ],
        "devices": [[device.line, device.kind, line] for line, device in standing]
        + [[network.lines[switch.line].name or switch.id, f"new-{switch.kind}", switch.line] for switch in new],
        "feeders": topology.feeders,
        "views": views,
        "partitions": stories.partitions,
        "stories": stories.stories,
        "faults": stories.faults,
    }


def _rounded(point: tuple[float, float]) -> list[float]:
    return [round(point[0], 3), round(point[1], 3)]
