"""This module lets the simulator choose the plan, where the search has only estimated the restorations of its columns.

The error of an estimate differs from column to column by up to a few percent, so the best estimates need not make the
best plan. Each round simulates the columns that promise the most, and slides those of the most hopeful plan
and a few *rivals*.
"""

import math
from functools import partial

from switchopt.exact.stages.master import ColumnPool, Key
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.slides import slid
from switchopt.heuristics.search import Search
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Plan
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator


def _relaxed_value(search: Search, key: Key, accuracy: Accuracy) -> float:
    return Relaxation.of(search).value_of(*key, search._state.stop, accuracy)


class Review:
    """A review keeps what it has simulated from one sitting to the next. Its `plan` is the best of that."""

    def __init__(self, simulator: Simulator, plan: Plan, seed: int) -> None:
        self._problem, self._pool, self.plan = simulator.problem, ColumnPool(simulator), plan
        self._seed, self._rounds = seed, 0

    def improve(self, workers: Workers, estimated: ColumnPool, accuracy: Accuracy) -> None:
        """Take the best of these columns for guesses, and simulate until the time is up or no better plan comes."""
        first_keys = [*estimated.keys_of(()), *estimated.keys_of(self.plan)]
        liked = (estimated.hopeful().ranked(workers.clock) or [])[: len(first_keys) + SETTINGS.most_columns]
        keys, idle_rounds = list(dict.fromkeys([*first_keys, *liked])), 0
        # The estimates are the better guess for sparse stages, and the subproblems for dense ones.
        earlier = estimated.guesses | estimated.values
        for key, value in zip(keys, workers.map(partial(_relaxed_value, accuracy=accuracy), keys), strict=True):
            self._pool.guesses[key] = max(value, earlier.get(key, 0.0))
        while idle_rounds < SETTINGS.idle_reviews and not workers.clock.expired:
            before = self.plan
            self._simulate_round(workers, accuracy)
            idle_rounds = idle_rounds + 1 if self.plan == before else 0

    def _simulate_round(self, workers: Workers, accuracy: Accuracy) -> None:
        """Simulate some columns. The very first round starts from the given plan, which all others have to beat."""
        pool, plan = self._pool, self._pool.hopeful().best_plan(workers.clock) if self._rounds else self.plan
        plan = self._problem.filled(plan) if self._problem.exact_count else plan
        starts = [(key, 0) for key in pool.most_wanted(plan, workers.clock)]
        simulated = [key for key in pool.keys_of(plan) if key in pool.values]
        starts += [(key, SETTINGS.slide_trials) for key in simulated + self._rivals(plan, workers.clock)]
        found = workers.map(partial(slid, accuracy=accuracy, seed=(self._seed, self._rounds)), starts)
        pool.add(column for columns in found for column in columns)
        self._rounds += 1
        ends = {key: columns[-1].switches for (key, _), columns in zip(starts, found, strict=True) if columns}
        self._take_if_better(tuple(sorted({own for key in pool.keys_of(plan) for own in ends.get(key, key[1])})))

    def _rivals(self, plan: Plan, clock: Clock) -> list[Key]:
        """Return some of the best simulated columns that spend more or less than the plan's. They take turns.

        Unless they are improved too, money would seldom move from one feeder to another.
        """
        spent, best = self._problem.spent, dict[tuple[int, float], Key]()
        for feeder, switches in self._pool.ranked(clock) or []:
            best.setdefault((feeder, spent(switches)), (feeder, switches))
        for feeder, switches in self._pool.keys_of(plan):
            best.pop((feeder, spent(switches)), None)
        hopeful = [key for key in best.values() if key[1]][: SETTINGS.rivals * SETTINGS.rival_turns]
        return hopeful[self._rounds % SETTINGS.rival_turns :: SETTINGS.rival_turns]

    def _take_if_better(self, plan: Plan) -> None:
        """Compare a plan with the best so far, if both are simulated on the feeders where they differ."""
        pool = self._pool
        old, new = set(pool.keys_of(self.plan)), set(pool.keys_of(plan))
        is_better = pool.value_of(plan, new - old) < pool.value_of(self.plan, old - new) < math.inf
        if is_better and self._problem.is_legal(plan):
            self.plan = plan
