"""This module branches where the linear program of a dark area divides what cannot be divided.

In a restoration, just one line feeds a bus, or a sector. Where the program does better by feeding one over two lines,
one *branch* goes on without the first of them, and another with only that. Likewise, where it serves a part of a heavy
load, one branch goes on without that load, and another with all of it.
"""

from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.cutting_planes import Bound, CuttingPlanes
from switchopt.models.simulator.divisible.dark_area import DarkArea
from switchopt.models.simulator.settings import SETTINGS


class _Branch(NamedTuple):
    bounds: tuple[Bound, ...]  # those of the branches that it lies in, and its own once it is solved
    is_allowed: np.ndarray  # by option
    fed_buses: tuple[int, ...] = ()  # Their loads are served whole.
    shares: np.ndarray | None = None  # by option, once it is solved

    @property
    def most(self) -> float:
        return min(bound.most for bound in self.bounds)


def branch_and_bound(
    area: DarkArea, planes: CuttingPlanes, loads: np.ndarray, stop: np.ndarray
) -> tuple[list[tuple[Bound, ...]], np.ndarray]:
    """Solve or split the highest branch, again and again. Return the bounds of each, and the last one's shares."""
    is_allowed = np.ones(len(area.options), bool)
    bound, shares = planes.solve(is_allowed, (), stop)
    branches = [_Branch((bound,), is_allowed, shares=shares)]
    while planes.can_go_on and not stop[0]:
        branches.sort(key=lambda branch: branch.most)
        highest = branches[-1]
        if planes.has_lost(highest.most):
            break
        if highest.shares is None:
            bound, shares = planes.solve(highest.is_allowed, highest.fed_buses, stop)
            branches[-1] = highest._replace(bounds=(*highest.bounds, bound), shares=shares)
            continue
        shares = highest.shares
        parts = _at_heavy_load(area, highest, shares, loads) if len(branches) < SETTINGS.heavy_branches else []
        if not (parts := parts or _at_shared_place(area, highest, shares)):
            break
        branches[-1:] = parts
    return [branch.bounds for branch in branches], shares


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
