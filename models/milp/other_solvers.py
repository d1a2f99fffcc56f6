"""The solvers that Pyomo drives."""

import logging
import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from switchopt.instances.errors import InputError
from switchopt.models.milp.answers import nearest_to_zero
from switchopt.models.milp.outcome import Controls, Outcome, Start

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
# Pyomo reads no bound from GLPK, and may take that of CBC from another line of its log.
_BOUNDS_IN_LOGS = {"glpk": r"^\+ *\d+: .* >= +(-?\d\S*)", "cbc": r"^Lower bound: +(-?\d\S*)"}
_LOG_ROUNDING = 1e-3


@contextmanager
def _quietly(name: str) -> Iterator[None]:
    """Pyomo logs to stdout, and each of its interfaces fails with errors of its own."""
    pyomo_log = logging.getLogger("pyomo")
    level = pyomo_log.level
    pyomo_log.setLevel(logging.CRITICAL)
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the solver {name!r} failed on a MILP: {' '.join(str(error).split())[:200]}") from error
    finally:
        pyomo_log.setLevel(level)


def solve_with_other(model: Any, name: str, controls: Controls, start: Start) -> Outcome:
    with _quietly(name), tempfile.TemporaryDirectory() as folder:
        if name not in pyo.SolverFactory or not (solver := pyo.SolverFactory(name)).available(exception_flag=False):
            raise InputError(f"the solver {name!r} is unknown to Pyomo, or is not installed")
        _pass_limits(solver, name, controls)
        log, extra = Path(folder, "log.txt"), dict[str, Any]()
        if name in _BOUNDS_IN_LOGS:
            extra["logfile"] = str(log)
        for variable in model.component_data_objects(pyo.Var):
            variable.set_value(variable.value if variable.fixed else None)
        if start and getattr(solver, "warm_start_capable", lambda: False)():
            for variable, value in start:
                variable.set_value(variable.value if variable.fixed else value)
            extra["warmstart"] = True
        results = solver.solve(model, load_solutions=False, **extra)
        condition, objective = results.solver.termination_condition, None
        # Some solvers call a model infeasible when the time ends before they have a solution.
        if condition == pyo.TerminationCondition.infeasible and not _ran_out_of_time(log):
            return Outcome(None, math.inf, True, None)
        if len(results.solution) and results.solution(0).variable:
            results.solver.status = pyo.SolverStatus.ok
            for variable in model.component_data_objects(pyo.Var):
                variable.set_value(
                    variable.value if variable.fixed else nearest_to_zero(variable), skip_validation=True
                )
            model.solutions.load_from(results)
            objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
        bound = _bound(name, results, log)
        finished = objective is not None and condition == pyo.TerminationCondition.optimal
        if objective is not None and finished:  # some give the objective as the bound, whatever the gap
            bound = max(
                bound if bound < objective - _LOG_ROUNDING else -math.inf, objective - controls.gap * abs(objective)
            )
        return Outcome(
            objective,
            bound,
            finished or (objective is not None and objective - bound <= controls.gap * abs(objective)),
            None,
        )


def _pass_limits(solver: Any, name: str, controls: Controls) -> None:
    names = next((names for family, names in _OPTION_NAMES.items() if family in name), None)
    if names is None and controls.time_limit_s < math.inf:
        raise InputError(f"a time limit can be passed only to {', '.join(_OPTION_NAMES)}, not to {name!r}")
    if names:
        solver.options[names[1]] = controls.gap
        if controls.time_limit_s < math.inf:
            solver.options[names[0]] = max(1, math.floor(controls.time_limit_s))


def _ran_out_of_time(log: Path) -> bool:
    return log.exists() and bool(re.search("TIME LIMIT EXCEEDED|Stopped on time", log.read_text(errors="replace")))


def _bound(name: str, results: Any, log: Path) -> float:
    if name in _BOUNDS_IN_LOGS:
        found = re.findall(_BOUNDS_IN_LOGS[name], log.read_text(errors="replace"), re.MULTILINE)
        return float(found[-1]) - _LOG_ROUNDING if found else -math.inf
    bound = results.problem.lower_bound
    return bound if isinstance(bound, (int, float)) and math.isfinite(bound) else -math.inf
