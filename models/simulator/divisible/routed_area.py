"""This module lists the options of an area along its routes, and finds the sector at which those promise too much.

Each route has nodes of its own, so two routes over one line each see only a part of its flow. And a shortcut hides its
flow from the lines that it stands for. Both end once each sector has only one gate left.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.dark_area import DarkArea, options_for
from switchopt.models.simulator.divisible.gates import Closure, Gates
from switchopt.models.simulator.divisible.routes import Routes, restored_nodes
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid
from switchopt.models.simulator.settings import SETTINGS


class _Inflows(NamedTuple):
    """Each of these `sectors` gets its share of all power by its branch."""

    sectors: np.ndarray
    branches: np.ndarray
    shares: np.ndarray
    further: np.ndarray  # by sector: what comes by other branches than its main one

    def shares_in(self, sector: int) -> dict[int, float]:
        is_own = self.sectors == sector
        return dict(zip(self.branches[is_own].tolist(), self.shares[is_own].tolist(), strict=True))


class RoutedArea(DarkArea):
    """A load has an option for each route to its bus. `is_taken` says by branch whether a true route can take it."""

    def __init__(
        self, grid: Grid, situation: Situation, by_group: dict[int, Routes], gates: Gates, is_taken: np.ndarray
    ) -> None:
        super().__init__(grid, situation, by_group, _along_routes(grid, by_group))
        self._gates, self._is_taken = gates, is_taken

    def split(self, shares: np.ndarray) -> list[Closure]:
        """Split at the sector that gets the most power over further gates, from further ties or over shortcuts."""
        tree, gates = self._tree, self._gates
        # A route that brings only a capacitor can still take a sector from another.
        flows_kw = tree.flows(shares * np.maximum(self.options["kw"], -self.options["kvar"]))
        flows = flows_kw / (flows_kw[tree.parents < 0].sum() or 1)
        by_gate, by_tie = self._inflows(flows, tree.stops["branch"]), self._inflows(flows, tree.ties)
        hidden = self._hidden_shares(flows)
        is_in_doubt = gates.have_a_choice(self._is_taken) & (by_gate.further + hidden > SETTINGS.least_shared)
        merits = is_in_doubt * (by_gate.further + SETTINGS.hidden_weight * hidden)
        if by_tie.further.max() > max(merits.max() / SETTINGS.tie_weight, SETTINGS.least_shared):
            sector = int(by_tie.further.argmax())
            return gates.split_by_tie(sector, self._is_taken, by_tie.shares_in(sector))
        sector = int(merits.argmax())
        return gates.split_by_gate(sector, self._is_taken, by_gate.shares_in(sector)) if is_in_doubt[sector] else []

    def _inflows(self, flows: np.ndarray, branch_of: np.ndarray) -> _Inflows:
        """Add up what enters each sector by these branches. Both arrays go by node."""
        sector_of, count = self._gates.sector_of, len(self._is_taken)
        used = np.flatnonzero(self._tree.gates_into(sector_of) & (flows > 0))
        pairs, pair_of = np.unique(count * sector_of[self._tree.buses[used]] + branch_of[used], return_inverse=True)
        (sectors, branches), shares = np.divmod(pairs, count), np.bincount(pair_of, flows[used], len(pairs))
        main = np.zeros(self._gates.sector_count)
        np.maximum.at(main, sectors, shares)
        return _Inflows(sectors, branches, shares, np.bincount(sectors, shares, len(main)) - main)

    def _hidden_shares(self, flows: np.ndarray) -> np.ndarray:
        """Return by sector the share of all voltage drops that its shortcuts stand for."""
        stops, sector_of = self._tree.stops, self._gates.sector_of
        drops = flows * stops["r"]
        hidden = np.bincount(sector_of[stops["junction"]], drops * stops["is_hidden"], self._gates.sector_count)
        return hidden / (drops.sum() or 1)


def _along_routes(grid: Grid, by_group: dict[int, Routes]) -> Iterator[np.ndarray]:
    for group, routes in by_group.items():
        nodes = restored_nodes(routes.flow)
        yield options_for(grid, routes.flow.nodes["bus"][nodes], group, nodes)
