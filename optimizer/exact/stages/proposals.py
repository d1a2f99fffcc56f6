"""This module remembers *proposals*, which are solutions that the subproblems have given.

At any prices, a subproblem is worth no more than its cheapest proposal. That gives a *forecast* of the bound, which is
too high only where a solution is missing. A *blend* gives the proposals of each subproblem weights that add up to one.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from switchopt.exact.stages.lists import Lists
from switchopt.exact.stages.relaxation import Accuracy, Solution
from switchopt.exact.stages.settings import SETTINGS
from switchopt.models.kernels import Record, Records

_ROUNDING = 1e-10  # as a share of a value


class Proposal(Record):
    subproblem: int
    value: float  # without the prices of its copies
    weight: float  # in the last blend
    idle_steps: int  # since it last had any weight


@dataclass(frozen=True)
class Proposals:
    """They are sorted by subproblem."""

    subproblems: int
    rows: Records[Proposal] = field(default_factory=lambda: Proposal.zeros(0))
    copies: Lists = field(default_factory=Lists.none)
    is_tight: bool = False  # whether their values are those of the tight subproblems,
    lesson_keys: dict[int, bytes] = field(default_factory=dict)  # and with which lessons

    @property
    def is_complete(self) -> bool:
        """Say whether each subproblem has one."""
        return bool(np.bincount(self.rows["subproblem"], minlength=self.subproblems).all())

    @property
    def value(self) -> float:
        """Give that of the blend, without prices."""
        return float((self.rows["weight"] * self.rows["value"]).sum())

    def priced(self, prices: np.ndarray) -> np.ndarray:
        """Return the value of each proposal at these prices of the copies."""
        return self.rows["value"] + self.copies.sums(prices)

    def least(self, prices: np.ndarray) -> np.ndarray:
        """Return, by subproblem, the value of its cheapest proposal. That is infinite if it has none."""
        least = np.full(self.subproblems, np.inf)
        np.minimum.at(least, self.rows["subproblem"], self.priced(prices))
        return least

    def use(self, copies: int) -> np.ndarray:
        """Return how much of each copy the blend holds."""
        return np.bincount(self.copies.members, self.rows["weight"][self.copies.owners], copies)

    def in_blend(self, subproblem: int) -> list[np.ndarray]:
        """Return the copies of each proposal in the blend of this subproblem, the heaviest first."""
        weights = self.rows["weight"]
        own = np.flatnonzero((self.rows["subproblem"] == subproblem) & (weights > 0))
        return [self.copies.at(position) for position in own[np.argsort(-weights[own], kind="stable")]]

    def taken(self, positions: np.ndarray) -> Self:
        """Return those at these positions."""
        return replace(self, rows=self.rows[positions], copies=self.copies.taken(positions))

    def with_solution(self, solution: Solution, prices: np.ndarray, subproblem_of: np.ndarray) -> Self:
        """Add the parts of a solution at these prices that are cheaper than any proposal so far."""
        is_new = solution.reached + _ROUNDING * np.abs(solution.reached) < self.least(prices)
        used = np.flatnonzero(solution.is_used)
        rows, copies = Proposal.zeros(self.subproblems), Lists.of(used, subproblem_of[used], self.subproblems)
        rows["subproblem"], rows["value"] = np.arange(self.subproblems), solution.reached - copies.sums(prices)
        new = np.flatnonzero(is_new)
        both = replace(self, rows=Proposal.joined(self.rows, rows[new]), copies=self.copies.joined(copies.taken(new)))
        return both.taken(np.argsort(both.rows["subproblem"], kind="stable"))

    def for_step(self, prices: np.ndarray) -> Self:
        """Drop those that these prices rule out and those that have long been idle, and make the weights a blend."""
        priced = self.priced(prices)
        is_cheapest = priced <= self.least(prices)[self.rows["subproblem"]]
        is_kept = np.isfinite(priced) & (is_cheapest | (self.rows["idle_steps"] < SETTINGS.idle_steps))
        kept = self.taken(np.flatnonzero(is_kept))
        weights, owners = kept.rows["weight"], kept.rows["subproblem"]
        weights += is_cheapest[is_kept] * (np.bincount(owners, weights)[owners] == 0)
        weights /= np.bincount(owners, weights)[owners]
        return kept

    def blended(self, weights: np.ndarray) -> Self:
        """Return them with these weights."""
        rows = self.rows.copy()
        rows["weight"], rows["idle_steps"] = weights, np.where(weights > 0, 0, rows["idle_steps"] + 1)
        return replace(self, rows=rows)

    def are_outdated(self, accuracy: Accuracy) -> np.ndarray:
        """Return whether each has another value with the tables and lessons of this accuracy."""
        keys = accuracy.lesson_keys
        changed = [number for number, _ in keys.items() ^ self.lesson_keys.items()]
        return np.isin(self.rows["subproblem"], changed) | (accuracy.is_tight != self.is_tight)

    def revalued(self, positions: np.ndarray, values: np.ndarray, accuracy: Accuracy) -> Self:
        """Give the outdated ones at these positions their values for this accuracy, and drop the other such."""
        rows, is_kept = self.rows.copy(), ~self.are_outdated(accuracy)
        rows["value"][positions], is_kept[positions] = values, True
        renewed = replace(self, rows=rows, is_tight=accuracy.is_tight, lesson_keys=accuracy.lesson_keys)
        return renewed.taken(np.flatnonzero(is_kept))
