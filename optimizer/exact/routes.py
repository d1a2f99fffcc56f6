"""The methods `auto` and `exact`: a first plan, and then the arguments that bound it and improve on it."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from switchopt.exact.faults.branching import FaultSearch
from switchopt.exact.feeders.decomposition import Decomposition
from switchopt.exact.stages.search import StageSearch
from switchopt.exact.turns import Argument, Contender, whose_turn
from switchopt.heuristics.methods import Heuristic, polish
from switchopt.heuristics.workers import Workers
from switchopt.instances.errors import InputError
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator.engine import Simulator
from switchopt.runs.run import Run, WarmStart

TRIVIAL_BOUND = "no outage is negative; there was no time for a better argument"
ONLY_PLAN = "the budget, which allows no other plan"

_WARM_STARTS = 2  # the decomposition finds better plans by itself
_WARM_SHARE = 0.12  # of the time, at most
_ROOT_SHARE, _POLISH_SHARE = 0.55, 0.35  # These shares of the time that is left go to the first bound, and its plan.
_POLISHERS = 2
_MANY_CANDIDATES, _MANY_FEEDERS = 500, 5  # there it does so sooner than iscpr, and a rough plan is enough
_MOST_SAMPLED = 2000  # candidates in a sample for that plan; a larger network gets no local search either
_FEW_CANDIDATES = 1000  # With more, the split by fault takes minutes to reach the bound of the split by stage.
_STEPS_PER_FEEDER_WORK, _STEPS_PER_STAGE_WORK = 2.0, 0.5
_HEAD_START_CANDIDATES = 1000  # beyond that it grows, as a round by fault does
_HEAD_START_STEPS = 20e6  # the split by feeder proves most networks of many feeders within that


def prove(run: Run, warm_start: WarmStart, route: str, decomposition: Decomposition | None = None) -> None:
    """Raise the run's bound and improve its plan, until they meet, the time is up or no argument can go on."""
    tracker, problem = run.tracker, run.problem
    if route == "feeders" and not _splits_by_feeder(problem):
        raise InputError("the route feeders takes no catalogue and no cost of interruptions; use any, stages or faults")
    by_stage = route == "stages" or (route == "any" and _needs_stages(run.simulator))
    if by_stage and warm_start is None and run.options.starts is None and not _is_small(run.simulator):
        tracker.offer(run.as_it_is(()))  # The split by stage has a better plan sooner than any heuristic.
    else:
        run.warm_up(warm_start, share=_WARM_SHARE, starts=_WARM_STARTS, default=_first_heuristic(run))
    tracker.prove(problem.base_charge, TRIVIAL_BOUND)
    if _has_one_plan(problem):
        tracker.prove(run.least_value(tracker.incumbent.plan), ONLY_PLAN)
        return
    if route == "cuts":
        from switchopt.exact.cuts import prove_by_cuts  # brings in Pyomo

        prove_by_cuts(run)
    elif not run.is_over:
        with run.workers(run.clock) as workers, ThreadPoolExecutor(run.options.threads) as pool:
            contenders = [_start_by_stage(run, workers)] if by_stage else []
            each = pool.map if run.options.threads > 1 else map
            _take_turns(run, contenders + _exact_contenders(run, route, decomposition, workers, each))
        if by_stage:
            _polish(run, 1.0)
    if not tracker.is_closed:
        reason = "interrupted" if run.clock.interrupted else "time ran out" if run.clock.expired else None
        run.notes.append(f"the gap is still open: {reason or 'the proof met its limits on memory or restoration work'}")


def _take_turns(run: Run, contenders: list[Contender]) -> None:
    tracker = run.tracker
    while not run.is_over and (
        contender := whose_turn(contenders, tracker.incumbent.value, tracker.lower_bound or 0.0)
    ):
        tracker.enter(contender.name)
        contender.advance()


def _start_by_stage(run: Run, workers: Workers) -> Contender:
    """Bound the root of the split by stage, and polish the plan that its columns give."""
    name, end_s = "bounding by stage", run.clock.elapsed_s + _ROOT_SHARE * run.clock.remaining_s
    run.tracker.enter(name)
    search = StageSearch(workers, run.tracker)
    while search.is_at_root and not run.is_over and run.clock.elapsed_s < end_s:
        search.advance()
    search.combine()
    if not _is_small(run.simulator):  # A small network has had its heuristic, and the exact splits need the time.
        _polish(run, _POLISH_SHARE, search)
    run.calibrate()
    return Contender(name, lambda: search, _STEPS_PER_STAGE_WORK)


def _polish(run: Run, share: float, search: StageSearch | None = None) -> None:
    """Improve the best plan by compound moves, for as long as that helps and in at most this share of the time."""
    tracker, before = run.tracker, None
    if run.is_over:
        return
    tracker.enter("improving the plan")
    with run.clock.portion(share) as clock, run.workers(clock) as workers:
        while tracker.incumbent.beats(before) and not (clock.expired or run.is_over):
            before, numbers = tracker.incumbent, range(tracker.starts, tracker.starts + _POLISHERS)
            for start in workers.map(partial(polish, plan=before.plan, seed=run.options.seed), numbers):
                tracker.offer(start.best, start.evaluations, starts=1)
                if search is not None:
                    search.pool.add_plan(search.workers.search, start.best.plan)
            if search is not None:
                search.combine()


def _first_heuristic(run: Run) -> Heuristic | str:
    candidates = len(run.problem.candidates)
    is_wide = candidates > _MANY_CANDIDATES and len(run.simulator.grid.feeders) > _MANY_FEEDERS
    if is_wide and run.options.starts is None and _splits_by_feeder(run.problem):
        beta = _MOST_SAMPLED / candidates
        return Heuristic("spl", "spl") if beta >= Heuristic.beta else Heuristic("spl", beta=beta)
    return "iscpr"


def _exact_contenders(
    run: Run, route: str, decomposition: Decomposition | None, workers: Workers, each: Callable
) -> list[Contender]:
    """The splits that can close any gap. Where they have little chance to, they wait for the split by stage."""
    finish, problem, simulator = partial(run.complete, improve=True), run.problem, run.simulator

    def by_feeder() -> Argument:
        return (decomposition or Decomposition(simulator)).start(problem, run.tracker, finish, workers)

    def by_fault() -> Argument:
        return FaultSearch(simulator, run.tracker, run.clock, finish, each)

    feeders = Contender("bounding by feeder", by_feeder, _STEPS_PER_FEEDER_WORK)
    head_start = _HEAD_START_STEPS * max(len(problem.candidates) / _HEAD_START_CANDIDATES, 1)
    faults = Contender("bounding by fault", by_fault, 1.0, head_start * (len(simulator.grid.feeders) > 1))
    if route != "any":
        return [feeders] * (route == "feeders") + [faults] * (route == "faults")
    if simulator.has_dense_stages and run.options.time_limit_s is not None:
        return []  # Neither reaches the bound of the split by stage there within minutes.
    if _needs_stages(simulator) and not _is_small(simulator):
        faults.head_start = math.inf  # It then gets only the time that the others leave when they are finished.
    return [feeders] * _splits_by_feeder(problem) + [faults]


def _splits_by_feeder(problem: Problem) -> bool:
    """That split knows one kind of switch, and counts hours only."""
    return not (problem.catalogue or problem.demand.per_interruption.any())


def _needs_stages(simulator: Simulator) -> bool:
    """Whether the split by feeder does not apply, or would have to simulate restorations in large feeders."""
    feeders = simulator.grid.feeders
    has_large_ties = (feeders["is_large"] * (feeders["entry_end"] - feeders["entry_start"])).any()
    return bool(has_large_ties) or not _splits_by_feeder(simulator.problem)


def _is_small(simulator: Simulator) -> bool:
    return len(simulator.problem.candidates) <= _FEW_CANDIDATES and not simulator.grid.feeders["is_large"].any()


def _has_one_plan(problem: Problem) -> bool:
    takes_all = problem.exact_count and problem.allowance == len(problem.candidates)
    return takes_all or all(weight > problem.allowance for weight in problem.weights)
