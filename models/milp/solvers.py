"""Solving a Pyomo model with any solver: at a scale that suits its tolerances, and trusting no answer unchecked."""

import math
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from switchopt.instances.errors import InputError
from switchopt.models.milp.answers import holds_a_solution
from switchopt.models.milp.highs import solve_with_highs
from switchopt.models.milp.other_solvers import solve_with_other
from switchopt.models.milp.outcome import Controls, Outcome, Start

_SCALED_OBJECTIVE = 1e5  # solvers' tolerances are absolute, and about 1e-6


def solve_model(model: Any, solver: str, controls: Controls, start: Start = ()) -> Outcome:
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    scale = 2.0 ** round(math.log2(_SCALED_OBJECTIVE / controls.magnitude)) if controls.magnitude > 0 else 1.0
    expression, scaled = objective.expr, replace(controls, on_bound=lambda bound: controls.on_bound(bound / scale))
    objective.set_value(scale * expression)
    try:
        outcome = (
            solve_with_highs(model, scaled, start)
            if solver == "highs"
            else solve_with_other(model, solver, scaled, start)
        )
    finally:
        objective.set_value(expression)
    if outcome.objective is None or holds_a_solution(model):
        value = None if outcome.objective is None else outcome.objective / scale
        return replace(outcome, objective=value, bound=outcome.bound / scale)
    return Outcome(None, -math.inf if outcome.finished else outcome.bound / scale, False, outcome.start_accepted)


def check_solver(name: str) -> None:
    """By a model of one variable, since Pyomo knows many names that solve no MILP."""
    if name == "highs":
        return
    model: Any = pyo.ConcreteModel()
    model.x = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    model.row, model.objective = pyo.Constraint(expr=2 * model.x >= 3), pyo.Objective(expr=model.x)
    found = solve_model(model, name, Controls()).objective
    if found is None or abs(found - 2) > 1e-6:
        raise InputError(f"the solver {name!r} does not solve mixed-integer linear programs")
