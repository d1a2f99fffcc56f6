"""This module bounds what comes back in a dark area, by branching where its linear program divides what cannot be.

In a restoration, just one line feeds a bus, or a sector. Where the program does better by feeding one over two lines,
one *branch* goes on without the first of them, and another with only that. Likewise, where it serves a part of a heavy
load, one branch goes on without that load, and another with all of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.cutting_planes import Bound, Care, CuttingPlanes
from switchopt.models.simulator.divisible.dark_area import DarkArea
from switchopt.models.simulator.divisible.meshed_area import MeshedArea
from switchopt.models.simulator.divisible.routed_area import RoutedArea
from switchopt.models.simulator.divisible.routes import lay_out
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


class _Branch(NamedTuple):
    bounds: tuple[Bound, ...]  # those of the branches that it lies in, and its own once it is solved
    is_allowed: np.ndarray  # by option
    fed_buses: tuple[int, ...] = ()  # Their loads are served whole.
    shares: np.ndarray | None = None  # by option, once it is solved

    @property
    def most(self) -> float:
        return min(bound.most for bound in self.bounds)


def bound_divisible(
    grid: Grid, sizes: Sizes, situation: Situation, loads: np.ndarray, stop: np.ndarray, care: Care = Care()
) -> Divisible:
    """Bound what comes back of these loads, which go by bus of the grid."""
    span, loads = grid.feeders[situation.feeder], loads * situation.is_gray
    groups = grid.groups[span["group_start"] : span["group_end"]]
    everything = Bound(0.0, loads, np.zeros(len(groups)), np.zeros(2))
    if not (loads.any() and len(situation.entries) and groups["has_inductive_lines"].all()):
        return Divisible([(everything,)], situation.is_gray * 1.0, _setting_up_steps(grid))
    nodes = sizes.nodes + len(situation.entries) * int(grid.buses["end"][situation.top] - situation.top)
    if by_group := lay_out(grid, situation, nodes + SETTINGS.spare_route_nodes, goes_on=True):
        return _solved(grid, RoutedArea(grid, situation, by_group), everything, situation, stop, care)[0]
    area = MeshedArea(grid, situation, lay_out(grid, situation, nodes, goes_on=False))
    meshed, shares = _solved(grid, area, everything, situation, stop, care)
    if stop[0] or not (len(shares) and area.needs_routes(shares)):
        return meshed
    if not (by_group := lay_out(grid, situation, nodes + SETTINGS.lossy_route_nodes, goes_on=True)):
        return meshed
    routed = _solved(grid, RoutedArea(grid, situation, by_group), everything, situation, stop, care)[0]
    lower = min(routed, meshed, key=lambda found: found.most)
    return lower._replace(work=routed.work + meshed.work, is_meshed=True, is_cut_short=routed.is_cut_short)


def _setting_up_steps(grid: Grid) -> int:
    return SETTINGS.round_steps + SETTINGS.steps_per_loaded_node * len(grid.buses)


def _solved(
    grid: Grid, area: DarkArea, everything: Bound, situation: Situation, stop: np.ndarray, care: Care
) -> tuple[Divisible, np.ndarray]:
    """Lower the bound that serves everything, and return it with the shares of the options in its highest branch."""
    fed = 1.0 * (situation.is_gray & (grid.buses["kw"] == 0) & (grid.buses["kvar"] == 0))  # Such buses have no options.
    loads, work = everything.gains, _setting_up_steps(grid)
    without_options = everything._replace(gains=fed * loads)
    if not len(area.options):
        return Divisible([(without_options,)], fed, work), np.zeros(0)
    planes = CuttingPlanes(area, loads, without_options, care)
    branches, shares = _branch(area, planes, loads, stop)
    fed += np.bincount(area.options["bus"], shares * (area.options["bus"] < area.end), len(fed))[: len(fed)]
    bounds = [branch.bounds for branch in branches]
    found = Divisible(bounds, fed, work + planes.work, isinstance(area, MeshedArea), tuple(area.split_sectors))
    return found._replace(is_cut_short=not planes.can_go_on), shares


def _branch(
    area: DarkArea, planes: CuttingPlanes, loads: np.ndarray, stop: np.ndarray
) -> tuple[list[_Branch], np.ndarray]:
    """Solve or split the highest branch, again and again. Return all branches, and the shares of the last of those."""
    is_allowed = np.ones(len(area.options), bool)
    bound, shares = planes.solve(is_allowed, (), stop)
    branches = [_Branch((bound,), is_allowed, shares=shares)]
    while planes.can_go_on and not stop[0]:
        branches.sort(key=lambda branch: branch.most)
        highest = branches[-1]
        if highest.shares is None:
            bound, shares = planes.solve(highest.is_allowed, highest.fed_buses, stop)
            branches[-1] = highest._replace(bounds=(*highest.bounds, bound), shares=shares)
            continue
        shares = highest.shares
        parts = _at_heavy_load(area, highest, shares, loads) if len(branches) < SETTINGS.heavy_branches else []
        if not (parts := parts or _at_shared_place(area, highest, shares)):
            break
        branches[-1:] = parts
    return branches, shares


def _at_heavy_load(area: DarkArea, branch: _Branch, shares: np.ndarray, loads: np.ndarray) -> list[_Branch]:
    """Split a branch at the heavy load that is furthest from being either served or shed, if there is one."""
    buses = area.options["bus"]
    # HiGHS may leave a trace of an option that is ruled out, and a load without options cannot be required.
    served = np.bincount(buses, shares * branch.is_allowed, area.end)[: area.end]
    is_heavy = loads[: area.end] >= SETTINGS.heavy_share * branch.most
    doubts = is_heavy * loads[: area.end] * np.minimum(served, 1 - served)
    if doubts[bus := int(doubts.argmax())] <= SETTINGS.least_divided_share * branch.most or branch.most == 0:
        return []
    return [
        _Branch(branch.bounds, branch.is_allowed & (buses != bus), branch.fed_buses),
        _Branch(branch.bounds, branch.is_allowed, (*branch.fed_buses, bus)),
    ]


def _at_shared_place(area: DarkArea, branch: _Branch, shares: np.ndarray) -> list[_Branch]:
    """Split a branch at a place that two lines feed, if there is one. A part that cannot feed its buses is empty."""
    parts = (_Branch(branch.bounds, branch.is_allowed & ~options, branch.fed_buses) for options in area.split(shares))
    return [part for part in parts if np.isin(part.fed_buses, area.options["bus"][part.is_allowed]).all()]
