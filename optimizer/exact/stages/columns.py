"""Plans from the split by stage: devices for each feeder that its stages agree on, and the best mix of those."""

from collections import defaultdict
from collections.abc import Iterable

import highspy
import numpy as np

from switchopt.exact.feeders.pricing import Column
from switchopt.exact.highs_runs import run_within
from switchopt.exact.stages.relaxation import Relaxation
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator


def find_columns(search: Search, part: tuple[range, np.ndarray]) -> tuple[list[Column], int]:
    """The task of a worker: a column for each of some feeders, given the prices of their copies, and the work done."""
    relaxation, (feeders, prices), columns, work = Relaxation.of(search), part, [], 0
    first_copy = relaxation.copies_of(relaxation.subproblems_of(feeders)).start
    for feeder in feeders:
        subproblems = relaxation.subproblems_of(range(feeder, feeder + 1))
        copies = relaxation.copies_of(subproblems)
        chosen, own_work = _choose_in_turn(
            search, subproblems, prices[copies.start - first_copy : copies.stop - first_copy]
        )
        switches = _allowed_part(search._problem, chosen)
        columns.append(Column(feeder, switches, search._feeder_value(feeder, switches)))
        work += own_work
    return [] if search.out_of_time else columns, work


def _choose_in_turn(search: Search, subproblems: range, prices: np.ndarray) -> tuple[list[int], int]:
    """Let the stages choose one after another. What is chosen is free from then on, and what an earlier stage has
    passed over costs that stage's share as well."""
    relaxation, work = Relaxation.of(search), 0
    all_copies = relaxation.copies_of(subproblems)
    candidates, own = np.unique(relaxation.sharing.candidate_of[all_copies], return_inverse=True)
    unpaid, is_chosen = np.zeros(len(candidates)), np.zeros(len(candidates), bool)
    for number in subproblems:
        copies = relaxation.copies_of(range(number, number + 1))
        here = slice(copies.start - all_copies.start, copies.stop - all_copies.start)
        asked = np.where(is_chosen[own[here]], 0.0, np.maximum(prices[here] + unpaid[own[here]], 0))
        solution = relaxation.solve(range(number, number + 1), asked, search._state.sim.stop)
        is_chosen[own[here][solution.is_used]], work = True, work + solution.work
        unpaid += np.bincount(own[here], prices[here], len(candidates))
    return candidates[is_chosen].tolist(), work


def _allowed_part(problem: Problem, candidates: Iterable[int]) -> Plan:
    """As many as the exclusions leave room for, the quickest first."""
    return tuple(sorted(problem.with_room(sorted(candidates, key=lambda index: problem.candidates[index].ready_h))))


class ColumnPool:
    """The columns found so far. A feeder may count on a tie that is at least as quick as the one in its column."""

    def __init__(self, simulator: Simulator) -> None:
        self._problem, self._candidates = simulator.problem, simulator.grid.candidates
        self._feeders, self._at_site = len(simulator.grid.feeders), simulator.at_site
        self._is_shared = self._candidates["other"] >= 0
        self.values: dict[tuple[int, Plan], float] = {}

    def add(self, columns: Iterable[Column]) -> None:
        for column in columns:
            self.values.setdefault((column.feeder, column.switches), column.value)

    def add_plan(self, search: Search, plan: Plan) -> None:
        """Add the columns that make up this plan."""
        parts = defaultdict(list)
        for index, sides in zip(plan, self._candidates[["feeder", "other"]][list(plan)].tolist(), strict=True):
            for feeder in sides:
                parts[feeder].append(index)
        for feeder in range(self._feeders):
            if (key := (feeder, tuple(parts[feeder]))) not in self.values and not search.out_of_time:
                self.values[key] = search._feeder_value(*key)

    def best_plan(self, clock: Clock) -> Plan | None:
        """The best plan within the budget that a short search finds among the most promising columns."""
        keys, solver = list(self.values), highspy.Highs()
        solver.silent()
        solver.passModel(self._model(keys))
        if not run_within(solver, clock) or solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        # Columns without devices stay, so that some plan always fits the budget.
        reduced_costs = np.array(solver.getSolution().col_dual)[: len(keys)] * [bool(switches) for _, switches in keys]
        is_unused = np.array(solver.getSolution().col_value)[: len(keys)] < 1e-9
        ranked = np.argsort(reduced_costs * is_unused, kind="stable")
        keys = [keys[index] for index in sorted(ranked[: 3 * self._feeders + SETTINGS.most_columns])]

        solver, model = highspy.Highs(), self._model(keys)
        model.integrality_ = [highspy.HighsVarType.kInteger] * model.num_col_
        solver.silent()
        solver.passModel(model)
        solver.setOptionValue("mip_max_nodes", SETTINGS.master_nodes)
        solver.setOptionValue("mip_rel_gap", 2e-4)
        if not run_within(solver, clock) or solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        chosen = np.flatnonzero(np.array(solver.getSolution().col_value)[: len(keys)] > 0.5)
        switches = {switch for index in chosen for switch in keys[index][1]}
        return _allowed_part(
            self._problem, sorted(switch for switch in switches if not self._is_outdone(switch, switches))
        )

    def _is_outdone(self, switch: int, switches: set[int]) -> bool:
        return bool(self._is_shared[switch]) and any(
            other in switches for other in self._as_quick(switch) if other != switch
        )

    def _as_quick(self, tie: int) -> list[int]:
        """The candidate itself, and the quicker ones on its tie."""
        own, speeds = self._at_site[self._candidates["site"][tie]], self._candidates["speed"]
        return [tie, *(other for other in own[own >= 0].tolist() if speeds[other] < speeds[tie])]

    def _model(self, keys: list[tuple[int, Plan]]) -> highspy.HighsLp:
        """Each feeder takes one column, each shared tie in those is bought, and all of it keeps the budget."""
        weights, charges, is_shared = self._problem.weights, self._problem.charges, self._is_shared.tolist()
        budget_row, use_rows, costs, entries = self._feeders, dict[tuple[int, int], int](), [], []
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

        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = len(costs), budget_row + 1 + len(use_rows)
        model.col_cost_ = np.array(costs) * (1e4 / (max(costs) or 1.0))  # HiGHS has absolute tolerances.
        model.col_lower_, model.col_upper_ = np.zeros(len(costs)), np.ones(len(costs))
        model.row_lower_ = np.append(np.ones(self._feeders), np.full(1 + len(use_rows), -np.inf))
        model.row_upper_ = np.concatenate([np.ones(self._feeders), [self._problem.allowance], np.zeros(len(use_rows))])
        model.a_matrix_.start_ = np.cumsum([0, *map(len, entries)])
        model.a_matrix_.index_ = [row for column in entries for row in column]
        model.a_matrix_.value_ = [value for column in entries for value in column.values()]
        return model
