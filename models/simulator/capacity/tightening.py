"""This module lowers the tables by the linear program of divisible restoration, first where the most is at stake.

The buses whose subtrees have the same entries and capacitors lie on one path, and are a *stretch*. The prices of one
program bound every subtree further down its stretch too, so that a few programs serve a whole table.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.capacity.headroom import find_stranded
from switchopt.models.simulator.capacity.tables import Ask, Cap, FeederSupply
from switchopt.models.simulator.divisible.branching import Care
from switchopt.models.simulator.divisible.cutting_planes import Bound
from switchopt.models.simulator.divisible.program import Divisible, Request, bound_divisible
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.flow.trees import flow_for
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS


class Stake(NamedTuple):
    """The figures of this table count for these fault hours a year, which go by bus of the feeder."""

    feeder: int
    ask: Ask
    hours: np.ndarray


def tightened(
    grid: Grid, sizes: Sizes, supplies: list[FeederSupply], stakes: Iterable[Stake], steps: int, stop: np.ndarray
) -> list[FeederSupply]:
    """Return the supplies with the caps that this much work finds."""
    tables: dict[tuple, _Table] = {}
    for feeder, ask, hours in stakes:
        if stop[0] or not hours.any():
            continue
        key = feeder, ask.members.tobytes(), ask.usable.tobytes(), *ask[2:]
        tables[key] = tables.get(key) or _Table(grid, sizes, feeder, supplies[feeder], ask)
        tables[key].add_hours(hours)
    listed, programs = list(tables.values()), _Programs(grid, sizes, stop)
    doubts = np.array([table.doubts().max(initial=0) for table in listed])
    least_doubt = SETTINGS.least_doubt * doubts.max(initial=0)
    while programs.work < steps and doubts.max(initial=0) > least_doubt and not stop[0]:
        number = int(doubts.argmax())
        listed[number].lower(programs)
        doubts[number] = listed[number].doubts().max()
    lowered = [table for table in listed if table.has_fallen]
    return [supply.with_caps([own.cap for own in lowered if own.supply is supply]) for supply in supplies]


class _Programs:
    """This solves programs and counts their `work`. Several tables often ask for the same one in turn."""

    def __init__(self, grid: Grid, sizes: Sizes, stop: np.ndarray) -> None:
        self._grid, self._sizes, self._stop, self.work = grid, sizes, stop, 0
        self._latest: dict[tuple, Divisible] = {}

    def solve(self, situation: Situation, measure: int, steps: int) -> Divisible:
        """Bound what comes back of this measure of the loads, in about these steps."""
        key, grid = (*situation.key, measure, steps), self._grid
        self.work += SETTINGS.round_steps  # Reading its figures takes about as long.
        if key not in self._latest:
            request = Request(situation, grid.loads[measure], Care(SETTINGS.table_gap, steps=steps))
            found = bound_divisible(grid, self._sizes, request, self._stop)
            self._latest = dict([*self._latest.items(), (key, found)][-SETTINGS.kept_programs :])
            self.work += found.work
        return self._latest[key]


class _Table:
    """This is one table while it is lowered. Arrays go by level and by bus of the spine."""

    def __init__(self, grid: Grid, sizes: Sizes, feeder: int, supply: FeederSupply, ask: Ask) -> None:
        self._grid, self._feeder, self._span, self.supply, self._ask = grid, feeder, grid.feeders[feeder], supply, ask
        self._enters = supply.enters(np.arange(len(ask.usable)))[:, supply.spine] & ask.usable[:, None]
        kvar = np.maximum(-grid.buses["kvar"][self._span["start"] : self._span["end"]], 0.0)
        self._capacitors = supply.below(kvar > 0)
        # The way down to a subtree is off, so a capacitor beside it can be fed only over a tie into its own branch.
        self._beside_kvar = supply.beside(supply.below(kvar) * self._enters.any(axis=0))
        self._stretch_of = np.unique([*self._enters, self._capacitors], axis=1, return_inverse=True)[1].ravel()
        if ask.is_black:  # A program then says nothing of other subtrees.
            self._stretch_of = np.arange(len(supply.spine))
        self._hours, self.cap = np.zeros(len(supply.spine)), Cap(ask, supply.direct(ask))
        self._first_most = self.cap.most.copy()
        self._served = np.full(self.cap.most.shape, -1.0)  # the most by any program so far; -1 before the first
        self._was_cut_short = np.zeros(self.cap.most.shape, bool)  # whether a figure waits for a full program
        if ask.is_at_top:
            self._clear_where_stranded(sizes)

    def _clear_where_stranded(self, sizes: Sizes) -> None:
        """Restore nothing where the live rest of the feeder breaks a limit, and no tie can give it a capacitor back."""
        has_own_entry = self._enters[self.supply.entries["group"] == 0].any(axis=0)
        spots = np.flatnonzero((self._capacitors > 0) & self._enters.any(axis=0) & ~has_own_entry)
        is_stranded = np.zeros((len(self.cap.most), len(spots)), np.uint8)
        flow = flow_for(self._grid, sizes.nodes)
        find_stranded(flow, self._feeder, self._span["start"] + self.supply.spine[spots], is_stranded)
        self.cap.most[:, spots] *= 1 - is_stranded

    @property
    def has_fallen(self) -> bool:
        """Say whether any of its figures is lower than at first."""
        return bool((self.cap.most < self._first_most).any())

    def add_hours(self, hours: np.ndarray) -> None:
        """Put these fault hours at stake, where a program can lower the figure."""
        can_fall = np.ones(len(self._hours), bool)
        if self._ask.is_at_top:  # An outage from further up relieves the feeder's own group, and frees capacitors.
            can_fall = self._enters[self.supply.entries["group"] == 0].any(axis=0) | (self._beside_kvar > 0)
        self._hours += hours[self.supply.spine] * can_fall

    def doubts(self) -> np.ndarray:
        """Weigh by its hours how far each figure is from what a program has served."""
        doubts = self.cap.most - (1 + 2 * SETTINGS.table_gap) * np.maximum(self._served, 0)
        doubts = np.where(self._was_cut_short, SETTINGS.cut_short_doubt * self.cap.most, doubts)
        return self._grid.level_weights[:, None] * self._hours * doubts

    def lower(self, programs: _Programs) -> None:
        """Solve a program for the figure with the most doubt. A stretch starts at its head."""
        level, spot = np.unravel_index(self.doubts().argmax(), self.cap.most.shape)
        stretch = np.flatnonzero(self._stretch_of == self._stretch_of[spot])
        stretch = stretch[stretch >= spot] if self._served[level, spot] >= 0 else stretch
        loads, situation = self._grid.loads[self._ask.measure], self._situation(int(level), stretch[0])
        is_brief = not self._was_cut_short[level, stretch[0]]
        found = programs.solve(situation, self._ask.measure, SETTINGS.brief_steps if is_brief else SETTINGS.full_steps)
        self._was_cut_short[level, stretch[0]] = is_brief and not found.checkpoint.is_done
        tops = self.supply.path_down(situation.top - self._span["start"], stretch[-1])
        most = found.most_by(lambda bound: self._figures(bound, tops, stretch))
        self.cap.most[level, stretch] = np.clip(most, 0.0, self.cap.most[level, stretch])
        others = found.most_by(lambda bound: self._from_other_entries(bound, tops, stretch))
        served = self._below(found.fed * loads, stretch) + others
        served[0] = self.cap.most[level, stretch[0]]
        self._served[level, stretch] = np.maximum(self._served[level, stretch], served)

    def _situation(self, level: int, spot: int) -> Situation:
        """Return the outage that leaves the most to restore in this subtree, and makes only that gray."""
        start, first = self._span["start"], self._span["entry_start"]
        bus, live = start + self.supply.spine[spot], np.flatnonzero(self._enters[:, spot] & self._ask.members)
        # The higher an outage starts, the less load its own group has, but each of these loops needs a live tail.
        top = bus if self._ask.is_at_top else start + self.supply.highest_top(live)
        gray = np.arange(bus + self._ask.is_black, self._grid.buses["end"][bus])
        usable = np.flatnonzero(self._ask.usable)
        situation = Situation.of_gray(self._grid, self._feeder, level, int(top), gray, first + live, first + usable)
        if self._ask.is_at_top or not self._beside_kvar[spot]:
            return situation
        # An outage from further up darkens the far ends of loops too, and the subtree may then feed their capacitors.
        ends = self.supply.entries["bus"][self._enters[:, spot] & (self.supply.entries["is_internal"] > 0)]
        exits = np.intersect1d(ends, gray).tolist()
        return situation._replace(exits=tuple(exits), outside_kvar=float(self._beside_kvar[spot]))

    def _below(self, by_bus: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        return self.supply.below(by_bus[self._span["start"] : self._span["end"]])[stretch]

    def _figures(self, bound: Bound, tops: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """Return the most that comes back in each subtree of the stretch under one bound."""
        most = bound.constant + self._below(bound.gains, stretch) + self._from_other_entries(bound, tops, stretch)
        return most + self._from_live_buses(bound, tops)[np.isin(tops, stretch)]

    def _from_live_buses(self, bound: Bound, tops: np.ndarray) -> np.ndarray:
        """Return what is added if the outage starts at these later tops, since the buses above them then stay live."""
        below = np.stack([self._below(self._grid.buses[power], tops) for power in ("kw", "kvar")], axis=1)
        added = ((below - below[0]) * bound.above_top).sum(axis=1)
        return added if self._ask.is_at_top else np.maximum.accumulate(added)

    def _from_other_entries(self, bound: Bound, tops: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """Return what the entries that the program left out can add for their groups, by feeding capacitors."""
        if self._ask.is_at_top:
            return np.zeros(len(stretch))
        enters, groups = self._enters[:, stretch[0]], self.supply.entries["group"]
        can_feed = np.where(groups == 0, self._enters[:, tops].any(axis=1), self._ask.usable)
        is_left_out = can_feed & ~(enters & self._ask.members)
        has_loop = (enters & (self.supply.entries["is_internal"] > 0)).any()  # Any group's power may pass over it.
        per_kvar = (bound.per_kvar if has_loop else bound.per_kvar[groups[is_left_out]]).max(initial=0)
        # A capacitor that another entry feeds no longer brings what the program gains from it.
        extra = np.maximum(-per_kvar * self._grid.buses["kvar"] - bound.gains, 0.0) * (is_left_out & enters).any()
        return per_kvar * self._beside_kvar[stretch] + self._below(extra, stretch)
