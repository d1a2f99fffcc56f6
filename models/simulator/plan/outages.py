"""This module lists a plan's outages: who is off, for which fault, and for how long."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from switchopt.models.kernels import Records
from switchopt.models.simulator.plan.cases import Case, Isolation, isolate, unserved_sectors
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.models.simulator.plan.trips import find_trips
from switchopt.models.simulator.restoration.arcs import Arc
from switchopt.models.simulator.sectors import Sector


class Fault(NamedTuple):
    element: str  # "line" or "bus"
    position: int  # in the file
    rate: float
    repair_h: float
    temporary: bool = False


@dataclass(frozen=True)
class Stage:
    """One feeder in one stage. Arrays by bus follow the feeder's order in the topology."""

    start_h: float
    end_h: float
    sector_of: np.ndarray
    sectors: Records[Sector]
    usable_ties: list[int]
    arcs: dict[Isolation, Records[Arc]] = field(default_factory=dict)  # the restoration of each isolation

    def hours(self, repair_h: float) -> float:
        """Return how long the stage lasts for a fault with this repair time."""
        return max(min(repair_h, self.end_h) - self.start_h, 0.0)

    def unserved(self, isolation: Isolation) -> np.ndarray:
        """Return for each bus of the feeder whether it is off in this stage."""
        return unserved_sectors(self.sectors, isolation, self.arcs[isolation])[self.sector_of]


@dataclass(frozen=True)
class FaultGroup:
    """The faults of a feeder that trip the same device and play out alike in every stage.

    One that a recloser clears, or that takes no time, has no isolations.
    """

    faults: list[Fault]
    isolations: tuple[Isolation, ...]
    tripped: slice  # the buses behind that device


@dataclass(frozen=True)
class FeederOutages:
    feeder: int
    size: int
    stages: list[Stage]
    groups: list[FaultGroup]

    def outage_h(self, group: FaultGroup) -> np.ndarray:
        """Return how long each bus of the feeder is off after one of these faults."""
        total = np.zeros(self.size)
        for stage, isolation in zip(self.stages, group.isolations, strict=False):
            total += stage.hours(group.faults[0].repair_h) * stage.unserved(isolation)
        return total


class Outages:
    """A view of a plan's restorations by fault, at one load level, which is at first the highest."""

    def __init__(self, restorations: Restorations) -> None:
        self.restorations, self.simulator = restorations, restorations.simulator
        self.level = self.simulator.peak
        self._line_trips, self._bus_trips = (trips.tolist() for trips in find_trips(self.simulator, restorations.plan))

    def at_level(self, level: int) -> "Outages":
        """Move to this load level."""
        self.level = level
        return self

    def __iter__(self) -> Iterator[FeederOutages]:
        return map(self.of_feeder, range(len(self.simulator.grid.feeders)))

    def of_feeder(self, feeder: int) -> FeederOutages:
        """Return the stages of one feeder, and its faults in groups that have the same outage."""
        grid = self.simulator.grid
        start, end, first, last = grid.feeders[["start", "end", "stage_start", "stage_end"]][feeder].tolist()
        faults, is_cleared = list(self._faults(feeder, start)), self.restorations.is_cleared[start:end]
        lasting = [(offset, fault) for offset, fault, _ in faults if not (fault.temporary and is_cleared[offset])]
        isolations: dict[Fault, list[Isolation]] = defaultdict(list)
        stages = [self._stage(index, lasting, isolations) for index in range(first, last)]
        alike = defaultdict(list)
        for _, fault, tripped in faults:
            alike[tuple(isolations.get(fault, ())), tripped, fault.repair_h].append(fault)
        groups = [
            FaultGroup(found, sequence, slice(tripped - start, grid.buses["end"][tripped] - start))
            for (sequence, tripped, _), found in alike.items()
        ]
        return FeederOutages(feeder, end - start, stages, groups)

    def _faults(self, feeder: int, start: int) -> Iterator[tuple[int, Fault, int]]:
        """List each fault with the offset of the bus that it lies at or feeds, and the bus below what it trips."""
        network = self.simulator.problem.network
        for offset, position in enumerate(network.topology.feeders[feeder]):
            index = network.topology.supply_line[position]
            line, bus, tripped = network.lines[index], network.buses[position], self._line_trips[start + offset]
            if line.failure_rate:
                yield offset, Fault("line", index, line.failure_rate, line.repair_h), tripped
            if line.temporary_rate:
                yield offset, Fault("line", index, line.temporary_rate, line.temporary_h, True), tripped
            if bus.failure_rate:
                yield offset, Fault("bus", position, bus.failure_rate, bus.repair_h), self._bus_trips[start + offset]

    def _stage(self, index: int, faults: list[tuple[int, Fault]], isolations: dict[Fault, list[Isolation]]) -> Stage:
        """Describe a stage, and add to the isolations of each fault that lasts into it."""
        partition, timing = self.restorations.partitions[index], self.simulator.grid.stages[index]
        start_h, end_h = float(timing["start_h"]), float(timing["end_h"])
        stage = Stage(start_h, end_h, partition.sector_of, partition.sectors, partition.usable_ties)
        places, sector_of, parents = (
            own.tolist() for own in (partition.places, stage.sector_of, stage.sectors["parent"])
        )
        for offset, fault in faults:
            if fault.repair_h > stage.start_h:
                own = sector_of[offset]
                isolation = isolate(own, parents[own], places[offset] if fault.element == "line" else 0)
                if isolation not in stage.arcs:
                    stage.arcs[isolation] = self.restorations.of(Case(index, self.level, isolation)).arcs
                isolations[fault].append(isolation)
        return stage
