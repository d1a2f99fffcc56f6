"""Raising the bound of one node of the split by stage, by subgradient steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from switchopt.exact.feeders.pricing import Column
from switchopt.exact.stages.columns import find_columns
from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.relaxation import Relaxation, solve_part
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.search import Search

_PARTS = 12  # Workers share a step in at most this many parts, whatever their number.
_NOISE = 0.08  # The mean use of a set of candidates is uncertain by about this.
_WORK_PER_STEP, _WORK_PER_COPY = 30_000, 3  # These stand for the work that Python does.


@dataclass(frozen=True)
class Node:
    """The plans that its multipliers speak of, with the best bound on them so far, less the forced devices' charge."""

    multipliers: Multipliers
    bound: float
    use: np.ndarray  # by candidate: its mean use in the recent steps
    peaks: tuple[float, ...] = ()  # its own highest bound after each burst of steps
    is_root: bool = False
    is_rough: bool = True  # whether its steps solve the subproblems roughly

    @property
    def breaks_limits(self) -> bool:
        limits = self.multipliers.limits
        return bool((limits.signs * limits.count(self.use) > limits.most + _NOISE).any())

    def is_worked_out(self, target: float) -> bool:
        """Whether the last bursts have gained so little that branching promises more."""
        bursts = SETTINGS.root_bursts if self.is_root else SETTINGS.child_bursts
        if len(self.peaks) <= bursts or (len(self.peaks) < SETTINGS.most_bursts and self.breaks_limits):
            return False
        return self.peaks[-1] - self.peaks[-1 - bursts] <= SETTINGS.least_gain * (target - self.peaks[-1])


class Ascent(NamedTuple):
    node: Node
    columns: list[Column]  # that were found on the way
    work: int


def ascend(search: Search, node: Node, target: float, bursts: int = 1, each: Callable | None = None) -> Ascent:
    """Take some bursts of steps, or as many steps as it takes to reach the target.

    `each` maps a task over the workers, which then share every step. Without it, this is itself the task of a worker.
    """
    climber = _Climber(search, each)
    for _ in range(bursts):
        if node.bound < target and not search.out_of_time:
            node = climber.burst(node, target)
    return Ascent(node, climber.columns, climber.work)


class _Point(NamedTuple):
    """The Lagrangian at some multipliers."""

    value: float
    multipliers: Multipliers
    is_used: np.ndarray  # by copy
    work: int


class _Climber:
    def __init__(self, search: Search, each: Callable | None) -> None:
        self._search, self._relaxation, self._parts = search, Relaxation.of(search), _PARTS if each else 1
        self._each = each or (lambda task, items: [task(search, item) for item in items])
        self.columns, self.work = list[Column](), 0

    def burst(self, node: Node, target: float) -> Node:
        sharing, multipliers, use, points = self._relaxation.sharing, node.multipliers, node.use, []
        every = SETTINGS.root_steps_per_column if node.is_root else SETTINGS.child_steps_per_column
        for step in range(multipliers.steps.count, multipliers.steps.count + SETTINGS.burst):
            points.append(point := self._solve(multipliers, node.is_rough))
            if self._search.out_of_time or point.value >= target:
                break
            if step % every == 0:
                self._find_columns(multipliers, SETTINGS.price_factors[step // every % len(SETTINGS.price_factors)])
            use = use + max(1 - SETTINGS.memory, 1 / (step + 1)) * (multipliers.use(sharing, point.is_used) - use)
            multipliers = multipliers.stepped(sharing, point.is_used)
        best = max(points, key=lambda point: point.value)
        exact = self._solve(best.multipliers, False) if node.is_rough else best
        is_close = best.value - exact.value < SETTINGS.rough_error * (target - exact.value)
        return replace(
            node,
            multipliers=multipliers,
            bound=max(node.bound, exact.value),
            use=use,
            peaks=(*node.peaks, max((exact.value, *node.peaks))),
            is_rough=is_close and exact.work > 2 * best.work,
        )

    def _solve(self, multipliers: Multipliers, is_rough: bool) -> _Point:
        relaxation, prices = self._relaxation, multipliers.copy_prices(self._relaxation.sharing)
        items = [(part, prices[relaxation.copies_of(part)]) for part in _ranges(relaxation.count, self._parts)]
        solutions = self._each(partial(solve_part, is_rough=is_rough), items)
        value = math.fsum(solution.value for solution in solutions) + multipliers.constant(relaxation.sharing)
        work = sum(solution.work for solution in solutions) + _WORK_PER_STEP + _WORK_PER_COPY * len(prices)
        self.work += work
        is_used = np.concatenate([np.zeros(0, bool), *(solution.is_used for solution in solutions)])
        return _Point(value, multipliers, is_used, work)

    def _find_columns(self, multipliers: Multipliers, factor: float) -> None:
        relaxation = self._relaxation
        prices, feeders = factor * multipliers.copy_prices(relaxation.sharing), relaxation.sharing.feeders
        items = [
            (part, prices[relaxation.copies_of(relaxation.subproblems_of(part))])
            for part in _ranges(feeders, self._parts)
        ]
        for found, work in self._each(partial(find_columns, budget_price=multipliers.budget_price), items):
            self.columns, self.work = self.columns + found, self.work + work


def _ranges(size: int, parts: int) -> list[range]:
    return [range(*ends) for ends in pairwise(np.unique(np.linspace(0, size, parts + 1).astype(int)).tolist())]
