"""This module lets the heuristics improve on the plans that the splits find."""

from functools import partial

from switchopt.exact.settings import SETTINGS
from switchopt.exact.stages.search import StageSearch
from switchopt.heuristics.methods import polish
from switchopt.models.clock import Clock
from switchopt.runs.run import Run


def polish_best(run: Run, share: float, search: StageSearch | None = None) -> None:
    """Improve the best plan in this share of the time that is left, and again while that ends amid large gains."""
    while not run.is_over:
        value = run.tracker.incumbent.value
        with run.clock.portion(share) as clock:
            _polish_until_idle(run, clock, search)
        if not clock.expired or run.tracker.incumbent.value >= (1 - SETTINGS.large_gain) * value:
            return


def _polish_until_idle(run: Run, clock: Clock, search: StageSearch | None) -> None:
    """Improve the best plan by compound moves, for as long as that helps and the clock allows."""
    tracker, before = run.tracker, None
    tracker.enter("improving the plan")
    with run.workers(clock) as workers:
        while tracker.incumbent.beats(before) and not (clock.expired or run.is_over):
            before, numbers = tracker.incumbent, range(tracker.starts, tracker.starts + SETTINGS.polishers)
            for start in workers.map(partial(polish, plan=before.plan, seed=run.options.seed), numbers):
                tracker.offer(start.best, start.evaluations, starts=1)
                if search is not None:
                    search.planner.add_plan(start.best.plan)
            if search is not None:
                search.combine()


def search_afresh_if_stuck(run: Run, bound: float, last_rise: float) -> None:
    """Give `iscpr` a share of a time limit, if the bound stays so far below that its columns are not to be trusted.

    The gap is taken from a search's own estimate, since no heuristic can gain on what that does not see.
    """
    if run.options.time_limit_s is None or run.is_over:
        return
    value = run.as_it_is(run.tracker.incumbent.plan).value
    if value - bound > max(SETTINGS.wide_gap * value, last_rise):
        search_afresh(run, SETTINGS.heuristic_share)


def search_afresh(run: Run, share: float) -> None:
    """Let `iscpr` look for plans that owe nothing to the splits, in at most this share of the time that is left."""
    if not run.is_over:
        with run.clock.portion(share) as clock:
            run.search("iscpr", clock, SETTINGS.fresh_starts)
