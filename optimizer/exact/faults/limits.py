"""Limits on how many of some candidates a plan holds: the problem's exclusions, and the counts that branching sets.

Under a budget in money, a linear program buys 2.9 of an item, and has many places to move the odd share to. Deciding
how many of each item there are settles that at once.
"""

import numpy as np

from switchopt.exact.faults.pool import FREE, IN
from switchopt.exact.faults.program import Limit
from switchopt.instances.question.problem import Problem
from switchopt.models.kernels import Records


class Limits:
    """Row by row, sign * count <= most. Each item has a row for its most, and after that one for its least."""

    def __init__(self, problem: Problem) -> None:
        rows = [(members, 1, most) for members, most in problem.exclusions]
        self._first_count = len(rows)
        for item in problem.catalogue if problem.budget is not None else ():
            if members := [index for index, candidate in enumerate(problem.candidates) if candidate.item == item.name]:
                rows += [(members, 1, len(members)), (members, -1, 0)]
        self._members = np.array([index for members, _, _ in rows for index in members], np.int64)
        self._row_of = np.repeat(np.arange(len(rows)), [len(members) for members, _, _ in rows])
        self._signs, self.most = (np.array([row[column] for row in rows], float) for column in (1, 2))
        self._least_weights = np.array(
            [min(problem.weights[index] for index in members) for members, _, _ in rows], float
        )

    def _count(self, by_candidate: np.ndarray) -> np.ndarray:
        return np.bincount(self._row_of, by_candidate[self._members], len(self.most))

    def room(self, most: np.ndarray, choices: np.ndarray) -> np.ndarray:
        return most - self._signs * self._count(choices == IN)

    def crowded_out(self, room: np.ndarray) -> np.ndarray:
        """The candidates of the rows that are full."""
        return self._members[((room <= 0) & (self._signs > 0))[self._row_of]]

    def can_be_kept(self, room: np.ndarray, choices: np.ndarray, allowance_left: float) -> bool:
        lacking = np.maximum(-room, 0) * (self._signs < 0)
        fits = (lacking <= self._count(choices == FREE)).all() and lacking @ self._least_weights <= allowance_left
        return bool(fits and (room[self._signs > 0] >= 0).all())

    def for_program(
        self, room: np.ndarray, is_free: np.ndarray, x: np.ndarray, prices: np.ndarray
    ) -> tuple[Records[Limit], np.ndarray, np.ndarray]:
        """The limits, their members and their rows. Two items in one place seldom pay, so only the rows that bind or
        have a price are taken."""
        sizes, held = self._count(is_free), self._signs * self._count(is_free * x)
        kept = np.flatnonzero((sizes > 0) & ((held > room + 1e-3) | (prices > 0)))
        limits = Limit.zeros(len(kept))
        limits["sign"], limits["room"], limits["price"] = self._signs[kept], room[kept], prices[kept]
        limits["end"] = sizes[kept].cumsum()
        limits["start"] = limits["end"] - sizes[kept]
        return limits, self._members[is_free[self._members] & np.isin(self._row_of, kept)], kept

    def split(self, most: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        """The `most` of two children, by the item whose count is most in doubt. Empty if all are about whole."""
        rows = np.arange(self._first_count, len(most), 2)
        counts = np.clip(self._count(x)[rows], -most[rows + 1], most[rows])
        distances = np.abs(counts - counts.round())
        if not (distances > 0.08).any():
            return []
        chosen = np.argmax((distances > 0.08) * (self._least_weights[rows] + 1e-300))
        fewer, more = most.copy(), most.copy()
        fewer[rows[chosen]], more[rows[chosen] + 1] = np.floor(counts[chosen]), -np.ceil(counts[chosen])
        return [fewer, more]
