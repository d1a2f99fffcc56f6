"""This module lowers the tables by the linear program of `divisible.py`, first where the most is at stake.

The buses into whose subtrees the same entries lead lie on a path, which is a *stretch*. The prices of one program bound
every subtree further down its stretch too, so that a few programs serve a whole table.
"""

from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.capacity.dark_area import Outage
from switchopt.models.simulator.capacity.divisible import Divisible, bound_divisible
from switchopt.models.simulator.capacity.tables import Ask, Cap, FeederSupply
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS


class Stake(NamedTuple):
    """The figures of this table count for these fault hours a year, which go by bus of the feeder."""

    feeder: int
    ask: Ask
    hours: np.ndarray


def tightened(
    grid: Grid, sizes: Sizes, supplies: list[FeederSupply], stakes: list[Stake], steps: int, stop: np.ndarray
) -> list[FeederSupply]:
    """Return the supplies with the caps that this much work finds."""
    tables: dict[tuple, _Table] = {}
    for feeder, ask, hours in stakes:
        key = feeder, ask.members.tobytes(), ask.usable.tobytes(), ask.measure
        tables[key] = tables.get(key) or _Table(grid, feeder, supplies[feeder], ask)
        tables[key].add_hours(hours)
    listed = list(tables.values())
    doubts = np.array([table.doubts().max(initial=0) for table in listed])
    least_doubt = SETTINGS.least_doubt * doubts.max(initial=0)
    while steps > 0 and doubts.max(initial=0) > least_doubt and not stop[0]:
        number = int(doubts.argmax())
        steps -= listed[number].lower(sizes, stop)
        doubts[number] = listed[number].doubts().max()
    return [supply.with_caps([own.cap for own in listed if own.feeder == at]) for at, supply in enumerate(supplies)]


class _Table:
    """This is one table while it is lowered. Arrays go by level and by bus of the spine."""

    def __init__(self, grid: Grid, feeder: int, supply: FeederSupply, ask: Ask) -> None:
        self._grid, self.feeder, self._span, self._supply, self._ask = grid, feeder, grid.feeders[feeder], supply, ask
        self._enters = supply.enters(np.arange(len(ask.usable)))[:, supply.spine] & ask.usable[:, None]
        self._stretch_of = np.unique(self._enters, axis=1, return_inverse=True)[1].ravel()
        # What the feeder's own group can give depends on where the outage starts.
        self._holds_anywhere = ~self._enters[supply.entries["group"] == 0].any(axis=0)
        self._holds_at_top = bool((ask.members == ask.usable).all())
        first = (
            supply.at_top(ask.usable, ask.measure)
            if self._holds_at_top
            else supply.anywhere([ask.members], *ask[1:])[0]
        )
        self._most, self._hours = first[:, supply.spine], np.zeros(len(supply.spine))
        self._served = np.full(self._most.shape, -1.0)  # by the last program for the stretch; negative before the first
        self.cap = Cap(ask, *np.full((2, *self._most.shape), np.inf))

    def add_hours(self, hours: np.ndarray) -> None:
        """Put these fault hours at stake, where a program can lower the figure."""
        self._hours += hours[self._supply.spine] * (self._holds_anywhere | self._holds_at_top)

    def doubts(self) -> np.ndarray:
        """Return the most by which each figure might still raise the bound on the objective."""
        shares = self._grid.level_weights / self._grid.level_weights.sum()
        doubts = self._most - (1 + 2 * SETTINGS.divisible_gap) * np.maximum(self._served, 0)
        return shares[:, None] * self._hours * doubts

    def lower(self, sizes: Sizes, stop: np.ndarray) -> int:
        """Solve a program for the figure with the most doubt, and return its work. A stretch starts at its head."""
        level, spot = np.unravel_index(self.doubts().argmax(), self._most.shape)
        stretch = np.flatnonzero(self._stretch_of == self._stretch_of[spot])
        stretch = stretch[stretch >= spot] if self._served[level, spot] >= 0 else stretch
        loads = self._grid.loads[self._ask.measure]
        found = bound_divisible(self._grid, sizes, self._outage(int(level), stretch[0]), loads, stop)
        if self._holds_at_top:
            self._keep(self.cap.at_top[level], stretch, self._at_top(found, stretch))
        if self._holds_anywhere[spot]:
            self._keep(self.cap.anywhere[level], stretch, self._anywhere(found, stretch))
        self._most[level] = np.minimum(
            self._most[level], (self.cap.at_top if self._holds_at_top else self.cap.anywhere)[level]
        )
        self._served[level, stretch] = self._below(found.fed * loads, stretch)
        self._served[level, stretch[0]] = self._most[level, stretch[0]]
        return found.work

    @staticmethod
    def _keep(cap: np.ndarray, stretch: np.ndarray, bounds: np.ndarray) -> None:
        cap[stretch] = np.clip(bounds, 0.0, cap[stretch])

    def _outage(self, level: int, spot: int) -> Outage:
        top, entries, first = (
            self._span["start"] + self._supply.spine[spot],
            self._supply.entries,
            self._span["entry_start"],
        )
        is_gray = np.zeros(len(self._grid.buses) + 1, bool)  # The last one stands for a source.
        is_gray[top : self._grid.buses["end"][top]] = True
        loops = np.flatnonzero(self._ask.usable & is_gray[entries["bus"]] & is_gray[entries["tail"]])
        live = np.flatnonzero(self._enters[:, spot] & self._ask.members)
        return Outage(self.feeder, level, int(top), is_gray[:-1], first + live, first + loops)

    def _below(self, by_bus: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        return self._supply.below(by_bus[self._span["start"] : self._span["end"]])[stretch]

    def _capacitors_kvar(self, stretch: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the kvar of the capacitors in each of these subtrees, and in the whole feeder."""
        kvar = np.maximum(-self._grid.buses["kvar"], 0.0)
        return self._below(kvar, stretch), kvar[self._span["start"] : self._span["end"]].sum()

    def _at_top(self, found: Divisible, stretch: np.ndarray) -> np.ndarray:
        """Bound the outages that start further down. The capacitors above those stay live, and help the own group."""
        inside_kvar, _ = self._capacitors_kvar(stretch)
        return found.constant + self._below(found.gains, stretch) + found.per_kvar[0] * (inside_kvar[0] - inside_kvar)

    def _anywhere(self, found: Divisible, stretch: np.ndarray) -> np.ndarray:
        """Bound these subtrees in any outage. An entry that the program left out may feed capacitors for its group."""
        enters, (inside_kvar, all_kvar) = self._enters[:, stretch[0]], self._capacitors_kvar(stretch)
        is_left_out = self._ask.usable & ~(enters & self._ask.members)
        per_kvar = found.per_kvar[self._supply.entries["group"][is_left_out]].max(initial=0)
        other_kvar = all_kvar - (0.0 if (is_left_out & enters).any() else inside_kvar)
        return found.constant + self._below(found.gains, stretch) + per_kvar * other_kvar
