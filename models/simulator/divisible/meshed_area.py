"""This module lists the options of a *meshed* area, whose loops give it very many routes, without any of them.

Each load is an option at the first node behind each tie. The losses that `mesh_losses.py` finds are two further loads,
of kW and of kvar, which count as the two buses after the area.
"""

from collections.abc import Iterator

import numpy as np

from switchopt.models.simulator.divisible.dark_area import OPTION, DarkArea, Row, options_for
from switchopt.models.simulator.divisible.mesh_losses import MeshLosses
from switchopt.models.simulator.divisible.routes import Routes, restored_nodes
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid


class MeshedArea(DarkArea):
    """Its trees end at the first node behind each tie."""

    def __init__(self, grid: Grid, situation: Situation, by_group: dict[int, Routes]) -> None:
        super().__init__(grid, situation, by_group, _behind_ties(grid, situation, by_group))
        self._losses = [MeshLosses(grid, situation, part) for part in "rx"]
        self._highest_v2, self._is_load = self._find_highest_v2(), self.options["bus"] < self.end
        # By option of a load, these are its bus and that of its tie, from the area's top.
        self._buses = self.options["bus"][self._is_load] - situation.top
        self._ties = self._tree.buses[self._tree.node_of[self._is_load]] - situation.top

    def rows_against(self, shares: np.ndarray) -> Iterator[Row]:
        """Yield the rows of the groups, and those for the losses."""
        yield from super().rows_against(shares)
        for number in range(len(self._losses)):
            yield self._loss_row(number, shares)

    def _demands(self, shares: np.ndarray, power: str) -> np.ndarray:
        """Return by bus the kW or kvar that are fed, less those that a tie brings there."""
        fed, size = (shares * self.options[power])[self._is_load], self.end - self._situation.top
        return np.bincount(self._buses, fed, size) - np.bincount(self._ties, fed, size)

    def _loss_row(self, number: int, shares: np.ndarray) -> Row:
        options, budget = self.options, 0.0
        weights = -self._highest_v2 * (options["bus"] == self.end + number) * (options["kw"] + options["kvar"])
        # Losses could cancel the kvar of a capacitor, so the flows of kvar count only where there is none.
        for power in ("kw", "kvar") if options["kvar"].min() >= 0 else ("kw",):
            slopes, constant = self._losses[number].plane(self._demands(shares, power))
            weights[self._is_load] += (slopes[self._buses] - slopes[self._ties]) * options[power][self._is_load]
            budget += constant
        return Row(weights, budget, np.zeros(self._groups))

    def _find_highest_v2(self) -> float:
        """Return a squared voltage that no restoration exceeds anywhere in the area."""
        grid, situation = self._grid, self._situation
        lines = np.append(grid.buses["line"][situation.top + 1 : self.end], grid.entries["line"][situation.loops])
        branches = grid.branches[situation.level][2 * lines[:, None] + np.arange(2)]
        flows = (routes.whole for routes in self._routes.values())
        at_ties = (flow.sensitivities["ceiling_v2"][restored_nodes(flow)] for flow in flows)
        rise = 2 * self._credit_kvar * branches["x"].max(axis=1).sum()
        ratios = np.where(branches["set_v2"] > 0, 1.0, branches["most_ratio2"]).max(axis=1)
        return (max(branches["set_v2"].max(initial=0), *map(np.max, at_ties)) + rise) * ratios.prod()


def _behind_ties(grid: Grid, situation: Situation, by_group: dict[int, Routes]) -> Iterator[np.ndarray]:
    gray, part_of = np.flatnonzero(situation.is_gray), _joined_parts(grid, situation)
    # A load flow that converges loses less than its load.
    end, kva = grid.buses["end"][situation.top], np.hypot(grid.buses["kw"][gray], grid.buses["kvar"][gray]).sum()
    for group, routes in by_group.items():
        for node in restored_nodes(routes.flow).tolist():
            yield options_for(grid, gray[part_of[gray] == part_of[routes.flow.nodes["bus"][node]]], group, node)
            yield np.array([(end, group, node, kva, 0), (end + 1, group, node, 0, kva)], OPTION)


def _joined_parts(grid: Grid, situation: Situation) -> np.ndarray:
    """Give the gray buses the same number where lines and loops join them."""
    is_gray, parents = situation.is_gray, grid.buses["parent"]
    part_of = (is_gray & ((parents < 0) | ~is_gray[parents])).cumsum()
    for bus, tail in grid.entries[["bus", "tail"]][situation.loops].tolist():
        part_of[part_of == part_of[bus]] = part_of[tail]
    return part_of
