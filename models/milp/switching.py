"""Isolation and restoration in one scenario, without the electrical limits.

live[j] = 1     bus j keeps its normal supply
fed[r, j] = 1   bus j is restored, and route r holds the last tie on its way from a source
"""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo

from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM, UPSTREAM
from switchopt.models.milp.placement import Placement, Term, either, is_number
from switchopt.models.milp.scenarios import Scenario


class Isolation:
    """One scenario's block of the model, if nothing can be restored."""

    def __init__(self, block: Any, scenario: Scenario, placement: Placement) -> None:
        self.block, self.scenario, self.topology = block, scenario, placement.problem.network.topology
        self._placement = placement
        block.either, block.logic = pyo.VarList(bounds=(0, 1)), pyo.ConstraintList()
        self.live = self.isolate_fault()

    def _device(self, line: int, places: int = ANYWHERE) -> Term:
        return self._placement.has_device(line, self.scenario.start_h, places)

    def _parting(self, bus: int) -> Term:
        """Whether a device on the line above this bus can part it from the fault."""
        line = self.topology.supply_line[bus]
        return self._device(line, DOWNSTREAM if line == self.scenario.line else ANYWHERE)

    def restored(self, bus: int) -> Term:
        return 0

    def off(self, bus: int) -> Term:
        return 1 - self.live[bus] - self.restored(bus)

    def isolate_fault(self) -> dict[int, Term]:
        """live[j] = 1 exactly if a device stands between the fault and where j hangs on the path to it,
        or if the fault is temporary and a recloser clears it."""
        scenario = self.scenario
        shielded: dict[int | None, Term] = {None: 0}
        if scenario.line is not None and scenario.temporary:
            shielded[None] = self._placement.clears(scenario.line)
        if scenario.path:
            on_line = 0 if scenario.line is None else self._device(scenario.line, UPSTREAM)
            shielded[scenario.path[-1]] = either(self.block, [shielded[None], on_line])
        for below, above in pairwise(reversed(scenario.path)):
            shielded[above] = either(self.block, [shielded[below], self._device(self.topology.supply_line[below])])
        return {bus: shielded[anchor] for bus, anchor in scenario.anchor.items()}


class Switching(Isolation):
    """With every way to restore, bus by bus."""

    def __init__(self, block: Any, scenario: Scenario, placement: Placement) -> None:
        super().__init__(block, scenario, placement)
        labels = [(index, edge[0]) for index, route in enumerate(scenario.routes) for edge in route.edges]
        block.fed = pyo.Var(labels, domain=pyo.Binary)
        self.routes_to: dict[int, list[int]] = defaultdict(list)
        for route, bus in labels:
            self.routes_to[bus].append(route)
        self.close_ties_at_switches()
        self.feed_along_routes()
        self.restore_gray_buses_only()
        self.chain_internal_ties()

    def restored(self, bus: int) -> Term:
        return sum(self.block.fed[route, bus] for route in self.routes_to.get(bus, ()))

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
                self.block.isolated.add(self.restored(top) <= self._parting(top))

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
