"""This module finds the *cores* of a solution's sectors: the lines that lie well inside them.

The cheapest way to escape a lesson is to move a device by a few spans. So a lesson takes only the core of a sector to
be in one piece, and allows devices within a *margin* of load at each of its edges. A *joint* is the part of a core
that lies on the ways to ties.
"""

from functools import cached_property

import numpy as np

from switchopt.exact.stages.learning.layout import Layout


class Cores:
    """These are the sectors of one outage, whose black one starts at `top`. Lines go by the vertices below them."""

    def __init__(self, layout: Layout, sector_of: np.ndarray, top: int, ends: np.ndarray, devices: np.ndarray) -> None:
        """Usable ties end at the `ends`, and the solution has bought the lines of the `devices`."""
        self._layout, self._sector_of, self._top, self._ends, self._devices = layout, sector_of, top, ends, devices
        self._is_black, self._is_spine = sector_of == sector_of[top], layout.count_below(ends) > 0
        self._gray_ends = ends[layout.holds(top, ends) & ~self._is_black[ends]]

    @cached_property
    def _depths(self) -> np.ndarray:
        """Give by line the load between it and the nearest edge of its sector. Most flaws need only the meetings."""
        layout, sector_of, every = self._layout, self._sector_of, np.arange(len(self._sector_of))
        is_dark = layout.holds(self._top, every) & (every > self._top)
        is_inner = sector_of == sector_of[layout.vertices["parent"]]
        # The line into a sector is an edge if its device can move, or if power can come over it from below.
        edges = np.flatnonzero(is_dark & ~is_inner & (self._is_spine | np.isin(every, self._devices)))
        return np.where(is_dark & is_inner, self._loads_to_edges(edges), -np.inf)

    def gray(self, margin: float) -> np.ndarray:
        """Return the lines of the gray sectors that have more than this load between them and each edge."""
        return np.flatnonzero((self._depths > margin) & ~self._is_black)

    def joints(self, margin: float) -> np.ndarray:
        """Return those of them that have a tie below them."""
        return np.flatnonzero((self._depths > margin) & ~self._is_black & self._is_spine)

    def black(self, margin: float) -> np.ndarray:
        """Return such lines of the black sector. A device on any other one lets no tie reach further."""
        return np.flatnonzero((self._depths > margin) & self._is_black & self._is_spine)

    @property
    def meetings(self) -> tuple[tuple[int, ...], ...]:
        """Give by gray sector the vertices at which a tie ends or the ways to two fork. One tie alone has none."""
        if len(self._gray_ends) < 2:
            return ()
        junctions = np.flatnonzero(self._layout.junctions_of(self._gray_ends) & ~self._is_black)
        sectors = self._sector_of[junctions]
        return tuple(tuple(junctions[sectors == sector].tolist()) for sector in np.unique(sectors))

    def _loads_to_edges(self, edges: np.ndarray) -> np.ndarray:
        """Return by line the least load that a device there cuts off its sector together with an edge or a tie."""
        sector_of, vertices = self._sector_of, self._layout.vertices
        lower = self._below_in_sector(vertices["load"])
        upper = np.bincount(sector_of, vertices["load"])[sector_of] - lower
        exits = np.bincount(np.append(self._ends, vertices["parent"][edges]), minlength=len(sector_of))
        has_lower_edge, has_upper_edge = self._below_in_sector(exits) > 0, np.isin(sector_of, sector_of[edges])
        return np.minimum(np.where(has_lower_edge, lower, np.inf), np.where(has_upper_edge, upper, np.inf))

    def _below_in_sector(self, values: np.ndarray) -> np.ndarray:
        """Sum values of the vertices over the part of each subtree that lies in the sector of its top."""
        # Sorted by sector and then by vertex, each such part is one range.
        offsets = len(self._sector_of) * self._sector_of
        keys = offsets + np.arange(len(offsets))
        order = np.argsort(keys)
        first, past = np.searchsorted(keys[order], [keys, offsets + self._layout.vertices["end"]])
        before = np.append(0, values[order].cumsum())
        return before[past] - before[first]
