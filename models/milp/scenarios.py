"""The MILP's scenarios: one for each fault, load level and stage, with the ways in which its gray area can be fed."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from switchopt.instances.question.problem import Problem

Edge = tuple[int, int, int]  # a bus, the bus that feeds it, and the line between them
Case = tuple[int, int | None, bool, int]  # a fault at a load level, through all its stages


@dataclass(frozen=True)
class Route:
    """The buses that a tie can feed in one direction, as a tree that starts with the tie."""

    edges: list[Edge]
    internal: bool  # its tail is on the faulted feeder, and may itself be without normal supply

    @property
    def entry(self) -> int:
        return self.edges[0][0]

    @property
    def tail(self) -> int:
        return self.edges[0][1]

    @property
    def tie(self) -> int:
        return self.edges[0][2]


@dataclass(frozen=True)
class Scenario:
    """Buses and lines go by position in the file. `bus` has failed, or else `line`, which feeds it."""

    feeder: int
    bus: int
    line: int | None
    start_h: float
    duration_h: float
    rate: float
    path: list[int]  # from the head of the feeder to the fault: each is black or on its normal supply
    anchor: dict[int, int | None]  # every bus -> where it hangs on the path; None under the faulted line
    branch_tops: list[int]  # of the subtrees that hang on the path, which restoration may feed
    routes: list[Route]
    level: int = 0
    temporary: bool = False


class Scenarios:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.topology = problem, problem.network.topology
        self._offered_h: dict[int, set[float]] = defaultdict(set)
        for candidate in problem.candidates:
            self._offered_h[candidate.line].add(candidate.ready_h)
        self._ways_in: dict[int, list[Edge]] = defaultdict(list)
        for tie in self.topology.ties if problem.study.use_ties else ():
            one, other = self.topology.line_ends[tie]
            if self._ready_h(tie) < math.inf:
                self._ways_in[self.topology.feeder_of[one]].append((one, other, tie))
                self._ways_in[self.topology.feeder_of[other]].append((other, one, tie))
        self._starts_h = [self._stage_starts_h(feeder) for feeder in range(len(self.topology.feeders))]

    def _ready_h(self, tie: int) -> float:
        return min(self._times_h(tie), default=math.inf)

    def _times_h(self, line: int) -> list[float]:
        return [*self._offered_h.get(line, ()), *self.problem.standing_h.get(line, {}).values()]

    def _stage_starts_h(self, feeder: int) -> list[float]:
        lines = [self.topology.supply_line[bus] for bus in self.topology.feeders[feeder]]
        lines += [tie for _, _, tie in self._ways_in[feeder]]
        return sorted({0.0, *(hours for line in lines for hours in self._times_h(line))})

    def size(self) -> int:
        """An upper estimate of the number of variables, without building anything."""
        network, total = self.problem.network, 0
        for feeder, buses in enumerate(self.topology.feeders):
            faults = len(buses) + sum(network.buses[bus].failure_rate > 0 for bus in buses)
            faults += sum(network.lines[self.topology.supply_line[bus]].temporary_rate > 0 for bus in buses)
            total += faults * len(self._starts_h[feeder]) * len(buses) * (1 + len(self._ways_in[feeder]))
        return total * len(self.problem.demand.levels)

    def is_small(self) -> bool:
        """Whether the model is quick to build and to solve."""
        return self.size() <= 50_000

    def cases(self) -> Iterator[Case]:
        for bus in (bus for buses in self.topology.feeders for bus in buses):
            line = self.topology.supply_line[bus]
            for failed, temporary in ((line, False), (line, True), (None, False)):
                if all(self._rate_and_hours(bus, failed, temporary)):
                    yield from ((bus, failed, temporary, level) for level in range(len(self.problem.demand.levels)))

    def _rate_and_hours(self, bus: int, line: int | None, temporary: bool) -> tuple[float, float]:
        network = self.problem.network
        if line is not None and temporary:
            return network.lines[line].temporary_rate, network.lines[line].temporary_h
        failed = network.buses[bus] if line is None else network.lines[line]
        return failed.failure_rate, failed.repair_h

    def of_case(self, case: Case) -> Iterator[Scenario]:
        (bus, line, temporary, level), topology = case, self.topology
        rate, repair_h = self._rate_and_hours(bus, line, temporary)
        feeder = topology.feeder_of[bus]
        path = topology.path_from_source(bus if line is None else topology.parent[bus])
        on_path = set(path)
        anchor: dict[int, int | None] = {}
        tops, neighbours = [], defaultdict(list)
        for other in topology.feeders[feeder]:
            parent = topology.parent[other]
            if other in on_path:
                anchor[other] = other
            elif other == bus or parent in on_path:
                anchor[other] = None if other == bus else parent
                tops.append(other)
            else:
                anchor[other] = anchor[parent]
                neighbours[other].append((parent, other, topology.supply_line[other]))
                neighbours[parent].append((other, parent, topology.supply_line[other]))

        routes = []
        for way_in in self._ways_in[feeder]:
            if way_in[0] not in on_path:
                edges = [way_in]
                for reached, _, came_by in edges:
                    edges += [edge for edge in neighbours[reached] if edge[2] != came_by]
                routes.append(Route(edges, topology.feeder_of[way_in[1]] == feeder))
        starts_h = [hours for hours in self._starts_h[feeder] if hours < repair_h]
        for start_h, end_h in pairwise([*starts_h, repair_h]):
            ready = [route for route in routes if self._ready_h(route.tie) <= start_h]
            yield Scenario(
                feeder, bus, line, start_h, end_h - start_h, rate, path, anchor, tops, ready, level, temporary
            )
