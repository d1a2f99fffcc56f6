"""`evaluate` and `explain`: the reliability of a plan, and the story of any one fault."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.network import MANUAL_SWITCHING_H, Network
from switchopt.instances.question.problem import Plan, Problem
from switchopt.instances.question.study import Study, check_choice, check_number
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.explain import Restoration, explain_stage
from switchopt.models.simulator.plan.outages import Fault, Outages
from switchopt.models.simulator.plan.restorations import USUAL_STEPS, Restorations
from switchopt.results.bad_years import check_years, draw_years, drawing_s, outside_indices, spread_of
from switchopt.results.failing_devices import Expectation, FailingDevices
from switchopt.results.failure_scores import FailureScores
from switchopt.results.indices import Evaluation
from switchopt.results.scoring import Scoring, adding_up_s


def evaluate(
    network: NetworkLike,
    switches: Sequence[str] = (),
    *,
    study: Study = Study(),
    restoration: Literal["optimal", "greedy"] = "optimal",
    time_limit_s: float | None = None,
    years: int | None = None,
    limits: Mapping[str, float] | None = None,
    failure_to_operate: float = 0.0,
    manual_switching_h: float = MANUAL_SWITCHING_H,
    seed: int = 0,
) -> Evaluation:
    """Score a plan with the AC simulator.

    Parameters
    ----------
    switches
        Ids of the new switches. Any line that has room for one may be named, candidate or not.
    restoration
        ``optimal`` serves the most load, and defines a plan's value. ``greedy`` grows the live area
        sector by sector, trying the lines in file order.
    time_limit_s
        For all of it. If some restorations are still in doubt then, the true EENS lies in ``eens_range_kwh``.
        Without a limit, the hard ones get a fixed amount of work, which takes a second or two.
    years, limits
        Draw so many years, and give the spread of their indices in ``yearly``. With a limit such as
        ``{"saidi_h": 2}``, that also holds the chance of a year above it.
    failure_to_operate, manual_switching_h
        The chance that a remote switch, recloser or fuse fails on a demand, and then acts as a manual switch that takes
        so long. The indices are then expected values, with a ``standard_error`` if they are sampled.

    Examples
    --------
    >>> round(evaluate("b4").eens_kwh, 4)
    22350.0875
    """
    check_choice("restoration", restoration, ("optimal", "greedy"))
    check_risks(years, limits or {}, failure_to_operate, manual_switching_h)
    check_number("seed", seed, most=2**63, whole=True)
    network, greedy = load_network(network), restoration == "greedy"

    def score(problem: Problem, plan: Plan, clock: Clock) -> Expectation:
        if failure_to_operate:
            new = problem.switches_of(plan)
            scores = FailureScores(problem, new, manual_switching_h, clock, greedy=greedy, with_events=bool(years))
            found, events = FailingDevices(scores, failure_to_operate, len(network.buses)).expect(int(seed))
            return Expectation(replace(found, switches=tuple(place.id for place in new)), events)
        steps = USUAL_STEPS if time_limit_s is None else math.inf
        scoring = Scoring(Restorations(Simulator(problem, clock.flag), plan, greedy=greedy).solve(clock.flag, steps))
        return Expectation(scoring.evaluation, scoring.events if years else None)

    def job(clock: Clock) -> Evaluation:
        problem, plan = problem_with(network, switches, study)
        if not years:
            return score(problem, plan, clock).evaluation
        reserve_s = min(adding_up_s(network) + drawing_s(network, years), clock.remaining_s / 2)
        with clock.limited_to(clock.remaining_s - reserve_s) as scoring_clock:
            found, events = score(problem, plan, scoring_clock)
        assert events is not None
        drawn = outside_indices(problem.demand) + draw_years(events, int(years), int(seed), clock.flag)
        notes = [f"there was time to draw only {len(drawn):,} of {years:,} years"] * (len(drawn) < years)
        return replace(found, yearly=spread_of(drawn, limits or {}), notes=(*found.notes, *notes))

    if time_limit_s is None:
        return job(Clock())
    check_number("the time limit", time_limit_s)
    with Clock(time_limit_s - min(adding_up_s(network), time_limit_s / 2)) as clock:
        return clock.run(lambda: job(clock))


def check_risks(
    years: int | None, limits: Mapping[str, float], failure_to_operate: float, manual_switching_h: float = 0.0
) -> None:
    check_years(years, limits)
    check_number("the chance of a failure to operate", failure_to_operate, most=1)
    check_number("manual_switching_h", manual_switching_h)


def problem_with(network: Network, switches: Sequence[str], study: Study) -> tuple[Problem, Plan]:
    """A problem in which these switches are a plan, whatever the study asks of a search."""
    objective: Any = "cost" if study.objective == "cost" else "eens"  # only that one changes the restoration
    problem = Problem(
        network, replace(study, objective=objective, force=(), forbid=(), max_in_series=None), also=switches, given=True
    )
    return problem, problem.plan_of(switches)


def simulator_with(network: Network, switches: Sequence[str], study: Study) -> tuple[Simulator, Plan]:
    problem, plan = problem_with(network, switches, study)
    return Simulator(problem), plan


def fault_id(network: Network, fault: Fault) -> str:
    return (network.lines if fault.element == "line" else network.buses)[fault.position].id


def explain(
    network: NetworkLike,
    switches: Sequence[str] = (),
    *,
    line: str | None = None,
    bus: str | None = None,
    study: Study = Study(),
    restoration: Literal["optimal", "greedy"] = "optimal",
) -> list[Restoration]:
    """What happens when one `line` or `bus` fails: a `Restoration` for each stage until the repair.

    Each has ``start_h`` and ``end_h``; the ``black``, ``restored`` and ``unserved`` buses; the lines
    ``opened`` and ties ``closed``; ``restored_kw`` and ``lost_kw``; and the ``limit`` that stopped it.

    Raises
    ------
    InputError
        If there is no such element, or it never fails.

    Examples
    --------
    >>> (stage,) = explain("b4", ["S10", "T1"], line="S3")
    >>> stage.opened, stage.closed, stage.restored_kw, stage.lost_kw
    (('S1', 'S10'), ('T1',), 830.0, 2680.0)
    """
    check_choice("restoration", restoration, ("optimal", "greedy"))
    if (line is None) == (bus is None):
        raise InputError("name either the line or the bus that fails")
    network = load_network(network)
    topology = network.topology
    element, name = ("bus", bus) if line is None else ("line", line)
    position = (topology.bus_index if line is None else topology.line_index).get(name or "")
    if position is None:
        raise InputError(f"{network.name} has no {element} {name!r}")
    feeder = topology.feeder_of[position if line is None else topology.line_ends[position][1]]
    simulator, plan = simulator_with(network, switches, study)
    if feeder >= 0:
        restorations = Restorations(simulator, plan, greedy=restoration == "greedy", feeders=[feeder])
        outages = Outages(restorations.solve()).of_feeder(feeder)
        for group in sorted(
            outages.groups,
            key=lambda group: all(fault.temporary for fault in group.faults if fault[:2] == (element, position)),
        ):
            if group.isolations and any(fault[:2] == (element, position) for fault in group.faults):
                return [
                    explain_stage(simulator, outages, stage, isolation, group.faults[0].repair_h)
                    for stage, isolation in zip(outages.stages, group.isolations, strict=False)
                ]
    raise InputError(f"{element} {name!r} never fails: it is a tie, or its failure rate or repair time is zero")
