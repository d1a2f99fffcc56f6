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
    relaxation, columns, work = Relaxation.of(search), list[Column](), 0
    sharing, parts = relaxation.sharing, _PARTS if each else 1
    each = each or (lambda task, items: [task(search, item) for item in items])
    multipliers, use, peaks = node.multipliers, node.use, node.peaks
    peak, first_step = max(peaks, default=-math.inf), multipliers.steps.count
    for step in range(first_step, first_step + bursts * SETTINGS.burst):
        prices = multipliers.copy_prices(sharing)
        items = [(part, prices[relaxation.copies_of(part)]) for part in _ranges(relaxation.count, parts)]
        solutions = each(solve_part, items)
        peak = max(peak, math.fsum(solution.value for solution in solutions) + multipliers.constant(sharing))
        work += sum(solution.work for solution in solutions) + _WORK_PER_STEP + _WORK_PER_COPY * len(prices)
        if search.out_of_time or peak >= target:
            break
        every = SETTINGS.root_steps_per_column if node.is_root else SETTINGS.child_steps_per_column
        if step % every == 0:
            scaled = prices * SETTINGS.price_factors[step // every % len(SETTINGS.price_factors)]
            feeders = _ranges(sharing.feeders, parts)
            items = [(part, scaled[relaxation.copies_of(relaxation.subproblems_of(part))]) for part in feeders]
            for found, own_work in each(partial(find_columns, budget_price=multipliers.budget_price), items):
                columns, work = columns + found, work + own_work
        is_used = np.concatenate([np.zeros(0, bool), *(solution.is_used for solution in solutions)])
        use = use + max(1 - SETTINGS.memory, 1 / (step + 1)) * (multipliers.use(sharing, is_used) - use)
        multipliers = multipliers.stepped(sharing, is_used)
        peaks += (peak,) * (multipliers.steps.count % SETTINGS.burst == 0)
    raised = replace(node, multipliers=multipliers, bound=max(node.bound, peak), use=use, peaks=peaks)
    return Ascent(raised, columns, work)


def _ranges(size: int, parts: int) -> list[range]:
    return [range(*ends) for ends in pairwise(np.unique(np.linspace(0, size, parts + 1).astype(int)).tolist())]
