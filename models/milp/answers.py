"""Checking a solver's answer. One that runs out of time may hand back a solution of the linear relaxation."""

from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

_TOLERANCE = 1e-5  # ten times that of the solvers, which also round what they write
_ROW_TOLERANCE = 1e-4


def is_met(row: Any) -> bool:
    lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
    value = pyo.value(body)
    size = _ROW_TOLERANCE * max(abs(value), 1.0)
    if (lower is None or value >= lower - size) and (upper is None or value <= upper + size):
        return True
    # A binary within its tolerance, times a large coefficient, may miss by more.
    size = _TOLERANCE * sum(map(abs, generate_standard_repn(body, quadratic=False).linear_coefs))
    return (lower is None or value >= lower - size) and (upper is None or value <= upper + size)


def nearest_to_zero(variable: Any) -> float:
    """For a variable that no row holds, or that the solver leaves out of its answer."""
    lower, upper = variable.bounds
    return max(lower or 0, 0) or min(upper or 0, 0)


def holds_a_solution(model: Any) -> bool:
    """Whether the variables are whole where they must be, and meet every bound and row."""
    for variable in model.component_data_objects(pyo.Var):
        lower, upper = variable.bounds
        if variable.value is None:
            variable.set_value(nearest_to_zero(variable), skip_validation=True)
        value = variable.value
        if (lower is not None and value < lower - _TOLERANCE) or (upper is not None and value > upper + _TOLERANCE):
            return False
        if variable.is_integer() and abs(value - round(value)) > _TOLERANCE:
            return False
    return all(map(is_met, model.component_data_objects(pyo.Constraint, active=True)))
