"""The electrical limits of one scenario, under the lossless LinDistFlow equations of Baran and Wu.

Where r, x >= 0, lossless flows P and Q are no larger and voltages no lower than under AC, whatever the sign of the
loads. The facets for |S| lie outside their circles, and face between 0 and 90 degrees. So every AC-admissible
restoration is feasible here.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from switchopt.instances.question.problem import Limits, Problem
from switchopt.models.milp.placement import Term, is_number
from switchopt.models.milp.scenarios import Edge
from switchopt.models.milp.switching import Switching

FACET_RAD = math.radians(5)
POLYGON_EXCESS = 1 / math.cos(FACET_RAD / 2)  # how far a corner lies outside the circle


@dataclass(frozen=True)
class Power:
    """Terms for P and Q, and the most that each can be, which lets rows that cannot bind be left out."""

    kw: Term = 0.0
    kvar: Term = 0.0
    most_kw: float = 0.0
    most_kvar: float = 0.0

    def __add__(self, other: "Power") -> "Power":
        return Power(
            self.kw + other.kw, self.kvar + other.kvar, self.most_kw + other.most_kw, self.most_kvar + other.most_kvar
        )


class Ratings:
    """What all scenarios share."""

    def __init__(self, problem: Problem, limits: Limits, level_scale: float) -> None:
        network = self.network = problem.network
        self.limits, self._scale = limits, problem.study.load_scale * level_scale
        held = [bus.v_set_pu for bus in network.buses if bus.source]
        held += [line.v_set_pu for line in network.lines if line.kind == "regulator"]
        self._held_pu, self._taps = max(held), math.prod(max(line.tap, 1 / line.tap) for line in network.lines)
        self.lowest_v2 = float(limits.v_min_pu.min()) ** 2
        # Every flow is a sum of loads, so only the facets between the loads' angles can bind.
        angles = [math.atan2(max(bus.q_kvar, 0), bus.p_kw) for bus in network.buses if bus.p_kw or bus.q_kvar] or [0.0]
        steps = math.ceil((max(angles) - min(angles)) / FACET_RAD - 1e-9)
        spread = [min(angles) + step * (max(angles) - min(angles)) / max(steps, 1) for step in range(steps + 1)]
        self.facets = [(math.cos(angle), math.sin(angle)) for angle in spread]
        self.source_load: dict[int, Power] = defaultdict(Power)
        self.feeder_load = [sum(map(self.load, buses), Power()) for buses in network.topology.feeders]
        self.capacitors_kvar = [
            -sum(min(self.load(bus).kvar, 0) for bus in buses) for buses in network.topology.feeders
        ]
        for bus, source in enumerate(network.topology.source_of):
            self.source_load[source] += self.load(bus)

    def load(self, bus: int, share: Term = 1) -> Power:
        kw, kvar = self.network.buses[bus].p_kw * self._scale, self.network.buses[bus].q_kvar * self._scale
        if is_number(share):
            return Power(kw * share, kvar * share, kw * share, kvar * share)
        return Power(kw * share if kw else 0.0, kvar * share if kvar else 0.0, kw, max(kvar, 0.0))

    def live_load(self, bus: int, live: Term) -> Power:
        """A capacitor counts even when it is cut off. The limits then never rule out restoring nothing, which the
        AC model always allows."""
        load, whole = self.load(bus, live), self.load(bus)
        return load if whole.kvar >= 0 else Power(load.kw, whole.kvar, load.most_kw, whole.kvar)

    def highest_pu(self, rise: float = 0.0) -> float:
        """The most that a source or a regulator holds, with this rise in its square, times every tap."""
        return math.sqrt(self._held_pu**2 + rise) * self._taps

    def kv(self, line: int) -> float:
        return self.network.tapped_end(self.network.lines[line]).kv

    def line_kva(self, line: int, rise: float) -> float:
        return math.sqrt(3) * self.kv(line) * self.highest_pu(rise) * float(self.limits.ampacity_a[line])

    def drop(self, line: int, kw: Term, kvar: Term) -> Term:
        """In the square of the per-unit voltage."""
        data = self.network.lines[line]
        return 2 * (data.r_ohm * kw + data.x_ohm * kvar) / (1000 * self.kv(line) ** 2)

    def ratios2(self, line: int, bus: int) -> tuple[float, float]:
        """The most by which the squared voltage is multiplied on the way to `bus`: before the impedance, and after."""
        data = self.network.lines[line]
        if data.kind == "regulator" and self.network.topology.line_ends[line][1] == bus:
            return 1.0, (1 + data.tap_range) ** 2
        return (data.tap**2, 1.0) if self.network.tapped_end(data) is self.network.buses[bus] else (1.0, data.tap**-2)


class LinDistFlow:
    def __init__(self, switching: Switching, ratings: Ratings) -> None:
        self.switching, self.ratings, self.topology = switching, ratings, switching.topology
        self.block: Any = switching.block
        self.scenario, self.routes = switching.scenario, switching.scenario.routes
        # By route (None for the normal paths), then by bus: the flow into it.
        self.flows: dict[int | None, dict[int, Power]] = {}
        self.normal_edges: list[Edge] = []
        self.balance_power()
        self.rises, self.most_rise = self._find_rises()
        self.limit_currents()
        self.limit_sources()
        self.limit_voltages()

    def balance_power(self) -> None:
        """The flow into a bus is the load that is fed through it, and what ties draw beyond it.

        A tie whose tail has several possible suppliers draws from the one that feeds it:
        sum over s of draw[r, s] = flow into route r, and draw[r, s] <= (most load) * (s feeds the tail).
        """
        block, topology, feeder = self.block, self.topology, self.scenario.feeder
        block.draw, block.balance = pyo.VarList(domain=pyo.NonNegativeReals), pyo.ConstraintList()
        most, credit_kvar = self.ratings.feeder_load[feeder], self.ratings.capacitors_kvar[feeder]
        drawn: dict[int | None, dict[int, Power]] = defaultdict(lambda: defaultdict(Power))
        shares: dict[int, list[Power]] = defaultdict(list)
        for index, route in enumerate(self.routes):
            for supplier, feeds in self.switching.suppliers(index).items() if route.internal else ():
                kw, kvar = block.draw.add(), block.draw.add()  # the latter counts from all the capacitors' kvar
                share = Power(kw, kvar - credit_kvar * feeds if credit_kvar else kvar, most.kw, most.kvar + credit_kvar)
                block.balance.add(kw <= most.kw * feeds)
                block.balance.add(kvar <= (most.kvar + 2 * credit_kvar) * feeds)
                drawn[supplier][route.tail] += share
                shares[index].append(share)
        for index, route in enumerate(self.routes):
            loads = {bus: self.ratings.load(bus, block.fed[index, bus]) for bus, _, _ in route.edges}
            self.flows[index] = _accumulate(route.edges, loads, drawn[index])
            inflow = self.flows[index][route.entry]
            if route.internal:
                block.balance.add(sum(share.kw for share in shares[index]) == inflow.kw)
                block.balance.add(sum(share.kvar for share in shares[index]) == inflow.kvar)
            else:
                drawn[None][route.tail] += inflow

        loads = {}
        for other in sorted({feeder, *(topology.feeder_of[route.tail] for route in self.routes)} - {-1}):
            for bus in topology.feeders[other]:
                self.normal_edges.append((bus, topology.parent[bus], topology.supply_line[bus]))
                loads[bus] = self.ratings.live_load(bus, self.switching.live.get(bus, 1))
        self.flows[None] = _accumulate(self.normal_edges, loads, drawn[None])
        self._at_sources = {bus: power for bus, power in drawn[None].items() if topology.parent[bus] < 0}

    def _find_rises(self) -> tuple[dict[int, float], float]:
        """The most by which capacitors can raise the squared voltage: at each bus on its normal supply, and anywhere.

        A line of another feeder carries its normal load at least, less the capacitors of the faulted one.
        """
        ratings, topology, feeder = self.ratings, self.topology, self.scenario.feeder
        credit_kvar = ratings.capacitors_kvar[feeder]
        if not any(ratings.capacitors_kvar):
            return {}, 0.0
        least = {
            bus: Power() if topology.feeder_of[bus] == feeder else ratings.load(bus) for bus, _, _ in self.normal_edges
        }
        least, rises = _accumulate(self.normal_edges, least, {}), dict[int, float]()
        for bus, parent, line in self.normal_edges:
            rises[bus] = rises.get(parent, 0.0) - min(
                ratings.drop(line, least[bus].kw, least[bus].kvar - credit_kvar), 0
            )
        lines = {line for route in self.routes for _, _, line in route.edges}
        return rises, max(rises.values()) + sum(ratings.drop(line, 0, credit_kvar) for line in lines)

    def _trees(self) -> list[tuple[int | None, list[Edge]]]:
        return [(None, self.normal_edges), *((index, route.edges) for index, route in enumerate(self.routes))]

    def _limit(self, rows: Any, power: Power, kva: float) -> None:
        for cos, sin in self.ratings.facets:
            if cos * power.most_kw + sin * power.most_kvar > kva and not is_number(
                term := cos * power.kw + sin * power.kvar
            ):
                rows.add(term <= kva)

    def limit_currents(self) -> None:
        """P cos(a) + Q sin(a) <= sqrt(3) * V * ampacity, on every line and for every facet a."""
        self.block.currents = pyo.ConstraintList()
        for tree, edges in self._trees():
            for bus, before, line in edges:
                rise = self.rises.get(before, 0.0) if tree is None else self.most_rise
                self._limit(self.block.currents, self.flows[tree][bus], self.ratings.line_kva(line, rise))

    def limit_sources(self) -> None:
        """P cos(a) + Q sin(a) <= capacity, at every source and for every facet a."""
        self.block.sources = pyo.ConstraintList()
        change = defaultdict(Power, self._at_sources)
        for bus, parent, _ in self.normal_edges:
            if self.topology.parent[parent] < 0:
                before = self.ratings.feeder_load[self.topology.feeder_of[bus]]
                change[parent] += self.flows[None][bus] + Power(-before.kw, -before.kvar, -before.kw, -before.kvar)
        for source, power in change.items():
            capacity_kva = float(self.ratings.limits.capacity_kva[source])
            self._limit(self.block.sources, self.ratings.source_load[source] + power, capacity_kva)

    def _voltage_can_bind(self) -> bool:
        ratings = self.ratings
        if any(ratings.network.lines[line].kind != "line" for _, edges in self._trees() for _, _, line in edges):
            return True
        lowest: dict[tuple[int | None, int], float] = {}
        for tree, edges in self._trees():
            if tree is not None and self.routes[tree].internal:
                return any(ratings.drop(line, 1, 1) for _, edges in self._trees() for _, _, line in edges)
            for position, (bus, before, line) in enumerate(edges):
                above = (None if position == 0 else tree, before)
                flow, source_v2 = self.flows[tree][bus], ratings.network.buses[before].v_set_pu ** 2
                lowest[tree, bus] = lowest.get(above, source_v2) - ratings.drop(line, flow.most_kw, flow.most_kvar)
                if lowest[tree, bus] < ratings.limits.v_min_pu[bus] ** 2:
                    return True
        return False

    def limit_voltages(self) -> None:
        """v[j] <= v[i] - 2 (r P + x Q) where i feeds j, and v[j] >= v_min^2 if j is fed, with v = |V|^2."""
        if not self._voltage_can_bind():
            return
        block, ratings = self.block, self.ratings
        floor, span = ratings.lowest_v2, ratings.highest_pu(self.most_rise) ** 2 - ratings.lowest_v2
        block.v2, block.voltages = pyo.VarList(bounds=(floor, floor + span)), pyo.ConstraintList()
        v2 = {(tree, edge[0]): block.v2.add() for tree, edges in self._trees() for edge in edges}
        for tree, edges in self._trees():
            for position, (bus, before, line) in enumerate(edges):
                drop = ratings.drop(line, self.flows[tree][bus].kw, self.flows[tree][bus].kvar)
                first, then = ratings.ratios2(line, bus)
                fed = self.switching.live.get(bus, 1) if tree is None else block.fed[tree, bus]
                suppliers = self.switching.suppliers(tree) if tree is not None and position == 0 else {tree: 1}
                for supplier, feeds in suppliers.items():
                    above = v2.get((supplier, before), ratings.network.buses[before].v_set_pu ** 2)
                    # A dead bus takes no part, which matters behind a ratio under 1.
                    unless = (span + floor * (first * then < 1)) * (1 - feeds) + (
                        floor * (1 - fed) if first * then < 1 else 0
                    )
                    block.voltages.add(v2[tree, bus] <= then * (first * above - drop) + unless)
                if (margin := float(ratings.limits.v_min_pu[bus]) ** 2 - floor) > 0:
                    block.voltages.add(v2[tree, bus] >= floor + margin * fed)


def _accumulate(edges: list[Edge], loads: dict[int, Power], drawn: dict[int, Power]) -> dict[int, Power]:
    flows = {bus: load + drawn[bus] if bus in drawn else load for bus, load in loads.items()}
    for position in range(len(edges) - 1, 0, -1):
        bus, before, _ = edges[position]
        if before in flows:
            flows[before] += flows[bus]
    return flows
