"""This module bounds what comes back in a dark area. A program that is cut short can go on later."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.branching import Branch, Branching, Care, Rules
from switchopt.models.simulator.divisible.cutting_planes import Bound
from switchopt.models.simulator.divisible.layouts import Layouts
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS


class Checkpoint(NamedTuple):
    """This is the little that a program needs to go on."""

    branches: tuple[Branch, ...] = ()  # without their bounds and solutions
    relied_on: tuple[int, ...] = ()  # The bound holds as long as the lines above these buses cannot be opened.
    work: int = 0  # so far
    is_meshed: bool = False
    is_done: bool = True  # whether no further work could lower it

    def reopened(self, load: float) -> "Checkpoint":
        """Return it for the same area with fewer lines to open, where branches above this load are solved anew."""
        branches = (own._replace(parts=None) if own.parts == () and own.most > load else own for own in self.branches)
        return self._replace(branches=tuple(branches), is_done=False)


class Divisible(NamedTuple):
    """No restoration serves more than the `most`."""

    most: float
    branches: list[tuple[Bound, ...]]  # Each restoration lies in one, and keeps all the bounds of that.
    fed: np.ndarray  # by bus of the grid: its share in the highest branch, which nearly keeps the limits
    work: int
    checkpoint: Checkpoint = Checkpoint()

    def most_by(self, figures_of: Callable[[Bound], Any]) -> np.ndarray:
        """Return the figures that hold for all restorations, given how to read them from one bound."""
        return np.max([np.min([figures_of(bound) for bound in bounds], axis=0) for bounds in self.branches], axis=0)


class Request(NamedTuple):
    """This asks for a bound on these loads, which go by bus of the grid."""

    situation: Situation
    loads: np.ndarray
    care: Care = Care()
    checkpoint: Checkpoint | None = None  # of an earlier program for the same situation and loads


def bound_divisible(grid: Grid, sizes: Sizes, request: Request, stop: np.ndarray) -> Divisible:
    """Bound what comes back in a dark area."""
    situation, span = request.situation, grid.feeders[request.situation.feeder]
    groups, loads = grid.groups[span["group_start"] : span["group_end"]], request.loads * situation.is_gray
    everything = Bound(0.0, loads, np.zeros(len(groups)), np.zeros(2))
    work = SETTINGS.round_steps + SETTINGS.steps_per_loaded_node * len(grid.buses)
    if not len(situation.entries):
        return Divisible(0.0, [(everything._replace(gains=np.zeros_like(loads)),)], np.zeros_like(loads), work)
    if not (loads.any() and groups["has_inductive_lines"].all()):
        return Divisible(everything.most, [(everything,)], situation.is_gray * 1.0, work)
    grid = situation.with_outside_capacitors(grid)
    layouts = Layouts(grid, sizes, situation)
    earlier = request.checkpoint or _unstarted(layouts, everything.most)
    is_free = situation.is_gray & (grid.buses["kw"] == 0) & (grid.buses["kvar"] == 0)  # These have no options.
    free = everything._replace(gains=is_free * loads)
    branching = Branching(layouts, list(earlier.branches), loads, free, request.care)
    branching.run(request.care.steps, stop)
    work, relied_on = work + branching.work, tuple(layouts.gates.relied_on.union(earlier.relied_on))
    bare = tuple(Branch(branch.most, branch.rules, branch.parts) for branch in branching.branches)
    checkpoint = Checkpoint(bare, relied_on, earlier.work + work, earlier.is_meshed, branching.is_done)
    bounds = [(everything, *branch.bounds) for branch in branching.branches]
    return Divisible(branching.most, bounds, is_free + branching.fed, work, checkpoint)


def _unstarted(layouts: Layouts, most: float) -> Checkpoint:
    root = Branch(most, Rules(has_routes=layouts.has_routes and not layouts.is_meshed))
    return Checkpoint((root,), is_meshed=layouts.is_meshed, is_done=False)
