"""Placement, isolation and restoration, without the electrical limits.

switch[c] = 1   candidate c gets a new switch
live[j] = 1     bus j keeps its normal supply in the scenario
fed[r, j] = 1   bus j is restored, and route r holds the last tie on its way from a source
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo

from switchopt.instances.question.problem import DOWNSTREAM, MIDDLE, UPSTREAM, Problem
from switchopt.models.milp.scenarios import Scenario

Term = Any  # a number, or a linear Pyomo expression


def is_number(term: Term) -> bool:
    return isinstance(term, (int, float))


def either(block: Any, terms: Sequence[Term]) -> Term:
    """The logical or of 0/1 terms:  max(terms) <= result <= min(1, sum(terms))."""
    if any(is_number(term) and term for term in terms):
        return 1
    unknown = [term for term in terms if not is_number(term)]
    if len(unknown) <= 1:
        return unknown[0] if unknown else 0
    result = block.either.add()
    block.logic.add(result <= sum(unknown))
    for term in unknown:
        block.logic.add(result >= term)
    return result


class Placement:
    """Whether a line has a device, as a term in the `switch` variables."""

    def __init__(self, model: Any, problem: Problem) -> None:
        self._model, self._problem = model, problem
        self._offered = defaultdict(list)
        for candidate in problem.candidates:
            self._offered[candidate.line].append(candidate)
        self._terms: dict[tuple[int, int], Term] = {}
        model.switch = pyo.Var(pyo.Any, domain=pyo.Binary, dense=False)
        model.either, model.logic = pyo.VarList(bounds=(0, 1)), pyo.ConstraintList()

    def has_device(self, line: int, at_h: float, places: int = UPSTREAM | MIDDLE | DOWNSTREAM) -> Term:
        standing = self._problem.standing_h.get(line, {})
        if any(place & places and ready_h <= at_h for place, ready_h in standing.items()):
            return 1
        if self._problem.study.new_switch_h > at_h:
            return 0
        if (line, places) not in self._terms:
            new = [self._model.switch[offer.id] for offer in self._offered[line] if offer.place & places]
            self._terms[line, places] = either(self._model, new)
        return self._terms[line, places]


class Switching:
    """One scenario's block of the model."""

    def __init__(self, block: Any, scenario: Scenario, placement: Placement, problem: Problem) -> None:
        self.block, self.scenario, self.topology = block, scenario, problem.network.topology
        self._placement = placement
        block.either, block.logic = pyo.VarList(bounds=(0, 1)), pyo.ConstraintList()
        labels = [(index, edge[0]) for index, route in enumerate(scenario.routes) for edge in route.edges]
        block.fed = pyo.Var(labels, domain=pyo.Binary)
        self.routes_to: dict[int, list[int]] = defaultdict(list)
        for route, bus in labels:
            self.routes_to[bus].append(route)
        self.live = self.isolate_fault()
        self.close_ties_at_switches()
        self.feed_along_routes()
        self.restore_gray_buses_only()
        self.chain_internal_ties()

    def _device(self, line: int, places: int = UPSTREAM | MIDDLE | DOWNSTREAM) -> Term:
        return self._placement.has_device(line, self.scenario.start_h, places)

    def restored(self, bus: int) -> Term:
        return sum(self.block.fed[route, bus] for route in self.routes_to.get(bus, ()))

    def isolate_fault(self) -> dict[int, Term]:
        """live[j] = 1 exactly if a device stands between the fault and where j hangs on the path to it."""
        scenario = self.scenario
        shielded: dict[int | None, Term] = {None: 0}
        if scenario.path:
            shielded[scenario.path[-1]] = 0 if scenario.line is None else self._device(scenario.line, UPSTREAM)
        for below, above in pairwise(reversed(scenario.path)):
            shielded[above] = either(self.block, [shielded[below], self._device(self.topology.supply_line[below])])
        return {bus: shielded[anchor] for bus, anchor in scenario.anchor.items()}

    def close_ties_at_switches(self) -> None:
        """sum of fed[r, entry of r] over a tie's two directions <= device[tie]."""
        self.block.ties = pyo.ConstraintList()
        closing = defaultdict(list)
        for index, route in enumerate(self.scenario.routes):
            closing[route.tie].append(self.block.fed[index, route.entry])
        for tie, terms in closing.items():
            self.block.ties.add(sum(terms) <= self._device(tie))

    def feed_along_routes(self) -> None:
        """fed[r, j] <= fed[r, i] where i feeds j, and sum over r of (fed[r, i] - fed[r, j]) <= device[ij]."""
        fed = self.block.fed
        self.block.precedence, self.block.whole_sectors = pyo.ConstraintList(), pyo.ConstraintList()
        stopping = defaultdict(list)
        for index, route in enumerate(self.scenario.routes):
            for bus, before, line in route.edges[1:]:
                self.block.precedence.add(fed[index, bus] <= fed[index, before])
                stopping[line, bus].append(fed[index, before] - fed[index, bus])
        for (line, _), terms in stopping.items():
            if not is_number(device := self._device(line)) or not device:
                self.block.whole_sectors.add(sum(terms) <= device)

    def restore_gray_buses_only(self) -> None:
        """live[j] + sum over r of fed[r, j] <= 1, and a branch is fed only if a device parts it from the fault."""
        self.block.one_supply, self.block.isolated = pyo.ConstraintList(), pyo.ConstraintList()
        for bus in self.routes_to:
            self.block.one_supply.add(self.live[bus] + self.restored(bus) <= 1)
        for top in self.scenario.branch_tops:
            if top in self.routes_to:
                line = self.topology.supply_line[top]
                device = self._device(line, DOWNSTREAM) if line == self.scenario.line else self._device(line)
                self.block.isolated.add(self.restored(top) <= device)

    def suppliers(self, index: int) -> dict[int | None, Term]:
        """The routes that may feed this route's tail (None for its normal path), and whether they do."""
        route, routes = self.scenario.routes[index], self.scenario.routes
        if not route.internal:
            return {None: 1}
        others = [other for other in self.routes_to.get(route.tail, ()) if routes[other].tie != route.tie]
        return {None: self.live[route.tail]} | {other: self.block.fed[other, route.tail] for other in others}

    def chain_internal_ties(self) -> None:
        """fed[r, entry] <= live[tail] + sum over s of fed[s, tail], and rank[r] > rank[s] if s feeds r.

        The ranks rule out a ring of ties that feeds itself (Miller, Tucker and Zemlin).
        """
        block = self.block
        internal = [index for index, route in enumerate(self.scenario.routes) if route.internal]
        block.rank, block.chains = pyo.Var(internal, bounds=(1, max(len(internal), 1))), pyo.ConstraintList()
        for index in internal:
            closed, suppliers = block.fed[index, self.scenario.routes[index].entry], self.suppliers(index)
            block.chains.add(closed <= sum(suppliers.values()))
            for other in internal:
                if other in suppliers:
                    unless = len(internal) * (2 - closed - suppliers[other])
                    block.chains.add(block.rank[index] >= block.rank[other] + 1 - unless)
