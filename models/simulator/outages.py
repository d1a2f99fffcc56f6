"""A plan's outages in detail: who is off, for which fault, and for how long."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Records
from switchopt.models.simulator.engine import Simulator, place_switches
from switchopt.models.simulator.greedy import restore_greedily
from switchopt.models.simulator.restoration import restore_optimally
from switchopt.models.simulator.scratch import Arc, Sector
from switchopt.models.simulator.sectors import split_into_sectors


class Fault(NamedTuple):
    element: str  # "line" or "bus"
    position: int  # in the file
    rate: float
    repair_h: float
    temporary: bool = False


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
    arcs: dict[Isolation, Records[Arc]] = field(default_factory=dict)  # the restoration of each isolation
    doubts: dict[Isolation, float] = field(default_factory=dict)  # if it was cut short: the most worth that it missed

    def hours(self, repair_h: float) -> float:
        return max(min(repair_h, self.end_h) - self.start_h, 0.0)

    def unserved(self, isolation: Isolation) -> np.ndarray:
        off = np.zeros(len(self.sectors), bool)
        off[isolation.top : self.sectors["end"][isolation.top]] = True
        off[self.arcs[isolation]["sector"]] = False
        return off[self.sector_of]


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
        """How long each bus of the feeder is off after one of these faults."""
        total = np.zeros(self.size)
        for stage, isolation in zip(self.stages, group.isolations, strict=False):
            total += stage.hours(group.faults[0].repair_h) * stage.unserved(isolation)
        return total


class _Trip(NamedTuple):
    offset: int  # of the bus that the device's line feeds
    is_recloser: bool


_FEEDER_BREAKER = _Trip(0, False)


class Outages:
    """At one load level, at first the highest."""

    def __init__(
        self, simulator: Simulator, plan: Sequence[int], *, greedy: bool = False, max_steps: int | None = None
    ) -> None:
        self.simulator, self.level = simulator, simulator.peak
        self.cut_short = False  # in the feeders seen so far
        self._sim, self._restore = (
            simulator.workspace(cache_mb=0, max_steps=max_steps),
            restore_greedily if greedy else restore_optimally,
        )
        self._sim.trial["listing"] = self._sim.settings["breaks_ties"] = 1
        place_switches(self._sim, plan)
        new = (simulator.problem.candidates[index] for index in plan)
        tripping = simulator.problem.protection | {
            (device.line, device.place): device.kind for device in new if device.trips
        }
        self._protection: dict[int, list[tuple[int, str]]] = defaultdict(list)
        for (line, place), kind in sorted(tripping.items()):
            self._protection[line].append((place, kind))

    def at_level(self, level: int) -> "Outages":
        self.level = level
        return self

    def __iter__(self) -> Iterator[FeederOutages]:
        return map(self.of_feeder, range(len(self.simulator.grid.feeders)))

    def of_feeder(self, feeder: int) -> FeederOutages:
        network, span = self.simulator.problem.network, self.simulator.grid.feeders[feeder]
        buses, faults = network.topology.feeders[feeder], list(self._faults(feeder))
        lasting = [(offset, fault) for offset, fault, trip in faults if not (fault.temporary and trip.is_recloser)]
        isolations: dict[Fault, list[Isolation]] = defaultdict(list)
        stages = [
            self._stage(feeder, index, lasting, isolations) for index in range(span["stage_start"], span["stage_end"])
        ]
        alike = defaultdict(list)
        for _, fault, trip in faults:
            alike[tuple(isolations.get(fault, ())), trip.offset, fault.repair_h].append(fault)
        groups = [
            FaultGroup(found, sequence, slice(offset, offset + network.topology.subtree_size[buses[offset]]))
            for (sequence, offset, _), found in alike.items()
        ]
        return FeederOutages(feeder, len(buses), stages, groups)

    def _faults(self, feeder: int) -> Iterator[tuple[int, Fault, _Trip]]:
        """Each with the offset of its bus, or of the bus that its line feeds, and the device that it trips."""
        network, saves_fuses = self.simulator.problem.network, self.simulator.problem.study.fuse_saving
        topology, trip_at = network.topology, dict[int, _Trip]()
        for offset, position in enumerate(topology.feeders[feeder]):
            index = topology.supply_line[position]
            line, bus = network.lines[index], network.buses[position]
            trip = of_line = trip_at.get(topology.parent[position], _FEEDER_BREAKER)
            for place, kind in self._protection.get(index, ()):
                if not (kind == "fuse" and saves_fuses and trip.is_recloser):
                    trip = _Trip(offset, kind == "recloser")
                of_line = trip if place == UPSTREAM else of_line
            trip_at[position] = trip
            if line.failure_rate:
                yield offset, Fault("line", index, line.failure_rate, line.repair_h), of_line
            if line.temporary_rate:
                yield offset, Fault("line", index, line.temporary_rate, line.temporary_h, True), of_line
            if bus.failure_rate:
                yield offset, Fault("bus", position, bus.failure_rate, bus.repair_h), trip

    def _stage(
        self, feeder: int, index: int, faults: list[tuple[int, Fault]], isolations: dict[Fault, list[Isolation]]
    ) -> Stage:
        """Solve a stage, and add to the isolations of each fault that lasts into it."""
        sim, grid, trial = self._sim, self.simulator.grid, self._sim.trial[0]
        start, end, timing = grid.feeders["start"][feeder], grid.feeders["end"][feeder], grid.stages[index]
        sectors = sim.sectors[: split_into_sectors(sim, feeder, index)].copy()
        usable = grid.entries["line"][sim.usable[: sim.tally["usable_count"][0]]].tolist()
        stage = Stage(
            float(timing["start_h"]), float(timing["end_h"]), sim.sector_of[start:end].copy(), sectors, usable
        )
        standing = grid.stage_rows["standing"][timing["offset"] + start : timing["offset"] + end]
        places = (standing | sim.placed[timing["speed"], start:end] * (timing["speed"] >= 0)).tolist()
        sector_of, parents = stage.sector_of.tolist(), sectors["parent"].tolist()
        within = [Isolation(own, own, -1) for own in range(len(parents))]
        for offset, fault in faults:
            if fault.repair_h > stage.start_h:
                own = sector_of[offset]
                on_line = places[offset] if fault.element == "line" else 0
                isolation = _isolate(own, parents[own], on_line) if on_line else within[own]
                if isolation not in stage.arcs:
                    trial["level"], trial["black"] = self.level, max(isolation[1:])
                    self._restore(sim, isolation.top)
                    arcs = stage.arcs[isolation] = sim.best_arcs[: trial["best_count"]].copy()
                    if trial["gave_up"]:
                        self.cut_short = True
                        stage.doubts[isolation] = max(trial["most"] - sectors["worth"][arcs["sector"]].sum(), 0.0)
                isolations[fault].append(isolation)
        return stage


def _isolate(own: int, above: int, places: int) -> Isolation:
    if places & UPSTREAM:
        return Isolation(own, -1 if places & DOWNSTREAM else own, -1)
    return Isolation(above, above, -1 if places & DOWNSTREAM else own)
