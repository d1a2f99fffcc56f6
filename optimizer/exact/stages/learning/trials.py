"""This module bounds the restoration after one fault, for all plans that hold only the *allowed* devices.

Any restoration of such a plan is also one of the plan with all of them, so a search on that one plan bounds them all.
"""

from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.learning.layout import Layout
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import Subproblem
from switchopt.instances.question.places import UPSTREAM
from switchopt.models.simulator.divisible.branching import Care
from switchopt.models.simulator.divisible.program import Checkpoint, Request, bound_divisible
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.restoration.area import SAME_WORTH
from switchopt.models.simulator.restoration.search import restore_optimally
from switchopt.models.simulator.restoration.state import Restorer
from switchopt.models.simulator.sectors import split_into_sectors


class Outage(NamedTuple):
    """The sector that starts at the vertex `top` is black."""

    top: int
    level: int  # of the grid


class Verdict(NamedTuple):
    """One of the plans restores the load that was `found`, and none restores more than the `most`."""

    found: float
    most: float


class Cap(NamedTuple):
    """No more than the `most` comes back, as long as no device opens the lines that it relies on."""

    most: float
    relied_on: np.ndarray  # the vertices below them
    checkpoint: Checkpoint


class Trials:
    """This runs the searches for one subproblem, and counts their `work`."""

    def __init__(self, simulator: Simulator, own: Subproblem, layout: Layout, restorer: Restorer) -> None:
        self._simulator, self._own, self._layout, self._restorer, self.work = simulator, own, layout, restorer, 0
        span, self._partition = simulator.grid.feeders[own["feeder"]], restorer.area.partition
        self._start, self._speed = int(span["start"]), int(simulator.grid.stages["speed"][own["stage"]])
        self._setting_up = SETTINGS.trial_steps_per_bus * int(own["size"]) + SETTINGS.least_trial_steps
        self._partition.header["measure"] = own["measure"]

    @property
    def out_of_time(self) -> bool:
        """Say whether the time is up."""
        return bool(self._restorer.stop[0])

    def _split(self, top: int, is_allowed: np.ndarray) -> int:
        """Cut the feeder at this vertex and at the allowed devices, and return the sector of the vertex."""
        if self._speed >= 0:
            placed = self._partition.devices.placed[self._speed]
            placed[:] = 0
            placed[self._layout.sites[is_allowed & ~self._layout.is_moot]] = placed[self._start + top] = UPSTREAM
        split_into_sectors(self._partition, int(self._own["feeder"]), int(self._own["stage"]))
        self.work += self._setting_up
        return int(self._partition.sector_of[self._start + top])

    def sectors_of(self, top: int, is_allowed: np.ndarray) -> np.ndarray:
        """Return the sector of each vertex, when one starts at this vertex."""
        self._split(top, is_allowed)
        return self._partition.sector_of[self._start :][: self._own["size"]].copy()

    def usable_ends(self) -> np.ndarray:
        """Return the vertices at which the ties of the last trial end."""
        return self._simulator.grid.entries["bus"][self._usable()] - self._start

    def _usable(self) -> np.ndarray:
        return self._partition.usable[: self._partition.header["usable_count"]].copy()

    def best(self, outage: Outage, is_allowed: np.ndarray, tolerance: float) -> Verdict:
        """Search for the best restoration, to within this load."""
        self._restorer.request["annealing_factor"] = SETTINGS.annealing_share
        return self._search(outage, is_allowed, 0.0, tolerance, SETTINGS.bounding_steps)

    def stays_within(self, outage: Outage, is_allowed: np.ndarray, load: float) -> bool:
        """Return whether a short search proves that no more than this load comes back."""
        self._restorer.request["annealing_factor"] = 0
        return self._search(outage, is_allowed, load - 4 * SAME_WORTH, 0.0, SETTINGS.trial_steps).most <= load

    def _search(self, outage: Outage, is_allowed: np.ndarray, need: float, tolerance: float, steps: int) -> Verdict:
        restorer, sector = self._restorer, self._split(outage.top, is_allowed)
        restorer.area.outage["level"], restorer.area.outage["black"], restorer.meter["work"] = outage.level, sector, 0
        restorer.request["need"], restorer.request["tolerance"], restorer.request["max_steps"] = need, tolerance, steps
        restore_optimally(restorer, sector)
        self.work += int(restorer.meter["work"])
        return Verdict(float(restorer.found["worth"]), float(restorer.found["most"]) + 2 * SAME_WORTH)

    def most_if_divisible(
        self, outage: Outage, is_allowed: np.ndarray, care: Care, checkpoint: Checkpoint | None = None
    ) -> Cap:
        """Bound the restoration by the program of its dark area, which may feed any part of a gray sector."""
        grid, layout, sector_of = self._simulator.grid, self._layout, self.sectors_of(outage.top, is_allowed)
        dark, usable = np.arange(outage.top, layout.vertices["end"][outage.top]), self._usable()
        live = usable[~layout.holds(outage.top, grid.entries["tail"][usable] - self._start)]
        top, gray = self._start + outage.top, self._start + dark[sector_of[dark] != sector_of[outage.top]]
        situation = Situation.of_gray(grid, int(self._own["feeder"]), outage.level, top, gray, live, usable)
        situation, loads = situation._replace(sector_of=self._partition.sector_of), grid.loads[self._own["measure"]]
        found = bound_divisible(
            grid, self._simulator.sizes, Request(situation, loads, care, checkpoint), self._restorer.stop
        )
        self.work += found.work
        return Cap(found.most, np.array(found.checkpoint.relied_on, int) - self._start, found.checkpoint)
