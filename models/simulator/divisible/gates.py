"""This module knows the *gates* of a dark area, which are the steps into its sectors. Just one can feed each."""

import numpy as np

from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.divisible.steps import Graph
from switchopt.models.simulator.grid.records import Grid


class Gates:
    """Bounds hold as long as no line in the `relied_on` sectors can be opened. Gates go by their branches."""

    def __init__(self, grid: Grid, situation: Situation, graph: Graph) -> None:
        self.sector_of = np.arange(len(grid.buses)) if situation.sector_of is None else situation.sector_of
        self.sector_count = int(self.sector_of.max()) + 1
        entries, loops = grid.entries[situation.entries], grid.entries[situation.loops]
        into, out_of = (self.sector_of[graph.top + graph.steps[end]] for end in ("bus", "tail"))
        self._branches = np.append(graph.steps["branch"][into != out_of], entries["branch"])
        self._sectors = np.append(into[into != out_of], self.sector_of[entries["bus"]])
        inner = loops[self.sector_of[loops["bus"]] == self.sector_of[loops["tail"]]]
        self.inner_loops = np.append(inner["branch"], inner["branch"] ^ 1)  # Power over one would go round in a ring.
        self.relied_on = set(self.sector_of[inner["bus"]].tolist())

    def have_a_choice(self, is_taken: np.ndarray) -> np.ndarray:
        """Return which sectors have several gates among the branches that routes take."""
        return np.bincount(self._sectors[is_taken[self._branches]], minlength=self.sector_count) > 1

    def split(self, sector: int, is_taken: np.ndarray, flows_kw: np.ndarray) -> list[tuple[int, ...]]:
        """Return for each such gate of a sector the branches that carry nothing if it feeds that, the main one last."""
        self.relied_on.add(sector)
        gates = self._branches[self._sectors == sector].tolist()
        chosen = sorted((gate for gate in gates if is_taken[gate]), key=lambda gate: flows_kw[gate])
        return [(gate ^ 1, *(other for other in gates if other != gate)) for gate in chosen]
