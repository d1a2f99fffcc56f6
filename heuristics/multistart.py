"""Many independent starts of one heuristic, and what it takes to end them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

from switchopt.heuristics.methods import Heuristic, run_start
from switchopt.heuristics.search import Scored
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.clock import Clock


@dataclass(frozen=True)
class Progress:
    """How far a run has come. `best` and `lower_bound` are in the units of the objective."""

    phase: str
    seconds: float
    starts: int
    starts_since_improvement: int
    evaluations: int
    best: float | None
    lower_bound: float | None


class Tracker:
    """The best plan and bound of a run so far. It tells a watcher of each, and asks the stopping rule.

    Only a legal plan can become the incumbent.
    """

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        watch: Callable[[Progress], object] | None = None,
        stop: Callable[[Progress], bool] | None = None,
        gap: float = 0.0,
    ) -> None:
        self.best: Scored | None = None
        self.lower_bound: float | None = None
        self.bound_source: str | None = None
        self.starts = self.evaluations = 0
        self._bias, self._enough_value, self._enough_bound = 0.0, -math.inf, math.inf
        self._appraise: Callable[[Plan], float] | None = None
        self._problem, self._clock, self._watch, self._stop = problem, clock, watch, stop
        self._phase, self._improved_at, self._gap = "search", 0, max(gap, 1e-7)

    def enter(self, phase: str) -> None:
        self._phase = phase
        self._report()

    def offer(self, found: Scored, evaluations: int = 0, starts: int = 0) -> None:
        self.starts += starts
        self.evaluations += evaluations
        found = Scored(self._corrected(found), found.plan)
        if found.beats(self.best) and self._problem.is_legal(found.plan):
            self.best, self._improved_at = found, self.starts
        self._report()

    def _corrected(self, found: Scored) -> float:
        """Return the value of a plan, if its estimate errs by as much as that of the incumbent."""
        if self._appraise is None:
            return found.value + self._bias
        error = self._appraise_incumbent(self._appraise)
        return self._appraise(found.plan) + error

    def appraise_by(self, appraise: Callable[[Plan], float]) -> None:
        """Judge all plans by this closer estimate from now on. It may rise later, and is infinite while unknown."""
        self._appraise = appraise
        self._appraise_incumbent(appraise)

    def _appraise_incumbent(self, appraise: Callable[[Plan], float]) -> float:
        """Raise the incumbent's value to its appraisal, or return by how much it is known to lie above that."""
        value = appraise(self.incumbent.plan)
        if self.incumbent.value < value < math.inf:
            self.best = Scored(value, self.incumbent.plan)
        return abs(self.incumbent.value - value)

    def calibrate(self, value: float) -> None:
        """Give the incumbent this simulated value for its estimate, and correct later estimates by as much."""
        self._bias += value - self.incumbent.value
        self.best = Scored(value, self.incumbent.plan)

    def settle_on(self, simulated: Scored) -> None:
        """Take a plan that the simulator finds no worse than the incumbent, whatever the estimates say."""
        if self._problem.is_legal(simulated.plan):
            self.best = simulated
            self._report()

    def aim_at(self, goal: float | None, bias: float, margin: float = 0.0) -> None:
        """Count as closed once a plan reaches the goal or the bound passes it, by this share of the goal.

        Estimates are corrected by the bias.
        """
        self._bias = bias
        if goal is not None:
            self._enough_value, self._enough_bound = goal * (1 - margin), goal * (1 + margin)

    def prove(self, lower_bound: float, source: str) -> None:
        if self.lower_bound is None or lower_bound > self.lower_bound:
            self.lower_bound, self.bound_source = lower_bound, source
            self._report()

    @property
    def incumbent(self) -> Scored:
        assert self.best is not None, "a plan comes before anything that needs one"
        return self.best

    @property
    def target(self) -> float:
        """The bound that would close the gap."""
        return self.incumbent.value * (1 - self._gap)

    @property
    def is_closed(self) -> bool:
        """Whether the gap is as small as was asked: by default, a tenth of what counts as optimal."""
        if self.lower_bound is None:
            return False
        is_decided = self.lower_bound > self._enough_bound or self.incumbent.value <= self._enough_value
        return is_decided or self.lower_bound >= self.target

    def _progress(self) -> Progress:
        best = self.best.value if self.best else None
        stale = self.starts - self._improved_at
        return Progress(
            self._phase, self._clock.elapsed_s, self.starts, stale, self.evaluations, best, self.lower_bound
        )

    def _report(self) -> None:
        if self._watch:
            self._watch(self._progress())

    def should_stop(self) -> bool:
        return self._stop is not None and self._stop(self._progress())


def numbered_starts(starts: int | None, clock: Clock) -> Iterator[int]:
    """The first is always given, since even a run that is out of time must return a plan."""
    for number in count():
        if number == starts or (number and clock.expired):
            return
        yield number


def multistart(
    workers: Workers, tracker: Tracker, heuristic: Heuristic, seed: int, starts: int | None, warm: Plan = ()
) -> None:
    """The first start builds on `warm`."""
    tasks = (
        partial(run_start, heuristic=heuristic, seed=seed, number=number, begin_with=() if number else warm)
        for number in numbered_starts(starts, workers.clock)
    )
    for start in workers.run(tasks):
        tracker.offer(start.best, start.evaluations, starts=1)
        if tracker.should_stop():
            return
