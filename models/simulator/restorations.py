"""All the restorations of one plan, found roughly at first and then ever better, for as long as there is time."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from switchopt.models.kernels import Records
from switchopt.models.kernels.ahead import available_cores
from switchopt.models.simulator.engine import Simulator, place_switches
from switchopt.models.simulator.greedy import restore_greedily
from switchopt.models.simulator.restoration import restore_optimally
from switchopt.models.simulator.scratch import Arc, Sector, Sim
from switchopt.models.simulator.sectors import find_cleared, split_into_sectors

USUAL_STEPS = 20_000_000  # This much work on the restorations that are in doubt takes one or two seconds.
_NO_ARCS = Arc.zeros(0)
_BATCH = 4  # A worker takes this many restorations that are in doubt at a time.
_WORTH_THREADS = 100_000  # Restorations times buses; less than this is done sooner than threads start.


class Effort(NamedTuple):
    tolerance: float  # as a share of the feeder's worth
    steps: int


# The last kW of a restoration are a subset-sum problem, so a search that may leave them narrows a range far sooner.
_ROUGH, _EXACT = Effort(1e-3, 30_000), Effort(0.0, 30_000)
_FURTHER_EFFORTS = (
    Effort(3e-3, 200_000),
    Effort(3e-4, 600_000),
    Effort(0.0, 600_000),
    Effort(1e-4, 4_000_000),
    Effort(0.0, 15_000_000),
    Effort(0.0, 100_000_000),
)


class Isolation(NamedTuple):
    """The sector that loses its normal supply, with all below it, and up to two that are black."""

    top: int
    black: int
    also_black: int


class Case(NamedTuple):
    """One restoration that has to be found."""

    stage: int  # in the grid
    level: int
    isolation: Isolation


class Restored(NamedTuple):
    """The best restoration found so far. No other serves more worth than `most`."""

    arcs: Records[Arc]
    worth: float
    most: float
    is_exact: bool


@dataclass(frozen=True)
class Partition:
    """A feeder as the devices that are ready in one stage cut it up. Arrays by bus start at the feeder's head."""

    feeder: int
    sector_of: np.ndarray
    sectors: Records[Sector]
    places: np.ndarray  # by bus: the place bits of the devices on its line
    usable_ties: list[int]

    def gray_roots(self, isolation: Isolation) -> list[int]:
        """The top sectors of the healthy parts that the fault cuts off, where a tie leads into them."""
        if isolation.black < 0:
            return [isolation.top]
        parents = self.sectors["parent"]
        is_root = ((parents == isolation.black) | (parents == isolation.also_black)) & (parents >= 0)
        roots = np.flatnonzero(is_root & (self.sectors["on_spine"] > 0)).tolist()
        return [root for root in roots if root != isolation.also_black]


class Restorations:
    """`found` has an entry for each case that has been tried, and `hours` the fault hours a year of every case."""

    def __init__(
        self, simulator: Simulator, plan: Sequence[int], *, greedy: bool = False, feeders: Iterable[int] | None = None
    ) -> None:
        self.simulator, self.plan, self.greedy = simulator, plan, greedy
        self.partitions: dict[int, Partition] = {}
        self.hours: dict[Case, float] = {}
        self.found: dict[Case, Restored] = {}
        self._local = threading.local()
        for feeder in range(len(simulator.grid.feeders)) if feeders is None else feeders:
            self._add_feeder(feeder)
        self.is_cleared = self._sim.cleared.copy() & 1 > 0  # by bus: whether the temporary faults of its line are

    @property
    def _sim(self) -> Sim:
        """The calling thread's own workspace."""
        if not hasattr(self._local, "sim"):
            sim = self._local.sim = self.simulator.workspace(cache_mb=0)
            sim.trial["listing"] = sim.settings["breaks_ties"] = 1
            place_switches(sim, self.plan)
        return self._local.sim

    def _add_feeder(self, feeder: int) -> None:
        sim, grid = self._sim, self.simulator.grid
        start, end, first, last = grid.feeders[["start", "end", "stage_start", "stage_end"]][feeder].tolist()
        find_cleared(sim, feeder)
        for stage, (offset, speed) in enumerate(grid.stages[["offset", "speed"]][first:last].tolist(), first):
            sectors = sim.sectors[: split_into_sectors(sim, feeder, stage)].copy()
            places = grid.stage_rows["standing"][offset + start : offset + end]
            usable = grid.entries["line"][sim.usable[: sim.tally["usable_count"][0]]].tolist()
            self.partitions[stage] = Partition(
                feeder,
                sim.sector_of[start:end].copy(),
                sectors,
                places | sim.placed[speed, start:end] if speed >= 0 else places,
                usable,
            )
            for isolation, hours in _isolations_with_ties(sectors) if usable else ():
                for level in range(len(grid.level_weights)):
                    self.hours[Case(stage, level, isolation)] = hours

    def of(self, case: Case) -> Restored:
        """What is known of this case, which is nothing if the time was up before its turn."""
        if case in self.found:
            return self.found[case]
        if case not in self.hours:
            return Restored(_NO_ARCS, 0.0, 0.0, True)
        partition = self.partitions[case.stage]
        roots = partition.gray_roots(case.isolation)
        return Restored(_NO_ARCS, 0.0, float(partition.sectors["subtree_worth"][roots].sum()), not roots)

    def in_doubt(self) -> list[Case]:
        return [case for case in self.hours if not self.of(case).is_exact]

    def solve(self, stop: np.ndarray | None = None, steps: float = USUAL_STEPS, jobs: int = 0) -> "Restorations":
        """Try every case, and then those in doubt again, until `stop` is raised or these further `steps` are spent.

        Which cases are tried depends on counted work alone, so the number of `jobs` changes no result.
        """
        stop, jobs = np.zeros(1, np.uint8) if stop is None else stop, jobs or available_cores()
        grid, cases = self.simulator.grid, sorted(self.hours)
        is_heavy = len(cases) * len(grid.buses) > _WORTH_THREADS * len(grid.feeders)
        with ThreadPoolExecutor(jobs) as pool:
            batches = [list(batch) for _, batch in groupby(cases, key=lambda case: case[:2])]
            batches.sort(key=lambda batch: -sum(map(self._weight, batch)))
            self._try(batches, None, stop, pool.map if is_heavy and jobs > 1 else map)
            for effort in () if self.greedy else _FURTHER_EFFORTS:
                steps -= self._narrow(effort, steps, stop, pool.map if jobs > 1 else map)
        return self

    def _weight(self, case: Case) -> float:
        return self.hours[case] * self.simulator.grid.level_weights[case.level]

    def _narrow(self, effort: Effort, steps: float, stop: np.ndarray, each: Callable) -> int:
        """Try again the cases whose doubt this effort could lessen, the weightiest first. Returns the steps spent."""
        worths, spent = self.simulator.grid.feeders["worth"], 0
        doubts = {case: self.of(case).most - self.of(case).worth for case in ([] if stop[0] else self.in_doubt())}
        waiting = [
            case for case in doubts if doubts[case] >= effort.tolerance * worths[self.partitions[case.stage].feeder]
        ]
        waiting.sort(key=lambda case: -self._weight(case) * doubts[case])
        while waiting and not stop[0] and (count := int(min((steps - spent) / effort.steps, len(waiting)))) > 0:
            size = math.ceil(count / 16) if effort.steps > 1_000_000 else _BATCH
            batches = [waiting[first : min(first + size, count)] for first in range(0, count, size)]
            spent, waiting = spent + self._try(batches, effort, stop, each), waiting[count:]
        return spent

    def _try(self, batches: list[list[Case]], effort: Effort | None, stop: np.ndarray, each: Callable) -> int:
        steps = 0
        for found, batch_steps in each(partial(self._try_batch, effort=effort, stop=stop), batches):
            steps += batch_steps
            for case, new in found.items():
                old = self.found.get(case)
                if old is not None and not new.is_exact:
                    new = (new if new.worth > old.worth else old)._replace(most=min(new.most, old.most))
                self.found[case] = new
        return steps

    def _try_batch(
        self, cases: list[Case], effort: Effort | None, stop: np.ndarray
    ) -> tuple[dict[Case, Restored], int]:
        sim, found, stage = self._sim.replaced(stop=stop), {}, -1
        trial, restore = sim.trial[0], restore_greedily if self.greedy else restore_optimally
        sim.tally["work"] = 0
        for case in cases:
            if stop[0]:
                break
            partition = self.partitions[case.stage]
            if case.stage != stage:
                stage = case.stage
                split_into_sectors(sim, partition.feeder, stage)
                own = effort or (_ROUGH if sim.grid.feeders["is_large"][partition.feeder] else _EXACT)
                sim.settings["tolerance"], sim.settings["max_steps"] = (
                    own.tolerance,
                    self.simulator.steps_for(own.steps),
                )
                worths = partition.sectors["worth"]
            trial["level"], trial["black"] = case.level, max(case.isolation[1:])
            restore(sim, case.isolation.top)
            arcs = sim.best_arcs[: trial["best_count"]].copy()
            worth = float(worths[arcs["sector"]].sum())
            # The laterals are chosen once more for the list, and that search may be cut short by itself.
            is_exact = not trial["gave_up"] and worth >= trial["worth"] * (1 - 1e-9)
            found[case] = Restored(arcs, worth, worth if is_exact else max(float(trial["most"]), worth), is_exact)
        return found, int(sim.tally["work"][0])


def _isolations_with_ties(sectors: Records[Sector]) -> Iterable[tuple[Isolation, float]]:
    """Each isolation that has faults and may leave something to restore, with its hours a year."""
    on_spine, names = sectors["on_spine"].tolist(), ["parent", "end", "inside_h", "isolated_h", "spanning_h"]
    for own, (parent, end, inside_h, isolated_h, spanning_h) in enumerate(sectors[names].tolist()):
        if inside_h and on_spine[own] and end > own + 1:
            yield Isolation(own, own, -1), inside_h
        if isolated_h and on_spine[own]:
            yield Isolation(own, -1, -1), isolated_h
        if spanning_h and on_spine[parent]:
            yield Isolation(parent, parent, own), spanning_h
