"""The simulator and the MILP checked against each other, fault by fault."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo

from switchopt.api.solve import solve
from switchopt.exact.milp_method import case_of, ratings_of
from switchopt.instances.errors import InputError
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.question.problem import Plan, Problem
from switchopt.instances.question.study import Study
from switchopt.models.milp.lindistflow import POLYGON_EXCESS
from switchopt.models.milp.model import Formulation, Transfer
from switchopt.models.milp.outcome import Controls
from switchopt.models.milp.scenarios import Case, Scenario, Scenarios
from switchopt.models.milp.solvers import solve_model
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.outages import Fault, FaultGroup, FeederOutages, Outages
from switchopt.models.simulator.plan.restorations import Restorations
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
    temporary: bool = False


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
    problem, plan = problem_with(network, switches, replace(study, objective="eens"))
    if not Scenarios(problem).is_small():  # leave out what the plan does not use, to save time
        unused = set(problem.candidates) - set(problem.switches_of(plan))
        ties = {problem.network.lines[place.line].id for place in unused if network.lines[place.line].normally_open}
        ties -= {network.lines[place.line].id for place in problem.switches_of(plan)}
        problem = Problem(network, replace(problem.study, forbid=sorted(ties)), also=switches, given=True)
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
        self.outages, self.ratings = Outages(Restorations(self.simulator, plan).solve()), ratings_of(self.simulator)
        self.chosen = {switch.id for switch in problem.switches_of(plan)}

    def __iter__(self) -> Iterator[Difference]:
        for feeder in range(len(self.simulator.grid.feeders)):
            by_level: dict[Fault, list[Difference]] = defaultdict(list)
            for level in range(len(self.simulator.levels)):
                outages = self.outages.at_level(level).of_feeder(feeder)
                for group in outages.groups:
                    for fault in (fault for fault in group.faults if fault.repair_h):
                        by_level[fault].append(self._compare(fault, level, outages, group))
            for _, rows in sorted(by_level.items()):
                yield replace(
                    max(rows, key=lambda row: row.kind == "failure"),
                    simulator_kwh=sum(row.simulator_kwh for row in rows),
                    milp_kwh=sum(row.milp_kwh for row in rows),
                    cause="; ".join(row.cause for row in rows if row.cause),
                )

    def _compare(self, fault: Fault, level_index: int, feeder: FeederOutages, group: FaultGroup) -> Difference:
        level, levels = self.problem.demand.levels[level_index], self.problem.network.levels
        all_kw = level.load_scale * self.problem.demand.average_kw
        kw, rate = all_kw[self.simulator.buses_of(feeder.feeder)], fault.rate * level.share * level.failure_scale
        milp_kwh, causes, failed = 0.0, [], False
        stages = self._restore(case_of(self.simulator, fault, level_index), all_kw, float(kw.sum()))
        for scenario, milp_kw, transfer in stages:
            stage = max(index for index, stage in enumerate(feeder.stages) if stage.start_h <= scenario.start_h)
            off = feeder.stages[stage].unserved(group.isolations[stage]) if group.isolations else kw < 0
            simulator_kw = float(kw[off].sum())
            milp_kwh += rate * scenario.duration_h * milp_kw
            if abs(milp_kw - simulator_kw) > _SAME * kw.sum():
                linearisation, cause = self._diagnose(milp_kw, simulator_kw, transfer)
                when = f"from {scenario.start_h:g} h, " * (len(stages) > 1)
                causes.append(f"at the load level {level.load_scale:g}, " * bool(levels) + when + cause)
                failed |= not linearisation
        simulator_kwh = rate * float((feeder.outage_h(group) * kw).sum())
        if not causes and abs(milp_kwh - simulator_kwh) > _SAME * rate * fault.repair_h * kw.sum():
            causes, failed = ["the models agree on the load lost, but not on for how long or how often"], True
        name, kind = fault_id(self.problem.network, fault), ("failure" if failed else "finding")
        return Difference(name, fault.element, kind, simulator_kwh, milp_kwh, "; ".join(causes), fault.temporary)  # type: ignore[arg-type]

    def _restore(self, case: Case, kw: np.ndarray, feeder_kw: float) -> list[tuple[Scenario, float, Transfer | None]]:
        """For each stage, the least kW that the MILP leaves unserved with the plan fixed, and how."""
        formulation = Formulation(self.scenarios, self.ratings)
        formulation.add([case])
        model, blocks = formulation.model, formulation.stages_of[case]
        for name, switch in model.switch.items():
            switch.bounds = (int(name in self.chosen),) * 2
        unserved = [formulation.unserved(block, kw.tolist()) for block in blocks]
        model.objective = pyo.Objective(expr=sum(unserved))
        if solve_model(model, "highs", Controls(magnitude=feeder_kw)).objective is None:
            return [(block.scenario, 2 * feeder_kw, None) for block in blocks]
        return [
            (block.scenario, pyo.value(term), formulation.transfer(block))
            for block, term in zip(blocks, unserved, strict=True)
        ]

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
        broken = self.simulator.replays[transfer.scenario.level].violations(*state)
        if not broken or not transfer.feeds:
            if self.outages.restorations.in_doubt():
                return True, "the simulator's search for the best restoration met its work limit"
            return (
                False,
                f"the MILP serves {simulator_kw - milp_kw:,.0f} kW more than the simulator, and no limit binds",
            )
        ties = " and ".join(self.problem.network.lines[edge[2]].id for edge in dict.fromkeys(transfer.way_in.values()))
        has_linear_check = self.ratings and self.problem.inductive  # the MILP credits a capacitor that is cut off
        if has_linear_check and not self._holds_without_losses(transfer):
            return (False, f"the MILP's transfer over {ties} breaks its own linear limits, and gives {broken[0]}")
        return True, f"the MILP's transfer over {ties} gives {broken[0]}"

    def _holds_without_losses(self, transfer: Transfer) -> bool:
        replay, ratings = self.simulator.replays[transfer.scenario.level], self.ratings[transfer.scenario.level]
        electrics, limits = replay.electrics, replay.limits
        excess = POLYGON_EXCESS * (1 + 10 * _SAME)
        for source, feeds in replay.live_trees(transfer.scenario.feeder, transfer.dark, transfer.feeds).items():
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
                    * ratings.highest_pu()
                    * max(tap, 1 / tap)
                    * electrics.kva_per_amp[index]
                    * limits.ampacity_a[line]
                )
                if abs(kva[bus]) > most_kva or v2[bus] < limits.v_min_pu[bus] ** 2 - 10 * _SAME:
                    return False
        return True
