"""From a circuit to a radial network, saying all that is assumed, merged or dropped."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import combinations

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.assumptions import Assumptions
from switchopt.instances.formats.circuit.comparison import Comparison, compare
from switchopt.instances.formats.circuit.couplers import fold_into_branches, merge_busbars
from switchopt.instances.formats.circuit.levels import LOW_VOLTAGE_KV, Supply, find_supply
from switchopt.instances.formats.circuit.openings import open_loops, open_named
from switchopt.instances.formats.circuit.parts import Branch, Circuit, Node, reach, strongest
from switchopt.instances.formats.circuit.stations import move_sources_to_busbars
from switchopt.instances.network import PROTECTIVE_KINDS, Bus, Device, Line, Network
from switchopt.instances.network.origin import Origin
from switchopt.instances.notices import Bearing


class Reduction:
    """It uses the circuit up. `branches` has what each line was made of, and `bus_of` what became of each node."""

    def __init__(self, circuit: Circuit, assumptions: Assumptions) -> None:
        self.circuit, self.assumptions, self.nodes = circuit, assumptions, circuit.nodes
        open_named(circuit, assumptions.open)
        folded = fold_into_branches(circuit, assumptions.sources)
        self.supply = self._find_supply()
        self.bus_of = merge_busbars(circuit, self.supply)
        self.bus_of |= {name: self.bus_of[target] for name, target in folded.items()}

        stations = set(map(id, self.supply.stations))
        self._trace(stations)
        is_changed = bool(assumptions.open) | (assumptions.open_loops and self._open_loops(stations))
        gathered = self._gather_low_voltage()
        self.dead = self.nodes.keys() - self.kept.keys() - gathered - self.supply.above - self.supply.v_pu.keys()
        self.branches = {branch.id: branch for branch in self._lines_and_ties(stations)}
        self._tell_dropped(gathered)
        self.network = self._network()
        comparison = self._compare(with_voltages=not is_changed) if circuit.tool else None
        object.__setattr__(self.network, "_origin", Origin(self._places(), self.bus_of, comparison))

    def _find_supply(self) -> Supply:
        circuit, supply = self.circuit, find_supply(self.circuit, self.assumptions.sources)
        if self.assumptions.sources:
            return supply
        lines = (branch for branch in circuit.branches if branch.closed and branch.kind == "line")
        studied = [
            line.ends[0]
            for line in lines
            if line.ends[0] not in supply.above and not line.is_coupler and line.length_km != 0
        ]
        if studied and all(self.nodes[end].kv <= LOW_VOLTAGE_KV for end in studied):
            supply = find_supply(circuit, (), lowest_kv=0.0)  # a low-voltage grid on its own
        move_sources_to_busbars(circuit, supply)
        return supply

    def _trace(self, stations: set[int]) -> None:
        self.closed = self.circuit.touching(lambda branch: branch.closed and id(branch) not in stations)
        self.kept = self._feeders()

    def _open_loops(self, stations: set[int]) -> bool:
        kva = dict.fromkeys(self.kept, 0j)
        homes = {name: name for name in self.kept}
        for name, branch in reach(self.kept, self.closed, lambda node: node not in self.supply.above).items():
            home = homes[name] = homes[branch.other(name)] if branch else name
            kva[home] += sum(load.kva for load in self.nodes[name].loads)
        inside = [
            branch
            for branch in self.circuit.branches
            if branch.closed and id(branch) not in stations and len(self.kept.keys() & branch.ends) == 2
        ]
        has_loops = open_loops(self.circuit, inside, self.supply.sources, kva)
        self._trace(stations)
        return has_loops

    def _feeders(self) -> dict[str, Branch | None]:
        """Those of a medium-voltage source end at the transformers to low voltage."""
        kept: dict[str, Branch | None] = {}
        for low in (False, True):
            sources = [name for name in self.supply.sources if (self.nodes[name].kv <= LOW_VOLTAGE_KV) == low]
            studied = {name for name, node in self.nodes.items() if low or node.kv > LOW_VOLTAGE_KV} - self.supply.above
            kept = reach(sources, self.closed, studied.__contains__) | kept
        return kept

    def _gather_low_voltage(self) -> set[str]:
        """Move what lies behind each transformer to low voltage to the bus above it."""
        first: dict[str, tuple[str, Branch]] = {}
        for upper in list(self.kept):
            banks = defaultdict(list)
            for transformer in self.closed[upper]:
                banks[transformer.other(upper)].append(transformer)
            for lower, bank in banks.items():
                if lower in self.kept or lower in self.supply.above:
                    continue
                if lower in first and first[lower][0] != upper:
                    labels = " and ".join(sorted((first[lower][1].label, bank[0].label)))
                    raise InputError(f"{labels} feed one low-voltage grid; name one of them with --open")
                grid = {} if lower in first else reach([lower], self.closed, lambda node: node not in self.kept)
                first |= dict.fromkeys(grid, (upper, bank[0]))
                self._gather(upper, bank, grid)
        if first:
            stations = len({upper for upper, _ in first.values()})
            text = (
                f"gathered the load of {len(first):,} low-voltage buses at {stations:,} buses, without losses or limits"
            )
            self.circuit.warn(text, Bearing.ASSUMED)
        return set(first)

    def _gather(self, upper: str, bank: list[Branch], grid: dict[str, Branch | None]) -> None:
        """Where a fuse confines its faults, a transformer stays as an ideal line, and the load stays below it."""
        lower, home = bank[0].other(upper), self.nodes[upper]
        lines = [line for line in grid.values() if line and not line.fails_only_if_studied]
        failures = [branch.failures for branch in (*bank, *lines)] * (not self.supply.is_source(upper))
        loads = [load for name in grid for load in self.nodes[name].loads]
        is_fused = all(any(switch.kind in PROTECTIVE_KINDS for switch in row.switches) for row in bank)
        if grid and is_fused and any(own.rate for own in failures):
            home, failures, self.kept[lower] = self.nodes[lower], failures[len(bank) :], bank[0]
            home.kv, home.loads, home.compared_pu = self.nodes[upper].kv, [], None
            for row in bank:
                row.kind, row.z_ohm, row.ratio, row.ampacity_a, row.v_set_pu = "line", 0j, 1.0, None, None
        home.loads += loads
        home.failures = sum(failures, home.failures)

    def _compare(self, with_voltages: bool) -> Comparison:
        their_kw = {
            node.id: sum(load.solved_kw or 0.0 for load in node.loads)
            for node in self.nodes.values()
            if (node.id in self.kept or node.id in self.dead) and any(load.solved_kw is not None for load in node.loads)
        }
        with_voltages &= self.assumptions.source_v_pu is None
        their_pu = {name: v_pu for name in self.kept if with_voltages and (v_pu := self.nodes[name].compared_pu)}
        comparison = compare(self.network, self.circuit.tool, their_kw, their_pu)
        for text, is_real in comparison.lines():
            if is_real:
                self.circuit.warn(f"it may be misread: {text}")
        return comparison

    def _places(self) -> dict[str, tuple[str, str | None]]:
        """By the ids that any release has given to them: the label without its class, or without its space."""
        places: dict[str, tuple[str, str | None]] = {}
        for branch in self.branches.values():
            for switch in branch.switches:
                places[switch.label.replace(" ", "")] = (
                    branch.id,
                    None if switch.end is None else branch.ends[switch.end],
                )
            for label in (branch.label, *branch.labels):
                places[re.sub(r"^(line|branch|transformer)[ .]| ", "", label)] = branch.id, None
        return places | {name: (name, None) for name in self.branches}

    def _lines_and_ties(self, stations: set[int]) -> list[Branch]:
        rows: dict[object, list[Branch]] = defaultdict(list)
        for branch in self.circuit.branches:
            if id(branch) in stations or branch.ends[0] == branch.ends[1]:
                continue
            if all(end in self.kept for end in branch.ends):
                rows[frozenset(branch.ends) if branch.closed else id(branch)].append(branch)
            elif not branch.closed and (standby := self._as_standby(branch)):
                rows[id(branch)].append(standby)
        if parallel := [" with ".join(row.label for row in found) for found in rows.values() if len(found) > 1]:
            self.circuit.warn(f"merged, being side by side: {some(parallel, 3)}", Bearing.ASSUMED)
        merged = [found[0] if len(found) == 1 else self.circuit.in_parallel(found) for found in rows.values()]
        return merged + self._dead_runs()

    def _as_standby(self, branch: Branch) -> Branch | None:
        """A reserve from the grid above. Like a station, it is taken to hold its voltage."""
        upper, lower = sorted(branch.ends, key=lambda end: -self.nodes[end].kv)
        if (
            branch.kind != "transformer"
            or upper not in self.supply.above
            or lower not in self.kept
            or self.supply.is_source(lower)
        ):
            return None
        branch = self.circuit.turned(branch, upper)
        ratio = branch.v_set_pu / self._source_pu(upper) if branch.v_set_pu else branch.ratio
        return branch if branch.labels else replace(branch, z_ohm=0j, ratio=ratio)

    def _dead_runs(self) -> list[Branch]:
        """A tie for each way between two live buses that leads over dead ones."""
        touching, ties, seen = self.circuit.touching(), [], set[str]()
        for start in (name for name in self.nodes if name in self.dead and name not in seen):
            area = reach([start], touching, self.dead.__contains__)
            seen |= area.keys()
            doors = [
                (branch, node) for node in area for branch in touching[node] if branch.other(node) not in self.dead
            ]
            for (way_in, first), (way_out, last) in combinations(doors, 2):
                paths, run, node = reach([last], touching, self.dead.__contains__), [way_in], first
                while step := paths[node]:
                    run, node = [*run, step], step.other(node)
                run.append(way_out)
                tie = self.circuit.in_series(way_in.other(first), run)
                tie.id = (
                    f"{way_in.id}+{way_out.id}"
                    if len(doors) > 2
                    else next((piece for piece in run if not piece.is_coupler), way_in).id
                )
                joins_feeders = tie.ends[0] != tie.ends[1] and all(end in self.kept for end in tie.ends)
                if found := tie if joins_feeders else self._as_standby(tie):
                    ties.append(found)
        if ties:
            runs = [f"{tie.id} ({some([tie.label, *tie.labels], 4)})" for tie in ties]
            self.circuit.warn(f"a dead run between open switches is one tie: {some(runs, 3)}", Bearing.ASSUMED)
        return ties

    def _tell_dropped(self, gathered: set[str]) -> None:
        outside = [node for node in self.nodes.values() if node.id not in self.kept and node.id not in gathered]
        for is_dead, why in ((True, "without supply in the normal state"), (False, "above the sources")):
            nodes = [node for node in outside if (node.id in self.dead) == is_dead]
            loads = [(load, node) for node in nodes for load in node.loads if load.kva.real > 0]
            if loads:
                total_kw, names = (
                    sum(load.kva.real for load, _ in loads),
                    (f"{load.label} at bus {node.id}" for load, node in loads),
                )
                self.circuit.warn(f"dropped {total_kw:,.6g} kW {why}: {some(names)}")
            if nodes:
                self.circuit.warn(f"dropped the grid {why}: bus {some(node.id for node in nodes)}", Bearing.ASSUMED)
        used = {label for branch in self.branches.values() for label in (branch.label, *branch.labels)}
        if idle := [
            branch.label
            for branch in self.circuit.branches
            if branch.label not in used
            and (not branch.closed or branch.ends[0] == branch.ends[1])
            and any(end in self.kept for end in branch.ends)
        ]:
            self.circuit.warn(f"dropped, since closing it would join no two buses of the study: {some(idle)}")

    def _source_pu(self, name: str) -> float:
        return self.assumptions.source_v_pu or self.supply.v_pu.get(name, 1.0)

    def _network(self) -> Network:
        reserves = {end for branch in self.branches.values() for end in branch.ends} - self.kept.keys()
        buses = [
            self._bus(node, node.id in reserves)
            for node in self.nodes.values()
            if node.id in self.kept or node.id in reserves
        ]
        devices = [device for branch in self.branches.values() for device in self._devices(branch)]
        network = Network(buses, [self._line(branch) for branch in self.branches.values()], devices, self.circuit.name)
        if not network.topology.feeders:
            raise InputError("no line below a source is in service; --sources says where the study starts")
        sources = [
            f"bus {bus.id} ({bus.v_set_pu:.4g} pu" + (f", {bus.capacity_kva:,.0f} kVA)" if bus.capacity_kva else ")")
            for bus in buses
            if bus.source
        ]
        self.circuit.warn(f"the sources, assumed to hold their voltage, are {some(sources, 4)}", Bearing.ASSUMED)
        if kinds := Counter(device.kind for device in devices):
            manual = f"; assumed {self.assumptions.manual_switching_h:g} h for a manual one" * ("manual" in kinds)
            self.circuit.warn(
                f"the devices are {some(f'{count} {kind}' for kind, count in kinds.items())}{manual}", Bearing.ASSUMED
            )
        if ties := [branch.label for branch in self.branches.values() if not branch.closed]:
            self.circuit.warn(f"open or out of service, so taken as ties: {some(ties)}", Bearing.ASSUMED)
        if sound := [
            branch.label
            for branch in self.branches.values()
            if branch.kind != "line" and branch.closed and not branch.failures.rate
        ]:
            self.circuit.warn(f"assumed never to fail: {some(sound)}", Bearing.ASSUMED)
        return network

    def _bus(self, node: Node, is_reserve: bool) -> Bus:
        loads, source = [] if is_reserve else node.loads, is_reserve or node.id in self.supply.sources
        kva, has_mean = sum((load.kva for load in loads), 0j), any(load.average_kw is not None for load in loads)
        return Bus(
            node.id,
            node.kv,
            source,
            kva.real,
            kva.imag,
            sum(load.customers for load in loads),
            self.supply.sources.get(node.id),
            self._source_pu(node.id) if source else 1.0,
            node.failures.rate,
            node.failures.repair_h if node.failures.rate else 0.0,
            node.x,
            node.y,
            node.name,
            sum(load.kva.real if load.average_kw is None else load.average_kw for load in loads) if has_mean else None,
        )

    def _line(self, branch: Branch) -> Line:
        first_kv, second_kv = (self.nodes[end].kv for end in branch.ends)
        settings: dict = {}
        temporary_rate = branch.failures.temporary_rate if branch.closed else 0.0
        if (
            branch.v_set_pu
            and first_kv == second_kv
            and (not branch.closed or self.kept[branch.ends[1]] in self.closed[branch.ends[0]])
        ):
            settings = {"kind": "regulator", "v_set_pu": branch.v_set_pu, "tap_range": branch.tap_range}
        elif branch.kind != "line" or first_kv != second_kv:
            if branch.v_set_pu and branch.closed:
                self.circuit.warn(f"the tap changer of {branch.label} is taken to stay where it is")
            branch = self.circuit.turned(branch, branch.ends[second_kv > first_kv])
            settings = {"kind": "transformer", "tap": branch.ratio}
        return Line(
            branch.id,
            branch.ends[0],
            branch.ends[1],
            failure_rate=branch.failures.rate if branch.closed else 0.0,
            repair_h=branch.failures.repair_h,
            r_ohm=branch.z_ohm.real,
            x_ohm=branch.z_ohm.imag,
            ampacity_a=branch.ampacity_a,
            normally_open=not branch.closed,
            length_km=branch.length_km,
            name=branch.name,
            temporary_rate=temporary_rate,
            temporary_h=self.assumptions.temporary_h if temporary_rate else 0.0,
            **settings,
        )

    def _devices(self, branch: Branch) -> list[Device]:
        manual_h = self.assumptions.manual_switching_h
        if branch.closed:
            places = {
                end: [switch for switch in branch.switches if switch.end == end]
                for end in dict.fromkeys(switch.end for switch in branch.switches)
            }
            kinds = {end: strongest(found).kind for end, found in places.items()}
        else:  # whatever their type, someone must close all the open switches, so they count as one
            operated = [switch for switch in branch.switches if not switch.closed] or branch.switches
            kinds = {
                switch.end: switch.kind
                if switch.is_typed and len(operated) == 1 and switch.kind != "fuse"
                else "manual"
                for switch in operated[:1]
            }
        return [
            Device(branch.id, kind, None if end is None else branch.ends[end], manual_h if kind == "manual" else None)
            for end, kind in kinds.items()
        ]
