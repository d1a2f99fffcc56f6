"""This module raises the bound of one node of the split by stage, by *bursts* of steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.nodes import Node
from switchopt.exact.stages.plans import find_columns, price_factors
from switchopt.exact.stages.relaxation import Accuracy, Relaxation, Solution, solve_part, solve_with_copies
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.search import Search

_PARTS = 12  # Workers share a step in at most this many parts, whatever their number.
_WORK_PER_STEP, _WORK_PER_COPY = 30_000, 3  # These stand for the work that Python does.


class Ascent(NamedTuple):
    node: Node
    columns: list[Column]  # that were found on the way
    work: int


def ascend(
    search: Search,
    node: Node,
    target: float,
    bursts: int = 1,
    each: Callable | None = None,
    proves: bool = True,
    most_work: float = math.inf,
) -> Ascent:
    """Take some bursts of steps, or as many steps as it takes to reach the target.

    `each` maps a task over the workers, which then share every step. Without it, this is itself the task of a worker.
    Unless it `proves`, rough steps only move the multipliers. A burst ends early once it has had the `most_work`.
    """
    climber = _Climber(search, each)
    for _ in range(bursts):
        if node.bound < target and not search.out_of_time:
            node = climber.burst(node, target, proves, most_work)
    return Ascent(node, climber.columns, climber.work)


def columns_at(search: Search, draw: int, node: Node) -> Ascent:
    """Look for columns near the node's present multipliers, without a step, as the task of a worker."""
    climber = _Climber(search, None)
    if not search.out_of_time:
        climber.look_for_columns(node.multipliers, node.accuracy, draw)
    return Ascent(node, climber.columns, climber.work)


class _Point(NamedTuple):
    """This is the Lagrangian at some multipliers."""

    value: float
    multipliers: Multipliers
    work: int


class _Climber:
    def __init__(self, search: Search, each: Callable | None) -> None:
        self._search, self._relaxation, self._parts = search, Relaxation.of(search), _PARTS if each else 1
        self._each = each or (lambda task, items: [task(search, item) for item in items])
        self._sharing, self.columns, self.work = self._relaxation.sharing, list[Column](), 0

    def burst(self, node: Node, target: float, proves: bool, most_work: float) -> Node:
        """Take one burst of steps. If they are rough, the best of them is then solved exactly, to give a bound."""
        node, points = self._revalued(node), list[_Point]()
        # The very first step is a burst by itself, so that a bound and a plan come at once.
        for _ in range(1 if node.is_root and node.centre.steps == 0 else SETTINGS.burst):
            node, point = self._step(node)
            points.append(point)
            if self._search.out_of_time or point.value >= target:
                break
            node = self._with_columns_if_due(node, point.work)
            if node.is_at_rest(target) or (self.work > most_work and len(points) >= SETTINGS.side_steps):
                break
        node = replace(node, use=node.centre.use(self._sharing))
        if not node.accuracy.is_rough:
            return _after_exact_steps(node, max(points, key=lambda point: point.value))
        return self._with_proof(node, points[-1].work, target) if proves else node

    def _revalued(self, node: Node) -> Node:
        """Bring the values of the blend's proposals up to the node's tables and lessons."""
        proposals, accuracy = node.centre.proposals, node.accuracy
        positions = np.flatnonzero(proposals.are_outdated(accuracy) & (proposals.rows["weight"] > 0))
        items = []
        for position, number in zip(positions.tolist(), proposals.rows["subproblem"][positions].tolist(), strict=True):
            part = range(number, number + 1)
            items.append((part, proposals.copies.at(position), accuracy.of_part(part)))
        solution = Solution.joined(self._each(solve_with_copies, items))
        self.work += solution.work
        return node.with_centre(proposals=proposals.revalued(positions, solution.reached, accuracy))

    def _step(self, node: Node) -> tuple[Node, _Point]:
        centre, trial = node.centre.before_trial(self._sharing)
        self.work += trial.work
        node, point = self._solve(replace(node, centre=centre), trial.multipliers, node.accuracy)
        if point.value > -math.inf:
            node = replace(node, centre=node.centre.after_trial(self._sharing, trial))
        return node, point

    def _with_columns_if_due(self, node: Node, step_work: int) -> Node:
        """Look for columns every few steps, with no more work than those have."""
        wait = node.column_wait
        if wait == 0:
            column_work = self.look_for_columns(node.multipliers, node.accuracy, node.centre.steps - 1)
            least_wait = SETTINGS.root_steps_per_column if node.is_root else SETTINGS.child_steps_per_column
            wait = max(least_wait, min(column_work // step_work, SETTINGS.most_wait))
        return replace(node, column_wait=wait - 1)

    def _with_proof(self, node: Node, rough_work: int, target: float) -> Node:
        """Solve the centre exactly after rough steps, unless it promises no gain."""
        forecast, accuracy = node.centre.forecast(self._sharing), node.accuracy
        if forecast <= max(node.peaks, default=-math.inf):
            return _with_peak(node, _Point(-math.inf, node.multipliers, 0))
        node, proof = self._solve(node, node.multipliers, accuracy.exact)
        errs = forecast - proof.value > SETTINGS.rough_error * (target - min(proof.value, node.first_bound))
        is_last_round = accuracy.is_tight or not self._relaxation.has_ties  # Tight tables would gain more.
        if proof.work < (SETTINGS.erring_saving if errs and is_last_round else SETTINGS.rough_saving) * rough_work:
            accuracy = accuracy.exact
        node = node.with_centre(doubt=node.centre.doubt + forecast - node.centre.forecast(self._sharing))
        return _with_peak(replace(node, accuracy=accuracy, proof_work=proof.work, rough_work=rough_work), proof)

    def _solve(self, node: Node, multipliers: Multipliers, accuracy: Accuracy) -> tuple[Node, _Point]:
        """Solve all subproblems, and let the node keep what they propose."""
        relaxation, sharing = self._relaxation, self._sharing
        prices, parts = multipliers.copy_prices(sharing), _ranges(relaxation.count, self._parts)
        items = [(part, prices[relaxation.copies_of(part)], accuracy.of_part(part)) for part in parts]
        solution = Solution.joined(self._each(solve_part, items))
        work = solution.work + _WORK_PER_STEP + _WORK_PER_COPY * len(prices)
        self.work += work
        proposals = node.centre.proposals.with_solution(solution, prices, sharing.subproblem_of)
        point = _Point(solution.value + multipliers.constant(sharing), multipliers, work)
        return (node.with_centre(proposals=proposals) if solution.value > -math.inf else node), point

    def look_for_columns(self, multipliers: Multipliers, accuracy: Accuracy, draw: int) -> int:
        """Look for columns at prices that are varied by this draw, and return the work that it took."""
        relaxation, work_before = self._relaxation, self.work
        prices = multipliers.copy_prices(relaxation.sharing) * price_factors(relaxation.built, draw)
        parts = [(part, relaxation.subproblems_of(part)) for part in _ranges(relaxation.sharing.feeders, self._parts)]
        items = [(part, prices[relaxation.copies_of(own)], accuracy.rough.of_part(own)) for part, own in parts]
        for found, work in self._each(partial(find_columns, budget_price=multipliers.budget_price), items):
            self.columns, self.work = self.columns + found, self.work + work
        return self.work - work_before


def _after_exact_steps(node: Node, best: _Point) -> Node:
    """Take the bound of the best of some exact steps. Lessons slow those down far more than rough ones."""
    is_dear = best.work > SETTINGS.erring_saving * node.rough_work
    return _with_peak(replace(node, accuracy=node.accuracy._replace(is_rough=is_dear)), best)


def _with_peak(node: Node, point: _Point) -> Node:
    """End a burst whose best bound is that of this point."""
    peak = max(node.peaks, default=-math.inf)
    if point.value > peak:
        peak, node = point.value, replace(node, peak_prices=point.multipliers.purse_prices)
    return replace(node, bound=max(node.bound, peak), peaks=(*node.peaks, peak))


def _ranges(size: int, parts: int) -> list[range]:
    return [range(*ends) for ends in pairwise(np.unique(np.linspace(0, size, parts + 1).astype(int)).tolist())]
