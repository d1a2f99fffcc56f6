"""This module finds the *joints* of a solution: the lines that join two ways to ties within one gray sector.

The tables let those ties share the sector's load. Only one of them can feed it, unless a device parts the joint.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.learning.layout import Layout


class Joint(NamedTuple):
    """Its lines go by the vertices below them."""

    junctions: tuple[int, ...]  # the vertices of its sector at which a tie ends or the ways to two ties fork
    lines: np.ndarray
    end_loads: np.ndarray  # by line: the load that a device there adds to one way; infinite between two forks

    def trimmed(self, load: float) -> np.ndarray:
        """Return the lines that are left when each way may reach this much further."""
        return self.lines[self.end_loads > load]


def joints_of(layout: Layout, sector_of: np.ndarray, top: int, ends: np.ndarray) -> Iterator[Joint]:
    """Yield the joints below the black sector that starts at `top`, given the vertices at which usable ties end."""
    parents, every = layout.vertices["parent"], np.arange(len(sector_of))
    is_gray = layout.holds(top, every) & (sector_of != sector_of[top])
    ends = ends[is_gray[ends]]
    ends_below, is_junction = layout.count_below(ends), layout.junctions_of(ends)
    tops = np.flatnonzero(is_gray & (sector_of != sector_of[parents]) & (ends_below > 0))
    part_tops = tops[~is_gray[parents[tops]]]
    in_part = ends_below[part_tops[np.searchsorted(part_tops, tops, "right") - 1]]
    # A way leaves a sector over a tie, down into another sector, or up towards the other ties of its gray part.
    exits = np.concatenate([ends, parents[tops[is_gray[parents[tops]]]], tops[ends_below[tops] < in_part]])
    spine_loads = layout.vertices["below"] * (ends_below > 0)
    hanging = spine_loads - np.bincount(parents[1:], spine_loads[1:], len(every))
    for sector in np.flatnonzero(np.bincount(sector_of[exits]) > 1):
        own_exits, is_inside = exits[sector_of[exits] == sector], sector_of == sector
        ways_below, loads = layout.count_below(own_exits), hanging * is_inside
        lines = np.flatnonzero(is_inside & (ways_below > 0) & (ways_below < len(own_exits)))
        lower = layout.below(loads)[lines]
        from_below = np.where(ways_below[lines] == 1, lower, np.inf)
        from_above = np.where(ways_below[lines] == len(own_exits) - 1, loads.sum() - lower, np.inf)
        if len(lines):
            yield Joint(
                tuple(np.flatnonzero(is_junction & is_inside).tolist()), lines, np.minimum(from_below, from_above)
            )
