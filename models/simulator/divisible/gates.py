"""This module knows the *gates* of a dark area, which are the steps into its sectors. Just one can feed each."""

from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.divisible.steps import Graph
from switchopt.models.simulator.grid.records import Grid


class Closure(NamedTuple):
    """These branches carry nothing from these ties, which go by their own branches."""

    ties: tuple[int, ...]
    branches: tuple[int, ...]


class Gates:
    """Bounds hold as long as the lines above the `relied_on` buses cannot be opened. Gates go by their branches."""

    def __init__(self, grid: Grid, situation: Situation, graph: Graph) -> None:
        self.sector_of = np.arange(len(grid.buses)) if situation.sector_of is None else situation.sector_of
        self.sector_count = int(self.sector_of.max()) + 1
        entries, loops = grid.entries[situation.entries], grid.entries[situation.loops]
        into, out_of = (self.sector_of[graph.top + graph.steps[end]] for end in ("bus", "tail"))
        self._branches = np.append(graph.steps["branch"][into != out_of], entries["branch"])
        self._sectors = np.append(into[into != out_of], self.sector_of[entries["bus"]])
        self._buses = np.append(graph.top + graph.steps["bus"][into != out_of], entries["bus"])
        self._is_gray, self._subtree_ends = situation.is_gray, grid.buses["end"]
        self._has_power = (grid.buses["kw"] != 0) | (grid.buses["kvar"] != 0)
        inner = loops[self.sector_of[loops["bus"]] == self.sector_of[loops["tail"]]]
        self._inner_loops = np.append(inner["branch"], inner["branch"] ^ 1)  # Power over one would go round in a ring.
        self.relied_on = set[int]()
        for ends in inner[["bus", "tail"]].tolist():
            self._rely_on_joint(np.array(ends))
        self._ties, self._branch_count = tuple(entries["branch"].tolist()), grid.branches.shape[1]

    def closed_by(self, closures: tuple[Closure, ...]) -> np.ndarray:
        """Return by live tie and branch whether that carries nothing from it."""
        is_closed = np.zeros((len(self._ties), self._branch_count), np.uint8)
        is_closed[:, self._inner_loops] = 1
        for ties, branches in closures:
            is_closed[np.ix_([tie in ties for tie in self._ties], branches)] = 1
        return is_closed

    def have_a_choice(self, is_taken: np.ndarray) -> np.ndarray:
        """Return which sectors have several gates among the branches that routes take."""
        return np.bincount(self._sectors[is_taken[self._branches]], minlength=self.sector_count) > 1

    def split_by_gate(self, sector: int, is_taken: np.ndarray, flows: dict[int, float]) -> list[Closure]:
        """Return for each such gate of a sector what carries nothing if it feeds that, the main one last."""
        gates = self._gates_of(sector, is_taken)
        chosen = sorted((gate for gate in gates if is_taken[gate]), key=lambda gate: flows.get(gate, 0.0))
        return [Closure(self._ties, (gate ^ 1, *(other for other in gates if other != gate))) for gate in chosen]

    def split_by_tie(self, sector: int, is_taken: np.ndarray, flows: dict[int, float]) -> list[Closure]:
        """Return what carries nothing if the tie with the highest flow does not feed a sector, and what if it does."""
        gates, tie = self._gates_of(sector, is_taken), max(flows, key=flows.__getitem__)
        return [Closure((tie,), gates), Closure(tuple(other for other in self._ties if other != tie), gates)]

    def split_by_load(self, sector: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the buses that are off if a sector is shed, and those that take or give power if it is fed."""
        buses = self._buses_in(sector)
        self.relied_on.update(buses[1:].tolist())
        return tuple(buses.tolist()), tuple(buses[self._has_power[buses]].tolist())

    def _gates_of(self, sector: int, is_taken: np.ndarray) -> tuple[int, ...]:
        """Return the gates of a sector, and note that only one of those that routes take is to feed it."""
        is_own = self._sectors == sector
        self._rely_on_joint(self._buses[is_own & is_taken[self._branches]])
        return tuple(self._branches[is_own].tolist())

    def _rely_on_joint(self, ends: np.ndarray) -> None:
        """Note the lines that join these buses of one sector."""
        lines = self._buses_in(int(self.sector_of[ends[0]]))
        ends_below = ((lines <= ends[:, None]) & (ends[:, None] < self._subtree_ends[lines])).sum(axis=0)
        self.relied_on.update(lines[(ends_below > 0) & (ends_below < len(ends))].tolist())

    def _buses_in(self, sector: int) -> np.ndarray:
        return np.flatnonzero(self._is_gray & (self.sector_of == sector))
