"""The whole MILP: a block for each scenario, the budget, the objective and the cuts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from switchopt.instances.question.problem import Plan
from switchopt.models.milp.answers import is_met
from switchopt.models.milp.lindistflow import LinDistFlow, Ratings
from switchopt.models.milp.placement import Placement, Term, is_number
from switchopt.models.milp.reach import Reach
from switchopt.models.milp.scenarios import Case, Edge, Scenario, Scenarios
from switchopt.models.milp.switching import Isolation, Switching


class OutOfTimeError(Exception):
    """The model could not be built in time."""


@dataclass(frozen=True)
class Transfer:
    """A scenario's restoration in a solution. Each feed, with its route's way in, follows its tail's."""

    scenario: Scenario
    dark: set[int]  # the buses without their normal supply
    feeds: list[Edge]
    way_in: dict[int, Edge]


class Formulation:
    """Builds and reads the Pyomo `model`. `ratings` are by load level, or empty to leave the electrical limits out.

    A case is `relaxed` to what the ties can reach, or else has every restoration and every limit.
    """

    def __init__(self, scenarios: Scenarios, ratings: Sequence[Ratings]) -> None:
        self.scenarios, self.problem, self.ratings = scenarios, scenarios.problem, ratings
        self.model: Any = pyo.ConcreteModel("switchopt")
        self._placement = Placement(self.model, self.problem)
        self.model.scenario, self.model.interruptions = pyo.Block(pyo.Any), pyo.Block(pyo.Any)
        self.model.loss, self.model.cuts = pyo.Expression(pyo.Any), pyo.ConstraintList()
        self.number_of: dict[Case, int] = {}
        self.stages_of: dict[Case, list[Isolation]] = {}
        self.relaxed: set[Case] = set()
        self._own: set[int] = set()  # the components that no user has added

    @property
    def blocks(self) -> list[Switching]:
        return [block for stages in self.stages_of.values() for block in stages if isinstance(block, Switching)]

    def add(
        self, cases: Iterable[Case], *, relaxed: bool = False, out_of_time: Callable[[], bool] = lambda: False
    ) -> None:
        """A case that is there already is replaced."""
        for case in cases:
            if out_of_time():
                raise OutOfTimeError
            number = self.number_of.setdefault(case, len(self.number_of))
            for stage in range(len(self.stages_of.get(case, ()))):
                del self.model.scenario[number, stage]
            stages = self.stages_of[case] = [
                self._block(self.model.scenario[number, stage], scenario, relaxed)
                for stage, scenario in enumerate(self.scenarios.of_case(case))
            ]
            self.relaxed.discard(case)
            if any(isinstance(stage, Reach) for stage in stages):
                self.relaxed.add(case)
            self.model.loss[number] = self._loss(number, stages)

    def _block(self, block: Any, scenario: Scenario, relaxed: bool) -> Isolation:
        if not scenario.routes:
            return Isolation(block, scenario, self._placement)
        if relaxed:
            return Reach(block, scenario, self._placement)
        switching = Switching(block, scenario, self._placement)
        if self.ratings:
            LinDistFlow(switching, self.ratings[scenario.level])
        return switching

    def unserved(self, block: Isolation, amounts: Sequence[float]) -> Term:
        """sum over j of amount[j] * (1 - live[j] - restored[j])."""
        return pyo.quicksum(float(amounts[bus]) * block.off(bus) for bus in block.live if amounts[bus])

    def _loss(self, number: int, stages: list[Isolation]) -> Term:
        """weight of the level * rate * (sum over stages of hours * unserved + the cost of the interruptions)."""
        demand, first = self.problem.demand, stages[0].scenario
        amounts = demand.per_hour.tolist()
        outages = pyo.quicksum(stage.scenario.duration_h * self.unserved(stage, amounts) for stage in stages)
        counted = self.count_interruptions(number, stages) if demand.per_interruption.any() else 0
        return demand.weight(demand.levels[first.level]) * first.rate * (outages + counted)

    def count_interruptions(self, number: int, stages: list[Isolation]) -> Term:
        """sum over stages of hours * off[j] <= momentary + (repair time - momentary) * interrupted[j],
        and off[j] <= interrupted[j] in a stage that is longer than a momentary outage."""
        if number in self.model.interruptions:
            del self.model.interruptions[number]
        block, each_time = self.model.interruptions[number], self.problem.demand.per_interruption
        momentary_h, hours = (self.problem.study.momentary_min + 1e-9) / 60, [s.scenario.duration_h for s in stages]
        buses = [bus for bus in stages[0].live if each_time[bus] and sum(hours) > momentary_h]
        short = [(stage, own_h) for stage, own_h in zip(stages, hours, strict=True) if own_h <= momentary_h]
        short_h = sum(own_h for _, own_h in short)
        block.interrupted, block.rows = pyo.Var(buses, domain=pyo.Binary), pyo.ConstraintList()
        for bus, interrupted in block.interrupted.items():
            for stage in (stage for stage in stages if stage.scenario.duration_h > momentary_h):
                block.rows.add(interrupted >= stage.off(bus))
            if short_h > momentary_h:
                off_h = sum(own_h * stage.off(bus) for stage, own_h in short)
                block.rows.add(off_h <= momentary_h + (short_h - momentary_h) * interrupted)
        return pyo.quicksum(float(each_time[bus]) * block.interrupted[bus] for bus in buses)

    def minimise_objective(self) -> None:
        """sum of the losses and the charges, with the switches within the budget and the exclusions."""
        problem, model = self.problem, self.model
        switches = [model.switch[candidate.id] for candidate in problem.candidates]
        unit = max(problem.weights, default=0) or 1  # a solver's tolerances are absolute
        spent = pyo.quicksum(weight / unit * switch for weight, switch in zip(problem.weights, switches, strict=True))
        if not is_number(spent):
            allowance = problem.allowance / unit
            model.budget = pyo.Constraint(expr=spent == allowance if problem.exact_count else spent <= allowance)
        model.exclusions = pyo.ConstraintList()
        for members, most in problem.exclusions:
            model.exclusions.add(sum(switches[index] for index in members) <= most)
        charges = pyo.quicksum(charge * switch for charge, switch in zip(problem.charges, switches, strict=True))
        model.objective = pyo.Objective(expr=pyo.quicksum(model.loss.values()) + charges + problem.base_charge)
        self._own = {id(component) for component in model.component_objects(descend_into=False)} - {id(model.cuts)}

    def is_sure_to_take(self, plan: Plan) -> bool:
        """Whether a plan meets all that a user has added, as far as the switches alone can tell."""
        switches = [self.model.switch[candidate.id] for candidate in self.problem.candidates]
        for index, switch in enumerate(switches):
            wanted = int(index in plan)
            if not switch.lb <= wanted <= switch.ub or (switch.fixed and switch.value != wanted):
                return False
            switch.set_value(wanted)
        known = set(map(id, switches))
        added = [
            part
            for part in self.model.component_objects((pyo.Constraint, pyo.Block), True, descend_into=False)
            if id(part) not in self._own
        ]
        rows = [row for part in added for row in _rows_of(part)]
        return all(known.issuperset(map(id, identify_variables(row.expr))) and is_met(row) for row in rows)

    def plan(self) -> Plan:
        switches = (self.model.switch[candidate.id] for candidate in self.problem.candidates)
        return tuple(index for index, switch in enumerate(switches) if _is_on(switch))

    def transfer(self, block: Isolation) -> Transfer:
        dark = {bus for bus, live in block.live.items() if not _is_on(live)}
        waiting = [
            [edge for edge in route.edges if _is_on(block.block.fed[index, edge[0]])]
            for index, route in enumerate(block.scenario.routes)
        ]
        feeds: list[Edge] = []
        way_in: dict[int, Edge] = {}
        for _ in waiting:
            for edges in waiting:
                if edges and edges[0][0] not in way_in and (edges[0][1] not in dark or edges[0][1] in way_in):
                    feeds += edges
                    way_in |= {edge[0]: edges[0] for edge in edges}
        return Transfer(block.scenario, dark, feeds, way_in)

    def forbid_transfer(self, feeder: int, level: int, way_in: dict[int, Edge], live: list[int]) -> None:
        """A cover cut for the feeder and level: not all of these buses fed this way and those live."""
        for block in self.blocks:
            route_of = {route.edges[0]: index for index, route in enumerate(block.scenario.routes)}
            labels = [(route_of.get(edge), bus) for bus, edge in way_in.items()]
            if (block.scenario.feeder, block.scenario.level) == (feeder, level) and all(
                label in block.block.fed for label in labels
            ):
                terms = [*(block.block.fed[label] for label in labels), *(block.live[bus] for bus in live)]
                self.model.cuts.add(pyo.quicksum(terms) <= len(terms) - 1)

    def forbid_plan(self, plan: Plan) -> bool:
        """A cut that takes out this one plan. Returns False if there is no other."""
        switches = [self.model.switch[candidate.id] for candidate in self.problem.candidates]
        if switches:
            self.model.cuts.add(
                sum(1 - switch if index in plan else switch for index, switch in enumerate(switches)) >= 1
            )
        return bool(switches)


def _rows_of(part: Any) -> list[Any]:
    if part.ctype is pyo.Constraint:
        return [row for row in part.values() if row.active]
    return [row for block in part.values() for row in block.component_data_objects(pyo.Constraint, active=True)]


def _is_on(term: Term) -> bool:
    """A variable that no row holds has no value, and counts as zero."""
    return (pyo.value(term) if is_number(term) or not term.is_variable_type() else term.value or 0) > 0.5
