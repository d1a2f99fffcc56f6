"""This module lets the simulator choose among the best plans, where the search has only estimated their restorations.

The error of an estimate differs from plan to plan by about a percent, so the best estimate need not be the best plan.
"""

from collections.abc import Callable

from switchopt.exact.stages.master import ColumnPool
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Plan
from switchopt.models.clock import Clock
from switchopt.results.scoring import Scoring


def best_finalist(pool: ColumnPool, plan: Plan, simulate: Callable[[Plan], Scoring], clock: Clock) -> Scored | None:
    """Simulate this plan, and then each that is the pool's best once the pool knows the earlier ones.

    Return the best of those that were done in time.
    """
    finalists: dict[Plan, float] = {}
    simulated: dict[tuple[int, Plan], float] = {}
    while plan not in finalists and len(finalists) < SETTINGS.most_finalists:
        scoring = simulate(plan)
        if clock.expired:
            break
        finalists[plan] = scoring.value
        simulated |= {key: scoring.feeder_values[key[0]] for key in pool.keys_of(plan)}
        corrected = pool.with_values(_corrected(pool.values, simulated) | simulated)
        problem, plan = scoring.simulator.problem, corrected.best_plan(clock)
        plan = problem.filled(plan) if problem.exact_count else plan
    return min((Scored(value, plan) for plan, value in finalists.items()), key=lambda own: own.value, default=None)


def _corrected(
    estimates: dict[tuple[int, Plan], float], simulated: dict[tuple[int, Plan], float]
) -> dict[tuple[int, Plan], float]:
    """Add to each estimate a share of the least error on its feeder so far. Less than all gives others a chance."""
    errors: dict[int, float] = {}
    for key in simulated.keys() & estimates.keys():
        errors[key[0]] = min(errors.get(key[0], float("inf")), max(simulated[key] - estimates[key], 0.0))
    return {key: value + SETTINGS.expected_error * errors.get(key[0], 0.0) for key, value in estimates.items()}
