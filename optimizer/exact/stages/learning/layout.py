"""This module describes one subproblem's feeder, as the search for lessons needs it.

A *site* is a line or a tie with a copy in the subproblem. Sets of devices are masks over those.
"""

import numpy as np

from switchopt.exact.stages.subproblems import Subproblem, Subproblems
from switchopt.exact.stages.tie_tables import StageTies
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import IDLE


class Layout:
    """Vertices, and the ends of the `entries` that some plan can close, count from the feeder's head."""

    def __init__(self, simulator: Simulator, built: Subproblems, own: Subproblem) -> None:
        grid, span = simulator.grid, simulator.grid.feeders[own["feeder"]]
        self.vertices, buses = built.vertices[own["first_vertex"] :][: own["size"]], grid.buses[span["start"] :]
        candidates = built.copies["candidate"][own["first_copy"] : own["end_copy"]]
        self.sites, self.site_of_copy = np.unique(grid.candidates["site"][candidates], return_inverse=True)
        self.is_tie = self.sites >= len(grid.buses)
        self.vertex_of = np.where(self.is_tie, 0, self.sites - span["start"])  # by site
        is_idle = (buses["role"][: own["size"]] == IDLE) & (self.vertices["below"] == 0)
        # A device beside one that stands, or with nothing behind it, changes no restoration.
        self.is_moot = ~self.is_tie & ((self.vertices["standing"] > 0) | is_idle)[self.vertex_of]
        usable = StageTies.of(simulator, int(own["feeder"]), int(own["stage"])).usable
        self.entries = grid.entries[span["entry_start"] : span["entry_end"]][usable]
        for end in ("bus", "tail"):
            self.entries[end] -= span["start"]
        self.is_inductive = bool(grid.groups["is_inductive"][span["group_start"]])  # the feeder's own group
        self.entries_below = self.count_below(self.entries["bus"])
        self.capacitors_below = self.count_below(np.flatnonzero(buses["kvar"][: own["size"]] < 0))

    def below(self, values: np.ndarray) -> np.ndarray:
        """Sum values of the vertices over each subtree."""
        before = np.append(0, values.cumsum())
        return before[self.vertices["end"]] - before[:-1]

    def count_below(self, vertices: np.ndarray) -> np.ndarray:
        """Count these vertices in each subtree."""
        return self.below(np.bincount(vertices, minlength=len(self.vertices)))

    def junctions_of(self, ends: np.ndarray) -> np.ndarray:
        """Return by vertex whether one of these ends of ties lies there, or the ways to two of them fork."""
        ends_below, in_one_branch = self.count_below(ends), np.zeros(len(self.vertices), int)
        np.maximum.at(in_one_branch, self.vertices["parent"][1:], ends_below[1:])
        return ends_below > in_one_branch

    def holds(self, tops: np.ndarray | int, vertices: np.ndarray | int) -> np.ndarray:
        """Return whether the subtrees of the tops hold these vertices."""
        return (tops <= vertices) & (vertices < self.vertices["end"][tops])

    def sites_at(self, vertices: np.ndarray) -> np.ndarray:
        """Return the sites on the lines above these vertices."""
        return ~self.is_tie & np.isin(self.vertex_of, vertices)

    def sites_below(self, top: int) -> np.ndarray:
        """Return the sites on the lines within the subtree of this vertex, and on the ties that end there."""
        ties = np.isin(self.sites, self.entries["site"][self.holds(top, self.entries["bus"])])
        return ties | (self.holds(top, self.vertex_of) & (self.vertex_of > top))

    def lines_of(self, is_there: np.ndarray) -> np.ndarray:
        """Return the vertices below the lines in this set of sites."""
        return self.vertex_of[is_there & ~self.is_tie]

    def sites_of(self, is_there: np.ndarray) -> np.ndarray:
        """Return the sites that have any of this set of copies."""
        return np.bincount(self.site_of_copy, is_there, len(self.sites)) > 0
