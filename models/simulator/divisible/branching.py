"""This module branches where the linear program of a dark area divides what cannot be divided.

In a restoration, just one line feeds a sector. Where the program does better by feeding one over several, each of those
lines gets a *branch* in which the others are closed. Where it feeds one from several ties, one branch keeps the main
tie out of it, and another all the others. And where it serves a part of a heavy sector, or only passes through
it, one branch has that sector off, and another serves all of it.
"""

from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.cutting_planes import Bound, CuttingPlanes, Goal
from switchopt.models.simulator.divisible.gates import Closure
from switchopt.models.simulator.divisible.layouts import Layouts
from switchopt.models.simulator.settings import SETTINGS


class Care(NamedTuple):
    """This says when a program ends."""

    gap: float = 0.0  # It may end this share above its least bound.
    found: float = 0.0  # A restoration serves this much, so no bound can be lower.
    to_beat: float = np.inf  # A higher bound is of no use.
    steps: float = np.inf  # No branch is solved after this much work.
    heavy_load: float | None = None  # Each sector with this load is heavy, or else a few with much of the bound.


class Rules(NamedTuple):
    """A branch holds the restorations that keep these."""

    has_routes: bool = True  # whether it is laid out along the routes, or else as a meshed area
    closures: tuple[Closure, ...] = ()
    shed_buses: tuple[int, ...] = ()
    fed_buses: tuple[int, ...] = ()  # Their loads are served whole.
    heavy_sectors: int = 0  # that those buses make up


class Branch(NamedTuple):
    most: float
    rules: Rules
    parts: tuple[Rules, ...] | None = None  # Once it is solved, these are its own branches, the most promising last.
    bounds: tuple[Bound, ...] = ()  # those of the branches that it lies in, and its own once it is solved
    fed: np.ndarray | None = None  # by bus of the grid: the share that the solution of its lowest bound serves


class Branching:
    """Each restoration lies in one of its `branches`."""

    def __init__(self, layouts: Layouts, branches: list[Branch], loads: np.ndarray, free: Bound, care: Care) -> None:
        """The bound `free` holds the loads that take no power."""
        self._layouts, self._loads, self._free, self._to_beat = layouts, loads, free, care.to_beat
        self._gap, self._heavy_load = max(care.gap, SETTINGS.divisible_gap), care.heavy_load
        # No bound can fall below a branch that needs no split.
        self._least = max([care.found, *(branch.most for branch in branches if branch.parts == ())])
        self._latest: tuple[Rules, CuttingPlanes] | None = None
        self.branches, self.work = branches, 0

    @property
    def most(self) -> float:
        """Give the bound for the whole area."""
        return max(branch.most for branch in self.branches)

    @property
    def fed(self) -> np.ndarray:
        """Give by bus the share that the highest branch serves, or else the one that it lies in."""
        fed = max(self.branches, key=lambda branch: branch.most).fed
        return np.zeros(len(self._loads)) if fed is None else fed

    @property
    def is_done(self) -> bool:
        """Say whether no further work could lower it notably."""
        return self.most <= (1 + self._gap) * self._least

    def run(self, steps: float, stop: np.ndarray) -> None:
        """Solve or split one of the highest branches, again and again. With little in doubt, it takes fewer steps."""
        while not (self.is_done or self._least >= self._to_beat or stop[0]):
            if self.work > steps * min((1 - self._least / self.most) / SETTINGS.full_doubt, 1.0):
                break
            branch = self.branches.pop(self._next_position())
            if branch.parts is None:
                self.branches.append(self._solved(branch, stop))
            else:
                self.branches += [branch._replace(rules=rules, parts=None) for rules in branch.parts]

    def _next_position(self) -> int:
        """Many branches are often equally high. Taking the latest then finds soonest one that keeps its bound."""
        high = max(min(self.most / (1 + self._gap), self._to_beat), self._least)
        return max(position for position, branch in enumerate(self.branches) if branch.most > high)

    def _solved(self, branch: Branch, stop: np.ndarray) -> Branch:
        """A branch that is split anyway is solved only roughly."""
        doubt = min(1 - self._least / branch.most, SETTINGS.most_rough_doubt) * branch.rules.has_routes
        if (rough_gap := SETTINGS.rough_share * doubt) > self._gap:
            branch = self._solved_within(rough_gap, branch, stop)
        if not branch.parts and branch.most > self._least:
            branch = self._solved_within(self._gap, branch, stop)
        self._least = self._least if branch.parts else max(self._least, branch.most)
        return branch

    def _solved_within(self, gap: float, branch: Branch, stop: np.ndarray) -> Branch:
        rules, planes = branch.rules, self._planes_for(branch.rules)
        work_before = planes.work
        bound, shares = planes.solve(rules.shed_buses, rules.fed_buses, Goal(gap, self._least), stop)
        self.work += planes.work - work_before
        most, fed = min(branch.most, bound.most), planes.area.by_bus(shares)
        parts: tuple[Rules, ...] = ()
        if most > self._least:  # A needless split would make the bound rely on more lines.
            heavy = self._divided_sector(rules, most, fed, planes.carried(shares, self._layouts.gates.sector_of))
            parts = self._by_supply(rules, planes, shares) if heavy is None else self._by_load(rules, heavy)
        is_lowest = bound.most < branch.most or branch.fed is None
        return Branch(most, rules, parts, (*branch.bounds, bound), fed if is_lowest else branch.fed)

    def _planes_for(self, rules: Rules) -> CuttingPlanes:
        """The branches at a heavy sector mostly follow each other, and can then keep the rows that they have."""
        layout = Rules(rules.has_routes, rules.closures)
        if self._latest is None or self._latest[0] != layout or not self._latest[1].has_room:
            area = self._layouts.routed(rules.closures) if rules.has_routes else self._layouts.meshed()
            self._latest = layout, CuttingPlanes(area, self._loads, self._free)
            self.work += area.work
        return self._latest[1]

    def _least_heavy_load(self, rules: Rules, most: float) -> float:
        if self._heavy_load is not None:
            return self._heavy_load
        return SETTINGS.heavy_share * most if rules.heavy_sectors < SETTINGS.heavy_sectors else np.inf

    def _divided_sector(self, rules: Rules, most: float, fed: np.ndarray, inflows: np.ndarray) -> int | None:
        """Return the heavy sector that is most in doubt among those that carry power and are not served whole."""
        sector_of, loads = self._layouts.gates.sector_of, self._loads - self._free.gains
        whole, served = np.bincount(sector_of, loads), np.bincount(sector_of, loads * fed)
        carried, lacking = np.maximum(served, inflows), whole - served
        is_divided = (carried > SETTINGS.least_carried * most) & (lacking > SETTINGS.least_lacking * most)
        # A sector that lacks only a little may still be too heavy, and all that it carries is then lost.
        doubts = is_divided * (whole >= self._least_heavy_load(rules, most)) * carried**2 * lacking
        return int(doubts.argmax()) if doubts.max() > 0 else None

    def _by_load(self, rules: Rules, sector: int) -> tuple[Rules, ...]:
        """Split a branch into one with this sector off, and one that serves all of it."""
        shed_buses, fed_buses = self._layouts.gates.split_by_load(sector)
        deeper = rules._replace(heavy_sectors=rules.heavy_sectors + 1)
        return (
            deeper._replace(shed_buses=rules.shed_buses + shed_buses),
            deeper._replace(fed_buses=rules.fed_buses + fed_buses),
        )

    def _by_supply(self, rules: Rules, planes: CuttingPlanes, shares: np.ndarray) -> tuple[Rules, ...]:
        """Split a branch at a sector that several lines or ties feed. Only routes can show one."""
        if not rules.has_routes:
            return (rules._replace(has_routes=True),) * self._layouts.has_routes
        return tuple(rules._replace(closures=(*rules.closures, own)) for own in planes.area.split(shares))
