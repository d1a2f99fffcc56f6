"""This module keeps the values of the columns of the split by stage up to date, and offers the best plan among them."""

import weakref
from functools import partial

from switchopt.exact.stages.appraisal import column_at, is_estimated
from switchopt.exact.stages.master import ColumnPool
from switchopt.exact.stages.relaxation import Accuracy
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Plan


class Planner:
    """Tell it to `follow` the subproblems as they improve. It then also appraises the plans that others find."""

    def __init__(self, workers: Workers, tracker: Tracker) -> None:
        simulator, self._workers = workers.simulator, workers
        # The tracker comes to hold this planner, and a cycle would keep the workers' caches long after the run.
        self._tracker: Tracker = weakref.proxy(tracker)
        self.pool, self._offered = ColumnPool(simulator), set[Plan]()
        self._estimated = {own for own in range(len(simulator.grid.feeders)) if is_estimated(simulator, own)}
        self._accuracy, self._has_stale_values = Accuracy(), False
        self._pooled = 0  # the values that there were when it last made a plan
        self._checking_s = 0.0  # that guesses have taken
        self.add_plan(())

    def follow(self, accuracy: Accuracy) -> None:
        """Value columns by these tight subproblems from now on."""
        earlier, self._accuracy = self._accuracy, accuracy
        if earlier.is_tight:
            self._has_stale_values |= bool(self._estimated) and earlier.lesson_keys != accuracy.lesson_keys
            return
        self.pool.guesses.clear()  # Those of the first tables are too low, and would crowd out all later ones.
        if self._estimated:
            self._appraise_from_now_on()

    def _appraise_from_now_on(self) -> None:
        """Take the estimates for guesses, and raise them by what they lack on the incumbent's columns."""
        pool, search = self.pool, self._workers.search
        self._doubt_values()
        self._tracker.appraise_by(self._appraised)
        keys = [key for key in pool.keys_of(self._tracker.incumbent.plan) if key in pool.values]
        lacks = {key[0]: pool.values[key] - search._feeder_value(*key) for key in keys if key[0] in self._estimated}
        pool.guesses = {key: guess + lacks.get(key[0], 0.0) for key, guess in pool.guesses.items()}

    def _doubt_values(self) -> None:
        """Take the values of the estimated feeders for guesses, and find those without devices anew."""
        if not self._workers.clock.expired:
            self.pool.doubt(self._estimated)
            self._has_stale_values, self._pooled = False, 0
            self._offered.clear()
            for feeder in sorted(self._estimated):
                if column := column_at(self._workers.search, (feeder, ()), self._accuracy):
                    self.pool.values[feeder, ()] = column.value

    def add_plan(self, plan: Plan) -> None:
        """Add the columns that make up this plan."""
        if self._has_stale_values:
            self._doubt_values()
        keys = [key for key in self.pool.keys_of(plan) if key not in self.pool.values]
        self.pool.add(filter(None, (column_at(self._workers.search, key, self._accuracy) for key in keys)))

    def _appraised(self, plan: Plan) -> float:
        """Return the value of a plan by its columns, which is infinite if the time is up before it is known."""
        self.add_plan(plan)
        return self._workers.simulator.problem.base_charge + self.pool.value_of(plan, self.pool.keys_of(plan))

    @property
    def has_time_to_check(self) -> bool:
        """Say whether the guesses have had less than their share of a time limit so far."""
        clock = self._workers.clock
        return self._checking_s <= SETTINGS.checking_share * (clock.elapsed_s + SETTINGS.checking_lead * clock.limit_s)

    def _check_guesses(self) -> None:
        """Find the values of the guessed columns that promise the best plans."""
        pool, clock = self.pool, self._workers.clock
        for done in range(SETTINGS.checking_rounds):
            if pool.guesses.keys() <= pool.values.keys() or (done and not self.has_time_to_check) or clock.expired:
                return
            started_s, keys = clock.elapsed_s, pool.most_wanted(pool.hopeful().best_plan(clock), clock)
            pool.add(filter(None, self._workers.map(partial(column_at, accuracy=self._accuracy), keys)))
            self._checking_s += clock.elapsed_s - started_s

    def combine(self) -> bool:
        """Offer the best plan among the columns, and return whether any of them was new."""
        self.add_plan(self._tracker.incumbent.plan)
        self._check_guesses()
        if len(self.pool.values) == self._pooled:
            return False
        self._pooled, plan = len(self.pool.values), self.pool.best_plan(self._workers.clock)
        if plan not in self._offered:
            self._offered.add(plan)
            self._workers.search._load(plan)
            self._tracker.offer(self._workers.search._scored(), evaluations=1)
        return True
