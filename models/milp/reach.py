"""A small relaxation of a scenario: what the ties could reach if no limit held.

Then nothing is ever shed, so whole subtrees come back, and only the buses between the fault and a tie need variables.

cut[r, j] = 1   the subtree under bus j is parted from the fault, and route r feeds it
back[j] = 1     bus j is restored
"""

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo

from switchopt.models.milp.placement import Placement, Term
from switchopt.models.milp.scenarios import Route, Scenario
from switchopt.models.milp.switching import Isolation


class Reach(Isolation):
    def __init__(self, block: Any, scenario: Scenario, placement: Placement) -> None:
        super().__init__(block, scenario, placement)
        self._tops = set(scenario.branch_tops)
        self._cut_points = [self._points_of(route) for route in scenario.routes]
        block.cut = pyo.Var([(r, bus) for r, buses in enumerate(self._cut_points) for bus in buses], bounds=(0, 1))
        self._back = self.restore_whole_subtrees()
        self.feed_through_closed_ties()

    def _upwards(self, bus: int) -> list[int]:
        """From a bus to the top of its branch."""
        buses = [bus]
        while buses[-1] not in self._tops:
            buses.append(self.topology.parent[buses[-1]])
        return buses

    def _points_of(self, route: Route) -> list[int]:
        """The subtrees that hold the route's entry and not its tail."""
        above_tail = set(self.topology.path_from_source(route.tail)) if route.internal else set()
        return [bus for bus in self._upwards(route.entry) if bus not in above_tail]

    def restored(self, bus: int) -> Term:
        return self._back.get(bus, 0)

    def restore_whole_subtrees(self) -> dict[int, Term]:
        """back[j] = back[parent of j] + sum over r of cut[r, j] <= 1 - live[j], with that sum <= device[j]."""
        block, cuts, back = self.block, defaultdict(list), dict[int, Term]()
        block.back, block.subtrees = pyo.VarList(bounds=(0, 1)), pyo.ConstraintList()
        for (_, bus), variable in block.cut.items():
            cuts[bus].append(variable)
        for bus in self.topology.feeders[self.scenario.feeder]:
            back[bus] = back.get(self.topology.parent[bus], 0)
            if bus in cuts:
                above, back[bus] = back[bus], block.back.add()
                block.subtrees.add(back[bus] == above + sum(cuts[bus]))
                block.subtrees.add(sum(cuts[bus]) <= self._parting(bus))
        for bus in {buses[0] for buses in self._cut_points if buses}:
            block.subtrees.add(back[bus] + self.live[bus] <= 1)
        return back

    def feed_through_closed_ties(self) -> None:
        """sum over j and both directions of cut[r, j] <= device[tie], and a tie gives only what its tail has."""
        self.block.ties, closing = pyo.ConstraintList(), defaultdict(list)
        for index, (route, buses) in enumerate(zip(self.scenario.routes, self._cut_points, strict=True)):
            if buses:
                closing[route.tie].append(closed := sum(self.block.cut[index, bus] for bus in buses))
                if route.internal:
                    self.block.ties.add(closed <= 1 - self.off(route.tail))
        for tie, terms in closing.items():
            self.block.ties.add(sum(terms) <= self._device(tie))
