"""This module solves the master problem, which takes one column for each feeder and agrees on the shared ties.

    minimise    sum of (value + charges) z[column] + sum of charge y[tie]
    subject to  sum of weight z[column] + sum of weight y[tie] + unspent = allowance
                sum of z over a feeder's columns = 1
                sum of z over a feeder's columns that use a shared tie <= y[tie]

As it stands it lets a plan have fewer than k switches, and a feeder ignore a tie that is there. That
is a relaxation, and nearly always a free one. `tighten` takes it back for the rare case that it is not.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import highspy
import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.feeders.layout import FeederLayout
from switchopt.exact.feeders.settings import SETTINGS
from switchopt.exact.highs_runs import run_within
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.clock import Clock
from switchopt.models.kernels import Records
from switchopt.models.simulator.grid.records import GridCandidate

_BUDGET_ROW = 0


@dataclass(frozen=True)
class Duals:
    """These are the prices for a unit of the budget, and for each feeder's use of each shared tie."""

    budget: float
    ties: np.ndarray


class Master:
    def __init__(self, candidates: Records[GridCandidate], layouts: Sequence[FeederLayout], scale: float) -> None:
        """Start without columns. `scale` is a typical objective, since HiGHS has absolute tolerances."""
        self.candidates, self.layouts, self._unit = candidates, layouts, max(scale, 1e-12) / 1e5
        self.columns: list[Column] = []
        self.is_tight, self.allowance, self._most_unspent = False, 0.0, math.inf
        self._positions: list[dict[Plan, int]] = [{} for _ in layouts]  # by feeder: where in `columns`

        uses = [
            (layout.feeder, int(tie))
            for layout in layouts
            for tie in layout.ties["candidate"][layout.ties["is_shared"] > 0]
        ]
        self._use_index = {use: index for index, use in enumerate(uses)}
        self._first_use = np.searchsorted([feeder for feeder, _ in uses], np.arange(len(layouts) + 1))
        self._used_tie = np.array([tie for _, tie in uses], int)
        self._ties, self._tie_of_use = np.unique(self._used_tie, return_inverse=True)
        self._inert_count = len(candidates) - len({int(index) for layout in layouts for index in layout.active})
        self._use_row = 1 + len(layouts)

        self._lp = highspy.Highs()
        self._lp.silent()
        lower = np.concatenate([[0.0], np.ones(len(layouts)), np.full(len(uses), -math.inf)])
        self._lp.addRows(len(lower), lower, np.maximum(lower, 0), 0, np.zeros(0), np.zeros(0), np.zeros(0))
        self._add_variable(0.0, math.inf, {_BUDGET_ROW: 1.0})
        rows: list[dict[int, float]] = [{_BUDGET_ROW: candidates["weight"][tie]} for tie in self._ties]
        for use, position in enumerate(self._tie_of_use):
            rows[position][self._use_row + use] = -1.0
        for tie, entries in zip(self._ties, rows, strict=True):
            self._add_variable(candidates["charge"][tie], 1.0, entries)

    def _add_variable(self, cost: float, upper: float, entries: dict[int, float]) -> None:
        rows, values = np.array(list(entries), np.int32), np.array(list(entries.values()))
        self._lp.addCol(cost / self._unit, 0.0, upper, len(rows), rows, values)

    def set_budget(self, problem: Problem) -> None:
        """Take the allowance of this problem."""
        self.allowance = problem.allowance
        self._lp.changeRowBounds(_BUDGET_ROW, self.allowance, self.allowance)

    def tighten(self, problem: Problem) -> None:
        """Let no feeder ignore a tie from now on, and no plan have fewer than k switches."""
        self.is_tight = True
        for use in range(len(self._used_tie)):
            self._lp.changeRowBounds(self._use_row + use, 0.0, 0.0)
        if problem.exact_count:
            self._most_unspent = self._inert_count  # These switches change nothing, wherever they go.
            self._lp.changeColBounds(0, 0.0, self._most_unspent)

    def add(self, columns: Iterable[Column]) -> int:
        """Add these columns, and return how many were new. One that was cut short may come again, lower."""
        before = len(self.columns)
        for column in columns:
            position = self._positions[column.feeder].get(column.switches)
            if position is not None and self.columns[position].value <= column.value:
                continue
            self._positions[column.feeder][column.switches] = len(self.columns)
            self.columns.append(column)
            uses = [self._use_index.get((column.feeder, switch)) for switch in column.switches]
            own = self.candidates[[switch for switch, use in zip(column.switches, uses, strict=True) if use is None]]
            entries = {_BUDGET_ROW: own["weight"].sum(), 1 + column.feeder: 1.0}
            entries |= {self._use_row + use: 1.0 for use in uses if use is not None}
            self._add_variable(column.value + own["charge"].sum(), math.inf, entries)
        return len(self.columns) - before

    def even_duals(self, budget: float) -> Duals:
        """Return duals with this price for the budget, under which feeders share the price of a tie evenly."""
        return self._with_ties_paid(budget, np.zeros(len(self._used_tie)))

    def _tie_margins(self, duals: Duals) -> np.ndarray:
        """Return, for each shared tie, its price less what the feeders pay for it."""
        ties = self.candidates[self._ties]
        return duals.budget * ties["weight"] + ties["charge"] - np.bincount(self._tie_of_use, duals.ties, len(ties))

    def _with_ties_paid(self, budget: float, ties: np.ndarray) -> Duals:
        """Spread any unpaid price of a tie over its feeders, which can only raise the bound."""
        unpaid = np.maximum(self._tie_margins(Duals(budget, ties)), 0) / np.bincount(self._tie_of_use)
        return Duals(budget, ties + unpaid[self._tie_of_use])

    def solve_relaxed(self) -> tuple[float, Duals] | None:
        """Return the value and the duals of the linear program, or None if HiGHS fails."""
        self._lp.run()
        if self._lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        prices = -self._unit * np.array(self._lp.getSolution().row_dual)
        budget, ties = float(prices[_BUDGET_ROW]), prices[self._use_row :]
        duals = self._with_ties_paid(
            budget if self._most_unspent < math.inf else max(budget, 0.0),
            ties if self.is_tight else np.maximum(ties, 0),
        )
        return self._unit * self._lp.getObjectiveValue(), duals

    def set_prices(self, prices: np.ndarray, feeder: int, duals: Duals) -> None:
        """Write what this feeder pays for each of its candidates."""
        active, uses = self.layouts[feeder].active, slice(*self._first_use[feeder : feeder + 2])
        prices[active] = duals.budget * self.candidates["weight"][active] + self.candidates["charge"][active]
        prices[self._used_tie[uses]] = duals.ties[uses]

    def best_known(self, prices: np.ndarray, feeder: int) -> float:
        """Return the least priced value among the feeder's columns."""
        price = {int(index): float(prices[index]) for index in self.layouts[feeder].active}
        columns = map(self.columns.__getitem__, self._positions[feeder].values())
        return min(column.value + sum(map(price.__getitem__, column.switches)) for column in columns)

    def lagrangian(self, duals: Duals, floors: Iterable[float]) -> float:
        """Return a lower bound on every plan, for any duals, given a floor under each feeder's priced value."""
        unspent = duals.budget * self._most_unspent if duals.budget < 0 else 0.0
        unpaid = float(np.minimum(self._tie_margins(duals), 0).sum())
        return math.fsum(floors) + unpaid + unspent - duals.budget * self.allowance

    def _least_promising(self, first: int) -> np.ndarray:
        """Return the variables of all columns but those of the linear program's solution and the next best."""
        self._lp.run()
        solution = self._lp.getSolution()
        unused = first + np.flatnonzero(np.array(solution.col_value)[first:] < 1e-9)
        return np.sort(
            unused[np.argsort(np.array(solution.col_dual)[unused], kind="stable")[SETTINGS.next_best :]]
        ).astype(np.int32)

    def _values_of(self, columns: Sequence[Column]) -> np.ndarray:
        """Return the values of the integer variables in the plan that these columns make up."""
        used = {switch for column in columns for switch in column.switches}
        taken = {self._positions[column.feeder][column.switches] for column in columns}
        return np.array(
            [*(tie in used for tie in self._ties), *(at in taken for at in range(len(self.columns)))], float
        )

    def solve_integer(
        self, clock: Clock, start: Sequence[Column], max_nodes: int | None, gap: float
    ) -> tuple[Plan | None, float]:
        """Return the best plan among the columns, to within `gap`, and a lower bound on the best among them.

        With `max_nodes`, only the plan is of use.
        """
        mip, count, first = highspy.Highs(), self._lp.getNumCol(), 1 + len(self._ties)
        mip.silent()
        mip.passModel(self._lp.getLp())
        integers = np.arange(1, count, dtype=np.int32)
        mip.changeColsIntegrality(count - 1, integers, np.ones(count - 1, np.uint8))
        options = {"mip_rel_gap": 1e-9, "mip_feasibility_tolerance": 1e-9}
        options["mip_abs_gap"] = max(gap / self._unit, 1e-6)
        for name, value in (options | ({"mip_max_nodes": max_nodes} if max_nodes else {})).items():
            mip.setOptionValue(name, value)
        if max_nodes and len(self.layouts) > SETTINGS.many_feeders:
            left_out = self._least_promising(first)
            mip.changeColsBounds(len(left_out), left_out, np.zeros(len(left_out)), np.zeros(len(left_out)))
        else:
            mip.setSolution(count - 1, integers, self._values_of(start))
        if not run_within(mip, clock):
            return None, -math.inf

        info = mip.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None, -math.inf
        chosen = np.flatnonzero(np.array(mip.getSolution().col_value)[first:] > 0.5)
        plan = tuple(sorted({switch for index in chosen for switch in self.columns[index].switches}))
        return plan, self._unit * info.mip_dual_bound
