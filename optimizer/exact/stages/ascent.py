"""This module raises the bound of one node of the split by stage, by *bursts* of subgradient steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.plans import find_columns, price_factors
from switchopt.exact.stages.relaxation import Accuracy, Relaxation, solve_part
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.search import Search

_ROUGH = Accuracy(is_rough=True)
_PARTS = 12  # Workers share a step in at most this many parts, whatever their number.
_WORK_PER_STEP, _WORK_PER_COPY = 30_000, 3  # These stand for the work that Python does.


@dataclass(frozen=True)
class Node:
    """A node holds the plans that its multipliers speak of. Its bound leaves out the charge of the forced devices."""

    multipliers: Multipliers
    bound: float
    use: np.ndarray  # by candidate: its mean use in the recent steps
    peaks: tuple[float, ...] = ()  # its own highest bound after each burst
    peak_prices: np.ndarray | None = None  # of the purses, at the last of those
    first_bound: float = math.inf  # that of its parent
    is_root: bool = False
    is_mix: bool = False  # whether it is one of `mixes.py`, with no branch since
    accuracy: Accuracy = _ROUGH  # of its steps
    column_wait: int = 0  # the steps until it next looks for columns
    proof_work: int = 0  # of its last exact step
    rough_work: int = 0  # of the last rough step that was solved exactly too
    learnt: float = 0.0  # what its recent studies have gained, as a running mean

    @property
    def breaks_limits(self) -> bool:
        """Say whether its mean use is still beyond one of its limits."""
        limits = self.multipliers.limits
        return bool((limits.signs * limits.count(self.use) > limits.most + SETTINGS.noise).any())

    def child(self, multipliers: Multipliers) -> "Node":
        """Return a node for some of its plans, which starts with its bound."""
        inherited = Node(multipliers, self.bound, self.use, first_bound=self.bound, accuracy=self.accuracy)
        return replace(inherited, rough_work=self.rough_work, learnt=self.learnt)

    def is_worked_out(self, target: float) -> bool:
        """Return whether the last bursts have gained so little that branching promises more."""
        bursts = SETTINGS.root_bursts if self.is_root else SETTINGS.child_bursts
        return not (self.has_gained(target, bursts) or (len(self.peaks) < SETTINGS.most_bursts and self.breaks_limits))

    def has_gained(self, target: float, bursts: int) -> bool:
        """Return whether the last so many bursts have gained notably, or it has not had so many."""
        return len(self.peaks) <= bursts or self.gain_over(bursts) > SETTINGS.least_gain * (target - self.peaks[-1])

    def gain_over(self, bursts: int) -> float:
        """Return what the last so many bursts have gained, which is infinite until it has had more."""
        return self.peaks[-1] - self.peaks[-1 - bursts] if len(self.peaks) > bursts else math.inf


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
    is_used: np.ndarray  # by copy
    work: int


class _Climber:
    def __init__(self, search: Search, each: Callable | None) -> None:
        self._search, self._relaxation, self._parts = search, Relaxation.of(search), _PARTS if each else 1
        self._each = each or (lambda task, items: [task(search, item) for item in items])
        self.columns, self.work = list[Column](), 0

    def burst(self, node: Node, target: float, proves: bool, most_work: float) -> Node:
        """Take one burst of steps. If they are rough, the best of them is then solved exactly, to give a bound."""
        sharing, multipliers, use, wait = self._relaxation.sharing, node.multipliers, node.use, node.column_wait
        least_wait = SETTINGS.root_steps_per_column if node.is_root else SETTINGS.child_steps_per_column
        points, first = list[_Point](), multipliers.steps.count
        # The very first step is a burst by itself, so that a bound and a plan come at once.
        for step in range(first, first + (1 if node.is_root and first == 0 else SETTINGS.burst)):
            points.append(point := self._solve(multipliers, node.accuracy))
            if self._search.out_of_time or point.value >= target:
                break
            if wait == 0:  # Columns get no more work than the steps.
                column_work = self.look_for_columns(multipliers, node.accuracy, step)
                wait = max(least_wait, min(column_work // point.work, SETTINGS.most_wait))
            use = use + max(1 - SETTINGS.memory, 1 / (step + 1)) * (multipliers.use(sharing, point.is_used) - use)
            multipliers, wait = multipliers.stepped(sharing, point.is_used), wait - 1
            if self.work > most_work and len(points) >= SETTINGS.side_steps:
                break
        stepped = replace(node, multipliers=multipliers, use=use, column_wait=wait)
        best = max(points, key=lambda point: point.value)
        return self._with_bound(stepped, best, target) if proves or not node.accuracy.is_rough else stepped

    def _with_bound(self, node: Node, best: _Point, target: float) -> Node:
        """Take the bound of a burst's best step. A rough one has to be solved exactly, unless it promises no gain."""
        peak, accuracy = max(node.peaks, default=-math.inf), node.accuracy
        if accuracy.is_rough and best.value > peak:
            rough, best = best, self._solve(best.multipliers, accuracy.exact)
            node = replace(node, proof_work=best.work, rough_work=rough.work)
            errs = rough.value - best.value > SETTINGS.rough_error * (target - min(best.value, node.first_bound))
            is_last_round = accuracy.is_tight or not self._relaxation.has_ties  # Tight tables would gain more.
            if best.work < (SETTINGS.erring_saving if errs and is_last_round else SETTINGS.rough_saving) * rough.work:
                accuracy = accuracy.exact
        elif not accuracy.is_rough and best.work > SETTINGS.erring_saving * node.rough_work:
            accuracy = accuracy.rough  # Lessons slow exact steps down far more than rough ones.
        if best.value > peak:
            peak, node = best.value, replace(node, peak_prices=best.multipliers.purse_prices)
        return replace(node, accuracy=accuracy, bound=max(node.bound, peak), peaks=(*node.peaks, peak))

    def _solve(self, multipliers: Multipliers, accuracy: Accuracy) -> _Point:
        relaxation, prices = self._relaxation, multipliers.copy_prices(self._relaxation.sharing)
        parts = _ranges(relaxation.count, self._parts)
        items = [(part, prices[relaxation.copies_of(part)], accuracy.of_part(part)) for part in parts]
        solutions = self._each(solve_part, items)
        value = math.fsum(solution.value for solution in solutions) + multipliers.constant(relaxation.sharing)
        work = sum(solution.work for solution in solutions) + _WORK_PER_STEP + _WORK_PER_COPY * len(prices)
        self.work += work
        is_used = np.concatenate([np.zeros(0, bool), *(solution.is_used for solution in solutions)])
        return _Point(value, multipliers, is_used, work)

    def look_for_columns(self, multipliers: Multipliers, accuracy: Accuracy, draw: int) -> int:
        """Look for columns at prices that are varied by this draw, and return the work that it took."""
        relaxation, work_before = self._relaxation, self.work
        prices = multipliers.copy_prices(relaxation.sharing) * price_factors(relaxation.built, draw)
        parts = [(part, relaxation.subproblems_of(part)) for part in _ranges(relaxation.sharing.feeders, self._parts)]
        items = [(part, prices[relaxation.copies_of(own)], accuracy.rough.of_part(own)) for part, own in parts]
        for found, work in self._each(partial(find_columns, budget_price=multipliers.budget_price), items):
            self.columns, self.work = self.columns + found, self.work + work
        return self.work - work_before


def _ranges(size: int, parts: int) -> list[range]:
    return [range(*ends) for ends in pairwise(np.unique(np.linspace(0, size, parts + 1).astype(int)).tolist())]
