"""What each device of a plan is worth: how much the objective would rise if it alone were left out."""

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
    sides = simulator.grid.candidates[["feeder", "other"]]
    feeders_of = {device: {*sides[device].tolist()} - {-1} for device in plan}
    feeders = sorted(set[int]().union(*feeders_of.values()))
    parts = [(feeder, tuple(device for device in plan if feeder in feeders_of[device])) for feeder in feeders]
    with open_workers(simulator, clock, threads, None) as workers:
        rises_in = dict(zip(feeders, workers.map(_rises, parts), strict=True))

    def worth(device: int) -> float | None:
        is_known = all(device in rises_in[feeder] for feeder in feeders_of[device])
        return round(sum(rises_in[feeder][device] for feeder in feeders_of[device]), 9) + 0.0 if is_known else None

    return {problem.candidates[device].id: worth(device) for device in plan}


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
