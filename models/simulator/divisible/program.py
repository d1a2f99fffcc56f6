"""This module bounds what comes back in a dark area, by the lowest of the programs that suit its routes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.branching import branch_and_bound
from switchopt.models.simulator.divisible.cutting_planes import Bound, Care, CuttingPlanes
from switchopt.models.simulator.divisible.dark_area import DarkArea
from switchopt.models.simulator.divisible.meshed_area import MeshedArea
from switchopt.models.simulator.divisible.routed_area import RoutedArea
from switchopt.models.simulator.divisible.routes import lay_out
from switchopt.models.simulator.divisible.shortcuts import lay_out_shortcuts
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS


class Divisible(NamedTuple):
    """Each restoration lies in one of the `branches`, and keeps all the bounds of that."""

    branches: list[tuple[Bound, ...]]
    fed: np.ndarray  # by bus of the grid: its share in the highest branch, which nearly keeps the limits
    work: int
    is_meshed: bool = False
    split_sectors: tuple[int, ...] = ()  # The bound holds as long as no line in these can be opened.
    is_cut_short: bool = False  # whether more rounds or work could lower it

    @property
    def most(self) -> float:
        """Give the bound for the whole area."""
        return float(self.most_by(lambda bound: bound.most))

    def most_by(self, figures_of: Callable[[Bound], Any]) -> np.ndarray:
        """Return the figures that hold for all restorations, given how to read them from one bound."""
        return np.max([np.min([figures_of(bound) for bound in bounds], axis=0) for bounds in self.branches], axis=0)


def bound_divisible(
    grid: Grid, sizes: Sizes, situation: Situation, loads: np.ndarray, stop: np.ndarray, care: Care = Care()
) -> Divisible:
    """Bound what comes back of these loads, which go by bus of the grid."""
    span, loads = grid.feeders[situation.feeder], loads * situation.is_gray
    groups = grid.groups[span["group_start"] : span["group_end"]]
    everything = Bound(0.0, loads, np.zeros(len(groups)), np.zeros(2))
    if not (loads.any() and len(situation.entries) and groups["has_inductive_lines"].all()):
        return Divisible([(everything,)], situation.is_gray * 1.0, _setting_up_steps(grid))
    return _Attempts(situation.with_outside_capacitors(grid), sizes, situation, everything, stop, care).lowest()


def _setting_up_steps(grid: Grid) -> int:
    return SETTINGS.round_steps + SETTINGS.steps_per_loaded_node * len(grid.buses)


class _Attempts:
    """Among loops, each way to list an area's options misses something. So up to three of them get a program."""

    def __init__(
        self, grid: Grid, sizes: Sizes, situation: Situation, everything: Bound, stop: np.ndarray, care: Care
    ) -> None:
        self._grid, self._situation, self._everything, self._stop, self._care = grid, situation, everything, stop, care
        self._nodes = sizes.nodes + len(situation.entries) * int(grid.buses["end"][situation.top] - situation.top)
        self._found: list[Divisible] = []

    def lowest(self) -> Divisible:
        """Return the lowest of their bounds, with the work of all."""
        grid, situation, found = self._grid, self._situation, self._found
        if routes := lay_out(grid, situation, self._nodes + SETTINGS.spare_route_nodes, goes_on=True):
            self._solve(RoutedArea(grid, situation, routes), self._care)
            if found[0].is_cut_short and len(situation.loops):
                self._try_shortcuts()
        else:
            self._solve_meshed()
        work, is_cut_short = sum(own.work for own in found), any(own.is_cut_short for own in found)
        lowest = min(found, key=lambda own: own.most)
        return lowest._replace(work=work, is_meshed=not routes, is_cut_short=is_cut_short)

    @property
    def _is_in_doubt(self) -> bool:
        is_wide = min(own.most for own in self._found) > (1 + SETTINGS.further_layout_doubt) * self._care.found
        return is_wide and not self._stop[0]

    def _solve_meshed(self) -> None:
        grid, situation = self._grid, self._situation
        area = MeshedArea(grid, situation, lay_out(grid, situation, self._nodes, goes_on=False))
        shares = self._solve(area, self._care)
        self._try_shortcuts()
        if not (self._is_in_doubt and len(shares) and area.needs_routes(shares)):
            return
        if routes := lay_out(grid, situation, self._nodes + SETTINGS.lossy_route_nodes, goes_on=True):
            self._solve(RoutedArea(grid, situation, routes), self._care)

    def _try_shortcuts(self) -> None:
        if self._is_in_doubt and (shortcuts := lay_out_shortcuts(self._grid, self._situation, self._nodes)):
            care = self._care._replace(to_beat=self._found[0].most)
            self._solve(RoutedArea(self._grid, self._situation, shortcuts), care)

    def _solve(self, area: DarkArea, care: Care) -> np.ndarray:
        """Keep the bound of this area, and return the shares of the options in its highest branch."""
        buses, loads, work = self._grid.buses, self._everything.gains, _setting_up_steps(self._grid)
        fed = 1.0 * (self._situation.is_gray & (buses["kw"] == 0) & (buses["kvar"] == 0))  # These have no options.
        without_options = self._everything._replace(gains=fed * loads)
        if not len(area.options):
            self._found.append(Divisible([(without_options,)], fed, work))
            return np.zeros(0)
        planes = CuttingPlanes(area, loads, without_options, care)
        branches, shares = branch_and_bound(area, planes, loads, self._stop)
        fed += np.bincount(area.options["bus"], shares * (area.options["bus"] < area.end), len(fed))[: len(fed)]
        found = Divisible(branches, fed, work + planes.work)
        self._found.append(found._replace(split_sectors=tuple(area.split_sectors), is_cut_short=not planes.can_go_on))
        return shares
