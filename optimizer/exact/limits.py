"""This module limits how many of some candidates a plan holds, for the problem's exclusions and for branching."""

from dataclasses import dataclass
from typing import Self

import numpy as np

# These say what a node has decided about a candidate.
OUT, FREE, IN = 0, 1, 2


@dataclass(frozen=True)
class Limits:
    """Each row asks that its sign times the count of its members is at most `most`."""

    members: np.ndarray  # row after row
    row_of: np.ndarray  # by member
    signs: np.ndarray
    most: np.ndarray

    @classmethod
    def of_rows(cls, rows: list[tuple[list[int], int]]) -> Self:
        """Make limits from sets of candidates, each with the most that a plan may hold of it."""
        return cls(
            np.array([index for members, _ in rows for index in members], np.int64),
            np.repeat(np.arange(len(rows)), [len(members) for members, _ in rows]),
            np.ones(len(rows)),
            np.array([most for _, most in rows], float),
        )

    def with_row(self, members: np.ndarray, sign: int, count: int) -> "Limits":
        """Add a row for at most `count` of the members if the sign is 1, and for at least that many if it is -1."""
        return Limits(
            np.append(self.members, members),
            np.append(self.row_of, np.full(len(members), len(self.most))),
            np.append(self.signs, sign),
            np.append(self.most, sign * count),
        )

    def branched(self, choices: np.ndarray, members: np.ndarray, sign: int, count: int) -> tuple[np.ndarray, "Limits"]:
        """Return the choices and the limits of a branch. A count of none or of all needs no row."""
        choices = choices.copy()
        if count == 0 or sign * count == -len(members):
            choices[members] = IN if count else OUT
            return choices, self
        return choices, self.with_row(members, sign, count)

    def count(self, by_candidate: np.ndarray) -> np.ndarray:
        """Add up these values over the members of each row."""
        return np.bincount(self.row_of, by_candidate[self.members], len(self.most))

    def room(self, choices: np.ndarray) -> np.ndarray:
        """Return what each row has left after the candidates that are in."""
        return self.most - self.signs * self.count(choices == IN)

    def crowded_out(self, choices: np.ndarray) -> np.ndarray:
        """Return the candidates of the rows that are full."""
        return self.members[((self.room(choices) <= 0) & (self.signs > 0))[self.row_of]]

    def can_be_kept(self, choices: np.ndarray) -> bool:
        """Return whether each row, taken by itself, can still be kept."""
        return bool((self.room(choices) + (self.signs < 0) * self.count(choices == FREE) >= 0).all())
