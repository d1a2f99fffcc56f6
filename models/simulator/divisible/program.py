"""This module solves the program of a dark area.

Each load takes shares of its options. Load flows at the best shares give further rows, until those shares nearly keep
the limits. This is Kelley's cutting-plane method, and every round of it gives a bound.
"""

from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.choices import Choices
from switchopt.models.simulator.divisible.dark_area import DarkArea
from switchopt.models.simulator.divisible.meshed_area import MeshedArea
from switchopt.models.simulator.divisible.routed_area import RoutedArea
from switchopt.models.simulator.divisible.routes import lay_out
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS

_LEAST_SHARE = 1e-4  # Each option counts this much in the size of its row, so that no scaled weight is huge.


class Divisible(NamedTuple):
    """No restoration serves more than the `constant` plus the `gains` of its buses. Arrays go by bus of the grid."""

    constant: float
    gains: np.ndarray
    per_kvar: np.ndarray  # by group: what each kvar from a capacitor outside the area would add
    above_top: np.ndarray  # what each further kW and kvar at the live bus above the area would take off
    fed: np.ndarray  # the share of each bus in the last round, which nearly keeps the limits
    work: int
    is_meshed: bool = False

    @property
    def most(self) -> float:
        """Give the bound for the whole area."""
        return max(self.constant + float(self.gains.sum()), 0.0)


def bound_divisible(grid: Grid, sizes: Sizes, situation: Situation, loads: np.ndarray, stop: np.ndarray) -> Divisible:
    """Bound what comes back of these loads, which go by bus of the grid."""
    span, loads = grid.feeders[situation.feeder], loads * situation.is_gray
    groups = grid.groups[span["group_start"] : span["group_end"]]
    fed = situation.is_gray * 1.0
    work = SETTINGS.round_steps + SETTINGS.steps_per_route_node * len(grid.buses)
    everything = Divisible(0.0, loads, np.zeros(len(groups)), np.zeros(2), fed, work)
    if not (loads.any() and len(situation.entries) and groups["has_inductive_lines"].all()):
        return everything
    area, is_weightless = _area_of(grid, sizes, situation), (grid.buses["kw"] == 0) & (grid.buses["kvar"] == 0)
    found = _Program(area, everything).solve(stop) if len(area.options) else everything._replace(gains=0 * loads)
    gains, fed = np.where(is_weightless, loads, found.gains), np.where(is_weightless, fed, found.fed)
    return found._replace(gains=gains, fed=fed, is_meshed=isinstance(area, MeshedArea))


def _area_of(grid: Grid, sizes: Sizes, situation: Situation) -> DarkArea:
    nodes = sizes.nodes + len(situation.entries) * int(grid.buses["end"][situation.top] - situation.top)
    if by_group := lay_out(grid, situation, nodes + SETTINGS.spare_route_nodes, goes_on=True):
        return RoutedArea(grid, situation, by_group)
    return MeshedArea(grid, situation, lay_out(grid, situation, nodes, goes_on=False))


class _Program:
    """Its items are the buses that have options, and in a meshed area the two losses."""

    def __init__(self, area: DarkArea, everything: Divisible) -> None:
        self._everything, loads, groups = everything, everything.gains, len(everything.per_kvar)
        items, item_of = np.unique(area.options["bus"], return_inverse=True)
        self._area, self._buses, self._size, self._scale = area, items[items < area.end], len(loads), loads.sum()
        self._worths = np.append(loads[self._buses], np.zeros(len(items) - len(self._buses)))[item_of]
        starts = np.linspace(0, len(self._buses), SETTINGS.blocks, endpoint=False).astype(int)
        starts = np.union1d(starts, np.arange(len(self._buses), len(items)))
        self._per_kvar = np.zeros((SETTINGS.divisible_rounds * (groups + 2 + SETTINGS.junctions), groups))  # by row
        self._above_top = np.zeros((len(self._per_kvar), 2))
        self._choices = Choices(item_of, self._worths / self._scale, starts, len(self._per_kvar))

    def solve(self, stop: np.ndarray) -> Divisible:
        """Add rows and choices in turns, until the shares reach the bound and that has stopped falling."""
        bounds = [self._bound()]  # the best after each round
        for _ in range(SETTINGS.divisible_rounds):
            shares = self._choices.mix()
            if is_broken := self._add_rows_against(shares):
                self._choices.mix()
            bounds.append(min(bounds[-1], self._bound(), key=lambda found: found.most))
            is_reached = bounds[-1].most <= (1 + SETTINGS.divisible_gap) * (self._worths * shares).sum()
            if stop[0] or (is_reached and (not is_broken or self._has_stalled(bounds))):
                break
        work = (len(bounds) - 1) * SETTINGS.round_steps + SETTINGS.steps_per_route_node * self._area.swept_nodes
        return self._with_shares(bounds[-1], shares)._replace(work=self._everything.work + work)

    def _has_stalled(self, bounds: list[Divisible]) -> bool:
        """Return whether the last rounds have gained nothing. While all load seems to fit, rows only move it about."""
        earlier = bounds[max(len(bounds) - 1 - SETTINGS.idle_rounds, 0)]
        return earlier.most < (1 + SETTINGS.divisible_gap) * bounds[-1].most < bounds[0].most

    def _with_shares(self, best: Divisible, shares: np.ndarray) -> Divisible:
        options, is_load = self._area.options, self._area.options["bus"] < self._area.end
        fed = np.bincount(options["bus"][is_load], shares[is_load], self._size)
        return best._replace(fed=fed)

    def _bound(self) -> Divisible:
        """Return the bound at the present prices of the rows."""
        choices, by_bus = self._choices, np.zeros(self._size)
        gains, prices = self._scale * choices.gains(), self._scale * choices.prices
        by_bus[self._buses] = gains[: len(self._buses)]
        constant = (prices * choices.budgets).sum() + gains[len(self._buses) :].sum()
        per_kvar, above_top = (prices @ by_row[: len(prices)] for by_row in (self._per_kvar, self._above_top))
        return self._everything._replace(constant=float(constant), gains=by_bus, per_kvar=per_kvar, above_top=above_top)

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
