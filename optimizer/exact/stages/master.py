"""This module keeps the columns that the split by stage has found, and picks the best plan among them."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable

import highspy
import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.highs_runs import run_within
from switchopt.exact.stages.plans import allowed_part
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Plan
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator

Key = tuple[int, Plan]  # A column goes by its feeder and its devices.

_SCALE = 1e4  # Values are brought to this size, since HiGHS has absolute tolerances.


class ColumnPool:
    """In a plan from this pool, a feeder may count on a tie that is at least as quick as the one in its column.

    Plans are made of the columns with `values`. Those with `guesses` wait until they are wanted enough to be worth one.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._problem, self._candidates = simulator.problem, simulator.grid.candidates
        self._feeders, self._at_site = len(simulator.grid.feeders), simulator.at_site
        self._simulator, self._is_shared = simulator, self._candidates["other"] >= 0
        self.values, self.guesses = dict[Key, float](), dict[Key, float]()

    def add(self, columns: Iterable[Column]) -> None:
        """Add these columns, unless they are there. A later guess has had more lessons, so it replaces another."""
        for column in columns:
            if column.is_guess:
                self.guesses[column.feeder, column.switches] = column.value
            else:
                self.values.setdefault((column.feeder, column.switches), column.value)

    def doubt(self, feeders: set[int]) -> None:
        """Turn the values of these feeders into guesses. Columns without devices stay, so that a plan always fits."""
        for key in [key for key in self.values if key[0] in feeders and key[1]]:
            self.guesses[key] = self.values.pop(key)

    def hopeful(self) -> "ColumnPool":
        """Return a pool that takes the guesses for values. It expects them to err by less than any has so far."""
        errors, other = dict[int, float](), copy.copy(self)
        for key in self.values.keys() & self.guesses.keys():
            errors[key[0]] = min(errors.get(key[0], np.inf), max(self.values[key] - self.guesses[key], 0.0))
        guesses = {key: own + SETTINGS.expected_error * errors.get(key[0], 0.0) for key, own in self.guesses.items()}
        other.values = guesses | self.values
        return other

    def most_wanted(self, plan: Plan, clock: Clock) -> list[Key]:
        """Return the columns without a value that this plan has, and a few more that the linear program likes best."""
        own = [key for key in self.keys_of(plan) if key not in self.values]
        others = [key for key in self.hopeful().ranked(clock) or [] if key not in self.values and key not in own]
        return own + others[: SETTINGS.checked_guesses]

    def keys_of(self, plan: Plan) -> list[Key]:
        """Return each feeder with the devices of this plan that touch it."""
        return list(enumerate(self._simulator.by_feeder(plan)))

    def value_of(self, plan: Plan, keys: Iterable[Key]) -> float:
        """Return the charges of a plan plus the values of these columns, which is infinite if one has no value."""
        values = (self.values.get(key, math.inf) for key in keys)
        return math.fsum([*values, *(self._problem.charges[own] for own in plan)])

    def best_plan(self, clock: Clock) -> Plan:
        """Return the best plan within the budget that a short search finds among the columns, however late it is."""
        keys = (not clock.expired and self._by_integer_program(clock)) or self._by_greed()
        return self._plan_of(keys)

    def cheapest_plan(self, most_value: float, clock: Clock) -> Scored | None:
        """Return the cheapest plan of at most this value that a short search finds, whatever the budget."""
        keys = self._by_integer_program(clock, most_value) if most_value > 0 else None
        if not keys:
            return None
        plan = self._plan_of(keys)
        return Scored(self.value_of(plan, keys), plan)

    def _plan_of(self, keys: list[Key]) -> Plan:
        switches = {switch for _, own in keys for switch in own}
        return allowed_part(self._problem, sorted(own for own in switches if not self._is_outdone(own, switches)))

    def _by_greed(self) -> list[Key]:
        """Move a feeder to the column that gains the most for the budget that it adds, again and again."""
        problem, keys = self._problem, list(self.values)
        feeders, weights = np.array([key[0] for key in keys], int), np.array([problem.spent(key[1]) for key in keys])
        values = np.array([self.values[key] + sum(problem.charges[own] for own in key[1]) for key in keys])
        chosen, left = np.full(self._feeders, -1), problem.allowance
        chosen[feeders[weights == 0]] = np.flatnonzero(weights == 0)
        while len(keys):
            added, gains = weights - weights[chosen[feeders]], values[chosen[feeders]] - values
            merits = gains / np.maximum(added, 1e-9) * (added <= left) * (chosen[feeders] >= 0)
            if merits[best := merits.argmax()] <= 0:
                break
            chosen[feeders[best]], left = best, left - added[best]
        return [keys[index] for index in chosen[chosen >= 0]]

    def ranked(self, clock: Clock, most_value: float | None = None) -> list[Key] | None:
        """Return the columns in the order in which the linear program likes them, if it is solved in time."""
        if not self.values:
            return []
        keys, solver = list(self.values), highspy.Highs()
        solver.silent()
        solver.passModel(self._model(keys, most_value))
        if not run_within(solver, clock) or solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        is_unused = np.array(solver.getSolution().col_value)[: len(keys)] < 1e-9
        reduced_costs = np.array(solver.getSolution().col_dual)[: len(keys)] * is_unused
        return [keys[index] for index in np.argsort(reduced_costs, kind="stable")]

    def _by_integer_program(self, clock: Clock, most_value: float | None = None) -> list[Key] | None:
        if not (ranked := self.ranked(clock, most_value)):
            return None
        # Columns without devices stay, so that some plan always fits the budget.
        liked = set(ranked[: 2 * self._feeders + SETTINGS.most_columns])
        keys = [key for key in self.values if key in liked or not key[1]]
        solver, model = highspy.Highs(), self._model(keys, most_value)
        model.integrality_ = [highspy.HighsVarType.kInteger] * model.num_col_
        solver.silent()
        solver.passModel(model)
        solver.setOptionValue("mip_max_nodes", SETTINGS.master_nodes)
        solver.setOptionValue("mip_rel_gap", 2e-4)
        if not run_within(solver, clock) or solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        return [keys[index] for index in np.flatnonzero(np.array(solver.getSolution().col_value)[: len(keys)] > 0.5)]

    def _is_outdone(self, switch: int, switches: set[int]) -> bool:
        return bool(self._is_shared[switch]) and any(
            other in switches for other in self._as_quick(switch) if other != switch
        )

    def _as_quick(self, tie: int) -> list[int]:
        """Return the candidate itself, and the quicker ones on its tie."""
        own, speeds = self._at_site[self._candidates["site"][tie]], self._candidates["speed"]
        return [tie, *(other for other in own[own >= 0].tolist() if speeds[other] < speeds[tie])]

    def _model(self, keys: list[Key], most_value: float | None) -> highspy.HighsLp:
        """Let each feeder take one column, buy each shared tie in those, and keep the budget.

        With a `most_value`, the objective and the budget change places.
        """
        weights, charges, is_shared = self._problem.weights, self._problem.charges, self._is_shared.tolist()
        budget_row, use_rows, costs = self._feeders, dict[tuple[int, int], int](), []
        entries: list[dict[int, float]] = []
        for feeder, switches in keys:
            own = [switch for switch in switches if not is_shared[switch]]
            uses = [
                use_rows.setdefault((feeder, tie), budget_row + 1 + len(use_rows)) for tie in switches if is_shared[tie]
            ]
            costs.append(self.values[feeder, switches] + sum(charges[switch] for switch in own))
            entries.append({feeder: 1.0, budget_row: sum(weights[switch] for switch in own)} | dict.fromkeys(uses, 1.0))
        served: dict[int, list[int]] = defaultdict(list)
        for (_, tie), row in use_rows.items():
            for bought in self._as_quick(tie):
                served[bought].append(row)
        for tie, rows in served.items():
            costs.append(charges[tie])
            entries.append({budget_row: weights[tie]} | dict.fromkeys(rows, -1.0))
        limit = self._problem.allowance
        if most_value is not None:
            values, costs, limit = costs, [column[budget_row] for column in entries], _SCALE
            for column, value in zip(entries, values, strict=True):
                column[budget_row] = value * _SCALE / most_value

        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = len(costs), budget_row + 1 + len(use_rows)
        model.col_cost_ = np.array(costs) * (_SCALE / (max(costs) or 1.0))
        model.col_lower_, model.col_upper_ = np.zeros(len(costs)), np.ones(len(costs))
        model.row_lower_ = np.append(np.ones(self._feeders), np.full(1 + len(use_rows), -np.inf))
        model.row_upper_ = np.concatenate([np.ones(self._feeders), [limit], np.zeros(len(use_rows))])
        model.a_matrix_.start_ = np.cumsum([0, *map(len, entries)])
        model.a_matrix_.index_ = [row for column in entries for row in column]
        model.a_matrix_.value_ = [value for column in entries for value in column.values()]
        return model
