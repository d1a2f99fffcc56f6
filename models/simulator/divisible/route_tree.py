"""This module joins the routes of all groups into one tree, and answers what lies behind its nodes."""

import numpy as np

from switchopt.models.kernels import Ints, Records, kernel
from switchopt.models.simulator.divisible.routes import Routes, Stop


class RouteTree:
    """Its nodes are the restored ones, group by group and in depth-first order. `node_of` goes by option."""

    def __init__(self, by_group: dict[int, Routes], option_groups: np.ndarray, option_nodes: np.ndarray) -> None:
        buses, parents, stops = [np.zeros(0, int)], [np.zeros(0, int)], list[Records[Stop]]()
        self.node_of, count = np.zeros(len(option_nodes), int), 0
        self.offsets: dict[int, int] = {}  # by group: from the nodes of its load flow to those here
        for group, routes in by_group.items():
            first, end = int(routes.flow.tree["live_count"]), int(routes.flow.tree["count"])
            nodes, self.offsets[group] = routes.flow.nodes[first:end], count - first
            self.node_of[option_groups == group] = option_nodes[option_groups == group] + self.offsets[group]
            buses.append(nodes["bus"])
            stops.append(routes.stops[first:end])
            parents.append(np.where(nodes["parent"] < first, -1, nodes["parent"] + self.offsets[group]))
            count += end - first
        self.buses, self.parents, self.stops = np.concatenate(buses), np.concatenate(parents), Stop.joined(*stops)
        is_first = self.parents < 0
        self.ties = self.stops["branch"][is_first][is_first.cumsum() - 1]  # by node: the branch of its tie
        self._ends = np.arange(1, count + 1)
        _find_ends(self.parents, self._ends)

    def flows(self, loads: np.ndarray) -> np.ndarray:
        """Return what flows into each node, without losses, under these loads of the options."""
        before = np.append(0.0, np.bincount(self.node_of, loads, len(self.buses)).cumsum())
        return before[self._ends] - before[:-1]

    def lies_behind(self, node: int) -> np.ndarray:
        """Return which options are at or behind this node."""
        return (node <= self.node_of) & (self.node_of < self._ends[node])

    def passes_any(self, buses: tuple[int, ...]) -> np.ndarray:
        """Return which options are at or behind a node of one of these buses."""
        nodes, size = np.flatnonzero(np.isin(self.buses, buses)), len(self.buses) + 1
        passed = (np.bincount(nodes, minlength=size) - np.bincount(self._ends[nodes], minlength=size)).cumsum()
        return passed[self.node_of] > 0

    def gates_into(self, sector_of: np.ndarray) -> np.ndarray:
        """Return which nodes are the first of their routes in a sector, given the sectors of the buses."""
        return (self.parents < 0) | (sector_of[self.buses] != sector_of[self.buses[self.parents]])


@kernel
def _find_ends(parents: Ints, ends: Ints) -> None:
    """Raise each end to one past the last node behind its own. Those that a tie feeds have negative parents."""
    for node in range(len(parents) - 1, -1, -1):
        if parents[node] >= 0:
            ends[parents[node]] = max(ends[parents[node]], ends[node])
