"""This module holds many lists of whole numbers in two arrays, so that numpy and kernels can work on all at once."""

from typing import NamedTuple

import numpy as np


class Lists(NamedTuple):
    members: np.ndarray  # list after list
    starts: np.ndarray  # by list, and then the end of the last

    @classmethod
    def none(cls) -> "Lists":
        """Return no list at all."""
        return cls(np.zeros(0, np.int64), np.zeros(1, np.int64))

    @classmethod
    def of(cls, members: np.ndarray, owners: np.ndarray, count: int) -> "Lists":
        """Put each member into the list that owns it, in the order given."""
        return cls(members[np.argsort(owners, kind="stable")], _starts(np.bincount(owners, minlength=count)))

    @property
    def owners(self) -> np.ndarray:
        """Give the list of each member."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def at(self, position: int) -> np.ndarray:
        """Return one list."""
        return self.members[self.starts[position] : self.starts[position + 1]]

    def taken(self, positions: np.ndarray) -> "Lists":
        """Return the lists at these positions."""
        sizes = self.starts[positions + 1] - self.starts[positions]
        starts = _starts(sizes)
        return Lists(self.members[np.arange(starts[-1]) + (self.starts[positions] - starts[:-1]).repeat(sizes)], starts)

    def joined(self, other: "Lists") -> "Lists":
        """Return these lists and then the others."""
        return Lists(np.append(self.members, other.members), np.append(self.starts, self.starts[-1] + other.starts[1:]))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up, by list, the values at its members."""
        return np.bincount(self.owners, values[self.members], len(self.starts) - 1)


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, sizes.cumsum())
