"""This module runs the MILP and the simulator in a loop, in which restorations that AC rejects become cuts."""

import math

from switchopt.exact.milp_method import formulate_in_time, refine, solve_once
from switchopt.heuristics.search import Scored
from switchopt.models.milp.model import Formulation, Transfer
from switchopt.models.milp.scenarios import Edge
from switchopt.models.simulator.engine import Simulator
from switchopt.runs.run import Run

CUT_BOUND = "the MILP with cuts from the AC simulator"


def prove_by_cuts(run: Run) -> None:
    """Solve, score the plan and cut, until the bound meets the best plan or the time is up."""
    formulation, tracker = formulate_in_time(run), run.tracker

    def prove(bound: float) -> None:
        if bound > -math.inf:  # the plans that were cut off are no better than the incumbent
            tracker.prove(min(bound, tracker.incumbent.value), CUT_BOUND)

    evaluator = run.simulator.evaluator(run.clock.flag, cache_mb=0)
    while formulation and not tracker.is_closed and not run.clock.expired:
        tracker.enter("milp with cuts")
        outcome = solve_once(run, formulation, tracker.incumbent.plan, prove)
        prove(outcome.bound)
        if outcome.objective is None:
            return
        plan = formulation.plan()
        score = run.simulator.score(plan, evaluator)
        if run.problem.allows(plan):
            tracker.offer(Scored(score.value, plan), evaluations=1)
        if not outcome.finished or tracker.is_closed:
            continue
        if refine(run, formulation, plan) or _cut_rejected_transfers(run.simulator, formulation):
            continue
        # Capacitors, or a restoration by customers: the MILP is wrong about this plan in another way.
        if score.cut_short:
            return
        if not formulation.forbid_plan(plan):
            prove(math.inf)


def _cut_rejected_transfers(simulator: Simulator, formulation: Formulation) -> int:
    if not simulator.problem.inductive:  # more load might mend the state, so there is no cover
        return 0
    seen, covers = set(), {}
    for block in formulation.blocks:
        transfer = formulation.transfer(block)
        feeder, level = block.scenario.feeder, block.scenario.level
        state = (level, frozenset(transfer.dark), tuple(transfer.feeds))
        if (
            transfer.feeds
            and state not in seen
            and simulator.replays[level].violations(feeder, transfer.dark, transfer.feeds)
        ):
            feeds, live = _minimal_cover(simulator, transfer)
            covers[level, tuple(feeds), tuple(live)] = (
                feeder,
                level,
                {bus: transfer.way_in[bus] for bus, _, _ in feeds},
                live,
            )
        seen.add(state)
    for cover in covers.values():
        formulation.forbid_transfer(*cover)
    return len(covers)


def _minimal_cover(simulator: Simulator, transfer: Transfer) -> tuple[list[Edge], list[int]]:
    """Return restored and live buses that break a limit together, with every leaf dropped that is not needed."""
    topology, feeder = simulator.problem.network.topology, transfer.scenario.feeder
    violations = simulator.replays[transfer.scenario.level].violations
    feeds, dark = list(transfer.feeds), set(transfer.dark)
    for feed in reversed(transfer.feeds):
        fewer = [other for other in feeds if other != feed]
        if all(other[1] != feed[0] for other in fewer) and violations(feeder, dark, fewer):
            feeds = fewer
    needed = {feed[1] for feed in feeds}
    for bus in reversed(topology.feeders[feeder]):
        if bus in dark:
            continue
        if bus not in needed and violations(feeder, dark | {bus}, feeds):
            dark.add(bus)
        else:
            needed.add(topology.parent[bus])
    return feeds, [bus for bus in topology.feeders[feeder] if bus not in dark]
