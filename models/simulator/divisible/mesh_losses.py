"""This module bounds the losses in a dark area from below, whichever routes a restoration takes.

No radial flow loses less than the flow that spreads over all lines and loops at once, like a current among resistors.
That least loss is a convex function of the loads, and so lies above its tangent planes.
"""

import numpy as np

from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid

_CUT_OFF = 1e3  # No power passes a black bus, so its lines may count as this many times the worst other one.


class MeshLosses:
    """This knows the losses in the resistance `r` or the reactance `x`. Arrays by bus start at the area's top."""

    def __init__(self, grid: Grid, situation: Situation, part: str) -> None:
        top, is_gray = situation.top, situation.is_gray
        loops = situation.loops[(grid.entries["bus"] < grid.entries["tail"])[situation.loops]]  # one way each
        buses, ties = grid.buses[top : grid.buses["end"][top]], grid.entries[loops]
        ohms = grid.branches[part][situation.level].reshape(-1, 2).min(axis=1)
        self._ends, self._of_ties = buses["end"] - top, ohms[ties["line"]]
        is_usable = is_gray[top : top + len(buses)] & is_gray[buses["parent"]]
        self._of_lines = np.where(is_usable, ohms[buses["line"]], _CUT_OFF * ohms[buses["line"]].max())

        def holds(ends: np.ndarray) -> np.ndarray:
            return (np.arange(len(buses)) <= ends[:, None] - top) & (ends[:, None] - top < self._ends)

        # A flow over a tie goes down the lines to its tail, and spares those to its bus.
        self._cycles = holds(ties["tail"]) * 1.0 - holds(ties["bus"])
        drops = self._cycles * self._of_lines
        around = np.einsum("ab,cb->ac", drops, self._cycles) + np.diag(self._of_ties)
        self._spreading = -np.einsum("ac,cb->ab", np.linalg.pinv(around), drops)

    def _flows(self, demands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the flows that lose the least: down the line above each bus, and over each loop.

        Demands add up to zero, since a tie from outside counts as a negative one.
        """
        before = np.append(0.0, demands.cumsum())
        radial = before[self._ends] - before[:-1]
        over_ties = np.einsum("ab,b->a", self._spreading, radial)
        return radial + np.einsum("a,ab->b", over_ties, self._cycles), over_ties

    def plane(self, demands: np.ndarray) -> tuple[np.ndarray, float]:
        """Return a slope for each bus and a constant, which touch the losses at a voltage of 1 under these demands.

        The plane is the sum of the demands at the slopes, less the constant.
        """
        flows, over_ties = self._flows(demands)
        drops = self._of_lines * flows
        slopes = 2 * (drops - np.bincount(self._ends, drops, len(drops) + 1)[:-1]).cumsum()
        return slopes, float((drops * flows).sum() + (self._of_ties * over_ties**2).sum())
