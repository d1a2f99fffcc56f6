"""The simulator and the MILP checked against each other, fault by fault."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import pyomo.environ as pyo

from switchopt.api.solve import solve
from switchopt.exact.milp_method import ratings_of
from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.question.problem import Plan, Problem
from switchopt.instances.question.study import Study
from switchopt.models.milp.lindistflow import POLYGON_EXCESS
from switchopt.models.milp.model import Formulation, Transfer
from switchopt.models.milp.scenarios import Scenario, Scenarios
from switchopt.models.milp.solvers import Controls, solve_model
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.outages import FaultGroup, FeederOutages, Outages
from switchopt.results.display import Table, Tabular
from switchopt.results.evaluation import fault_id, problem_with

_SAME = 1e-6  # as a share of the feeder's load; the solver's tolerances are about this


@dataclass(frozen=True)
class Difference:
    """A `finding` is due to the linearisation. A `failure` means that one of the models is wrong."""

    fault: str
    element: str
    kind: Literal["finding", "failure"]
    simulator_kwh: float
    milp_kwh: float
    cause: str


@dataclass(frozen=True)
class Validation(Tabular):
    """A plan's EENS in both models, and the `faults` on which they differ."""

    ok: bool
    switches: tuple[str, ...]
    simulator_kwh: float
    milp_kwh: float
    faults_checked: int
    faults: tuple[Difference, ...] = field(repr=False)

    def __str__(self) -> str:
        failures = sum(difference.kind == "failure" for difference in self.faults)
        return (
            f"{'Passed' if self.ok else 'FAILED'}: of {self.faults_checked} faults, {len(self.faults) - failures} "
            f"differ by linearisation and {failures} otherwise. EENS is {self.simulator_kwh:,.2f} kWh/yr in the "
            f"simulator and {self.milp_kwh:,.2f} in the MILP."
        )

    def tables(self) -> dict[str, Table]:
        return {"faults": [asdict(difference) for difference in self.faults]}

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def validate(
    network: NetworkLike,
    switches: Sequence[str] | None = None,
    *,
    k: int | None = None,
    study: Study = Study(),
    time_limit_s: float | None = None,
) -> Validation:
    """Score every fault of a plan in both models, and replay the MILP's restorations under AC.

    Give the plan's `switches`, or a `k` for which the MILP finds one within `time_limit_s`.

    Examples
    --------
    >>> validate("b4", ["S7", "T1"]).ok
    True
    """
    if (switches is None) == (k is None):
        raise InputError("give either the switches to validate or a number k for the MILP to place")
    network = load_network(network)
    if switches is None:
        switches = solve(network, k, study=study, method="milp", time_limit_s=time_limit_s).switches
    problem, plan = problem_with(network, switches, study)
    if not Scenarios(problem).is_small():  # leave out what the plan does not use, to save time
        unused = set(problem.candidates) - set(problem.switches_of(plan))
        ties = {problem.network.lines[place.line].id for place in unused if network.lines[place.line].normally_open}
        ties -= {network.lines[place.line].id for place in problem.switches_of(plan)}
        problem = Problem(network, replace(problem.study, forbid=sorted(ties)), also=switches)
        plan = problem.plan_of(switches)

    rows = list(_Comparison(problem, plan))
    differences = tuple(row for row in rows if row.cause)
    return Validation(
        ok=all(row.kind == "finding" for row in differences),
        switches=tuple(switch.id for switch in problem.switches_of(plan)),
        simulator_kwh=math.fsum(row.simulator_kwh for row in rows),
        milp_kwh=math.fsum(row.milp_kwh for row in rows),
        faults_checked=len(rows),
        faults=differences,
    )


class _Comparison:
    """Yields a row for every fault, with an empty cause where the models agree."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.simulator, self.scenarios = problem, Simulator(problem), Scenarios(problem)
        self.outages, self.ratings = Outages(self.simulator, plan), ratings_of(self.simulator)
        self.chosen = {switch.id for switch in problem.switches_of(plan)}

    def __iter__(self) -> Iterator[Difference]:
        for feeder in self.outages:
            rows = [(fault, group) for group in feeder.groups for fault in group.faults]
            for fault, group in sorted(rows, key=lambda row: row[0]):
                line = fault.position if fault.element == "line" else None
                bus = fault.position if line is None else self.problem.network.topology.line_ends[line][1]
                name = fault_id(self.problem.network, fault)
                yield self._compare(name, feeder, group, fault.rate, list(self.scenarios.of_fault(bus, line)))

    def _compare(
        self, name: str, feeder: FeederOutages, group: FaultGroup, rate: float, scenarios: list[Scenario]
    ) -> Difference:
        kw = self.simulator.electrics.kw[self.simulator.buses_of(feeder.feeder)]
        milp_kwh, causes, failed = 0.0, [], False
        for scenario in scenarios:
            stage = max(index for index, stage in enumerate(feeder.stages) if stage.start_h <= scenario.start_h)
            simulator_kw = float(kw[feeder.stages[stage].unserved(group.isolations[stage])].sum())
            milp_kw, transfer = self._restore(scenario)
            milp_kwh += scenario.rate * scenario.duration_h * milp_kw
            if abs(milp_kw - simulator_kw) > _SAME * kw.sum():
                linearisation, cause = self._diagnose(milp_kw, simulator_kw, transfer)
                causes.append(f"from {scenario.start_h:g} h, {cause}" if len(scenarios) > 1 else cause)
                failed |= not linearisation
        simulator_kwh = rate * float((feeder.outage_h(group) * kw).sum())
        if not causes and abs(milp_kwh - simulator_kwh) > _SAME * rate * group.faults[0].repair_h * kw.sum():
            causes, failed = ["the models agree on the load lost, but not on for how long or how often"], True
        element = "bus" if scenarios and scenarios[0].line is None else "line"
        return Difference(name, element, "failure" if failed else "finding", simulator_kwh, milp_kwh, "; ".join(causes))

    def _restore(self, scenario: Scenario) -> tuple[float, Transfer | None]:
        """The least kW that the MILP leaves unserved, with the plan fixed."""
        formulation = Formulation(self.problem, [scenario], self.ratings)
        model, (block,) = formulation.model, formulation.blocks
        for name, switch in model.switch.items():
            switch.bounds = (int(name in self.chosen),) * 2
        model.objective = pyo.Objective(expr=formulation.unserved(block))
        objective = solve_model(model, "highs", Controls()).objective
        if objective is None:
            return float(self.simulator.electrics.kw.sum()), None
        return objective, formulation.transfer(block)

    def _diagnose(self, milp_kw: float, simulator_kw: float, transfer: Transfer | None) -> tuple[bool, str]:
        """Whether the linearisation explains a difference, and its cause."""
        if transfer is None:
            return False, "the MILP has no solution for this fault"
        if milp_kw > simulator_kw:
            return (
                False,
                f"the MILP serves {milp_kw - simulator_kw:,.0f} kW less than the simulator, which it must relax",
            )
        state = (transfer.scenario.feeder, transfer.dark, transfer.feeds)
        broken = self.simulator.violations(*state)
        if not broken:
            if self.outages.cut_short:
                return True, "the simulator's search for the best restoration met its work limit"
            return (
                False,
                f"the MILP serves {simulator_kw - milp_kw:,.0f} kW more than the simulator, and no limit binds",
            )
        ties = " and ".join(self.problem.network.lines[edge[2]].id for edge in dict.fromkeys(transfer.way_in.values()))
        if self.ratings is not None and not self._holds_without_losses(transfer):
            return (False, f"the MILP's transfer over {ties} breaks its own linear limits, and gives {broken[0]}")
        return True, f"the MILP's transfer over {ties} gives {broken[0]}"

    def _holds_without_losses(self, transfer: Transfer) -> bool:
        electrics, limits = self.simulator.electrics, self.simulator.limits
        assert self.ratings is not None
        excess = POLYGON_EXCESS * (1 + 10 * _SAME)
        for source, feeds in self.simulator.live_trees(transfer.scenario.feeder, transfer.dark, transfer.feeds).items():
            kva = {
                bus: complex(electrics.kw[bus], electrics.kvar[bus]) for bus in (source, *(feed[0] for feed in feeds))
            }
            for bus, before, _ in reversed(feeds):
                kva[before] += kva[bus]
            if abs(kva[source]) > excess * limits.capacity_kva[source]:
                return False
            v2 = {source: electrics.v_set_pu[source] ** 2}
            for bus, before, line in feeds:
                (index,) = electrics.branches_of([(bus, before, line)])
                branch, tap = electrics.branches[index], self.problem.network.lines[line].tap
                drop = 2 * (branch["r"] * kva[bus].real + branch["x"] * kva[bus].imag)
                v2[bus] = branch["most_ratio2"] * (v2[before] - drop)
                most_kva = (
                    excess
                    * self.ratings.highest_pu
                    * max(tap, 1 / tap)
                    * electrics.kva_per_amp[index]
                    * limits.ampacity_a[line]
                )
                if abs(kva[bus]) > most_kva or v2[bus] < limits.v_min_pu[bus] ** 2 - 10 * _SAME:
                    return False
        return True
