"""This module solves the linear program of a dark area, with some or all of its options.

Each load takes shares of its options. Load flows at the best shares give further rows, until those shares nearly keep
the limits. This is Kelley's cutting-plane method, and every round of it gives a bound.
"""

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


class Care(NamedTuple):
    """This says when a program ends."""

    gap: float = 0.0  # It may end this share above its least bound.
    is_long: bool = False  # whether it gets several times the usual rounds and work
    found: float = 0.0  # A restoration serves this much, so no bound can be lower.
    to_beat: float = np.inf  # It is given up if it does not soon come below this.


class CuttingPlanes:
    """Its items are the buses that have options, and in a meshed area the two losses. Rows serve all its solves."""

    def __init__(self, area: DarkArea, loads: np.ndarray, without_options: Bound, care: Care) -> None:
        factor, self._gap = SETTINGS.long_factor if care.is_long else 1, max(care.gap, SETTINGS.divisible_gap)
        self._most_rounds, self._most_work = factor * SETTINGS.divisible_rounds, factor * SETTINGS.branching_steps
        self._to_beat, self._trial_rounds = care.to_beat, factor * SETTINGS.trial_rounds
        self._idle_rounds = SETTINGS.idle_rounds // (2 if care.gap > SETTINGS.divisible_gap else 1)
        self._area, self._without_options, self._scale, self._rounds = area, without_options, loads.sum(), 0
        items, item_of = np.unique(area.options["bus"], return_inverse=True)
        self._buses, groups = items[items < area.end], len(without_options.per_kvar)
        self._worths = np.append(loads[self._buses], np.zeros(len(items) - len(self._buses)))[item_of]
        self._in_reach = loads[self._buses].sum() + without_options.most
        starts = np.linspace(0, len(self._buses), SETTINGS.blocks, endpoint=False).astype(int)
        starts = np.union1d(starts, np.arange(len(self._buses), len(items)))
        most_rows = self._most_rounds * (groups + 2 + SETTINGS.junctions)
        self._per_kvar, self._above_top = np.zeros((most_rows, groups)), np.zeros((most_rows, 2))
        self._choices = Choices(item_of, self._worths / self._scale, starts, most_rows)

    @property
    def work(self) -> int:
        """Give the steps of all its solves so far."""
        return self._rounds * SETTINGS.round_steps + self._area.work

    @property
    def can_go_on(self) -> bool:
        """Say whether it may solve once more."""
        return self._rounds < self._most_rounds and self.work < self._most_work

    def has_lost(self, most: float) -> bool:
        """Return whether its trial is over, and this bound is still no better than the one to beat."""
        return self._rounds >= self._trial_rounds and (1 + self._gap) * most >= self._to_beat

    def solve(self, is_allowed: np.ndarray, fed_buses: tuple[int, ...], stop: np.ndarray) -> tuple[Bound, np.ndarray]:
        """Add rows and choices in turns, until the shares of these options reach the bound. Return both.

        The loads of the `fed_buses` must be served whole. Where they cannot be, the bound falls to zero.
        """
        self._choices.allow(is_allowed, np.searchsorted(self._buses, fed_buses))
        bounds = [self._bound()]  # the best after each round
        while True:
            shares, self._rounds = self._choices.mix(), self._rounds + 1
            if is_broken := self._add_rows_against(shares):
                self._choices.mix()
            bounds.append(min(bounds[-1], self._bound(), key=lambda found: found.most))
            served = self._without_options.most + (self._worths * shares).sum()
            is_reached = bounds[-1].most <= (1 + self._gap) * served
            is_done = bounds[-1].most == 0 or (is_reached and (not is_broken or self._has_stalled(bounds)))
            if is_done or stop[0] or self._rounds >= self._most_rounds:
                return bounds[-1], shares

    def _has_stalled(self, bounds: list[Bound]) -> bool:
        """Return whether the last rounds have gained nothing. While all load seems to fit, rows only move it about."""
        earlier = bounds[max(len(bounds) - 1 - self._idle_rounds, 0)]
        return earlier.most < (1 + self._gap) * bounds[-1].most < self._in_reach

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
        for row in self._area.rows_against(shares):
            size = (np.abs(row.weights) * np.maximum(shares, _LEAST_SHARE)).sum() + abs(row.budget)
            if (row.weights * shares).sum() - row.budget > SETTINGS.least_excess * size:
                self._per_kvar[len(self._choices.budgets)] = row.per_kvar / size
                self._above_top[len(self._choices.budgets)] = np.divide(row.above_top, size)
                self._choices.add_row(row.weights / size, row.budget / size)
        return len(self._choices.budgets) > before
