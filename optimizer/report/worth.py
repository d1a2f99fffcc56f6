"""What each device of a plan is worth: how much the objective would rise if it alone were left out."""

import math
from dataclasses import replace
from typing import Any

from switchopt.heuristics.search import Search
from switchopt.heuristics.workers import open_workers
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.results.result import Result


def worth_of_switches(result: Result, clock: Clock, threads: int) -> dict[str, float | None]:
    """Return each device's worth in EENS, or in the SAIDI or SAIFI that is the objective, or None if time ran out."""
    objective: Any = "eens" if result.study.objective == "cost" else result.study.objective
    study = replace(result.study, objective=objective, force=(), forbid=(), max_in_series=None)
    problem = Problem(result.network, study, also=result.switches, given=True)
    simulator, plan = Simulator(problem, clock.flag), problem.plan_of(result.switches)
    parts = [(feeder, devices) for feeder, devices in enumerate(simulator.by_feeder(plan)) if devices]
    worths = dict.fromkeys(plan, 0.0)
    with open_workers(simulator, clock, threads, None) as workers:
        for (_, devices), rises in zip(parts, workers.map(_rises, parts), strict=True):
            for device in devices:
                worths[device] += rises.get(device, math.nan)
    return {
        problem.candidates[device].id: None if math.isnan(worth) else round(worth, 9) + 0.0
        for device, worth in worths.items()
    }


def _rises(search: Search, part: tuple[int, Plan]) -> dict[int, float]:
    """Return what a feeder's value rises by without each of its devices, for as many as there is time for."""
    (feeder, devices), rises = part, dict[int, float]()
    if search.out_of_time:
        return rises
    value = search._simulated(feeder, devices)
    for device in devices:
        rise = search._simulated(feeder, tuple(other for other in devices if other != device)) - value
        if search.out_of_time:  # A restoration that was stopped would make the device seem worth more.
            break
        rises[device] = rise
    return rises
