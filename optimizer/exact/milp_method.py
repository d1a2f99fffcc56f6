"""The MILP as a method: building it in time, and turning its answer into a result."""

import math
from collections.abc import Callable

from switchopt.heuristics.search import Scored
from switchopt.instances.errors import InputError
from switchopt.instances.question.problem import Plan
from switchopt.models.milp.lindistflow import Ratings
from switchopt.models.milp.model import Formulation, OutOfTimeError
from switchopt.models.milp.scenarios import Scenarios
from switchopt.models.milp.solvers import Controls, Outcome, solve_model
from switchopt.models.simulator.engine import Simulator
from switchopt.results.result import Result
from switchopt.runs.run import Run, WarmStart

MAX_VARIABLES = 400_000  # as `Scenarios.size` counts them; such a model takes a few GB
LINEAR_BOUND = "the MILP with lossless linear power flow, which relaxes the AC model"
_NO_LIMITS = (
    "with capacitors, lossless flow does not relax the AC model, so the MILP leaves the electrical limits out; "
    "its bound is valid but may be weak"
)
_BY_CUSTOMERS = (
    "the MILP restores the most customers and the simulator the most load; the bound is valid but may be weak"
)


def ratings_of(simulator: Simulator) -> Ratings | None:
    """The limits are data to the MILP: those of the network, relaxed where the normal state breaks them."""
    return Ratings(simulator.problem, simulator.limits) if simulator.problem.inductive else None


def formulate(simulator: Simulator, out_of_time: Callable[[], bool] = lambda: False) -> Formulation:
    scenarios = Scenarios(simulator.problem)
    if scenarios.size() > MAX_VARIABLES:
        raise InputError(
            f"the MILP for {simulator.problem.network.name} would have about {scenarios.size():,} variables, "
            f"more than the limit of {MAX_VARIABLES:,}; the method auto bounds networks of any size"
        )
    formulation = Formulation(simulator.problem, scenarios, ratings_of(simulator), out_of_time)
    formulation.minimise_objective()
    return formulation


def formulate_in_time(run: Run) -> Formulation | None:
    """Writing the model out for the solver takes about as long again, so building gets under half the time."""
    run.tracker.enter("building the MILP")
    try:
        with run.clock.portion(0.4) as clock:
            return formulate(run.simulator, lambda: clock.expired)
    except OutOfTimeError:
        run.notes.append("there was no time to build the MILP")
        return None


def solve_once(run: Run, formulation: Formulation, start: Plan | None, prove: Callable[[float], object]) -> Outcome:
    switches = [formulation.model.switch[candidate.id] for candidate in run.problem.candidates]
    values = [] if start is None else [(switch, float(index in start)) for index, switch in enumerate(switches)]
    controls = Controls(run.clock.remaining_s, max(run.options.gap, 1e-9), lambda: run.clock.expired, prove)
    return solve_model(formulation.model, run.options.solver, controls, values)


def solve_linear(run: Run, warm_start: WarmStart, formulation: Formulation | None = None) -> Result:
    run.warm_up(warm_start, share=0.2)
    tracker, warm = run.tracker, run.tracker.incumbent
    formulation = formulation or formulate_in_time(run)
    if formulation is None:
        return run.result("milp")
    run.notes += [_NO_LIMITS] * (not run.problem.inductive) + [_BY_CUSTOMERS] * run.problem.by_customers

    def prove(bound: float) -> None:
        if math.isfinite(bound):
            tracker.prove(max(bound, 0.0), LINEAR_BOUND)

    tracker.enter("milp")
    outcome = solve_once(run, formulation, None if warm_start == "none" else warm.plan, prove)
    if outcome.bound == math.inf:
        raise InputError("the MILP is infeasible: no plan meets the added constraints")
    prove(outcome.bound)
    if outcome.objective is None:
        run.notes.append("the MILP found no plan in time; this is the heuristic's, which knows no added constraint")
        return run.result("milp", warm_start_accepted=outcome.start_accepted)
    plan = formulation.plan()
    if warm.beats(Scored(run.simulator.value(plan), plan)):
        run.notes.append(f"under AC the warm start is better than the MILP's plan, at {warm.value:,.7g}")
    return run.result("milp", plan, milp_objective=outcome.objective, warm_start_accepted=outcome.start_accepted)
