"""Solving a Pyomo model with HiGHS, or with another solver that Pyomo knows."""

import logging
import math
import re
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn.plugins.lp_writer import LPWriter

from switchopt.instances.errors import InputError

Start = Sequence[tuple[Any, float]]  # variables and their values; the solver completes the rest

_ACCEPTED = re.compile(r"MIP start solution is feasible|Assessing feasibility of MIP solution.*: feasible")


@dataclass(frozen=True)
class Controls:
    time_limit_s: float = math.inf
    gap: float = 0.0
    should_stop: Callable[[], bool] = lambda: False
    on_bound: Callable[[float], object] = lambda _: None


@dataclass(frozen=True)
class Outcome:
    """If there is an `objective`, the model's variables hold that solution."""

    objective: float | None
    bound: float  # infinite if the model is infeasible
    finished: bool
    start_accepted: bool | None  # None without a start, or if the solver does not tell


def solve_model(model: Any, solver: str, controls: Controls, start: Start = ()) -> Outcome:
    if solver == "highs":
        return _solve_with_highs(model, controls, start)
    return _solve_with_other(model, solver, controls, start)


def _solve_with_highs(model: Any, controls: Controls, start: Start) -> Outcome:
    """Through an LP file, since Pyomo's own interfaces hide HiGHS's callbacks and capture the terminal."""
    deadline = time.perf_counter() + controls.time_limit_s
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.lp")
        with path.open("w", encoding="utf-8") as file:
            variables = LPWriter().write(model, file).symbol_map.bySymbol
        if highs.readModel(str(path)) == highspy.HighsStatus.kError:
            raise InputError("HiGHS cannot read the model: it must be linear, with finite figures")
    columns = [variables.get(name) for name in highs.getLp().col_names_]

    messages: list[str] = []
    highs.cbLogging.subscribe(lambda event: messages.append(event.message))
    for interrupt in (highs.cbMipInterrupt, highs.cbSimplexInterrupt):
        interrupt.subscribe(lambda event: event.interrupt(controls.should_stop()))
    if start:
        _complete_start(highs, columns, start, (deadline - time.perf_counter()) / 2)
    messages.clear()
    highs.cbMipInterrupt.subscribe(lambda event: controls.on_bound(event.data_out.mip_dual_bound))
    _run(highs, controls.gap, deadline - time.perf_counter())

    status, info = highs.getModelStatus(), highs.getInfo()
    # A start that HiGHS rejects raises no error; only its log tells.
    accepted = any(_ACCEPTED.search(message) for message in messages) if start else None
    if status == highspy.HighsModelStatus.kInfeasible:
        return Outcome(None, math.inf, True, accepted)
    finished, objective = status == highspy.HighsModelStatus.kOptimal, None
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        objective = info.objective_function_value
        for variable, value in zip(columns, highs.getSolution().col_value, strict=True):
            if variable is not None:
                variable.set_value(value, skip_validation=True)
    if info.mip_node_count < 0:  # there was no integer variable, or no time to begin
        return Outcome(objective, info.objective_function_value if finished else -math.inf, finished, accepted)
    return Outcome(objective, info.mip_dual_bound, finished, accepted)


def _run(highs: Any, gap: float, seconds: float) -> None:
    highs.setOptionValue("mip_rel_gap", gap)
    highs.setOptionValue("time_limit", max(seconds, 0.01))
    highs.run()


def _complete_start(highs: Any, columns: list[Any], start: Start, seconds: float) -> None:
    """Solve with the start's variables fixed, and hand over the whole solution."""
    wanted, lp = {id(variable): value for variable, value in start}, highs.getLp()
    fixed = np.array([index for index, variable in enumerate(columns) if id(variable) in wanted], np.int32)
    values = np.array([wanted[id(columns[index])] for index in fixed], float)
    lower, upper = np.array(lp.col_lower_)[fixed], np.array(lp.col_upper_)[fixed]
    highs.changeColsBounds(len(fixed), fixed, values, values)
    _run(highs, 1e-3, seconds)
    solution = highs.getSolution()
    found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    completed = np.array(solution.col_value)
    highs.changeColsBounds(len(fixed), fixed, lower, upper)
    highs.clearSolver()
    if found:
        highs.setSolution(len(completed), np.arange(len(completed), dtype=np.int32), completed)


# The names of the time limit and the relative gap among each solver's options.
_OPTION_NAMES = {
    "highs": ("time_limit", "mip_rel_gap"),
    "gurobi": ("TimeLimit", "MIPGap"),
    "cplex": ("timelimit", "mip_tolerances_mipgap"),
    "cbc": ("seconds", "ratioGap"),
    "glpk": ("tmlim", "mipgap"),
    "scip": ("limits/time", "limits/gap"),
    "xpress": ("maxtime", "miprelstop"),
}


def check_solver(name: str) -> Any:
    if name == "highs":
        return None
    pyomo_log = logging.getLogger("pyomo")
    level = pyomo_log.level
    pyomo_log.setLevel(logging.CRITICAL)  # it logs a traceback for a name that it does not know
    try:
        if name in pyo.SolverFactory and (solver := pyo.SolverFactory(name)).available(exception_flag=False):
            return solver
    finally:
        pyomo_log.setLevel(level)
    raise InputError(f"the solver {name!r} is unknown to Pyomo, or is not installed")


def _solve_with_other(model: Any, name: str, controls: Controls, start: Start) -> Outcome:
    solver = check_solver(name)
    names = next((names for family, names in _OPTION_NAMES.items() if family in name), None)
    if names is None and controls.time_limit_s < math.inf:
        raise InputError(f"a time limit can be passed only to {', '.join(_OPTION_NAMES)}, not to {name!r}")
    if names:
        solver.options[names[1]] = controls.gap
        if controls.time_limit_s < math.inf:
            solver.options[names[0]] = max(1, math.ceil(controls.time_limit_s))
    extra = {}
    if start and getattr(solver, "warm_start_capable", lambda: False)():
        for variable, value in start:
            variable.set_value(value)
        extra["warmstart"] = True
    results = solver.solve(model, load_solutions=False, **extra)
    condition = results.solver.termination_condition
    if condition == pyo.TerminationCondition.infeasible:
        return Outcome(None, math.inf, True, None)
    objective, finished = None, condition == pyo.TerminationCondition.optimal
    if len(results.solution) and (finished or math.isfinite(results.problem.upper_bound or math.inf)):
        model.solutions.load_from(results)
        objective = pyo.value(model.objective)
    bound = results.problem.lower_bound
    return Outcome(objective, bound if bound is not None and math.isfinite(bound) else -math.inf, finished, None)
