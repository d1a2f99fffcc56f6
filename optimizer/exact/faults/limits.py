"""Limits on how many of some candidates a plan holds: the problem's exclusions, and the counts that branching sets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from switchopt.exact.faults.pool import FREE, IN
from switchopt.exact.faults.program import Limit
from switchopt.instances.question.problem import Problem
from switchopt.models.kernels import Records


@dataclass(frozen=True)
class Limits:
    """Row by row, sign * count <= most."""

    members: np.ndarray  # row after row
    row_of: np.ndarray  # by member
    signs: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> Self:
        rows = problem.exclusions
        return cls(
            np.array([index for members, _ in rows for index in members], np.int64),
            np.repeat(np.arange(len(rows)), [len(members) for members, _ in rows]),
            np.ones(len(rows)),
            np.array([most for _, most in rows], float),
        )

    def with_row(self, members: np.ndarray, sign: int, count: int) -> "Limits":
        """At most `count` of the members if the sign is 1, and at least that many if it is -1."""
        return Limits(
            np.append(self.members, members),
            np.append(self.row_of, np.full(len(members), len(self.most))),
            np.append(self.signs, sign),
            np.append(self.most, sign * count),
        )

    def _count(self, by_candidate: np.ndarray) -> np.ndarray:
        return np.bincount(self.row_of, by_candidate[self.members], len(self.most))

    def _room(self, choices: np.ndarray) -> np.ndarray:
        return self.most - self.signs * self._count(choices == IN)

    def crowded_out(self, choices: np.ndarray) -> np.ndarray:
        """The candidates of the rows that are full."""
        return self.members[((self._room(choices) <= 0) & (self.signs > 0))[self.row_of]]

    def can_be_kept(self, choices: np.ndarray) -> bool:
        """Each by itself."""
        return bool((self._room(choices) + (self.signs < 0) * self._count(choices == FREE) >= 0).all())

    def for_program(
        self, choices: np.ndarray, x: np.ndarray, prices: np.ndarray
    ) -> tuple[Records[Limit], np.ndarray, np.ndarray]:
        """The limits, their members and their rows. Two items in one place seldom pay, so only the rows that bind or
        have a price are taken."""
        is_free, room = choices == FREE, self._room(choices)
        sizes, held = self._count(is_free), self.signs * self._count(is_free * x)
        is_kept = (sizes > 0) & ((held > room + 1e-3) | (prices > 0))
        kept = np.flatnonzero(is_kept)
        limits = Limit.zeros(len(kept))
        limits["sign"], limits["room"], limits["price"] = self.signs[kept], room[kept], prices[kept]
        limits["end"] = sizes[kept].cumsum()
        limits["start"] = limits["end"] - sizes[kept]
        return limits, self.members[is_free[self.members] & is_kept[self.row_of]], kept
