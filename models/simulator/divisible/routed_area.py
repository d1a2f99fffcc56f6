"""This module lists the options of an area along its routes, and finds the sector at which those promise too much.

Each route has nodes of its own, so two routes over one line each see only a part of its flow. And a shortcut hides its
flow from the lines that it stands for. Both end once each sector has only one gate left.
"""

from collections.abc import Iterator

import numpy as np

from switchopt.models.simulator.divisible.dark_area import DarkArea, options_for
from switchopt.models.simulator.divisible.gates import Gates
from switchopt.models.simulator.divisible.routes import Routes, restored_nodes
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid
from switchopt.models.simulator.settings import SETTINGS


class RoutedArea(DarkArea):
    """A load has an option for each route to its bus. `is_taken` says by branch whether a true route can take it."""

    def __init__(
        self, grid: Grid, situation: Situation, by_group: dict[int, Routes], gates: Gates, is_taken: np.ndarray
    ) -> None:
        super().__init__(grid, situation, by_group, _along_routes(grid, by_group))
        self._gates, self._is_taken = gates, is_taken

    def split(self, shares: np.ndarray) -> list[tuple[int, ...]]:
        """Split at the sector that gets the most power over further gates, or else the most over shortcuts."""
        tree, gates = self._tree, self._gates
        # A route that brings only a capacitor can still take a sector from another.
        flows_kw = tree.flows(shares * np.maximum(self.options["kw"], -self.options["kvar"]))
        used = np.flatnonzero(tree.gates_into(gates.sector_of) & (flows_kw > 0))
        by_branch_kw = np.bincount(tree.stops["branch"][used], flows_kw[used], len(self._is_taken))
        shared, hidden = self._shared_shares(used, flows_kw, by_branch_kw), self._hidden_shares(flows_kw)
        is_in_doubt = gates.have_a_choice(self._is_taken) & (shared + hidden > SETTINGS.least_shared)
        sector = int((is_in_doubt * (shared + SETTINGS.hidden_weight * hidden)).argmax())
        return gates.split(sector, self._is_taken, by_branch_kw) if is_in_doubt[sector] else []

    def _shared_shares(self, used: np.ndarray, flows_kw: np.ndarray, by_branch_kw: np.ndarray) -> np.ndarray:
        """Return by sector the share of all power that comes over further gates. The `used` nodes follow gates."""
        tree, sector_of = self._tree, self._gates.sector_of
        sectors, main_kw = sector_of[tree.buses[used]], np.zeros(self._gates.sector_count)
        np.maximum.at(main_kw, sectors, by_branch_kw[tree.stops["branch"][used]])
        return (np.bincount(sectors, flows_kw[used], self._gates.sector_count) - main_kw) / (
            flows_kw[tree.parents < 0].sum() or 1
        )

    def _hidden_shares(self, flows_kw: np.ndarray) -> np.ndarray:
        """Return by sector the share of all voltage drops that its shortcuts stand for."""
        stops, sector_of = self._tree.stops, self._gates.sector_of
        drops = flows_kw * stops["r"]
        hidden = np.bincount(sector_of[stops["junction"]], drops * stops["is_hidden"], self._gates.sector_count)
        return hidden / (drops.sum() or 1)


def _along_routes(grid: Grid, by_group: dict[int, Routes]) -> Iterator[np.ndarray]:
    for group, routes in by_group.items():
        nodes = restored_nodes(routes.flow)
        yield options_for(grid, routes.flow.nodes["bus"][nodes], group, nodes)
