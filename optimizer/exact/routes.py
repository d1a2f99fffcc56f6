"""The methods `auto` and `exact`: a heuristic plan, then the arguments that bound it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from switchopt.exact.faults.branching import FaultSearch
from switchopt.exact.feeders.decomposition import Decomposition
from switchopt.exact.turns import Argument, Contender, whose_turn
from switchopt.heuristics.methods import Heuristic
from switchopt.instances.errors import InputError
from switchopt.instances.question.problem import Problem
from switchopt.runs.run import Run, WarmStart

TRIVIAL_BOUND = "no outage is negative; there was no time for a better argument"
ONLY_PLAN = "the budget, which allows no other plan"

_WARM_STARTS = 2  # the decomposition finds better plans by itself
_WARM_SHARE = 0.12  # of the time, at most
_MANY_CANDIDATES, _MANY_FEEDERS = 500, 5  # there it does so sooner than iscpr, and a rough plan is enough
_MOST_SAMPLED = 2000  # candidates in a sample for that plan; a larger network gets no local search either
_STEPS_PER_FEEDER_WORK = 2.0
_HEAD_START_CANDIDATES = 1000  # beyond that it grows, as a round by fault does
_HEAD_START_STEPS = 20e6  # the split by feeder proves most networks of many feeders within that


def prove(run: Run, warm_start: WarmStart, route: str, decomposition: Decomposition | None = None) -> None:
    tracker = run.tracker
    run.warm_up(warm_start, share=_WARM_SHARE, starts=_WARM_STARTS, default=_first_heuristic(run))
    tracker.prove(run.problem.base_charge, TRIVIAL_BOUND)
    if _has_one_plan(run.problem):
        tracker.prove(run.simulator.score(tracker.incumbent.plan).least, ONLY_PLAN)
        return
    if route == "cuts":
        from switchopt.exact.cuts import prove_by_cuts  # brings in Pyomo

        prove_by_cuts(run)
    else:
        with ThreadPoolExecutor(run.options.threads) as pool:
            contenders = _contenders(run, route, decomposition, pool.map if run.options.threads > 1 else map)
            while not (tracker.is_closed or run.clock.expired):
                contender = whose_turn(contenders, tracker.incumbent.value, tracker.lower_bound or 0.0)
                if contender is None:
                    break
                tracker.enter(contender.name)
                contender.advance()
    if not tracker.is_closed:
        reason = "interrupted" if run.clock.interrupted else "time ran out" if run.clock.expired else None
        run.notes.append(f"the gap is still open: {reason or 'the proof met its limits on memory or restoration work'}")


def _first_heuristic(run: Run) -> Heuristic | str:
    candidates = len(run.problem.candidates)
    is_wide = candidates > _MANY_CANDIDATES and len(run.simulator.grid.feeders) > _MANY_FEEDERS
    if is_wide and run.options.starts is None and _splits_by_feeder(run.problem):
        beta = _MOST_SAMPLED / candidates
        return Heuristic("spl", "spl") if beta >= Heuristic.beta else Heuristic("spl", beta=beta)
    return "iscpr"


def _contenders(run: Run, route: str, decomposition: Decomposition | None, each: Callable) -> list[Contender]:
    finish, problem = partial(run.complete, improve=True), run.problem

    def by_feeder() -> Argument:
        return (decomposition or Decomposition(run.simulator)).start(problem, run.tracker, run.clock, finish, each)

    def by_fault() -> Argument:
        return FaultSearch(run.simulator, run.tracker, run.clock, finish, each)

    splits_by_feeder = _splits_by_feeder(problem)
    if route == "feeders" and not splits_by_feeder:
        raise InputError("the route feeders takes no catalogue and no cost of interruptions; use any or faults")
    feeders = Contender("bounding by feeder", by_feeder, _STEPS_PER_FEEDER_WORK)
    head_start = (
        _HEAD_START_STEPS
        * max(len(problem.candidates) / _HEAD_START_CANDIDATES, 1)
        * (len(run.simulator.grid.feeders) > 1)
    )
    faults = Contender("bounding by fault", by_fault, 1.0, head_start)
    return [feeders] * (splits_by_feeder and route != "faults") + [faults] * (route != "feeders")


def _splits_by_feeder(problem: Problem) -> bool:
    """That split knows one kind of switch, and counts hours only."""
    return not (problem.catalogue or problem.demand.per_interruption.any())


def _has_one_plan(problem: Problem) -> bool:
    takes_all = problem.exact_count and problem.allowance == len(problem.candidates)
    return takes_all or all(weight > problem.allowance for weight in problem.weights)
