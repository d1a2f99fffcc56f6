"""This module gives a column the closest value that can be had without simulating its dense stages.

A search estimates the restorations there from the first tables, and behind a weak tie that is far too hopeful. The
tight subproblems know better. So where one of them finds more than the search, its value is the *appraisal*.
"""

from switchopt.exact.columns import Column
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Plan
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import INTERRUPTIONS
from switchopt.models.simulator.objective.values import value_of_stages


def is_estimated(simulator: Simulator, feeder: int) -> bool:
    """Return whether a search only estimates the restorations in some stage of this feeder."""
    span = simulator.grid.feeders[feeder]
    return bool(simulator.grid.stages["dense_sectors"][span["stage_start"] : span["stage_end"]].any())


def column_at(search: Search, key: tuple[int, Plan], accuracy: Accuracy) -> Column | None:
    """Give a feeder's devices their value unless the time runs out, as the task of a worker."""
    value = 0.0 if search.out_of_time else search._feeder_value(*key)
    if accuracy.is_tight and is_estimated(search._simulator, key[0]) and not search.out_of_time:
        value += _shortfall(search, *key, accuracy)
    return None if search.out_of_time else Column(*key, value)


def _shortfall(search: Search, feeder: int, switches: Plan, accuracy: Accuracy) -> float:
    """Return how far the search's value lies below that of the subproblems, in each dense stage or in all together."""
    grid, relaxation = search._simulator.grid, Relaxation.of(search)
    values = relaxation.values_of(feeder, switches, search._state.stop, accuracy)
    subproblems = relaxation.built.subproblems[list(relaxation.subproblems_of(range(feeder, feeder + 1)))]
    shortfall, first_stage = 0.0, int(grid.feeders["stage_start"][feeder])
    for value, (stage, measure) in zip(values, subproblems[["stage", "measure"]].tolist(), strict=True):
        if measure == INTERRUPTIONS:
            continue
        # A subproblem may hold earlier stages too, which have no ties.
        stages, first_stage = [(feeder, own) for own in range(first_stage, stage + 1)], stage + 1
        if grid.stages["dense_sectors"][stage]:
            shortfall += max(value - value_of_stages(search._state.evaluator, switches, stages), 0.0)
    return max(shortfall, sum(values) - search._feeder_value(feeder, switches))
