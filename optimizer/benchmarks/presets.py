"""The benchmarks that are not campaigns: the tables of bounds, and the speed ratios."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from switchopt.api.solve import solve
from switchopt.benchmarks.calibration import measure_calibration
from switchopt.benchmarks.campaign import Report
from switchopt.benchmarks.field import CATALOGUE_BUDGET, CATALOGUE_CASES, FIELD_CASES, field_network, with_catalogue
from switchopt.benchmarks.rural import RURAL_CASES, rural_network
from switchopt.benchmarks.speed import measure_speed
from switchopt.benchmarks.store import Store
from switchopt.benchmarks.summary import Summary
from switchopt.benchmarks.utility import UTILITY_CASES
from switchopt.instances.examples.published import find_data_file
from switchopt.instances.files import PathLike
from switchopt.instances.loading import load_network
from switchopt.instances.network import Network
from switchopt.instances.question.study import Study
from switchopt.results.display import OBJECTIVE_WORDS

_FIELD_FIGURES = ("budget", "value", "lower_bound", "value_range")
_BOUND_CASES = {
    "b4": (15, 20),
    "r6": (15, 20),
    "bus_13_3.pos": (5,),
    "bus_29_1.pos": (5, 10),
    "bus_32_1.pos": (5, 10),
    "bus_83_11.pos": (15, 30),
    "bus_135_8.pos": (20, 40),
    "bus_201_3.pos": (20, 40),
    "bus_873_7.pos": (20, 100),
    "bus_10476_84.pos": (500,),
    "generated:10000": (500,),
    "R3.switch": (6, 13, 19, 26),
    "R4.switch": (18, 37, 56, 75),
    "R5.switch": (28, 57, 85, 114),
    "R6.switch": (40, 81, 122, 163),
    "R7.switch": (176, 352, 528, 704),
}


@dataclass(frozen=True)
class _Case:
    name: str
    load: Callable[[], Network]
    study: Study
    k: int | None = None
    budget: float | None = None


def run_preset(preset: str, folder: PathLike, time_limit_s: float, jobs: int | None, report: Report) -> Summary:
    """Without `jobs`, a folder is resumed with as many as it was begun with."""
    jobs = Store.settings_in(folder).get("jobs", 0) if jobs is None else jobs
    measure = {"speed": measure_speed, "calibration": measure_calibration}.get(preset)
    sets = {"bounds": _bound_cases, "field": _field_cases, "utility": _utility_cases, "rural": _rural_cases}
    cases = [] if measure else sets[preset]()
    store = Store(folder, {"preset": preset, "time_limit_s": time_limit_s, "jobs": jobs})
    summary = measure(report) if measure else _solve_all(preset, cases, store, time_limit_s, jobs, report)
    summary.save(store.folder)
    return summary


def _bound_cases() -> list[_Case]:
    cases = []
    for name, ks in _BOUND_CASES.items():
        study = Study(use_ties=False, placement="upstream") if name.endswith(".switch") else Study()
        load = partial(load_network, find_data_file(name) if "." in name else name)
        cases += [_Case(name, load, study, k) for k in ks]
    return cases


def _field_cases() -> list[_Case]:
    plain = [_Case(name, partial(load_network, field_network(name)), study, k) for name, k, study in FIELD_CASES]
    return plain + [
        _Case(f"{name} with a catalogue", partial(with_catalogue, field_network(name)), study, budget=CATALOGUE_BUDGET)
        for name, study in CATALOGUE_CASES
    ]


def _utility_cases() -> list[_Case]:
    return [
        _Case(name, partial(load_network, find_data_file(f"utility/{name}")), study, k, budget)
        for name, k, budget, study in UTILITY_CASES
    ]


def _rural_cases() -> list[_Case]:
    return [
        _Case(f"rural-{shape.seed}", partial(rural_network, shape), study, k, budget)
        for shape, k, budget, study in RURAL_CASES
    ]


def _figures_of(preset: str, case: _Case, time_limit_s: float, jobs: int) -> dict[str, Any] | None:
    """Solve a case, unless that is interrupted. Its result holds a simulator, and so is not kept for the next."""
    result = solve(case.load(), case.k, budget=case.budget, study=case.study, time_limit_s=time_limit_s, jobs=jobs)
    names = ("eens_kwh", "lower_bound_kwh", "gap", "status", "seconds", *_FIELD_FIGURES * (preset != "bounds"))
    return None if result.interrupted else {name: getattr(result, name) for name in names}


def _solve_all(
    preset: str, cases: list[_Case], store: Store, time_limit_s: float, jobs: int, report: Report
) -> Summary:
    rows, shown = [], []
    for done, case in enumerate(cases):
        limit = case.k if case.k is not None else "none" if case.budget is None else f"{case.budget:,.0f}"
        report(f"{case.name}, {limit}", done, len(cases))
        if (key := f"{case.name}/{limit}") not in store.records:
            if (figures := _figures_of(preset, case, time_limit_s, jobs)) is None:
                break
            store.add(key, {"network": case.name, "k": case.k} | figures)
        row = {column: value for column, value in store.records[key].items() if column != "key"}
        value, bound = row.get("value", row["eens_kwh"]), row.get("lower_bound", row["lower_bound_kwh"])
        digits, objective = 2 if value > 100 else 5, OBJECTIVE_WORDS[case.study.objective][0]
        rows.append(row)
        shown.append(
            {
                "Network": case.name + f", {objective}" * (objective != "EENS"),
                "k" if preset == "bounds" else "k or budget": limit,
                "Best EENS" if preset == "bounds" else "Best value": f"{value:.{digits}f}"
                + "*" * bool(row.get("value_range")),
                "Lower bound": f"{bound:.{digits}f}",
                "Gap": "optimal" if row["status"] == "optimal" else f"{row['gap']:.2%}",
                "s": f"{row['seconds']:.1f}",
            }
        )
    return Summary({preset: rows}, {"Best value, bound and gap": shown}, len(rows) == len(cases))
