"""This module finds the faults whose last stage sheds the same buses under every plan.

Those buses are interrupted, whatever an earlier stage restores. Behind a device that stands at the upstream end of the
faulted line, every plan has the same dark area. Its restoration is *settled* if the existing devices restore the same
loads as a device everywhere would, since any plan lies between those two.
"""

from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.tie_tables import StageTies
from switchopt.instances.question.places import UPSTREAM
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import INTERRUPTIONS
from switchopt.models.simulator.grid.stages import rates_and_repairs_h
from switchopt.models.simulator.plan.cases import Case, unserved_sectors
from switchopt.models.simulator.plan.restorations import Restorations


class Shedding(NamedTuple):
    """These faults on one line shed these buses. Both arrays go by bus of the feeder."""

    is_cause: np.ndarray  # by kind of fault too
    is_shed: np.ndarray  # by level too


def find_sheddings(simulator: Simulator) -> dict[int, list[Shedding]]:
    """Return by feeder the few sheddings with the most at stake. Large feeders have none."""
    grid = simulator.grid
    is_small, has_ties = grid.feeders["is_large"] == 0, grid.feeders["entry_end"] > grid.feeders["entry_start"]
    feeders = np.flatnonzero(is_small & has_ties).tolist() if grid.loads[INTERRUPTIONS].any() else []
    stages = [stage for stage in (_LastStage(simulator, feeder) for feeder in feeders) if stage.lines]
    if not stages or simulator.stop[0]:
        return {}
    existing, finest = (_solved(simulator, plan, stages) for plan in ((), range(len(grid.candidates))))
    return {stage.feeder: stage.sheddings(existing, finest) for stage in stages}


def _solved(simulator: Simulator, plan: range | tuple, stages: list["_LastStage"]) -> Restorations:
    restorations = Restorations(simulator, plan, feeders=[stage.feeder for stage in stages])
    restorations.keep_only(case for own in stages for line in own.lines for case in own.cases(restorations, line))
    return restorations.solve(simulator.stop, SETTINGS.settling_steps, jobs=1)


class _LastStage:
    """A line goes by the bus that it feeds. Its `lines` are those that could have enough at stake."""

    def __init__(self, simulator: Simulator, feeder: int) -> None:
        grid, span = simulator.grid, simulator.grid.feeders[feeder]
        buses, self._stage = slice(span["start"], span["end"]), int(span["stage_end"]) - 1
        self.feeder, self._shares, self._loads = feeder, simulator.level_shares, grid.loads[INTERRUPTIONS, buses]
        self._preferences, start_h = grid.buses["preference"][buses], grid.stages["start_h"][self._stage]
        rates, repairs_h = rates_and_repairs_h(grid.faults[buses])
        self._lasts = (repairs_h - start_h > simulator.momentary_h) & np.array([[True], [True], [False]])
        self._rates = (rates * self._lasts).sum(axis=0)
        self._least_stake = SETTINGS.least_shedding * rates.sum() * self._loads.sum()

        before = np.append(0, self._loads.cumsum())
        most_stakes = self._rates * (before[grid.buses["end"][buses] - span["start"]] - before[:-1])
        standing = grid.stage_rows["standing"][grid.stages["offset"][self._stage] :][buses]
        can_shed = start_h > simulator.momentary_h and StageTies.of(simulator, feeder, self._stage).is_standing.any()
        self.lines = np.flatnonzero(can_shed & (standing & UPSTREAM > 0) & (most_stakes > self._least_stake)).tolist()

    def cases(self, restorations: Restorations, line: int) -> list[Case]:
        """Return by level the case of a fault on this line."""
        isolation = restorations.partitions[self._stage].isolation_of(line)
        return [Case(self._stage, level, isolation) for level in range(len(self._shares))]

    def sheddings(self, existing: Restorations, finest: Restorations) -> list[Shedding]:
        """Return the sheddings with enough at stake, the most first."""
        is_shed = {line: self._surely_shed(existing, finest, line) for line in self.lines}
        stakes = {line: self._rates[line] * (self._shares @ is_shed[line] @ self._loads) for line in self.lines}
        lines = sorted((line for line in self.lines if stakes[line] > self._least_stake), key=lambda own: -stakes[own])
        buses = np.arange(len(self._loads))
        return [Shedding(self._lasts & (buses == line), is_shed[line]) for line in lines[: SETTINGS.most_sheddings]]

    def _surely_shed(self, existing: Restorations, finest: Restorations, line: int) -> np.ndarray:
        """Say by level and bus what a tie could reach, but no plan restores. Buses that are alike may trade places."""
        most_off, least_off = self._off(existing, line), self._off(finest, line)
        is_exact = [[own.of(case).is_exact for case in self.cases(own, line)] for own in (existing, finest)]
        is_settled = np.all(is_exact, axis=0) & (most_off @ self._preferences == least_off @ self._preferences)
        _, kinds, counts = np.unique(self._preferences, return_inverse=True, return_counts=True)
        return is_settled[:, None] & most_off & (counts[kinds] == 1) & self._in_reach(finest, line)

    def _off(self, restorations: Restorations, line: int) -> np.ndarray:
        partition, cases = restorations.partitions[self._stage], self.cases(restorations, line)
        by_sector = [unserved_sectors(partition.sectors, case.isolation, restorations.of(case).arcs) for case in cases]
        return np.array(by_sector)[:, partition.sector_of]

    def _in_reach(self, finest: Restorations, line: int) -> np.ndarray:
        partition = finest.partitions[self._stage]
        by_sector = np.zeros(len(partition.sectors), bool)
        for root in partition.gray_roots(partition.isolation_of(line)):
            by_sector[root : partition.sectors["end"][root]] = partition.sectors["on_spine"][root]
        return by_sector[partition.sector_of]
