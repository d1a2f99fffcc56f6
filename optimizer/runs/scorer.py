"""This module scores the plans of one run by the simulator, and keeps the time that its final score needs."""

import math
from typing import NamedTuple

import numpy as np

from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Plan
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.restorations import USUAL_STEPS, Restorations
from switchopt.results.scoring import Scoring, adding_up_s
from switchopt.runs.options import Options

_S_PER_FLOW_STEP = 4e-7  # A dense sector takes about ten load flows, on two cores.
_LEAST_SEARCH_SHARE = 0.6  # The search keeps this share of the time limit, however long a score takes.
_BRIEF_STEPS = USUAL_STEPS / 4  # This much work is enough to compare plans.
_TRIAL_ROOM = 8.0  # A trial needs this many times the time of the first tries to be left,
_TRIAL_SHARE = 0.3  # and is given up if they take more than this share of what is left.
# A value falls for about this many times as long as its trial took. Further work only narrows its range.
_SETTLING_TRIALS, _MOST_SETTLING_SHARE = 2.0, 0.1
_ROUGH_ROOM = 1.5  # Another plan's rough value may take this many times as long.
_LEAST_SCORING_S, _LATE_SCORING_S = 0.3, 0.1
_BEFORE_SHARE = 0.06  # Scoring the network as it is, when that is asked for, may add this share to a time limit.


class Trial(NamedTuple):
    """This is the first score of a run, and the time that it took."""

    scoring: Scoring
    seconds: float


def _first_tries_s(simulator: Simulator) -> float:
    """Guess how long the restorations of the dense stages take to try once, unless the ties are weak."""
    grid = simulator.grid
    flow_steps = np.repeat(grid.feeders["flow_steps"], grid.feeders["stage_end"] - grid.feeders["stage_start"])
    return _S_PER_FLOW_STEP * len(grid.level_weights) * float(flow_steps @ grid.stages["dense_sectors"])


def _last_scoring_s(left_s: float, grace_share: float = 1.0) -> float:
    """Give a score a moment even after the limit, but a shorter one if setting up has used that time already."""
    return max(left_s, grace_share * (_LEAST_SCORING_S if left_s > -_LEAST_SCORING_S else _LATE_SCORING_S))


class Scorer:
    """It keeps the restorations of each plan that it has scored, so that a later score need not start anew."""

    def __init__(self, simulator: Simulator, options: Options, clock: Clock) -> None:
        self._simulator, self._options, self._clock = simulator, options, clock
        self._needed_s, self._kept_s = _first_tries_s(simulator), 0.0  # for the final score
        self._restorations: dict[Plan, Restorations] = {}

    def keep_time(self) -> None:
        """Bring the run's limit forward by the time that the final score needs, unless that is done."""
        whole_s = self._clock.limit_s + self._kept_s
        if self._options.time_limit_s is not None:
            self._kept_s = min(self._needed_s, max(whole_s - _LEAST_SEARCH_SHARE * self._options.time_limit_s, 0.0))
        self._clock.limit_s = whole_s - self._kept_s

    def trial(self, plan: Plan) -> Trial | None:
        """Score a plan briefly if there is time, and learn from that how much the final score needs."""
        clock, started_s = self._clock, self._clock.elapsed_s
        if clock.remaining_s <= _TRIAL_ROOM * self._needed_s:
            return None
        with clock.portion(_TRIAL_SHARE) as portion:
            self._solved(plan, portion, 0)
        self._need(math.inf if portion.expired else clock.elapsed_s - started_s)
        if portion.expired:
            return None
        trial = Trial(self.brief(plan, clock), clock.elapsed_s - started_s)
        if trial.scoring.cut_short:
            self._need(min(_SETTLING_TRIALS * trial.seconds, _MOST_SETTLING_SHARE * clock.remaining_s))
        return None if clock.expired else trial

    def _need(self, seconds: float) -> None:
        self._needed_s = max(self._needed_s, seconds)
        self.keep_time()

    def brief(self, plan: Plan, clock: Clock) -> Scoring:
        """Score a plan with a fixed amount of work, which is enough to compare it with others."""
        return Scoring(self._solved(plan, clock, _BRIEF_STEPS))

    def rough(self, plan: Plan) -> Scored | None:
        """Value a plan with a search's work on each restoration, or return None if the time limit spoils that."""
        with self._overtime() as clock:
            score = self._simulator.score(plan, self._simulator.rough_evaluator(clock.flag))
        if self._simulator.has_dense_stages:  # A search only estimates there, so its plan will need such a value too.
            self._need(_ROUGH_ROOM * clock.elapsed_s)
        return None if score.cut_short and clock.expired else Scored(score.value, plan)

    def least_value(self, plan: Plan) -> float:
        """Return a lower bound on the plan's value, which is that value if its restorations end in time."""
        steps = math.inf if self._options.time_limit_s is None else USUAL_STEPS
        return Scoring(self._solved(plan, self._clock, steps)).least

    def final(self, plan: Plan, bound: float | None) -> Scoring:
        """Score the plan in what is left of the time limit. A proof without one gets all the work that it takes.

        Where the usual work shows that the gap to this bound is as narrow as was asked, that is enough.
        """
        limit_s, gap = self._options.time_limit_s, self._options.gap
        with self._overtime() as clock:
            if gap and bound is not None:
                scoring = Scoring(self._solved(plan, clock, USUAL_STEPS))
                if clock.expired or bound >= (1 - gap) * scoring.value:
                    return scoring
            return Scoring(self._solved(plan, clock, USUAL_STEPS if bound is None and limit_s is None else math.inf))

    def usual(self, plan: Plan) -> Scoring:
        """Score the plan with the usual work, for which the time that was kept for the final score may be used."""
        with self._overtime() as clock:
            return Scoring(self._solved(plan, clock, USUAL_STEPS))

    def _overtime(self) -> Clock:
        limit_s, grace_share = self._options.time_limit_s, self._options.grace_share
        left_s = None if limit_s is None else _last_scoring_s(limit_s - self._clock.elapsed_s, grace_share)
        return self._clock.overtime(left_s, adding_up_s(self._simulator.problem.network))

    @property
    def before_limit_s(self) -> float | None:
        """Give the time limit for a later score of the network as it is."""
        if self._clock.interrupted:
            return _LEAST_SCORING_S
        limit_s = self._options.time_limit_s
        return None if limit_s is None else max(_BEFORE_SHARE * limit_s, _LEAST_SCORING_S)

    def _solved(self, plan: Plan, clock: Clock, steps: float) -> Restorations:
        if plan not in self._restorations:
            self._restorations[plan] = Restorations(self._simulator, plan)
        return self._restorations[plan].solve(clock.flag, steps, self._options.threads)
