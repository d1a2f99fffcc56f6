"""A plan's outages in detail: who is off, for which fault, and for how long."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchopt.instances.question.problem import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Records
from switchopt.models.simulator.arrays import Arc, Sector
from switchopt.models.simulator.engine import Simulator, place_switches
from switchopt.models.simulator.restoration import restore
from switchopt.models.simulator.sectors import split_into_sectors


class Fault(NamedTuple):
    element: str  # "line" or "bus"
    position: int  # in the file
    rate: float
    repair_h: float


class Isolation(NamedTuple):
    """The sector that loses its normal supply, with all below it, and up to two that are black."""

    top: int
    black: int
    also_black: int


@dataclass(frozen=True)
class Stage:
    """One feeder in one stage. Arrays by bus follow the feeder's order in the topology."""

    start_h: float
    end_h: float
    sector_of: np.ndarray
    sectors: Records[Sector]
    usable_ties: list[int]
    arcs: dict[Isolation, Records[Arc]]  # the restoration of each isolation

    def hours(self, repair_h: float) -> float:
        return max(min(repair_h, self.end_h) - self.start_h, 0.0)

    def unserved(self, isolation: Isolation) -> np.ndarray:
        off = np.zeros(len(self.sectors), bool)
        off[isolation.top : self.sectors["end"][isolation.top]] = True
        off[self.arcs[isolation]["sector"]] = False
        return off[self.sector_of]


@dataclass(frozen=True)
class FaultGroup:
    """The faults of a feeder that play out alike in every stage."""

    faults: list[Fault]
    isolations: tuple[Isolation, ...]


@dataclass(frozen=True)
class FeederOutages:
    feeder: int
    stages: list[Stage]
    groups: list[FaultGroup]

    def outage_h(self, group: FaultGroup) -> np.ndarray:
        """How long each bus of the feeder is off after one of these faults."""
        repair_h = group.faults[0].repair_h
        total = np.zeros(len(self.stages[0].sector_of))
        for stage, isolation in zip(self.stages, group.isolations, strict=False):
            total += stage.hours(repair_h) * stage.unserved(isolation)
        return total


class Outages:
    def __init__(self, simulator: Simulator, plan: Sequence[int], *, greedy: bool = False) -> None:
        self.simulator = simulator
        self._sim = simulator.workspace(cache_mb=0, greedy=greedy)
        place_switches(self._sim, plan)

    @property
    def cut_short(self) -> bool:
        """Whether a restoration met the work limit in the feeders seen so far."""
        return bool(self._sim.tally["cut_short"][0])

    def __iter__(self) -> Iterator[FeederOutages]:
        return map(self.of_feeder, range(len(self.simulator.grid.feeders)))

    def of_feeder(self, feeder: int) -> FeederOutages:
        network, span = self.simulator.problem.network, self.simulator.grid.feeders[feeder]
        faults = []
        for offset, position in enumerate(network.topology.feeders[feeder]):
            line = network.topology.supply_line[position]
            for element, index, item in (
                ("line", line, network.lines[line]),
                ("bus", position, network.buses[position]),
            ):
                if item.failure_rate and item.repair_h:
                    faults.append((offset, Fault(element, index, item.failure_rate, item.repair_h)))
        isolations: list[list[Isolation]] = [[] for _ in faults]
        stages = [
            self._stage(feeder, index, faults, isolations) for index in range(span["stage_start"], span["stage_end"])
        ]
        alike = defaultdict(list)
        for (_, fault), sequence in zip(faults, isolations, strict=True):
            if sequence:
                alike[fault.repair_h, tuple(sequence)].append(fault)
        return FeederOutages(feeder, stages, [FaultGroup(found, key[1]) for key, found in alike.items()])

    def _stage(
        self, feeder: int, index: int, faults: list[tuple[int, Fault]], isolations: list[list[Isolation]]
    ) -> Stage:
        """Solve a stage, and add to the isolations of each fault that lasts into it."""
        sim, grid = self._sim, self.simulator.grid
        start, end, timing = grid.feeders["start"][feeder], grid.feeders["end"][feeder], grid.stages[index]
        sectors = sim.sectors[: split_into_sectors(sim, feeder, index)].copy()
        usable = grid.entries["line"][sim.usable[: sim.tally["usable_count"][0]]]
        stage = Stage(
            float(timing["start_h"]),
            float(timing["end_h"]),
            sim.sector_of[start:end].copy(),
            sectors,
            usable.tolist(),
            {},
        )
        standing = grid.stage_rows["standing"][timing["offset"] + start : timing["offset"] + end]
        places = (standing | sim.placed[start:end] * timing["new_switches_ready"]).tolist()
        sector_of, parents = stage.sector_of.tolist(), sectors["parent"].tolist()
        for (offset, fault), sequence in zip(faults, isolations, strict=True):
            if fault.repair_h > stage.start_h:
                own = sector_of[offset]
                isolation = _isolate(own, parents[own], places[offset] if fault.element == "line" else 0)
                if isolation not in stage.arcs:
                    restore(sim, feeder, *isolation)
                    stage.arcs[isolation] = sim.best_arcs[: sim.tally["best_count"][0]].copy()
                sequence.append(isolation)
        return stage


def _isolate(own: int, above: int, places: int) -> Isolation:
    if not places or places & UPSTREAM:
        return Isolation(own, -1 if places & DOWNSTREAM else own, -1)
    return Isolation(above, above, -1 if places & DOWNSTREAM else own)
