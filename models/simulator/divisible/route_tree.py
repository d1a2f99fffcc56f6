"""This module joins the routes of all groups into one tree, and answers what lies behind its nodes."""

import numpy as np

from switchopt.models.simulator.divisible.routes import Routes
from switchopt.models.simulator.grid.records import PASSING, Grid


class RouteTree:
    """Its nodes are the restored ones, group by group and in depth-first order. `node_of` goes by option."""

    def __init__(
        self, grid: Grid, by_group: dict[int, Routes], option_groups: np.ndarray, option_nodes: np.ndarray
    ) -> None:
        self.is_complete = not any(routes.tally["left_out"] for routes in by_group.values())
        buses, branches, ohms, ends, self.node_of = [], [], [], list[int](), np.zeros(len(option_nodes), int)
        parents = list[np.ndarray]()
        self.offsets: dict[int, int] = {}  # by group: from the nodes of its load flow to those here
        for group, routes in by_group.items():
            first, end = int(routes.flow.tree["live_count"]), int(routes.flow.tree["count"])
            self.offsets[group] = len(ends) - first
            self.node_of[option_groups == group] = option_nodes[option_groups == group] + self.offsets[group]
            buses.append(routes.flow.nodes["bus"][first:end])
            branches.append(routes.branches[first:end])
            ohms.append(routes.flow.nodes["r"][first:end])
            own_parents = routes.flow.nodes["parent"][first:end] - first
            parents.append(np.where(own_parents < 0, -1, own_parents + len(ends)))
            ends += [len(ends) + own for own in _ends_of(own_parents)]
        self.buses, self.branches, self._ends = np.concatenate(buses), np.concatenate(branches), np.array(ends)
        self._parents, own_r = np.concatenate(parents), np.concatenate(ohms)
        self.route_r = (own_r - np.bincount(self._ends, own_r, len(own_r) + 1)[:-1]).cumsum()  # from its tie on
        # A route may have no node for a bus that it only passes.
        self.is_on_all_routes = grid.buses["role"][self.buses] != PASSING

    def flows(self, loads: np.ndarray) -> np.ndarray:
        """Return what flows into each node, without losses, under these loads of the options."""
        before = np.append(0.0, np.bincount(self.node_of, loads, len(self.buses)).cumsum())
        return before[self._ends] - before[:-1]

    def lies_behind(self, nodes: np.ndarray) -> np.ndarray:
        """Return which options are at or behind any of these nodes."""
        starts, ends = (np.bincount(own, minlength=len(self.buses) + 1) for own in (nodes, self._ends[nodes]))
        return (starts - ends).cumsum()[self.node_of] > 0

    def gates_into(self, sector_of: np.ndarray) -> np.ndarray:
        """Return which nodes are the first of their routes in a sector, given the sectors of the buses."""
        return (self._parents < 0) | (sector_of[self.buses] != sector_of[self.buses[self._parents]])

    def fits_beside(self, node: int) -> np.ndarray:
        """Return which options need no bus of the route to this node to be fed in another way."""
        is_on_route = (np.arange(len(self.buses)) <= node) & (node < self._ends)
        return ~self.lies_behind(np.flatnonzero(np.isin(self.buses, self.buses[is_on_route]) & ~is_on_route))


def _ends_of(parents: np.ndarray) -> list[int]:
    """Return one past the last node behind each node. Those that a tie feeds have negative parents."""
    ends = list(range(1, len(parents) + 1))
    for node, parent in reversed(list(enumerate(parents.tolist()))):
        if parent >= 0:
            ends[parent] = max(ends[parent], ends[node])
    return ends
