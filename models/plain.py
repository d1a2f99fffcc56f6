"""The restoration model in its plainest form: the yardstick for the compiled simulator.

It enumerates every restoration and runs a complex load flow over the whole network, so it suits
small cases only. It shares no evaluation code with the compiled simulator or the MILP.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from switchopt.instances.network import PROTECTIVE_KINDS, Bus, Level, Line, Network
from switchopt.instances.question.demand import faulted_load_scale
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study

SLACK = 1e-9  # relative: a limit that is met exactly is not broken

State = frozenset[str]  # the lines that carry power
Place = tuple[str, str | None]  # a line, and the bus at that end or None for the middle


@dataclass(frozen=True)
class Flow:
    voltage_pu: dict[str, float]  # of the live buses
    current_a: dict[str, float]
    supply_kva: dict[str, float]


@dataclass(frozen=True)
class Indices:
    eens_kwh: float
    customer_interruptions: float
    customer_hours: float
    momentary_interruptions: float  # of customers
    interruption_cost: float  # a load without a value counts as free


class PlainSimulator:
    def __init__(self, network: Network, study: Study = Study()) -> None:
        self.network, self.study = network, study
        self._relative_load = 1.0  # Restoration weighs customers against the mean load of the levels.
        self.bus = {bus.id: bus for bus in network.buses}
        self.line = {line.id: line for line in network.lines}
        self.sources = [bus.id for bus in network.buses if bus.source]
        self.closed = frozenset(line.id for line in network.lines if not line.normally_open)
        self.touching: dict[str, list[tuple[Line, str]]] = defaultdict(list)
        for line in network.lines:
            self.touching[line.from_bus].append((line, line.to_bus))
            self.touching[line.to_bus].append((line, line.from_bus))

    def evaluate(self, switches: Sequence[str], *, greedy: bool = False) -> Indices:
        parts = [
            (level.share * level.failure_scale, plain._of_faults(switches, greedy)) for level, plain in self._levels
        ]
        parts += [(level.share, plain._of_outside()) for level, plain in self._levels]
        return Indices(*(sum(weight * vars(part)[name] for weight, part in parts) for name in Indices.__annotations__))

    def _of_outside(self) -> Indices:
        buses = [bus for bus in self.network.buses if not bus.source]
        return Indices(
            sum(bus.outside_saidi_h * self._average_kw(bus) for bus in buses),
            sum(bus.outside_saifi * bus.customers for bus in buses),
            sum(bus.outside_saidi_h * bus.customers for bus in buses),
            0.0,
            sum(self._cost(bus, bus.outside_saidi_h, bus.outside_saifi) for bus in buses),
        )

    def _cost(self, bus: Bus, hours: float, interruptions: float) -> float:
        of_load = self._average_kw(bus) * (hours * self._value_per_kwh(bus) + interruptions * bus.value_per_kw)
        return of_load + bus.customers * (
            hours * self.study.value_per_customer_hour + interruptions * self.study.value_per_interruption
        )

    def _of_faults(self, switches: Sequence[str], greedy: bool) -> Indices:
        ready_h, kinds = self._devices(switches)
        solved: dict[tuple, set[str]] = {}  # the faults of one sector share their restoration
        eens_kwh = interruptions = customer_hours = momentary = cost = 0.0
        for failed_line, seeds, rate, repair_h, temporary in self._faults():
            tripped, kind = self._tripped(failed_line, seeds[0], kinds)
            gone = temporary and kind == "recloser"
            outage_h = {} if gone else self._outage_h(failed_line, seeds, repair_h, ready_h, solved, greedy)
            sustained = {bus for bus, hours in outage_h.items() if hours * 60 > self.study.momentary_min + SLACK}
            behind = self.bus.keys() - self._reach(self.sources, self.closed - {tripped})
            momentary += rate * sum(self.bus[bus].customers for bus in behind - sustained)
            for name, hours in outage_h.items():
                bus = self.bus[name]
                eens_kwh += rate * hours * self._average_kw(bus)
                customer_hours += rate * hours * bus.customers
                interruptions += rate * (name in sustained) * bus.customers
                cost += rate * self._cost(bus, hours, name in sustained)
        return Indices(eens_kwh, interruptions, customer_hours, momentary, cost)

    @cached_property
    def _levels(self) -> list[tuple[Level, "PlainSimulator"]]:
        if not self.network.levels:
            return [(Level(1.0, 1.0), self)]
        steady, study = replace(self.network, levels=()), self.study
        found = []
        for level in self.network.levels:
            plain = type(self)(steady, replace(study, load_scale=study.load_scale * level.load_scale))
            plain._relative_load = level.load_scale / faulted_load_scale(self.network.levels)
            found.append((level, plain))
        return found

    def _average_kw(self, bus: Bus) -> float:
        return self.study.load_scale * (bus.p_kw * self.study.load_factor if bus.average_kw is None else bus.average_kw)

    def _value_per_kwh(self, bus: Bus) -> float:
        return (self.study.value_of_lost_load or 0.0) if bus.value_per_kwh is None else bus.value_per_kwh

    def _faults(self) -> Iterator[tuple[str | None, list[str], float, float, bool]]:
        """Each with its line, the buses that it touches (the upstream one first), its rate and hours, and
        whether it is temporary."""
        for bus, step in self._normal_tree.items():
            if step and step[0].failure_rate:
                yield step[0].id, [step[1], bus], step[0].failure_rate, step[0].repair_h, False
            if step and step[0].temporary_rate:
                yield step[0].id, [step[1], bus], step[0].temporary_rate, step[0].temporary_h, True
            if self.bus[bus].failure_rate:
                yield None, [bus], self.bus[bus].failure_rate, self.bus[bus].repair_h, False

    def _tripped(self, failed_line: str | None, bus: str, kinds: dict[Place, str]) -> tuple[str, str]:
        """The line and the kind of the device that trips for a fault at this bus, or on this line below it."""
        places: list[Place] = [(failed_line, bus)] if failed_line else []
        while step := self._normal_tree[bus]:
            places += [(step[0].id, bus), (step[0].id, None), (step[0].id, step[1])]
            bus = step[1]
        above = [(place[0], kinds[place]) for place in places if kinds.get(place) in PROTECTIVE_KINDS]
        backup = next((device for device in above if device[1] != "fuse"), above[0])
        return backup if self.study.fuse_saving and backup[1] == "recloser" else above[0]

    def _outage_h(
        self,
        failed_line: str | None,
        seeds: list[str],
        repair_h: float,
        ready_h: dict[Place, float],
        solved: dict[tuple, set[str]],
        greedy: bool,
    ) -> dict[str, float]:
        outage_h: dict[str, float] = defaultdict(float)
        for start_h, end_h in pairwise([*sorted(h for h in {0.0, *ready_h.values()} if h < repair_h), repair_h]):
            devices = {place for place, h in ready_h.items() if h <= start_h}
            cuts = {line for line, _ in devices}
            black = self._reach([bus for bus in seeds if (failed_line, bus) not in devices], self.closed - cuts)
            dead = {failed_line, *(line.id for bus in black for line, _ in self.touching[bus])} - {None}
            key = (start_h, frozenset(dead))
            if key not in solved:
                solved[key] = self.bus.keys() - self._restore(self.closed - dead, cuts - dead, greedy)
            for bus in solved[key]:
                outage_h[bus] += end_h - start_h
        return outage_h

    def _devices(self, switches: Sequence[str]) -> tuple[dict[Place, float], dict[Place, str]]:
        """The hours after a fault from which each device can be used, and its kind."""
        ready_h: dict[Place, float] = {}
        kinds: dict[Place, str] = {}
        for device in self.network.devices:
            ready_h[device.line, device.at] = device.ready_h(self.line[device.line].normally_open)
            kinds[device.line, device.at] = device.kind
        for switch in self._places.find(switches):
            place = (self.network.lines[switch.line].id, switch.at)
            ready_h[place] = min(ready_h.get(place, math.inf), switch.ready_h)
            kinds[place] = switch.kind if switch.trips else kinds.get(place, switch.kind)
        for source in self.sources:
            for place in ((line.id, source) for line, _ in self.touching[source] if line.id in self.closed):
                ready_h[place], kinds[place] = 0.0, kinds[place] if kinds.get(place) in PROTECTIVE_KINDS else "breaker"
        return {place: h for place, h in ready_h.items() if self.study.use_ties or place[0] in self.closed}, kinds

    @cached_property
    def _normal_tree(self) -> dict[str, tuple[Line, str] | None]:
        return self._reach(self.sources, self.closed)

    @cached_property
    def _places(self) -> Problem:
        return Problem(self.network, self.study, given=True)

    def _reach(self, seeds: Sequence[str], lines: State) -> dict[str, tuple[Line, str] | None]:
        """The buses reached over these lines, nearest first, each with the line and bus before it."""
        reached: dict[str, tuple[Line, str] | None] = dict.fromkeys(seeds)
        queue = list(seeds)
        for bus in queue:
            for line, other in self.touching[bus]:
                if line.id in lines and other not in reached:
                    reached[other] = (line, bus)
                    queue.append(other)
        return reached

    def _restore(self, healthy: State, switchable: set[str], greedy: bool) -> set[str]:
        """The buses that are served in the end."""
        rigid = healthy - switchable

        def growths(state: State) -> Iterator[tuple[int, State]]:
            """Each way to feed one more sector, with the position of the line that does it."""
            live = self._reach(self.sources, state)
            for name in switchable:
                dark = [bus for bus in (self.line[name].from_bus, self.line[name].to_bus) if bus not in live]
                if len(dark) == 1:
                    inside = {step[0].id for step in self._reach(dark, rigid).values() if step}
                    yield self.network.topology.line_index[name], state | {name} | inside

        isolated = frozenset(step[0].id for step in self._reach(self.sources, healthy).values() if step)
        if greedy:
            state, tried = isolated, set()
            while options := [growth for growth in growths(state) if growth[0] not in tried]:
                position, grown = min(options)
                tried.add(position)
                state = grown if self.is_admissible(grown) else state
            return set(self._reach(self.sources, state))

        states, pending = {isolated}, [isolated]
        while pending:
            fresh = {grown for _, grown in growths(pending.pop())} - states
            states |= fresh
            pending += fresh
        ranked = sorted(states, key=self._served, reverse=True)
        best = next(state for state in ranked if state == isolated or self.is_admissible(state))
        return set(self._reach(self.sources, best))

    def _served(self, state: State) -> tuple[float, int, float]:
        live = [self.bus[bus] for bus in self._reach(self.sources, state)]
        per_customer = self.study.value_per_customer_hour * self._relative_load
        if self.study.objective == "cost" and (per_customer or any(map(self._value_per_kwh, self.network.buses))):
            worth = math.fsum(
                self._average_kw(bus) * self._value_per_kwh(bus) + bus.customers * per_customer for bus in live
            )
        else:
            worth = math.fsum(map(self._average_kw, live))
        preference = math.fsum(self._places.preferences[self.network.topology.bus_index[bus.id]] for bus in live)
        return round(worth, 7), sum(bus.customers for bus in live), preference

    def is_admissible(self, state: State) -> bool:
        flow, normal = self.load_flow(state), self._normal_flow
        return flow is not None and (
            all(
                v >= min(self.study.v_min_pu, normal.voltage_pu[bus]) * (1 - SLACK)
                for bus, v in flow.voltage_pu.items()
            )
            and all(
                amps <= max(self.line[line].ampacity_a or math.inf, normal.current_a.get(line, 0)) * (1 + SLACK)
                for line, amps in flow.current_a.items()
            )
            and all(
                kva <= max(self.bus[source].capacity_kva or math.inf, normal.supply_kva[source]) * (1 + SLACK)
                for source, kva in flow.supply_kva.items()
            )
        )

    @cached_property
    def _normal_flow(self) -> Flow:
        flow = self.load_flow(self.closed)
        if flow is None:
            raise ValueError("the load flow of the normal state does not converge")
        return flow

    def load_flow(self, state: State) -> Flow | None:
        """A backward/forward sweep in line-to-line kV and amperes, or None if it does not converge."""
        tree = self._reach(self.sources, state)
        steps = {bus: step for bus, step in tree.items() if step}
        kv: dict[str, complex] = {bus: self.bus[bus].kv * self.bus[bus].v_set_pu for bus in self.sources}
        turns: dict[str, float] = {}  # of the ideal transformer, if any, in the line into a bus
        for bus, (line, before) in steps.items():
            kv[bus], turns[bus] = self._across(line, bus, kv[before], 0)
        kva = {bus: complex(self.bus[bus].p_kw, self.bus[bus].q_kvar) * self.study.load_scale for bus in tree}
        for _ in range(500):
            amps = {bus: (kva[bus] / (math.sqrt(3) * kv[bus])).conjugate() for bus in tree}
            for bus, (_, before) in reversed(steps.items()):
                amps[before] += amps[bus] * turns[bus]
            change_pu, rated_a = 0.0, {}
            for bus, (line, before) in steps.items():
                rated_a[line.id] = amps[bus] * (1 if self._is_rated_at(line, bus) else turns[bus])
                updated, ratio = self._across(line, bus, kv[before], rated_a[line.id])
                change_pu = max(change_pu, abs(updated - kv[bus]) / self.bus[bus].kv, abs(ratio - turns[bus]))
                kv[bus], turns[bus] = updated, ratio
            if not all(kv.values()):
                break
            if change_pu < 1e-12:
                return Flow(
                    voltage_pu={bus: abs(kv[bus]) / self.bus[bus].kv for bus in tree},
                    current_a={line: abs(current) for line, current in rated_a.items()},
                    supply_kva={bus: math.sqrt(3) * abs(kv[bus] * amps[bus]) for bus in self.sources},
                )
        return None

    def _is_rated_at(self, line: Line, bus: str) -> bool:
        """Whether the line's impedance and rating lie behind its ideal transformer, when it feeds this bus."""
        return line.kind == "transformer" and self.network.tapped_end(line).id == bus

    def _across(self, line: Line, bus: str, before_kv: complex, amps: complex) -> tuple[complex, float]:
        """The voltage at `bus`, and the ratio of the ideal transformer on the way."""
        drop_kv = math.sqrt(3) * complex(line.r_ohm, line.x_ohm) * amps / 1000
        if line.kind == "line":
            return before_kv - drop_kv, 1.0
        nominal = self.bus[bus].kv / self.bus[line.from_bus if bus == line.to_bus else line.to_bus].kv
        if self._is_rated_at(line, bus):
            return before_kv * nominal * line.tap - drop_kv, nominal * line.tap
        turns, topology = nominal / line.tap, self.network.topology
        if line.kind == "regulator" and topology.line_ends[topology.line_index[line.id]][1] == topology.bus_index[bus]:
            wanted = line.v_set_pu * self.bus[bus].kv / (abs(before_kv - drop_kv) or 1)
            turns = min(max(wanted, 1 - line.tap_range), 1 + line.tap_range)
        return (before_kv - drop_kv) * turns, turns
