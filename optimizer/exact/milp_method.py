"""This module runs the method `milp`: it builds the model, adds limits where they bind, and makes a result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from switchopt.heuristics.search import Scored
from switchopt.instances.errors import InputError
from switchopt.instances.question.problem import Plan
from switchopt.models.milp.lindistflow import Ratings
from switchopt.models.milp.model import Formulation, OutOfTimeError
from switchopt.models.milp.outcome import Controls, Outcome
from switchopt.models.milp.scenarios import Case, Scenarios
from switchopt.models.milp.solvers import solve_model
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.outages import Fault, Outages
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.results.result import Result
from switchopt.runs.run import Run, WarmStart

MAX_VARIABLES = 400_000  # as `Scenarios.size` counts them; such a model takes a few GB
_MAX_RELAXED_VARIABLES = 4 * MAX_VARIABLES
_FIRST_REFINED = 8  # cases; twice as many in each later round
LINEAR_BOUND = "the MILP with lossless linear power flow, which relaxes the AC model"
_NO_LIMITS = (
    "with series capacitors, lossless flow does not relax the AC model, so the MILP leaves the electrical limits out; "
    "its bound is valid but may be weak"
)
_BY_CUSTOMERS = (
    "the MILP restores the most customers and the simulator the most load; the bound is valid but may be weak"
)


def ratings_of(simulator: Simulator) -> list[Ratings]:
    """Return the limits for the MILP: those of the network, relaxed where the normal state breaks them."""
    if any(line.x_ohm < 0 for line in simulator.problem.network.lines):
        return []
    return [Ratings(simulator.problem, level.limits, level.scale) for level in simulator.levels]


def case_of(simulator: Simulator, fault: Fault, level: int) -> Case:
    """Return the key by which the MILP knows the scenarios of this fault at this load level."""
    if fault.element == "bus":
        return fault.position, None, False, level
    return simulator.problem.network.topology.line_ends[fault.position][1], fault.position, fault.temporary, level


def formulate(
    simulator: Simulator, out_of_time: Callable[[], bool] = lambda: False, *, lazy: bool = False
) -> Formulation:
    """Build the MILP within the time limit. A `lazy` model of a large network starts without electrical limits."""
    scenarios, most = Scenarios(simulator.problem), _MAX_RELAXED_VARIABLES if lazy else MAX_VARIABLES
    if scenarios.size() > most:
        raise InputError(
            f"the MILP for {simulator.problem.network.name} would have about {scenarios.size():,} variables, "
            f"more than the limit of {most:,}; the method auto bounds networks of any size"
        )
    formulation = Formulation(scenarios, ratings_of(simulator))
    formulation.add(scenarios.cases(), relaxed=lazy and not scenarios.is_small(), out_of_time=out_of_time)
    formulation.minimise_objective()
    return formulation


def formulate_in_time(run: Run) -> Formulation | None:
    """Build the MILP in under half of the time, since writing it out for the solver takes about as long again."""
    run.tracker.enter("building the MILP")
    try:
        with run.clock.portion(0.4) as clock:
            return formulate(run.simulator, lambda: clock.expired, lazy=True)
    except OutOfTimeError:
        run.notes.append("there was no time to build the MILP")
        return None


def solve_once(run: Run, formulation: Formulation, start: Plan | None, prove: Callable[[float], object]) -> Outcome:
    """Solve the model as it stands, from this start, and pass on its bounds."""
    switches = [formulation.model.switch[candidate.id] for candidate in run.problem.candidates]
    values = [] if start is None else [(switch, float(index in start)) for index, switch in enumerate(switches)]
    magnitude = max(run.tracker.incumbent.value, 1e-6 * run.simulator.typical_value)
    controls = Controls(run.clock.remaining_s, max(run.options.gap, 1e-9), lambda: run.clock.expired, prove, magnitude)
    return solve_model(formulation.model, run.options.solver, controls, values)


def refine(run: Run, formulation: Formulation, plan: Plan) -> bool:
    """Give their limits to the relaxed cases on which the solution is the most wrong. Return whether any was wrong.

    If none is, the solution is also one of the model with all limits, whose loss lies between the two.
    """
    simulator, demand, errors = run.simulator, run.problem.demand, {}
    outages = Outages(Restorations(simulator, plan).solve(run.clock.flag, 0, run.options.threads))
    hourly = demand.per_hour
    for index, level in enumerate(demand.levels if formulation.relaxed else ()):
        for feeder in outages.at_level(index):
            buses = simulator.buses_of(feeder.feeder)
            for group in feeder.groups:
                outage_h = feeder.outage_h(group)
                each = outage_h @ hourly[buses] + (outage_h > simulator.momentary_h) @ demand.per_interruption[buses]
                for fault in group.faults:
                    if (case := case_of(simulator, fault, index)) in formulation.relaxed:
                        linear = pyo.value(formulation.model.loss[formulation.number_of[case]])
                        errors[case] = demand.weight(level) * fault.rate * each - linear
    least = 1e-7 * run.tracker.incumbent.value / max(len(errors), 1)
    wrong = sorted((case for case in errors if errors[case] > least), key=lambda case: -errors[case])
    formulation.add(wrong[: max(_FIRST_REFINED, len(formulation.blocks))])
    return bool(wrong)


def solve_linear(run: Run, warm_start: WarmStart, formulation: Formulation | None = None) -> Result:
    """Solve the MILP, score its plan under AC, and return the result."""
    run.warm_up(warm_start, share=0.2)
    tracker, warm = run.tracker, run.tracker.incumbent
    formulation = formulation or formulate_in_time(run)
    if formulation is None:
        return run.result("milp")
    run.notes += [_NO_LIMITS] * (not formulation.ratings) + [_BY_CUSTOMERS] * run.problem.demand.by_customers
    is_warm_allowed = formulation.is_sure_to_take(warm.plan)
    tracker.enter("milp")
    outcome, found = _solve_in_rounds(run, formulation, None if warm_start == "none" else warm.plan)
    fields: dict[str, Any] = {"milp_objective": outcome.objective, "warm_start_accepted": outcome.start_accepted}
    if found is None:
        if not (is_warm_allowed or outcome.start_accepted):
            raise InputError("the solver found no plan in time that meets the added constraints; give it more time")
        run.notes.append("the MILP found no plan in time; this is the heuristic's")
        return run.result("milp", **fields)
    if warm.beats(found) and not outcome.finished and (is_warm_allowed or outcome.start_accepted):
        run.notes.append(
            f"the MILP did not finish, and its plan is at {found.value:,.7g} under AC; this is the heuristic's"
        )
        return run.result("milp", **fields)
    if warm.beats(found) and is_warm_allowed:
        run.notes.append(f"under AC the warm start is better than the MILP's plan, at {warm.value:,.7g}")
    return run.result("milp", found.plan, **fields)


def _solve_in_rounds(run: Run, formulation: Formulation, start: Plan | None) -> tuple[Outcome, Scored | None]:
    """Return the last outcome that has a plan. If the time ends first, that is the best under AC of any round."""

    def prove(bound: float) -> None:
        if math.isfinite(bound):
            run.tracker.prove(max(bound, 0.0), LINEAR_BOUND)

    best, earlier = None, None
    while True:
        outcome = solve_once(run, formulation, start, prove)
        if outcome.bound == math.inf:
            raise InputError("the MILP is infeasible: no plan meets the added constraints")
        prove(outcome.bound)
        if outcome.objective is None or not run.problem.allows(plan := formulation.plan()):
            return replace(earlier or replace(outcome, objective=None), finished=False), best
        found = run.scorer.rough(plan) or run.as_it_is(plan)
        if outcome.finished and not refine(run, formulation, plan):
            return outcome, found
        best, earlier = found if found.beats(best) else best, outcome
        if not outcome.finished or run.clock.expired:
            return replace(outcome, finished=False), best
