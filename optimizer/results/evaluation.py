"""The reliability of a plan, and the story of any one fault."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Plan, Problem
from switchopt.instances.question.study import Study, check_choice
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.explain import Restoration, explain_stage
from switchopt.models.simulator.outages import Fault, Outages
from switchopt.results.display import Table, Tabular

HOURS_PER_YEAR = 8760
CUT_SHORT = "the search for the best restoration met its work limit on some faults, so the outages may be overstated"


@dataclass(frozen=True)
class Indices:
    """Per year, for a feeder (named by its first line) or a load point. None where there are no customers."""

    id: str
    load_kw: float
    customers: int
    eens_kwh: float
    saifi: float | None
    saidi_h: float | None
    caidi_h: float | None
    asai: float | None


@dataclass(frozen=True)
class FaultLoss:
    id: str
    element: str  # "line" or "bus"
    failure_rate: float
    repair_h: float
    eens_kwh: float


@dataclass(frozen=True)
class Evaluation(Tabular):
    """A plan's indices per year: for the system, and in ``feeders``, ``load_points`` and ``faults``."""

    switches: tuple[str, ...]
    eens_kwh: float
    saifi: float | None
    saidi_h: float | None
    caidi_h: float | None
    asai: float | None
    restoration: str
    cut_short: bool
    notes: tuple[str, ...]
    feeders: tuple[Indices, ...] = field(repr=False)
    load_points: tuple[Indices, ...] = field(repr=False)
    faults: tuple[FaultLoss, ...] = field(repr=False)

    def __str__(self) -> str:
        return f"{len(self.switches)} new switches: EENS {self.eens_kwh:,.2f} kWh/yr"

    def summary(self) -> dict[str, float | None]:
        return {name: getattr(self, name) for name in ("eens_kwh", "saifi", "saidi_h", "caidi_h", "asai")}

    def tables(self) -> dict[str, Table]:
        parts = {
            name: [dict(vars(row)) for row in getattr(self, name)] for name in ("feeders", "load_points", "faults")
        }
        return {"system": [self.summary()], **parts}

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def evaluate(
    network: NetworkLike,
    switches: Sequence[str] = (),
    *,
    study: Study = Study(),
    restoration: Literal["optimal", "greedy"] = "optimal",
) -> Evaluation:
    """Score a plan with the AC simulator.

    Parameters
    ----------
    switches
        Ids of the new switches. Any line that has room for one may be named, candidate or not.
    restoration
        ``optimal`` serves the most load, and defines a plan's value. ``greedy`` grows the live area
        sector by sector, trying the lines in file order.

    Examples
    --------
    >>> round(evaluate("b4").eens_kwh, 4)
    22350.0875
    """
    check_choice("restoration", restoration, ("optimal", "greedy"))
    return evaluate_plan(*simulator_with(load_network(network), switches, study), restoration)


def problem_with(network: Network, switches: Sequence[str], study: Study) -> tuple[Problem, Plan]:
    """A problem in which these switches are a plan, whatever the study asks of a search."""
    study = replace(study, objective="eens", force=(), forbid=())
    problem = Problem(network, study, also=switches)
    return problem, problem.plan_of(switches)


def simulator_with(network: Network, switches: Sequence[str], study: Study) -> tuple[Simulator, Plan]:
    problem, plan = problem_with(network, switches, study)
    return Simulator(problem), plan


def fault_id(network: Network, fault: Fault) -> str:
    return (network.lines if fault.element == "line" else network.buses)[fault.position].id


def evaluate_plan(simulator: Simulator, plan: Plan, restoration: str = "optimal") -> Evaluation:
    network, kw = simulator.problem.network, simulator.electrics.kw
    topology, momentary_h = network.topology, (simulator.problem.study.momentary_min + 1e-9) / 60
    hours, interruptions = np.zeros(len(kw)), np.zeros(len(kw))
    outages = Outages(simulator, plan, greedy=restoration == "greedy")
    losses: dict[Fault, float] = {}
    for feeder in outages:
        buses = simulator.buses_of(feeder.feeder)
        feeder_kw, feeder_hours, feeder_interruptions = kw[buses], np.zeros(len(buses)), np.zeros(len(buses))
        for group in feeder.groups:
            outage_h, rate = feeder.outage_h(group), sum(fault.rate for fault in group.faults)
            feeder_hours += rate * outage_h
            feeder_interruptions += rate * (outage_h > momentary_h)
            losses |= dict.fromkeys(group.faults, float((outage_h * feeder_kw).sum()))
        hours[buses], interruptions[buses] = feeder_hours, feeder_interruptions

    customers = np.array([bus.customers for bus in network.buses], float)
    sums = np.stack([kw, customers, kw * hours, customers * interruptions, customers * hours], axis=1)
    system = _indices("system", *sums.sum(axis=0).tolist())
    by_bus = zip(network.buses, kw.tolist(), hours.tolist(), interruptions.tolist(), strict=True)
    return Evaluation(
        switches=tuple(switch.id for switch in simulator.problem.switches_of(plan)),
        eens_kwh=system.eens_kwh,
        saifi=system.saifi,
        saidi_h=system.saidi_h,
        caidi_h=system.caidi_h,
        asai=system.asai,
        restoration=restoration,
        cut_short=outages.cut_short,
        notes=(*simulator.notes, *([CUT_SHORT] if outages.cut_short else [])),
        feeders=tuple(
            _indices(network.lines[topology.supply_line[buses[0]]].id, *sums[buses].sum(axis=0).tolist())
            for buses in topology.feeders
        ),
        load_points=tuple(
            Indices(bus.id, load_kw, int(bus.customers), load_kw * bus_hours, *_per_customer(count, bus_hours))
            for bus, load_kw, bus_hours, count in by_bus
            if load_kw or bus.customers
        ),
        faults=tuple(
            FaultLoss(
                fault_id(network, fault),
                fault.element,
                float(fault.rate),
                float(fault.repair_h),
                fault.rate * losses[fault],
            )
            for fault in sorted(losses, key=lambda fault: (fault.element == "bus", fault.position))
        ),
    )


def _per_customer(saifi: float, saidi_h: float) -> tuple[float, float, float | None, float]:
    return saifi, saidi_h, saidi_h / saifi if saifi else None, 1 - saidi_h / HOURS_PER_YEAR


def _indices(name: str, kw: float, customers: float, eens_kwh: float, interruptions: float, hours: float) -> Indices:
    if not customers:
        return Indices(name, kw, 0, eens_kwh, None, None, None, None)
    return Indices(name, kw, int(customers), eens_kwh, *_per_customer(interruptions / customers, hours / customers))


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
        outages = Outages(simulator, plan, greedy=restoration == "greedy").of_feeder(feeder)
        for group in outages.groups:
            if any(fault[:2] == (element, position) for fault in group.faults):
                return [
                    explain_stage(simulator, feeder, stage, isolation, group.faults[0].repair_h)
                    for stage, isolation in zip(outages.stages, group.isolations, strict=False)
                ]
    raise InputError(f"{element} {name!r} never fails: it is a tie, or its failure rate or repair time is zero")
