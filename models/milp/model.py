"""The whole MILP: a block for each scenario, the budget, the objective and the cuts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pyomo.environ as pyo

from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.milp.lindistflow import LinDistFlow, Ratings
from switchopt.models.milp.scenarios import Edge, Scenario
from switchopt.models.milp.switching import Placement, Switching, Term, is_number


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
    """Builds and reads the Pyomo `model`. `ratings` is None to leave the electrical limits out."""

    def __init__(
        self,
        problem: Problem,
        scenarios: Iterable[Scenario],
        ratings: Ratings | None,
        out_of_time: Callable[[], bool] = lambda: False,
    ) -> None:
        self.problem, self.model = problem, pyo.ConcreteModel("switchopt")
        placement = Placement(self.model, problem)
        self.model.scenario, self.model.cuts = pyo.Block(pyo.Any), pyo.ConstraintList()
        self.blocks: list[Switching] = []
        for index, scenario in enumerate(scenarios):
            if out_of_time():
                raise OutOfTimeError
            self.blocks.append(Switching(self.model.scenario[index], scenario, placement, problem))
            if ratings and scenario.routes:
                LinDistFlow(self.blocks[-1], ratings)

    def unserved(self, block: Switching, by_customers: bool = False) -> Term:
        """sum over j of (kW or customers at j) * (1 - live[j] - sum over r of fed[r, j])."""
        buses, scale = self.problem.network.buses, self.problem.study.load_scale
        amounts = {bus: buses[bus].customers if by_customers else buses[bus].p_kw * scale for bus in block.live}
        return pyo.quicksum(
            amount * (1 - block.live[bus] - block.restored(bus)) for bus, amount in amounts.items() if amount
        )

    def minimise_objective(self) -> None:
        """sum over scenarios of rate * hours * unserved, plus the charges, with the switches in the budget."""
        problem, model = self.problem, self.model
        switches = [model.switch[candidate.id] for candidate in problem.candidates]
        spent = pyo.quicksum(weight * switch for weight, switch in zip(problem.weights, switches, strict=True))
        if not is_number(spent):
            within = spent == problem.allowance if problem.exact_count else spent <= problem.allowance
            model.budget = pyo.Constraint(expr=within)
        outages = pyo.quicksum(
            block.scenario.rate * block.scenario.duration_h * self.unserved(block, problem.by_customers)
            for block in self.blocks
        )
        charges = pyo.quicksum(charge * switch for charge, switch in zip(problem.charges, switches, strict=True))
        model.objective = pyo.Objective(expr=problem.scale * outages + charges + problem.base_charge)

    def plan(self) -> Plan:
        switches = (self.model.switch[candidate.id] for candidate in self.problem.candidates)
        return tuple(index for index, switch in enumerate(switches) if _is_on(switch))

    def transfer(self, block: Switching) -> Transfer:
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

    def forbid_transfer(self, feeder: int, way_in: dict[int, Edge], live: list[int]) -> None:
        """A cover cut, in every scenario of the feeder: not all of these buses fed this way and those live."""
        for block in self.blocks:
            route_of = {route.edges[0]: index for index, route in enumerate(block.scenario.routes)}
            labels = [(route_of.get(edge), bus) for bus, edge in way_in.items()]
            if block.scenario.feeder == feeder and all(label in block.block.fed for label in labels):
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


def _is_on(term: Term) -> bool:
    """A variable that no row holds has no value, and counts as zero."""
    return (pyo.value(term) if is_number(term) or not term.is_variable_type() else term.value or 0) > 0.5
