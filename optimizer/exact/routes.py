"""This module runs the methods `auto` and `exact`: a first plan, and then the splits that bound and improve it."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial

from switchopt.exact.faults.search import FaultSearch
from switchopt.exact.groundwork import Groundwork
from switchopt.exact.jury import Jury, reopens_gap
from switchopt.exact.polishing import polish_best, search_afresh, search_afresh_if_stuck
from switchopt.exact.settings import SETTINGS
from switchopt.exact.stages.search import StageSearch
from switchopt.exact.standby import heuristic_on_standby
from switchopt.exact.turns import Contender, Split, whose_turn
from switchopt.heuristics.methods import Heuristic
from switchopt.heuristics.workers import Workers
from switchopt.instances.errors import InputError
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator.engine import Simulator
from switchopt.runs.machine_code import compile_kernels
from switchopt.runs.run import Run, WarmStart

TRIVIAL_BOUND = "no outage is negative; there was no time for a better argument"
ONLY_PLAN = "the budget, which allows no other plan"

_BY_STAGE = "bounding by stage"


def prove(run: Run, warm_start: WarmStart, route: str, groundwork: Groundwork | None = None) -> None:
    """Raise the run's bound and improve its plan, until they meet, the time is up or no split can go on."""
    tracker, problem = run.tracker, run.problem
    if route == "feeders" and not _splits_by_feeder(problem):
        raise InputError("the route feeders takes no catalogue and no cost of interruptions; use any, stages or faults")
    by_stage = route == "stages" or (route == "any" and _needs_stages(run.simulator))
    _find_first_plan(run, warm_start, is_brief=by_stage and warm_start is None and run.options.starts is None)
    tracker.prove(problem.base_charge, TRIVIAL_BOUND)
    if _has_one_plan(problem):
        tracker.prove(run.scorer.least_value(tracker.incumbent.plan), ONLY_PLAN)
        return
    if route == "cuts":
        from switchopt.exact.cuts import prove_by_cuts  # This brings in Pyomo, which is slow to import.

        prove_by_cuts(run)
    elif not run.is_over:
        _run_splits(run, route, groundwork or Groundwork(run.simulator), by_stage=by_stage)
    if not tracker.is_closed:
        reason = "interrupted" if run.clock.interrupted else "time ran out" if run.clock.expired else None
        run.notes.append(f"the gap is still open: {reason or 'the proof met its limits on memory or restoration work'}")


def _find_first_plan(run: Run, warm_start: WarmStart, *, is_brief: bool) -> None:
    """Offer a first plan. That `is_brief` where the split by stage follows, and the user has asked for no start."""
    share = _warm_share(run.clock.limit_s, is_brief)
    if not is_brief or is_small(run.simulator):
        run.warm_up(warm_start, share, SETTINGS.warm_starts, _first_heuristic(run))
    elif len(run.problem.candidates) <= SETTINGS.shortlist_candidates:
        run.warm_up(None, share, SETTINGS.fresh_starts)  # Its starts are quick among so few, even on large feeders.
    else:
        run.start_bare()  # The split by stage has a better plan sooner than any heuristic.


def _run_splits(run: Run, route: str, groundwork: Groundwork, *, by_stage: bool) -> None:
    with run.workers(run.clock) as workers, ThreadPoolExecutor(run.options.threads) as pool:
        contenders = _exact_contenders(run, route, groundwork, workers, pool.map if run.options.threads > 1 else map)
        if not by_stage:
            _take_turns(run, contenders)
            return
        with nullcontext() if run.tracker.starts else heuristic_on_standby(run):
            search = _start_by_stage(run, workers, groundwork)
        with _tightening_ahead(run, search, pool):
            _finish_first_round(run, search)
            jury = Jury.for_run(run, search)
            # A small network has had its heuristic, and the exact splits need the time.
            if not is_small(run.simulator):
                _tighten_root(run, search)
        if jury is not None:
            jury.sit_midway()
        contenders.insert(0, Contender(_BY_STAGE, lambda: search, SETTINGS.steps_per_stage_work))
        _take_turns(run, contenders)
        while reopens_gap(run):
            _take_turns(run, contenders)
    groundwork.keep_columns(search)
    polish_best(run, 1.0)
    if not is_small(run.simulator):
        search_afresh(run, 1.0)
    if jury is not None:
        jury.sit_at_end()


def _take_turns(run: Run, contenders: list[Contender]) -> None:
    """Let the splits take turns. On a small network, the heuristic has one too if they are slow to end."""
    tracker, heuristic_waits = run.tracker, is_small(run.simulator)
    while not run.is_over and (turn := whose_turn(contenders, tracker.incumbent.value, tracker.lower_bound or 0.0)):
        tracker.enter(turn.name)
        turn.advance()
        if heuristic_waits and turn.work > SETTINGS.heuristic_turn_work:
            heuristic_waits = False
            search_afresh(run, SETTINGS.heuristic_turn_share)


def _start_by_stage(run: Run, workers: Workers, groundwork: Groundwork) -> StageSearch:
    """Bound the root of the split by stage with its first tables, until those begin to hold the bound back."""
    run.tracker.enter(_BY_STAGE)
    compile_kernels("stages")
    search, tracker = StageSearch(workers, run.tracker, groundwork.price_lines), run.tracker
    search.advance()
    run.scorer.keep_time()  # A first plan and bound matter more than a narrow range for their value.

    def is_far() -> bool:
        is_wide = search.bound < (1 - SETTINGS.tightening_gap) * tracker.incumbent.value
        return search.is_in_first_round and is_wide and search.work < SETTINGS.tightening_work

    _advance_while(run, search, is_far, SETTINGS.root_share)
    return search


@contextmanager
def _tightening_ahead(run: Run, search: StageSearch, pool: ThreadPoolExecutor) -> Iterator[None]:
    """Let a further thread make the tight tables meanwhile. That takes one core, and steps seldom keep all busy."""
    if run.is_over or run.options.threads == 1 or is_small(run.simulator):
        yield
        return
    with run.clock.portion(SETTINGS.tightening_share) as clock, search.tightening_in(pool, clock):
        yield


def _finish_first_round(run: Run, search: StageSearch) -> None:
    """Take the steps that still gain with the first tables, and offer the plan that their columns give."""
    _advance_while(run, search, lambda: search.is_in_first_round, SETTINGS.root_share)
    _draw_and_combine(run, search)


def _tighten_root(run: Run, search: StageSearch) -> None:
    """Bound the root and its mixes with tight tables, and polish the plan of those columns. Branching gains less."""
    run.tracker.enter(_BY_STAGE)
    first_bound = search.bound
    _advance_while(run, search, lambda: search.is_at_root or search.is_before_mixes, SETTINGS.root_share)
    _draw_and_combine(run, search)
    polish_best(run, SETTINGS.polish_share, search)
    search_afresh_if_stuck(run, search.bound, search.bound - first_bound)


def _draw_and_combine(run: Run, search: StageSearch) -> None:
    """End a round at the root: draw further columns at its prices, and offer the best plan among all."""
    search.draw_columns(run.clock.elapsed_s + SETTINGS.column_share * run.clock.remaining_s)
    search.combine()


def _advance_while(run: Run, search: StageSearch, goes_on: Callable[[], bool], share: float) -> None:
    """Advance the search for as long as it `goes_on`, and in about this share of the time that is left."""
    end_s = run.clock.elapsed_s + share * run.clock.remaining_s
    while goes_on() and not run.is_over and run.clock.elapsed_s < end_s:
        search.advance()


def _warm_share(limit_s: float, is_brief: bool) -> float:
    """Return the share of the time for the first plan. Under a very short limit, no later plan may come."""
    if not (is_brief and 0 < limit_s < math.inf):
        return SETTINGS.warm_share
    least_s, most_s = SETTINGS.brief_warm_s
    return min(max(SETTINGS.warm_share, least_s / limit_s), most_s / limit_s, SETTINGS.most_warm_share)


def _first_heuristic(run: Run) -> Heuristic | str:
    candidates = len(run.problem.candidates)
    is_wide = candidates > SETTINGS.wide_candidates and len(run.simulator.grid.feeders) > SETTINGS.wide_feeders
    if is_wide and run.options.starts is None and _splits_by_feeder(run.problem):
        beta = SETTINGS.most_sampled / candidates
        return Heuristic("spl", "spl") if beta >= Heuristic.beta else Heuristic("spl", beta=beta)
    return "iscpr"


def _exact_contenders(
    run: Run, route: str, groundwork: Groundwork, workers: Workers, each: Callable
) -> list[Contender]:
    """Return the splits that can close any gap. Where they have little chance to, they wait for the split by stage."""
    finish, problem, simulator = partial(run.complete, improve=True), run.problem, run.simulator

    def by_feeder() -> Split:
        return groundwork.decomposition.start(problem, run.tracker, finish, workers)

    def by_fault() -> Split:
        compile_kernels("faults")
        return FaultSearch(simulator, run.tracker, run.clock, finish, each)

    feeders = Contender("bounding by feeder", by_feeder, SETTINGS.steps_per_feeder_work)
    head_start = SETTINGS.head_start * max(len(problem.candidates) / 1000, 1) * (len(simulator.grid.feeders) > 1)
    faults = Contender("bounding by fault", by_fault, 1.0, head_start)
    if route != "any":
        return [feeders] * (route == "feeders") + [faults] * (route == "faults")
    limit_s = math.inf if run.options.time_limit_s is None else run.options.time_limit_s
    if simulator.has_dense_stages and limit_s < math.inf:
        return []  # Neither reaches the bound of the split by stage there within minutes.
    if waits := _needs_stages(simulator) and not is_small(simulator):
        # They then get only the time that the split by stage leaves when it is finished.
        feeders.head_start = faults.head_start = math.inf
    # Without the time to catch up, the split by fault would only take a gigabyte.
    is_too_late = waits and limit_s < SETTINGS.fault_s_per_candidate * len(problem.candidates)
    return [feeders] * _splits_by_feeder(problem) + [faults] * (not is_too_late)


def _splits_by_feeder(problem: Problem) -> bool:
    """Return whether the split by feeder applies. It knows one kind of switch, and counts hours only."""
    return not (problem.catalogue or problem.demand.per_interruption.any())


def _needs_stages(simulator: Simulator) -> bool:
    """Return whether the split by feeder does not apply, or would have to simulate restorations in large feeders."""
    feeders = simulator.grid.feeders
    has_large_ties = (feeders["is_large"] * (feeders["entry_end"] - feeders["entry_start"])).any()
    return bool(has_large_ties) or not _splits_by_feeder(simulator.problem)


def is_small(simulator: Simulator) -> bool:
    """Return whether the splits that can close any gap have a fair chance to."""
    return len(simulator.problem.candidates) <= SETTINGS.few_candidates and not simulator.has_large_feeders


def _has_one_plan(problem: Problem) -> bool:
    takes_all = problem.exact_count and problem.allowance == len(problem.candidates)
    return takes_all or all(weight > problem.allowance for weight in problem.weights)
