"""This module solves the linear program of a dark area, with some or all of its options.

Each load takes shares of its options. Load flows at the best shares give further rows, until those shares nearly keep
the limits. This is Kelley's cutting-plane method, and every round of it gives a bound.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.choices import Choices
from switchopt.models.simulator.divisible.dark_area import DarkArea
from switchopt.models.simulator.settings import SETTINGS

_LEAST_SHARE = 1e-4  # Each option counts this much in the size of its row, so that no scaled weight is huge.


class Bound(NamedTuple):
    """A restoration serves no more than the `constant` plus the `gains` of its buses, which go by bus of the grid."""

    constant: float
    gains: np.ndarray
    per_kvar: np.ndarray  # by group: what each kvar from a capacitor outside the area would add
    above_top: np.ndarray  # what each further kW and kvar at the live bus above the area would take off

    @property
    def most(self) -> float:
        """Give the bound for the whole area."""
        return max(self.constant + float(self.gains.sum()), 0.0)


class Goal(NamedTuple):
    """A solve ends within this `gap` of its least bound, or once its bound is low `enough`."""

    gap: float
    enough: float


class CuttingPlanes:
    """Its items are the buses that have options, and in a meshed area the two losses. Rows serve all its solves."""

    def __init__(self, area: DarkArea, loads: np.ndarray, without_options: Bound) -> None:
        self.area, self._without_options, self._scale, self._rounds = area, without_options, loads.sum(), 0
        items, self._item_of = np.unique(area.options["bus"], return_inverse=True)
        self._buses, groups = items[items < area.end], len(without_options.per_kvar)
        self._worths = np.append(loads[self._buses], np.zeros(len(items) - len(self._buses)))[self._item_of]
        starts = np.linspace(0, len(self._buses), SETTINGS.blocks, endpoint=False).astype(int)
        self._block_starts = np.union1d(starts, np.arange(len(self._buses), len(items)))
        most_rows = SETTINGS.divisible_rounds * (groups + 2)
        self._per_kvar, self._above_top = np.zeros((most_rows, groups)), np.zeros((most_rows, 2))

    @cached_property
    def _choices(self) -> Choices:
        return Choices(self._item_of, self._worths / self._scale, self._block_starts, len(self._per_kvar))

    @property
    def work(self) -> int:
        """Give the steps of its layout and of all its solves so far."""
        return self._rounds * SETTINGS.round_steps + self.area.work

    @property
    def has_room(self) -> bool:
        """Say whether it has half of its rounds left."""
        return 2 * self._rounds <= SETTINGS.divisible_rounds

    def solve(
        self, shed_buses: tuple[int, ...], fed_buses: tuple[int, ...], goal: Goal, stop: np.ndarray
    ) -> tuple[Bound, np.ndarray]:
        """Return a bound with the `shed_buses` off, and the shares of the options that reach it.

        The loads of the `fed_buses` must be served whole. Where they cannot be, the bound falls to zero.
        """
        is_allowed, free = self.area.options_without(shed_buses), self._without_options
        if not np.isin(fed_buses, self.area.options["bus"][is_allowed]).all():
            return free._replace(gains=np.zeros_like(free.gains)), np.zeros(len(is_allowed))
        if not len(self._buses):
            return free, np.zeros(len(is_allowed))
        self._choices.allow(is_allowed, np.searchsorted(self._buses, fed_buses))
        in_reach = free.most + self._worths[is_allowed][np.diff(self._item_of[is_allowed], prepend=-1) > 0].sum()
        bound, shares = self._add_rows_and_choices(goal, in_reach, stop)
        return bound, shares * is_allowed  # HiGHS may leave a trace of an option that is ruled out.

    def carried(self, shares: np.ndarray, sector_of: np.ndarray) -> np.ndarray:
        """Return by sector the load that these shares feed through it. A capacitor counts with its kvar."""
        return self.area.inflows(shares * np.maximum(self._worths, -self.area.options["kvar"]), sector_of)

    def _add_rows_and_choices(self, goal: Goal, in_reach: float, stop: np.ndarray) -> tuple[Bound, np.ndarray]:
        """Add them in turns, until the shares reach the bound. Without limits, `in_reach` would come back."""
        bounds = [self._bound()]  # the best after each round
        while True:
            shares, self._rounds = self._choices.mix(), self._rounds + 1
            if is_broken := self._add_rows_against(shares):
                self._choices.mix()
            bounds.append(min(bounds[-1], self._bound(), key=lambda found: found.most))
            served = self._without_options.most + (self._worths * shares).sum()
            is_reached = bounds[-1].most <= (1 + goal.gap) * served
            is_done = is_reached and (not is_broken or _has_stalled(bounds, goal.gap, in_reach))
            if is_done or bounds[-1].most <= goal.enough or stop[0] or self._rounds >= SETTINGS.divisible_rounds:
                return bounds[-1], shares

    def _bound(self) -> Bound:
        """Return the bound at the present prices of the rows."""
        choices, by_bus = self._choices, self._without_options.gains.copy()
        gains, prices = self._scale * choices.gains(), self._scale * choices.prices
        by_bus[self._buses] = gains[: len(self._buses)]
        constant = (prices * choices.budgets).sum() + gains[len(self._buses) :].sum()
        per_kvar, above_top = (prices @ by_row[: len(prices)] for by_row in (self._per_kvar, self._above_top))
        return Bound(float(constant), by_bus, per_kvar, above_top)

    def _add_rows_against(self, shares: np.ndarray) -> bool:
        """Add the rows that these shares of the options break notably, and return whether there are any."""
        before = len(self._choices.budgets)
        for row in self.area.rows_against(shares):
            size = (np.abs(row.weights) * np.maximum(shares, _LEAST_SHARE)).sum() + abs(row.budget)
            if (row.weights * shares).sum() - row.budget > SETTINGS.least_excess * size:
                self._per_kvar[len(self._choices.budgets)] = row.per_kvar / size
                self._above_top[len(self._choices.budgets)] = np.divide(row.above_top, size)
                self._choices.add_row(row.weights / size, row.budget / size)
        return len(self._choices.budgets) > before


def _has_stalled(bounds: list[Bound], gap: float, in_reach: float) -> bool:
    """Return whether the last rounds have gained nothing. While all load seems to fit, rows only move it about."""
    idle_rounds = SETTINGS.idle_rounds // (2 if gap > SETTINGS.divisible_gap else 1)
    return bounds[max(len(bounds) - 1 - idle_rounds, 0)].most < (1 + gap) * bounds[-1].most < in_reach
