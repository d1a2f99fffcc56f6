"""This module gives the simulator its say on the plan of a run whose searches only estimate restorations."""

import math

from switchopt.exact.settings import SETTINGS
from switchopt.exact.stages.review import Review
from switchopt.exact.stages.search import StageSearch
from switchopt.heuristics.search import Scored
from switchopt.heuristics.workers import open_workers
from switchopt.models.clock import Clock
from switchopt.runs.run import Run
from switchopt.runs.scorer import Trial


def reopens_gap(run: Run) -> bool:
    """Simulate a plan whose estimate closes the gap, and return whether its true value opens that again."""
    tracker = run.tracker
    if not run.simulator.has_dense_stages or run.clock.expired or (tracker.lower_bound or 0.0) < tracker.target:
        return False
    value = run.scorer.brief(tracker.incumbent.plan, run.clock).value
    if run.clock.expired:
        return False
    tracker.calibrate(value)
    return not tracker.is_closed


def _last_review_s(left_s: float, trial_s: float) -> float:
    """Return the time for the review at the end, which is none if a few scores would take too much of what is left."""
    least_s, most_s = (trials * trial_s for trials in SETTINGS.last_review_trials)
    if least_s >= SETTINGS.most_review_share * left_s:
        return 0.0
    return min(max(SETTINGS.last_review_share * left_s, least_s), most_s)


class Jury:
    """A jury reviews the columns twice: once the root is bounded, which shows the true gap, and at the end."""

    def __init__(self, run: Run, search: StageSearch, trial: Trial, overtime_s: float) -> None:
        self._run, self._search, self._trial, self._overtime_s = run, search, trial, overtime_s
        self._review: Review | None = None
        self._best, self._has_sat = trial.scoring, False  # of the plans that have been scored

    @classmethod
    def for_run(cls, run: Run, search: StageSearch) -> "Jury | None":
        """Score the best plan once, and set time aside for a jury. There is none if it is needless or too slow."""
        trial = run.scorer.trial(run.tracker.incumbent.plan) if run.simulator.has_dense_stages else None
        if trial is None:
            return None
        run.tracker.calibrate(trial.scoring.value)
        if run.options.time_limit_s is None:
            return cls(run, search, trial, math.inf)
        overtime_s = _last_review_s(run.clock.remaining_s, trial.seconds)
        run.clock.limit_s -= overtime_s
        return cls(run, search, trial, overtime_s) if overtime_s else None

    def sit_midway(self) -> None:
        """Review the columns in a share of the time that is left."""
        self._sit(self._run.clock, SETTINGS.review_share * self._run.clock.remaining_s)

    def sit_at_end(self) -> None:
        """Review the columns in the time that was set aside. No plan that is only estimated can then be the result."""
        run = self._run
        with run.clock.overtime(run.clock.limit_s + self._overtime_s - run.clock.elapsed_s) as clock:
            self._sit(clock, clock.remaining_s - SETTINGS.scoring_room * self._trial.seconds)
        if self._has_sat and not run.tracker.is_closed:
            run.tracker.settle_on(Scored(self._best.value, tuple(self._best.plan)))

    def _sit(self, clock: Clock, review_s: float) -> None:
        run, tracker = self._run, self._run.tracker
        is_narrow = (tracker.lower_bound or 0.0) > (1 - SETTINGS.reviewed_gap) * tracker.incumbent.value
        if tracker.is_closed or is_narrow or run.clock.interrupted or review_s < self._trial.seconds:
            return
        tracker.enter("comparing the best plans")
        self._search.planner.add_plan(tracker.incumbent.plan)
        self._review = self._review or Review(run.simulator, tracker.incumbent.plan, run.options.seed)
        # The workers of a cluster would first have to make the tight tables anew.
        with clock.limited_to(review_s) as own, open_workers(run.simulator, own, run.options.threads, None) as workers:
            self._review.improve(workers, self._search.planner.pool, self._search.rough_accuracy)
        scoring = self._best if self._review.plan == self._best.plan else run.scorer.brief(self._review.plan, clock)
        is_better = scoring.value < self._best.value  # So brief a score says next to nothing of the least value.
        if is_better or not clock.expired:
            self._best, self._has_sat = scoring if is_better else self._best, True
            tracker.settle_on(Scored(self._best.value, tuple(self._best.plan)))
