"""This module cuts feeders into connected regions of about one size, for work that follows places and not spans."""

import numpy as np

from switchopt.models.kernels import Floats, Ints, Records, kernel
from switchopt.models.simulator.grid.records import GridBus


def regions_of(buses: Records[GridBus], sizes: np.ndarray) -> np.ndarray:
    """Return, by bus of the grid, the top bus of its region. A region ends where its `sizes` add up to one."""
    tops = np.arange(len(buses))
    find_tops(buses, sizes.astype(float), tops)
    return tops


@kernel
def find_tops(buses: Records[GridBus], sizes: Floats, tops: Ints) -> None:
    """Do the work of `regions_of`, which uses up the sizes."""
    for bus in range(len(buses) - 1, -1, -1):
        if buses[bus].parent >= 0 and sizes[bus] < 1:
            sizes[buses[bus].parent] += sizes[bus]
            tops[bus] = -1
    for bus in range(len(buses)):
        if tops[bus] < 0:
            tops[bus] = tops[buses[bus].parent]
