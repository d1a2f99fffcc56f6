"""One solve in progress: its problem, its clock, its best plan and bound, and the steps that all methods share."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
from switchopt.results.display import OBJECTIVE_WORDS
from switchopt.results.plan_files import load_plan
from switchopt.results.result import OPTIMAL_GAP, Result
from switchopt.results.scoring import Scoring, cut_short_note
from switchopt.runs.options import Options
from switchopt.runs.scorer import Scorer

DEFAULT_STARTS = 20

WarmStart = PathLike | Heuristic | Sequence[str] | None


class Run:
    def __init__(self, simulator: Simulator, options: Options, clock: Clock) -> None:
        self.simulator, self.problem, self.options, self.clock = simulator, simulator.problem, options, clock
        self.tracker = Tracker(self.problem, clock, options.progress, options.stop, options.gap)
        self.notes, self._scheduler = list(simulator.notes), options.scheduler
        self.scorer = Scorer(simulator, options, clock)
        self._last_search: Search | None = None

    def search(self, heuristic: Heuristic | str, clock: Clock, starts: int | None, warm: Plan = ()) -> None:
        """With `starts` None, go on until the clock or the stopping rule says so."""
        self.scorer.keep_time()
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
        self.scorer.keep_time()
        heuristic = self.options.heuristic(default if warm_start is None else warm_start)
        if heuristic is None:
            self.tracker.offer(self.complete(self.read_plan(warm_start), share=share))
            return
        usual = starts if starts and warm_start is None else self.usual_starts(heuristic)
        with self.clock.portion(share) as clock:
            self.search(heuristic, clock, self.options.starts or usual)

    def start_bare(self) -> None:
        """Offer the plan without new devices. If the time ends while a search is set up for that, it adds some."""
        has_search = not self.clock.expired
        self.tracker.offer(self.as_it_is(()))
        if has_search and self.clock.expired:
            self.tracker.offer(self.complete(()))

    @property
    def _search(self) -> Search:
        if self._last_search is None or self._is_spent(self._last_search):
            self._last_search = Search(self.simulator, self.clock.limited_to(None).flag)
        return self._last_search

    def _is_spent(self, search: Search) -> bool:
        """Whether its share of the time has run out before the run's. It then holds hurried values."""
        return search.out_of_time and not self.clock.expired

    def complete(self, plan: Plan, *, improve: bool = False, share: float | None = None) -> Scored:
        """Spend greedily what the plan leaves of the budget, in at most this share of the time that is left."""
        search = self._search
        with Clock(None if share is None else share * self.clock.remaining_s, search._state.stop):
            found = complete(search, plan, self.options.seed, improve=improve)
        self.tracker.evaluations += search.evaluations
        return self.as_it_is(found.plan) if self._is_spent(search) else found

    def as_it_is(self, plan: Plan) -> Scored:
        """The plan as a search values it, with no devices added but those that an exact k asks for."""
        if self.clock.expired and self.problem.is_legal(plan):  # Setting a search up would only add to the delay.
            return Scored(self.simulator.score(plan, self.simulator.evaluator(self.clock.flag, cache_mb=0)).value, plan)
        search = self._search
        search._load(plan)
        return search._scored()

    def result(
        self, method: str, plan: Plan | None = None, scoring: Scoring | None = None, **milp_fields: Any
    ) -> Result:
        problem, tracker = self.problem, self.tracker
        plan = tracker.incumbent.plan if plan is None else plan
        bound, source = tracker.lower_bound and problem.true_bound(tracker.lower_bound), tracker.bound_source
        scoring = scoring or self.scorer.final(plan, bound)
        value, cut_short = scoring.value, scoring.cut_short
        if bound is not None and bound > value * (1 + OPTIMAL_GAP) + 1e-12 * self.simulator.typical_value:
            self.notes.append(f"the bound {bound:g} is above the plan's value and is withheld; please report this")
            bound = source = None
        bound = None if bound is None else min(bound, value)
        least = max(scoring.least, bound or 0.0)  # A bound on all plans holds for this one too.
        if cut_short:
            name = OBJECTIVE_WORDS[problem.study.objective][0]
            self.notes.append(cut_short_note(name, least, value, may_be_higher=scoring.may_be_higher))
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
            value_may_be_higher=scoring.may_be_higher,
            **milp_fields,
        )
        vars(result).update(_scoring=scoring, _before_limit_s=self.scorer.before_limit_s)
        return result
