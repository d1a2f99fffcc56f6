"""The methods `auto` and `exact`: a heuristic plan, then the arguments that bound it."""

from functools import partial

from switchopt.exact.decomposition import Decomposition
from switchopt.instances.question.problem import Problem
from switchopt.models.milp.scenarios import Scenarios
from switchopt.runs.run import Run, WarmStart

TRIVIAL_BOUND = "no outage is negative; there was no time for a better argument"
ONLY_PLAN = "the budget, which allows no other plan"

_WARM_STARTS = 2  # the decomposition finds better plans by itself


def prove(run: Run, warm_start: WarmStart, route: str, decomposition: Decomposition | None = None) -> None:
    tracker = run.tracker
    run.warm_up(warm_start, share=0.25, starts=_WARM_STARTS)
    tracker.prove(run.problem.base_charge, TRIVIAL_BOUND)
    if _has_one_plan(run.problem):
        value, cut_short = run.simulator.score(tracker.incumbent.plan)
        if not cut_short:
            tracker.prove(value, ONLY_PLAN)
            return
    small = route == "any" and Scenarios(run.problem).is_small()
    if route != "cuts":
        tracker.enter("bounding by feeder")
        decomposition = decomposition or Decomposition(run.simulator, run.options.threads)
        with run.clock.portion(0.5 if small else 1.0) as clock:
            decomposition.prove(run.problem, tracker, clock, partial(run.complete, improve=True))
    if route == "cuts" or (small and not tracker.is_closed and not run.clock.expired):
        from switchopt.exact.cuts import prove_by_cuts  # brings in Pyomo

        prove_by_cuts(run)
    if not tracker.is_closed:
        reason = "interrupted" if run.clock.interrupted else "time ran out" if run.clock.expired else None
        run.notes.append(f"the gap is still open: {reason or 'the proof met its limits on memory or restoration work'}")


def _has_one_plan(problem: Problem) -> bool:
    takes_all = problem.exact_count and problem.allowance == len(problem.candidates)
    return takes_all or all(weight > problem.allowance for weight in problem.weights)
