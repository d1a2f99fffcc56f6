"""This record says which dark area a program is about."""

from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.grid.records import Grid


class Situation(NamedTuple):
    """The bus `top` and all below it are dark. Entries go by their positions in the grid."""

    feeder: int
    level: int
    top: int
    is_gray: np.ndarray  # by bus of the grid
    entries: np.ndarray  # those that lead into it from live tails
    loops: np.ndarray  # the usable ones that have both their ends in the gray area
    sector_of: np.ndarray | None = None  # by bus of the grid; without it, any line may be opened
    exits: tuple[int, ...] = ()  # the gray buses from which a loop may carry power on to capacitors outside the area
    outside_kvar: float = 0.0  # of those capacitors

    @property
    def key(self) -> tuple:
        """Give what tells it from any other situation."""
        return tuple(part.tobytes() if isinstance(part, np.ndarray) else part for part in self)

    def with_outside_capacitors(self, grid: Grid) -> Grid:
        """Return a grid that has those at each exit. No limit that a program knows is harder to keep with them."""
        if not (self.exits and self.outside_kvar):
            return grid
        buses = grid.buses.copy()
        buses["kvar"][list(self.exits)] -= self.outside_kvar
        return grid.replaced(buses=buses)

    @classmethod
    def of_gray(
        cls, grid: Grid, feeder: int, level: int, top: int, gray: np.ndarray, live: np.ndarray, usable: np.ndarray
    ) -> "Situation":
        """Return the situation with these gray buses, entries with live tails, and entries that may close."""
        is_gray = np.zeros(len(grid.buses) + 1, bool)  # The last one stands for a source.
        is_gray[gray] = True
        leads_in, leads_out = is_gray[grid.entries["bus"]], is_gray[grid.entries["tail"]]
        return cls(feeder, level, top, is_gray[:-1], live[leads_in[live]], usable[(leads_in & leads_out)[usable]])
