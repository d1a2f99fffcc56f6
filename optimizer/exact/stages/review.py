"""This module lets the simulator choose the plan, where the search has only estimated the restorations of its columns.

The error of an estimate differs from column to column by up to a few percent, so the best estimates need not make the
best plan. Each round simulates the columns that the master problem likes best, and slides those of its plan.
"""

from collections.abc import Iterable
from functools import partial

from switchopt.exact.stages.master import ColumnPool, Key
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.slides import slid
from switchopt.heuristics.search import Search
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Plan, Problem


def _bound(search: Search, key: Key, accuracy: Accuracy) -> float:
    return Relaxation.of(search).value_of(*key, search._state.stop, accuracy)


class Review:
    """A review keeps what it has simulated from one sitting to the next. Its `plan` is the best of that."""

    def __init__(self, pool: ColumnPool, plan: Plan, problem: Problem, seed: int) -> None:
        self._pool, self.plan, self._problem, self._seed, self._rounds = pool, plan, problem, seed, 0
        self._simulated, self._estimates = dict[Key, float](), dict[Key, float]()

    def improve(self, workers: Workers, accuracy: Accuracy) -> None:
        """Simulate round after round, until the time is up or several in a row have found no better plan."""
        pool, idle_rounds = self._pool, 0
        liked = (pool.ranked(workers.clock) or [])[: 3 * len(pool.keys_of(())) + SETTINGS.most_columns]
        keys = list(dict.fromkeys([*pool.keys_of(()), *pool.keys_of(self.plan), *liked]))
        bounds = workers.map(partial(_bound, accuracy=accuracy), keys)
        self._estimates = {key: max(bound, pool.values.get(key, 0.0)) for key, bound in zip(keys, bounds, strict=True)}
        while idle_rounds < SETTINGS.idle_reviews and not workers.clock.expired:
            before = self.plan
            self._simulate_round(workers, accuracy)
            idle_rounds = idle_rounds + 1 if self.plan == before else 0

    def _simulate_round(self, workers: Workers, accuracy: Accuracy) -> None:
        """Simulate some columns. The very first round starts from the given plan, which all others have to beat."""
        pool = self._pool.with_values(self._corrected() | self._simulated)
        problem, plan = self._problem, pool.best_plan(workers.clock) if self._rounds else self.plan
        plan = problem.filled(plan) if problem.exact_count else plan
        own = pool.keys_of(plan)
        others = [key for key in pool.ranked(workers.clock) or [] if key not in self._simulated and key not in own]
        starts = [(key, SETTINGS.slide_trials if key in self._simulated else 0) for key in own]
        starts += [(key, 0) for key in others[: SETTINGS.reviewed_columns]]
        found = workers.map(partial(slid, accuracy=accuracy, seed=(self._seed, self._rounds)), starts)
        self._simulated |= {(own.feeder, own.switches): own.value for columns in found for own in columns}
        self._rounds += 1
        slid_switches = {switch for columns in found[: len(own)] if columns for switch in columns[-1].switches}
        for rival in (plan, tuple(sorted(slid_switches))):
            self._take_if_better(rival)

    def _value_of(self, keys: Iterable[Key]) -> float:
        return sum(self._simulated[key] for key in keys)

    def _take_if_better(self, plan: Plan) -> None:
        """Compare a plan with the best so far, if both are simulated on the feeders where they differ."""
        problem = self._problem
        old, new = set(self._pool.keys_of(self.plan)), set(self._pool.keys_of(plan))
        if problem.is_legal(plan) and old ^ new <= self._simulated.keys():
            gain = self._value_of(sorted(old - new)) - self._value_of(sorted(new - old))
            gain += sum(problem.charges[index] for index in self.plan) - sum(problem.charges[index] for index in plan)
            if gain > 0:
                self.plan = plan

    def _corrected(self) -> dict[Key, float]:
        """Add to each estimate a share of the least error on its feeder so far. Less than all gives others a chance."""
        errors: dict[int, float] = {}
        for key in self._simulated.keys() & self._estimates.keys():
            errors[key[0]] = min(
                errors.get(key[0], float("inf")), max(self._simulated[key] - self._estimates[key], 0.0)
            )
        return {
            key: value + SETTINGS.expected_error * errors.get(key[0], 0.0) for key, value in self._estimates.items()
        }
