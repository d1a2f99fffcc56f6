"""The reliability of a plan, and the story of any one fault."""

import gc
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.network import Level, Network
from switchopt.instances.question.problem import Plan, Problem
from switchopt.instances.question.study import Study, check_choice
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.explain import Restoration, explain_stage
from switchopt.models.simulator.outages import Fault, FeederOutages, Outages
from switchopt.results.display import Table, Tabular

HOURS_PER_YEAR = 8760


@dataclass(frozen=True)
class Indices:
    """Per year, for a feeder (named by its first line) or a load point. None where there are no customers.

    ``load_kw`` is the average load.
    """

    id: str
    load_kw: float
    customers: int
    eens_kwh: float
    saifi: float | None
    saidi_h: float | None
    caidi_h: float | None
    asai: float | None
    maifi: float | None = None
    interruption_cost: float | None = None


@dataclass(frozen=True)
class FaultLoss:
    id: str
    element: str  # "line" or "bus"
    failure_rate: float
    repair_h: float
    eens_kwh: float
    temporary: bool = False


@dataclass(frozen=True)
class Evaluation(Tabular):
    """A plan's indices per year: for the system, and in ``feeders``, ``load_points`` and ``faults``.

    ``interruption_cost`` is None unless every load has a value. If a restoration was ``cut_short``, the true
    EENS lies in ``eens_range_kwh``.
    """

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
    maifi: float | None = None
    interruption_cost: float | None = None
    eens_range_kwh: tuple[float, float] | None = None

    def __str__(self) -> str:
        return f"{len(self.switches)} new switches: EENS {self.eens_kwh:,.2f} kWh/yr"

    def summary(self) -> dict[str, float | None]:
        names = ("eens_kwh", "saifi", "saidi_h", "caidi_h", "asai", "maifi")
        return {
            name: getattr(self, name)
            for name in (*names, *["interruption_cost"] * (self.interruption_cost is not None))
        }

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
    with _without_collection():
        return Scoring(*simulator_with(load_network(network), switches, study), restoration).evaluation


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


@contextmanager
def _without_collection() -> Iterator[None]:
    """Records by the ten thousand, none of them garbage, make the collector take a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Scoring:
    """One pass over all of a plan's faults, from which its value, its indices and its report are all taken.

    `least` is what the objective is at least, should a restoration have been cut short; `outages` are those
    at the highest load level.
    """

    @_without_collection()
    def __init__(
        self, simulator: Simulator, plan: Plan, restoration: str = "optimal", max_steps: int | None = None
    ) -> None:
        self.simulator, self.plan, self.max_steps, self.outages = simulator, plan, max_steps, list[FeederOutages]()
        problem, demand = simulator.problem, simulator.problem.demand
        # By bus and year: kWh not supplied, cost, hours off, and interruptions that count and that do not.
        self._by_bus, self._fault_kwh = np.zeros((5, len(demand.worth))), defaultdict[Fault, float](float)
        self._doubt = np.zeros(2)  # the most by which the EENS and the objective are overstated
        outages = Outages(simulator, plan, greedy=restoration == "greedy", max_steps=max_steps)
        for index, level in enumerate(demand.levels):
            for feeder in outages.at_level(index):
                self._add(feeder, level)
                self.outages += [feeder] * (index == simulator.peak)
        self._restoration, self.cut_short = restoration, outages.cut_short
        kwh, cost, hours, interruptions, _ = self._by_bus
        shares = demand.customers / max(demand.customers.sum(), 1)
        by_objective = {"eens": kwh, "saidi": shares * hours, "saifi": shares * interruptions, "cost": cost}
        charges = problem.base_charge + math.fsum(problem.charges[index] for index in plan)
        self.value = math.fsum(by_objective[problem.study.objective].tolist()) + charges
        self.least = max(self.value - float(self._doubt[1]), charges)

    def _add(self, feeder: FeederOutages, level: Level) -> None:
        demand, buses = self.simulator.problem.demand, self.simulator.buses_of(feeder.feeder)
        share, kw, sums = (
            level.share * level.failure_scale,
            level.load_scale * demand.average_kw[buses],
            np.zeros((3, len(buses))),
        )
        for group in feeder.groups:
            outage_h, rate = feeder.outage_h(group), share * sum(fault.rate for fault in group.faults)
            sustained = outage_h > self.simulator.momentary_h
            sums[0] += rate * outage_h
            sums[1] += rate * sustained
            sums[2, group.tripped] += rate * ~sustained[group.tripped]
            kwh = float(outage_h @ kw)
            for fault in group.faults if group.isolations else ():
                self._fault_kwh[fault] += share * fault.rate * kwh
            for stage, isolation in zip(feeder.stages, group.isolations, strict=False):
                if isolation in stage.doubts:
                    self._add_doubt(
                        buses[stage.unserved(isolation)],
                        stage.doubts[isolation],
                        level,
                        rate / share if share else 0.0,
                        stage.hours(group.faults[0].repair_h),
                    )
        cost = (
            0.0
            if demand.cost_per_h is None
            else demand.cost_per_h[buses] * sums[0] + demand.cost_per_interruption[buses] * sums[1]
        )
        self._by_bus[0, buses] += kw * sums[0]
        self._by_bus[1, buses] += level.load_scale * cost
        self._by_bus[2:, buses] += sums

    def _add_doubt(self, off: np.ndarray, missed_worth: float, level: Level, rate: float, hours: float) -> None:
        """The best restoration serves at most `missed_worth` more, and at best all the buses that are `off`."""
        demand = self.simulator.problem.demand
        missed_kw = missed_worth if np.array_equal(demand.worth, demand.average_kw) else demand.average_kw[off].sum()
        missed = hours * demand.scale * (demand.customers[off].sum() if demand.by_customers else missed_worth)
        self._doubt[0] += level.share * level.failure_scale * level.load_scale * rate * hours * missed_kw
        self._doubt[1] += demand.weight(level) * rate * (missed + demand.per_interruption[off].sum())

    @cached_property
    @_without_collection()
    def evaluation(self) -> Evaluation:
        restoration, cut_short = self._restoration, self.cut_short
        problem, (kwh, cost, *per_customer) = self.simulator.problem, self._by_bus
        network, demand, has_values = problem.network, problem.demand, problem.demand.cost_per_h is not None
        sums = np.stack(
            [demand.average_kw, demand.customers, kwh, cost, *(demand.customers * row for row in per_customer)], axis=1
        )

        def indices(name: str, row: list[float], own: Sequence[float] = ()) -> Indices:
            kw, customers, eens_kwh, cost = row[0], int(row[1]), row[2], row[3] if has_values else None
            if not (own or customers):
                return Indices(name, kw, customers, eens_kwh, None, None, None, None, None, cost)
            saidi_h, saifi, maifi = own or [weighted / row[1] for weighted in row[4:]]
            caidi_h, asai = saidi_h / saifi if saifi else None, 1 - saidi_h / HOURS_PER_YEAR
            return Indices(name, kw, customers, eens_kwh, saifi, saidi_h, caidi_h, asai, maifi, cost)

        system, by_bus = (
            indices("system", [math.fsum(column) for column in sums.T.tolist()]),
            zip(network.buses, sums.tolist(), self._by_bus[2:].T.tolist(), strict=True),
        )
        eens_range = (max(system.eens_kwh - float(self._doubt[0]), 0.0), system.eens_kwh) if cut_short else None
        return Evaluation(
            switches=tuple(switch.id for switch in problem.switches_of(self.plan)),
            restoration=restoration,
            cut_short=cut_short,
            notes=(*self.simulator.notes, *([cut_short_note("EENS", *eens_range)] if eens_range else [])),
            feeders=tuple(
                indices(network.lines[network.topology.supply_line[buses[0]]].id, sums[buses].sum(axis=0).tolist())
                for buses in network.topology.feeders
            ),
            load_points=tuple(indices(bus.id, row, own) for bus, row, own in by_bus if row[0] or row[1]),
            faults=tuple(
                FaultLoss(
                    fault_id(network, fault),
                    fault.element,
                    float(fault.rate),
                    float(fault.repair_h),
                    self._fault_kwh[fault],
                    fault.temporary,
                )
                for fault in sorted(
                    self._fault_kwh, key=lambda fault: (fault.element == "bus", fault.position, fault.temporary)
                )
            ),
            eens_range_kwh=eens_range,
            **{name: value for name, value in vars(system).items() if name not in ("id", "load_kw", "customers")},
        )


def cut_short_note(name: str, least: float, most: float) -> str:
    return (
        "the search for the best restoration met its work limit on some faults, "
        f"so the true {name} lies between {least:,.7g} and {most:,.7g}"
    )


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
