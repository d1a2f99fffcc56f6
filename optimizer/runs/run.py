"""One solve in progress: its problem, its clock, its best plan and bound, and the steps that all methods share."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from switchopt.heuristics.cluster import ClusterLostError
from switchopt.heuristics.iscpr import default_starts, iscpr
from switchopt.heuristics.methods import Heuristic, complete, is_deterministic
from switchopt.heuristics.multistart import Tracker, multistart
from switchopt.heuristics.search import Scored, Search
from switchopt.heuristics.workers import Workers, open_workers
from switchopt.instances.errors import InputError
from switchopt.instances.files import PathLike
from switchopt.instances.question.problem import Plan
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.objective.state import Evaluator
from switchopt.models.simulator.plan.restorations import USUAL_STEPS, Restorations
from switchopt.models.simulator.settings import SETTINGS
from switchopt.results.display import OBJECTIVE_WORDS
from switchopt.results.plan_files import load_plan
from switchopt.results.result import OPTIMAL_GAP, Result
from switchopt.results.scoring import Scoring, adding_up_s, cut_short_note
from switchopt.runs.options import Options

DEFAULT_STARTS = 20
_S_PER_FLOW_STEP = 4e-7  # A dense sector takes about ten load flows, on two cores.
_MOST_SCORING_SHARE, _CALIBRATING = 0.3, 8.0  # of the time limit; and of that time, what must be left to score twice
_LEAST_SEARCH_SHARE = 0.6  # of the time limit, whatever its clock has set aside already
_LEAST_SCORING_S, _LATE_SCORING_S = 0.3, 0.1
_MOST_DOUBT_SHARE = 0.8  # Hard restorations get up to this share of the time that is left after the first plan.
_COMPARING_STEPS = USUAL_STEPS / 4
_COMPARING_SHARE = 0.12  # Comparing the best plans gets this share of that time,
_LEAST_COMPARED, _COMPARED = 3, 20  # but enough to score this many, and no more than this many need.
_MOST_COMPARING_SHARE = 0.25  # It is left out if the fewest would take more than this share.
_BEFORE_SHARE = 0.06  # Scoring the network as it is, when that is asked for, may add this share to a time limit.

WarmStart = PathLike | Heuristic | Sequence[str] | None


class Trial(NamedTuple):
    """This is what simulating one plan has shown."""

    scoring: Scoring
    seconds: float
    doubt_share: float  # of its gap, that lies in restorations which were cut short


def _scoring_s(simulator: Simulator) -> float:
    """Roughly how long the restorations of the dense stages take to score once, unless the ties are weak."""
    grid = simulator.grid
    flow_steps = np.repeat(grid.feeders["flow_steps"], grid.feeders["stage_end"] - grid.feeders["stage_start"])
    return _S_PER_FLOW_STEP * len(grid.level_weights) * float(flow_steps @ grid.stages["dense_sectors"])


def _last_scoring_s(left_s: float) -> float:
    """A score gets a moment even after the limit, but a shorter one if setting up has used that time already."""
    return max(left_s, _LEAST_SCORING_S if left_s > -_LEAST_SCORING_S else _LATE_SCORING_S)


class Run:
    def __init__(self, simulator: Simulator, options: Options, clock: Clock) -> None:
        self.simulator, self.problem, self.options, self.clock = simulator, simulator.problem, options, clock
        self.tracker = Tracker(self.problem, clock, options.progress, options.stop, options.gap)
        self.notes, self._scheduler = list(simulator.notes), options.scheduler
        self._scoring_s, self._reserved_s = _scoring_s(simulator), 0.0
        self._restorations: dict[Plan, Restorations] = {}  # of the plans that have been simulated

    def leave_time_to_score(self) -> None:
        """Bring the limit forward by the time that the final score needs, unless that is done."""
        limit_s, unreserved_s = self.options.time_limit_s or 0.0, self.clock.limit_s + self._reserved_s
        spare_s = max(unreserved_s - _LEAST_SEARCH_SHARE * limit_s, 0.0)
        self._reserved_s = min(self._scoring_s, _MOST_SCORING_SHARE * limit_s, spare_s)
        self.clock.limit_s = unreserved_s - self._reserved_s

    def search(self, heuristic: Heuristic | str, clock: Clock, starts: int | None, warm: Plan = ()) -> None:
        """With `starts` None, go on until the clock or the stopping rule says so."""
        self.leave_time_to_score()
        self.tracker.enter(str(heuristic))
        try:
            self._run_starts(heuristic, clock, starts, warm)
        except ClusterLostError as error:
            self.notes.append(f"{error}, so the heuristic ended with the best plan so far")
            self._scheduler = None
            if self.tracker.best is None:
                self.tracker.offer(self.complete(warm))

    def _run_starts(self, heuristic: Heuristic | str, clock: Clock, starts: int | None, warm: Plan) -> None:
        options = self.options
        with open_workers(self.simulator, clock, options.threads, self._scheduler) as workers:
            if isinstance(heuristic, Heuristic):
                multistart(
                    workers, self.tracker, heuristic, options.seed, 1 if is_deterministic(heuristic) else starts, warm
                )
            else:
                iscpr(workers, self.tracker, float(options.beta), options.seed, starts, warm)

    @contextmanager
    def workers(self, clock: Clock) -> Iterator[Workers]:
        """Workers for a proof, which goes on in this process if the cluster is lost."""
        with open_workers(self.simulator, clock, self.options.threads, self._scheduler) as workers:
            yield workers
        if workers.lost and not clock.expired:
            self.notes.append(f"{workers.lost}, so the proof went on without it")
            self._scheduler = None

    @property
    def is_over(self) -> bool:
        return self.tracker.is_closed or self.clock.expired

    def usual_starts(self, heuristic: Heuristic | str) -> int:
        return DEFAULT_STARTS if isinstance(heuristic, Heuristic) else default_starts(self.problem)

    def read_plan(self, warm_start: WarmStart) -> Plan:
        """The plan in a file or a list of ids."""
        if warm_start is None or warm_start == "none":
            return ()
        if isinstance(warm_start, (str, os.PathLike)):
            if not Path(warm_start).exists():
                raise InputError(f"the warm start {str(warm_start)!r} is not a plan file, a heuristic or 'none'")
            warm_start = load_plan(warm_start, self.problem.network).switches
        if isinstance(warm_start, Heuristic):
            raise InputError("a heuristic can be the warm start of auto, exact and milp only")
        plan = self.problem.plan_of(warm_start)
        if self.problem.spent(plan) > self.problem.allowance:
            raise InputError(f"the warm start has {len(plan)} switches, more than the budget allows")
        if not self.problem.allows(plan):
            raise InputError("the warm start has more reclosers in series than --max-in-series allows")
        return plan

    def warm_up(
        self, warm_start: WarmStart, share: float, starts: int | None = None, default: Heuristic | str = "iscpr"
    ) -> None:
        """Get a first plan for a method that proves things, in at most this share of the time."""
        self.leave_time_to_score()
        heuristic = self.options.heuristic(default if warm_start is None else warm_start)
        if heuristic is None:
            self.tracker.offer(self.complete(self.read_plan(warm_start)))
            return
        usual = starts if starts and warm_start is None else self.usual_starts(heuristic)
        with self.clock.portion(share) as clock:
            self.search(heuristic, clock, self.options.starts or usual)

    @cached_property
    def _search(self) -> Search:
        return Search(self.simulator, self.clock.flag)

    def complete(self, plan: Plan, *, improve: bool = False) -> Scored:
        """Spend greedily what the plan leaves of the budget."""
        found = complete(self._search, plan, self.options.seed, improve=improve)
        self.tracker.evaluations += self._search.evaluations
        return found

    def as_it_is(self, plan: Plan) -> Scored:
        """The plan as a search values it, with no devices added but those that an exact k asks for."""
        if self.clock.expired and self.problem.is_legal(plan):  # Setting a search up would only add to the delay.
            return Scored(self.simulator.score(plan, self.simulator.evaluator(self.clock.flag, cache_mb=0)).value, plan)
        self._search._load(plan)
        return self._search._scored()

    def least_value(self, plan: Plan) -> float:
        """A lower bound on the plan's value, which is that value if its restorations end in time."""
        steps = math.inf if self.options.time_limit_s is None else USUAL_STEPS
        return Scoring(Restorations(self.simulator, plan).solve(self.clock.flag, steps, self.options.threads)).least

    def simulated(self, plan: Plan, clock: Clock) -> Scoring:
        """Score a plan with a fixed amount of work, which is enough to compare it with others."""
        return Scoring(self._solved(plan, clock, _COMPARING_STEPS))

    def _solved(self, plan: Plan, clock: Clock, steps: float) -> Restorations:
        """Work on the restorations of a plan, and keep them, so that its final score need not start anew."""
        if plan not in self._restorations:
            self._restorations[plan] = Restorations(self.simulator, plan)
        return self._restorations[plan].solve(clock.flag, steps, self.options.threads)

    def calibrate(self) -> Trial | None:
        """Where searches estimate, simulate the best plan once. That shows the true gap, and how long a score takes."""
        has_time = self.clock.remaining_s > _CALIBRATING * self._scoring_s
        seems_closed = (self.tracker.lower_bound or 0.0) >= self.tracker.target  # No run should end on an estimate.
        if not (self.simulator.has_dense_stages and (has_time or seems_closed)):
            return None
        plan, started_s = self.tracker.incumbent.plan, self.clock.elapsed_s
        with self.clock.portion(_MOST_SCORING_SHARE) as clock:
            self._solved(plan, clock, 0)
        self._scoring_s = math.inf if clock.expired else max(self._scoring_s, self.clock.elapsed_s - started_s)
        self.leave_time_to_score()
        if clock.expired:
            return None
        scoring = self.simulated(plan, self.clock)
        if self.clock.expired:
            return None
        self.tracker.calibrate(scoring.value)
        gap, doubt = scoring.value - (self.tracker.lower_bound or 0.0), scoring.open_value
        return Trial(scoring, self.clock.elapsed_s - started_s, min(doubt / gap, 1) if gap > 0 else 0.0)

    def leave_time_to_compare(self, trial: Trial) -> float:
        """Bring the limit forward for the simulator, and return the seconds in which it may compare the best plans."""
        if self.options.time_limit_s is None:
            return math.inf
        # Where much of the gap lies in restorations that are in doubt, time does more for the final score.
        doubt_share = _MOST_DOUBT_SHARE * trial.doubt_share
        usual_s = max(_COMPARING_SHARE, doubt_share / 2) * self.clock.remaining_s
        least_s, most_s = _LEAST_COMPARED * trial.seconds, _COMPARED * trial.seconds
        is_affordable = least_s < max(usual_s, _MOST_COMPARING_SHARE * self.clock.remaining_s)
        comparing_s = min(max(usual_s, least_s), most_s) * is_affordable
        self.clock.limit_s -= max(doubt_share * self.clock.remaining_s, comparing_s)
        return comparing_s

    def scored(self, plan: Plan) -> Scored:
        """As it is, and with no more work on a restoration than a search spends."""
        return Scored(self.simulator.score(plan, self._hurried).value, plan)

    @cached_property
    def _hurried(self) -> Evaluator:
        return self.simulator.evaluator(cache_mb=0, max_steps=SETTINGS.search_steps)

    def _score(self, plan: Plan) -> Scoring:
        """Score the plan in what is left of the time limit. A proof without one gets all the work that it takes.

        Where the usual work shows that the gap is as narrow as was asked, that is enough.
        """
        limit_s, network, bound = self.options.time_limit_s, self.problem.network, self.tracker.lower_bound
        left_s = None if limit_s is None else _last_scoring_s(limit_s - self.clock.elapsed_s)
        with self.clock.overtime(left_s, adding_up_s(network)) as clock:
            if self.options.gap and bound is not None:
                scoring = Scoring(self._solved(plan, clock, USUAL_STEPS))
                if clock.expired or self.problem.true_bound(bound) >= (1 - self.options.gap) * scoring.value:
                    return scoring
            steps = USUAL_STEPS if bound is None and limit_s is None else math.inf
            return Scoring(self._solved(plan, clock, steps))

    def result(
        self, method: str, plan: Plan | None = None, scoring: Scoring | None = None, **milp_fields: Any
    ) -> Result:
        problem, tracker = self.problem, self.tracker
        plan = tracker.incumbent.plan if plan is None else plan
        scoring = scoring or self._score(plan)
        value, cut_short = scoring.value, scoring.cut_short
        bound, source = tracker.lower_bound and problem.true_bound(tracker.lower_bound), tracker.bound_source
        if bound is not None and bound > value * (1 + OPTIMAL_GAP) + 1e-12 * self.simulator.typical_value:
            self.notes.append(f"the bound {bound:g} is above the plan's value and is withheld; please report this")
            bound = source = None
        bound = None if bound is None else min(bound, value)
        least = max(scoring.least, bound or 0.0)  # A bound on all plans holds for this one too.
        if cut_short:
            name, demand = OBJECTIVE_WORDS[problem.study.objective][0], problem.demand
            by_worth = not (demand.by_customers or demand.per_interruption.any())
            self.notes.append(cut_short_note(name, least, value, by_worth=by_worth))
        result = Result(
            switches=tuple(switch.id for switch in problem.switches_of(plan)),
            value=value,
            lower_bound=bound,
            bound_source=source,
            method=method,
            seed=self.options.seed,
            k=problem.k,
            budget=problem.budget,
            starts=tracker.starts,
            evaluations=tracker.evaluations,
            seconds=self.clock.elapsed_s,
            interrupted=self.clock.interrupted,
            notes=(*scoring.doubts, *self.notes),
            network=problem.network,
            study=problem.study,
            value_range=(least, value) if cut_short else None,
            **milp_fields,
        )
        vars(result)["_scoring"] = scoring
        if self.clock.interrupted:
            vars(result)["_before_limit_s"] = _LEAST_SCORING_S
        elif self.options.time_limit_s is not None:
            vars(result)["_before_limit_s"] = max(_BEFORE_SHARE * self.options.time_limit_s, _LEAST_SCORING_S)
        return result
