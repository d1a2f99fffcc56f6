"""This module keeps what the searches under one budget have found that also serves other budgets."""

import math
from functools import cached_property

from switchopt.exact.feeders.search import Decomposition
from switchopt.exact.price_lines import PriceLines
from switchopt.exact.stages.master import ColumnPool
from switchopt.exact.stages.search import StageSearch
from switchopt.heuristics.search import Scored
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator


class Groundwork:
    """A curve, or the search for a target, hands the same groundwork to each of its runs."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.price_lines = simulator, PriceLines()
        self._pool: ColumnPool | None = None
        self._lack = 0.0  # by which a plan's value lies above that of its columns

    @cached_property
    def decomposition(self) -> Decomposition:
        """Give the columns and prices of the split by feeder."""
        return Decomposition(self.simulator, self.price_lines)

    def keep_columns(self, search: StageSearch) -> None:
        """Keep the columns of this search in place of earlier ones, whose values are of another accuracy."""
        self._pool, best = search.planner.pool, search.tracker.incumbent
        own_value = self._pool.value_of(best.plan, self._pool.keys_of(best.plan))
        self._lack = best.value - own_value if own_value < math.inf else search.problem.base_charge

    def cheapest_plan(self, most_value: float, clock: Clock) -> Scored | None:
        """Return the cheapest plan among the columns that is expected to have at most this value."""
        found = None if self._pool is None else self._pool.cheapest_plan(most_value - self._lack, clock)
        return None if found is None else Scored(found.value + self._lack, found.plan)

    def correct(self, error: float) -> None:
        """Expect the plans from these columns to have this much more value."""
        self._lack += error
