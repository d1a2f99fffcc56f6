"""This module lists the ways in which the ties can feed the loads of one dark area, and turns limits into rows.

An *option* is a load at a node of its group's tree, as `routes.py` lays it out. An area with many loops has too many
routes for that, and is *meshed*: each load is then an option at the first node behind each tie, and the losses that
`mesh_losses.py` finds are two further loads, of kW and of kvar.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.mesh_losses import MeshLosses
from switchopt.models.simulator.divisible.routes import add_routes, find_tangent, routes_for, start_routes
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.flow.trees import Flow
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS

OPTION = np.dtype([("bus", int), ("group", int), ("node", int), ("entry", int), ("kw", float), ("kvar", float)])
_MOST_LIFT = 1e3  # This keeps the weights finite behind a node that cannot be fed at all.


class Row(NamedTuple):
    """The weights of the options that any admissible restoration takes add up to no more than the budget."""

    weights: np.ndarray
    budget: float
    group: int = 0
    per_kvar: float = 0.0  # what a kvar from a capacitor at a live bus of that group could add to the budget
    above_top: tuple[float, float] = (0.0, 0.0)  # the weights of a kW and a kvar at the live bus above the area


class DarkArea:
    """Its `options` are sorted by bus. The two losses come last, as the two buses after the area."""

    def __init__(self, grid: Grid, sizes: Sizes, situation: Situation) -> None:
        self._grid, self._situation, self.end = grid, situation, int(grid.buses["end"][situation.top])
        self._flows: dict[int, Flow] = {}  # by group
        self._entry_at: dict[int, np.ndarray] = {}  # by group and node: the entry that feeds it
        self._losses: list[MeshLosses] = []
        room = sizes.nodes + len(situation.entries) * (self.end - situation.top)
        if self._lay_out(room + SETTINGS.spare_route_nodes, goes_on=True):
            options = [self._along_routes(group) for group in self._flows]
        else:
            self._lay_out(room, goes_on=False)
            options = list(self._behind_ties())
            self._losses = [MeshLosses(grid, situation, part) for part in "rx"]
            self._highest_v2 = self._find_highest_v2()
        self.options = np.sort(np.concatenate(options), order="bus", kind="stable")
        self._of_group = {group: np.flatnonzero(self.options["group"] == group) for group in self._flows}
        self.nodes = sum(int(flow.tree["count"]) for flow in self._flows.values())

    def _lay_out(self, room: int, *, goes_on: bool) -> bool:
        """Make the tree of each group, and return whether there was room for them."""
        situation, groups = self._situation, self._grid.entries["group"][self._situation.entries]
        for group in np.unique(groups).tolist():
            routes = routes_for(self._grid, room, situation.is_gray, situation.loops)
            self._flows[group] = routes.flow
            start_routes(routes.flow, situation.feeder, situation.level, group, situation.top)
            self._entry_at[group] = np.zeros(room, int)
            for entry in situation.entries[groups == group].tolist():
                self._entry_at[group][routes.flow.tree["count"] :] = entry
                if not add_routes(routes, entry, goes_on):
                    return False
        return True

    def _restored_nodes(self, group: int) -> np.ndarray:
        return np.arange(self._flows[group].tree["live_count"], self._flows[group].tree["count"])

    def _options(self, buses: np.ndarray, group: int, nodes: np.ndarray | int) -> np.ndarray:
        options = np.zeros(len(buses), OPTION)
        options["bus"], options["group"], options["node"] = buses, group, nodes
        options["entry"] = self._entry_at[group][nodes]
        options["kw"], options["kvar"] = self._grid.buses["kw"][buses], self._grid.buses["kvar"][buses]
        return options[(options["kw"] != 0) | (options["kvar"] != 0)]

    def _along_routes(self, group: int) -> np.ndarray:
        nodes = self._restored_nodes(group)
        return self._options(self._flows[group].nodes["bus"][nodes], group, nodes)

    def _behind_ties(self) -> Iterator[np.ndarray]:
        gray, part_of = np.flatnonzero(self._situation.is_gray), self._joined_parts()
        # A load flow that converges loses less than its load.
        kva = np.hypot(self._grid.buses["kw"][gray], self._grid.buses["kvar"][gray]).sum()
        for group, flow in self._flows.items():
            for node in self._restored_nodes(group).tolist():
                yield self._options(gray[part_of[gray] == part_of[flow.nodes["bus"][node]]], group, node)
                place = group, node, self._entry_at[group][node]
                yield np.array([(self.end, *place, kva, 0), (self.end + 1, *place, 0, kva)], OPTION)

    def _joined_parts(self) -> np.ndarray:
        """Give the gray buses the same number where lines and loops join them."""
        is_gray, parents = self._situation.is_gray, self._grid.buses["parent"]
        part_of = (is_gray & ((parents < 0) | ~is_gray[parents])).cumsum()
        for bus, tail in self._grid.entries[["bus", "tail"]][self._situation.loops].tolist():
            part_of[part_of == part_of[bus]] = part_of[tail]
        return part_of

    def rows_against(self, shares: np.ndarray) -> Iterator[Row]:
        """Yield a row for each group that breaks a limit with these shares of the options, and those for the losses."""
        for group, flow in self._flows.items():
            own, nodes = self._of_group[group], self._restored_nodes(group)
            for power in ("kw", "kvar"):
                by_node = np.bincount(self.options["node"][own], shares[own] * self.options[power][own], nodes[-1] + 1)
                flow.nodes[power][nodes] = by_node[nodes]
            if (budget := find_tangent(flow)) < np.inf:
                yield self._tangent_row(group, budget)
        for number in range(len(self._losses)):
            yield self._loss_row(number, shares)

    def _tangent_row(self, group: int, budget: float) -> Row:
        flow, own, weights = self._flows[group], self._of_group[group], np.zeros(len(self.options))
        terms, options = flow.sensitivities[: flow.tree["count"]], self.options[own]
        weights[own] = terms["per_kw"][options["node"]] * options["kw"]
        weights[own] += terms["per_kvar"][options["node"]] * options["kvar"]
        row = Row(weights, budget, group, terms["per_kvar"][: flow.tree["live_count"]].max())
        if group == 0:
            above = self._grid.buses["parent"][self._situation.top]
            row = row._replace(above_top=terms[["per_kw", "per_kvar"]][flow.node_of[above] if above >= 0 else 0].item())
        for node in np.flatnonzero(terms["if_fed"] > 0).tolist():
            self._lift(row, node)
        return row

    def _lift(self, row: Row, node: int) -> None:
        """Raise the weights behind a node whose own voltage limit is above the floor that the tangent holds it to.

        Any load behind it makes that limit hold, which shrinks the budget. Their weights may grow by as much instead.
        """
        flow, nodes, grid = self._flows[row.group], self.options["node"], self._grid
        rise = grid.min_v2[self._situation.level, flow.nodes["bus"][node]] - flow.sensitivities["floor_v2"][node]
        credit = row.per_kvar * grid.feeders["credit_kvar"][self._situation.feeder] - row.weights[row.weights < 0].sum()
        end = node + 1 + np.append(flow.nodes["parent"][node + 1 : flow.tree["count"]] < node, True).argmax()
        if (most := row.budget + credit) > 0:
            row.weights[(node <= nodes) & (nodes < end) & (row.weights > 0)] /= max(1 - rise / most, 1 / _MOST_LIFT)

    def _loss_row(self, number: int, shares: np.ndarray) -> Row:
        options, top, size = self.options, self._situation.top, self.end - self._situation.top
        weights = -self._highest_v2 * (options["bus"] == self.end + number) * (options["kw"] + options["kvar"])
        is_load, budget = options["bus"] < self.end, 0.0
        buses, ties = options["bus"][is_load] - top, self._grid.entries["bus"][options["entry"][is_load]] - top
        # Losses could cancel the kvar of a capacitor, so the flows of kvar count only where there is none.
        for power in ("kw", "kvar") if options["kvar"].min() >= 0 else ("kw",):
            loads = options[power][is_load]
            fed = shares[is_load] * loads
            slopes, constant = self._losses[number].plane(np.bincount(buses, fed, size) - np.bincount(ties, fed, size))
            weights[is_load] += (slopes[buses] - slopes[ties]) * loads
            budget += constant
        return Row(weights, budget)

    def _find_highest_v2(self) -> float:
        """Return a squared voltage that no restoration exceeds anywhere in the area."""
        grid, situation = self._grid, self._situation
        lines = np.append(grid.buses["line"][situation.top + 1 : self.end], grid.entries["line"][situation.loops])
        branches = grid.branches[situation.level][2 * lines[:, None] + np.arange(2)]
        at_ties = (flow.sensitivities["ceiling_v2"][self._restored_nodes(group)] for group, flow in self._flows.items())
        rise = 2 * grid.feeders["credit_kvar"][situation.feeder] * branches["x"].max(axis=1).sum()
        ratios = np.where(branches["set_v2"] > 0, 1.0, branches["most_ratio2"]).max(axis=1)
        return (max(branches["set_v2"].max(initial=0), *map(np.max, at_ties)) + rise) * ratios.prod()
