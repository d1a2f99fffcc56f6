"""This module finds the most kW of some divisible loads that fit under a tangent: a fractional knapsack problem."""

from switchopt.models.kernels import Record, Records, inner_kernel
from switchopt.models.simulator.settings import SETTINGS


class DivisibleLoad(Record):
    """This is the load at one of the restored nodes of a load flow."""

    kw: float
    newest: float  # its weight under the newest tangent
    summed: float  # its weight under the sum of all tangents, each scaled by its budget
    share: float  # of it, in the best choice


@inner_kernel
def _weight(load: DivisibleLoad, is_summed: bool) -> float:
    return load.summed if is_summed else load.newest


@inner_kernel
def _weight_up_to(loads: Records[DivisibleLoad], is_summed: bool, per_kw: float) -> float:
    """Add up the weights of the loads that weigh no more than this for each kW."""
    total = 0.0
    for load in loads:
        total += _weight(load, is_summed) if _weight(load, is_summed) <= per_kw * load.kw else 0.0
    return total


@inner_kernel
def fill_knapsack(loads: Records[DivisibleLoad], is_summed: bool, budget: float) -> float:
    """Set the shares to the lightest loads for their kW that fit the budget, and return a bound on their kW."""
    low, high = 0.0, 0.0
    for load in loads:
        high = max(high, _weight(load, is_summed) / load.kw if load.kw > 0 else 0.0)
    high = 2 * high + 1e-300
    for _ in range(SETTINGS.halvings):
        middle = (low + high) / 2
        low, high = (middle, high) if _weight_up_to(loads, is_summed, middle) <= budget else (low, middle)
    light, heavy = _weight_up_to(loads, is_summed, low), _weight_up_to(loads, is_summed, high)
    marginal_share = min(max((budget - light) / (heavy - light), 0.0), 1.0) if heavy > light else 1.0
    most_kw, all_kw = budget / high, 0.0
    for load in loads:
        weight = _weight(load, is_summed)
        load.share = 1.0 if weight <= low * load.kw else marginal_share if weight <= high * load.kw else 0.0
        most_kw, all_kw = most_kw + max(load.kw - weight / high, 0.0), all_kw + load.kw
    return min(max(most_kw, 0.0), all_kw)
