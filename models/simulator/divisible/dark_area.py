"""This module holds the ways in which the ties can feed the loads of one dark area, and turns limits into rows.

An *option* is a load at a node of its group's tree, as `routes.py` lays it out. `routed_area.py` and `meshed_area.py`
list the options in two ways, and each adds rows of its own.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.gates import Closure
from switchopt.models.simulator.divisible.loaded_routes import LoadedRoutes, find_tangent, loaded_routes_of
from switchopt.models.simulator.divisible.route_tree import RouteTree
from switchopt.models.simulator.divisible.routes import Routes
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid
from switchopt.models.simulator.settings import SETTINGS

OPTION = np.dtype([("bus", int), ("group", int), ("node", int), ("kw", float), ("kvar", float)])
_MOST_LIFT = 1e3  # This keeps the weights finite behind a node that cannot be fed at all.


class Row(NamedTuple):
    """The weights of the options that any admissible restoration takes add up to no more than the budget."""

    weights: np.ndarray
    budget: float
    per_kvar: np.ndarray  # by group: what a kvar from a capacitor at one of its live buses could add to the budget
    above_top: tuple[float, float] = (0.0, 0.0)  # the weights of a kW and a kvar at the live bus above the area


def options_for(grid: Grid, buses: np.ndarray, group: int, nodes: np.ndarray | int) -> np.ndarray:
    """Return an option for each of these buses that has a load, at these nodes of the group."""
    options = np.zeros(len(buses), OPTION)
    options["bus"], options["group"], options["node"] = buses, group, nodes
    options["kw"], options["kvar"] = grid.buses["kw"][buses], grid.buses["kvar"][buses]
    return options[(options["kw"] != 0) | (options["kvar"] != 0)]


class DarkArea:
    """Its `options` are sorted by bus. Those at buses from its `end` on are no loads of the feeder."""

    def __init__(
        self, grid: Grid, situation: Situation, by_group: dict[int, Routes], options: Iterable[np.ndarray]
    ) -> None:
        span, self._grid, self._situation = grid.feeders[situation.feeder], grid, situation
        self._groups, self._credit_kvar = int(span["group_end"] - span["group_start"]), float(span["credit_kvar"])
        self._routes = {group: loaded_routes_of(routes.flow) for group, routes in by_group.items()}
        self.end = int(grid.buses["end"][situation.top])
        self.options = np.sort(np.concatenate([np.zeros(0, OPTION), *options]), order="bus", kind="stable")
        self._of_group = {group: np.flatnonzero(self.options["group"] == group) for group in by_group}
        self._tree = RouteTree(by_group, self.options["group"], self.options["node"])
        nodes = sum(len(routes.parents) for routes in self._routes.values())
        self.work = SETTINGS.layout_steps + SETTINGS.steps_per_laid_node * nodes  # so far, with its load flows

    def by_bus(self, shares: np.ndarray) -> np.ndarray:
        """Add these shares of the options up by bus of the grid."""
        is_load = self.options["bus"] < self.end
        return np.bincount(self.options["bus"][is_load], shares[is_load], len(self._grid.buses))

    def options_without(self, buses: tuple[int, ...]) -> np.ndarray:
        """Return which options are left if these buses stay off, so that no power passes them either."""
        return ~(np.isin(self.options["bus"], buses) | self._tree.passes_any(buses))

    def inflows(self, option_loads: np.ndarray, sector_of: np.ndarray) -> np.ndarray:
        """Return by sector how much of these loads of the options flows into it along their routes."""
        gates = self._tree.gates_into(sector_of)
        sectors, flows = sector_of[self._tree.buses[gates]], self._tree.flows(option_loads)[gates]
        return np.bincount(sectors, flows, sector_of.max() + 1)

    def rows_against(self, shares: np.ndarray) -> Iterator[Row]:
        """Yield a row for each group that breaks a limit with these shares of the options."""
        for group in self._routes:
            if (budget := self._run_flow(group, shares)) < np.inf:
                yield self._tangent_row(group, budget)

    def _run_flow(self, group: int, shares: np.ndarray) -> float:
        """Run a group's load flow at these shares. Return the budget of a tangent, or infinity if it passes."""
        routes, used = self._routes[group], self._of_group[group][shares[self._of_group[group]] > 0]
        kw, kvar = (shares[used] * self.options[power][used] for power in ("kw", "kvar"))
        budget = find_tangent(routes, self.options["node"][used], kw, kvar)
        self.work += SETTINGS.steps_per_route_node * len(routes.parents)
        self.work += SETTINGS.steps_per_loaded_node * int(routes.flow.tree["count"])
        return budget

    def split(self, shares: np.ndarray) -> list[Closure]:
        """Return closures, of which any restoration keeps one and these shares none. It may find none."""
        return []

    def _tangent_row(self, group: int, budget: float) -> Row:
        routes, own, weights = self._routes[group], self._of_group[group], np.zeros(len(self.options))
        flow, nodes = routes.flow, routes.stand_ins[self.options["node"][own]]
        terms = flow.sensitivities[: flow.tree["count"]]
        weights[own] = terms["per_kw"][nodes] * self.options["kw"][own]
        weights[own] += terms["per_kvar"][nodes] * self.options["kvar"][own]
        row = Row(weights, budget, np.zeros(self._groups))
        row.per_kvar[group] = terms["per_kvar"][: flow.tree["live_count"]].max()
        if group == 0:
            above = self._grid.buses["parent"][self._situation.top]
            live_node = routes.whole.node_of[above] if above >= 0 else 0
            row = row._replace(above_top=terms[["per_kw", "per_kvar"]][live_node].item())
        for node in np.flatnonzero(terms["if_fed"] > 0).tolist():
            self._lift(row, routes, node)
        return row

    def _lift(self, row: Row, routes: LoadedRoutes, node: int) -> None:
        """Raise the weights behind a node whose own voltage limit is above the floor that the tangent holds it to.

        Any load behind it makes that limit hold, which shrinks the budget. Their weights may grow by as much instead.
        """
        grid, flow = self._grid, routes.flow
        own = routes.origins[node] + self._tree.offsets[int(flow.tree["group"])]
        behind = self._tree.lies_behind(own)
        rise = grid.min_v2[self._situation.level, flow.nodes["bus"][node]] - flow.sensitivities["floor_v2"][node]
        credit = row.per_kvar.max() * self._credit_kvar - row.weights[row.weights < 0].sum()
        if (most := row.budget + credit) > 0:
            row.weights[behind & (row.weights > 0)] /= max(1 - rise / most, 1 / _MOST_LIFT)
