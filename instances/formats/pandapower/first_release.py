"""The network that the first release made of a net. Plans saved then carry its fingerprint.

It is frozen, faults and all, and serves only to recognise those plans.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from switchopt.instances.formats.assumptions import Assumptions
from switchopt.instances.formats.pandapower.tables import Element, Tables
from switchopt.instances.network import Bus, Device, DeviceKind, Line, Network


def _lowest_joined(buses: Iterable[Any], pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    import networkx as nx

    graph = nx.Graph(list(pairs))
    graph.add_nodes_from(buses)
    return {bus: min(component) for component in nx.connected_components(graph) for bus in component}


class FirstRelease:
    """Where that release refused a net, this may raise anything or make a network that no plan matches."""

    def __init__(self, tables: Tables, assumptions: Assumptions) -> None:
        self.tables, self.assumptions = tables, assumptions
        self.kv = {bus.index: bus.number("vn_kv") for bus in tables["bus"] if bus.flag("in_service")}
        self.switches = defaultdict(list)
        for switch in tables.get("switch", []):
            self.switches[switch.get("et"), switch.get("element")].append(switch)
        self.couplers = [switch for switch in tables.get("switch", []) if switch.get("et") == "b"]
        self.couplers = [
            switch for switch in self.couplers if {switch.get("bus"), switch.get("element")} <= self.kv.keys()
        ]
        joined = [(switch.get("bus"), switch.get("element")) for switch in self.couplers if switch.flag("closed")]
        self.merged = _lowest_joined(self.kv, joined)
        lines = filter(self._is_closed, self._live("line", "from_bus", "to_bus"))
        self.island = _lowest_joined(self.kv, joined + [(line.get("from_bus"), line.get("to_bus")) for line in lines])
        self.trafos = list(filter(self._is_closed, self._live("trafo", "hv_bus", "lv_bus")))
        self.sources = self._sources()
        supplied = {self.island[bus] for bus in self.sources}
        self.kept = {bus: self.merged[bus] for bus in self.kv if self.island[bus] in supplied}

    def _live(self, table: str, *columns: str) -> list[Element]:
        rows = self.tables.get(table, [])
        return [row for row in rows if row.flag("in_service") and all(row.get(end) in self.kv for end in columns)]

    def _is_closed(self, element: Element) -> bool:
        switches = self.switches[element.table[0], element.index]
        return element.flag("in_service") and all(switch.flag("closed") for switch in switches)

    def _sources(self) -> dict[Any, tuple[float | None, float]]:
        """Each with its capacity and voltage."""
        grids = self._live("ext_grid", "bus") + [gen for gen in self._live("gen", "bus") if gen.flag("slack", False)]
        sources: dict[Any, tuple[float | None, float]] = {
            self.merged[grid.get("bus")]: (None, grid.number("vm_pu", 1.0)) for grid in grids
        }
        v_pu, above = {self.island[bus]: source[1] for bus, source in sources.items()}, set()
        for trafo in sorted(self.trafos, key=lambda trafo: -self.kv[trafo.get("hv_bus")]):
            upper, busbar = self.island[trafo.get("hv_bus")], self.merged[trafo.get("lv_bus")]
            if self.kv[trafo.get("lv_bus")] > 1 and upper in v_pu:
                kva = 1000 * trafo.number("sn_mva") * trafo.number("parallel", 1) * trafo.number("df", 1)
                so_far_kva = sources.get(busbar, (0.0,))[0]
                sources[busbar] = None if so_far_kva is None else so_far_kva + kva, v_pu[upper]
                v_pu[self.island[busbar]] = v_pu[upper]
                above.add(upper)
        return {bus: source for bus, source in sources.items() if self.island[bus] not in above}

    def network(self) -> Network:
        lines, devices = self._lines()
        for coupler in self.couplers:
            ends = [self.kept.get(coupler.get(column)) for column in ("bus", "element")]
            if None not in ends and ends[0] != ends[1]:
                lines.append(Line(f"switch{coupler.index}", str(ends[0]), str(ends[1]), normally_open=True))
                devices.append(Device(lines[-1].id, "manual", None, self.assumptions.manual_switching_h))
        return Network(self._buses(), lines, devices)

    def _buses(self) -> list[Bus]:
        stations = {
            self.island[trafo.get("lv_bus")]: self.kept[trafo.get("hv_bus")]
            for trafo in self.trafos
            if trafo.get("hv_bus") in self.kept and self.kv[trafo.get("lv_bus")] <= 1
        }
        loads = defaultdict(list)
        for load in self._live("load", "bus"):
            kva = 1000 * load.number("scaling", 1) * complex(load.number("p_mw"), load.number("q_mvar", 0))
            if kva.real >= 0:
                loads[self.kept.get(load.get("bus"), stations.get(self.island[load.get("bus")]))].append(kva)
        buses = []
        for index in set(self.kept.values()):
            kva, (capacity_kva, v_pu) = sum(loads[index], 0j), self.sources.get(index, (None, 0.0))
            v_pu = v_pu and (self.assumptions.source_v_pu or v_pu)
            buses.append(
                Bus(
                    str(index),
                    self.kv[index],
                    bool(v_pu),
                    kva.real,
                    kva.imag,
                    len(loads[index]),
                    capacity_kva,
                    v_pu or 1.0,
                )
            )
        return buses

    def _lines(self) -> tuple[list[Line], list[Device]]:
        lines, devices = [], []
        for line in self.tables.get("line", []):
            start, end = (self.kept.get(line.get(column)) for column in ("from_bus", "to_bus"))
            closed = self._is_closed(line)
            if start is None or end is None or (start == end and not closed):
                continue
            rate_per_km, repair_h = self.assumptions.per_km(line.get("type") == "cs")
            km, parallel = line.number("length_km"), line.number("parallel", 1)
            r_ohm, x_ohm = (line.number(column) * km / parallel for column in ("r_ohm_per_km", "x_ohm_per_km"))
            rated = line.get("max_i_ka") not in (None, float("inf"))
            amps = 1000 * line.number("max_i_ka") * line.number("df", 1) * parallel if rated else None
            rate = rate_per_km * km * parallel if closed else 0.0
            lines.append(
                Line(
                    str(line.index), str(start), str(end), rate, repair_h, r_ohm, x_ohm, amps, not closed, length_km=km
                )
            )
            switches, kind_at = self.switches["l", line.index], dict[str, DeviceKind]()
            for switch in [switch for switch in switches if not switch.flag("closed")] or switches:
                at, label = str(self.kept.get(switch.get("bus"))), str(switch.get("type")).casefold()
                if closed and (label == "cb" or "fuse" in label):
                    kind_at[at] = "breaker" if label == "cb" else "fuse"
                else:
                    kind_at.setdefault(at, "manual")
            manual_h = self.assumptions.manual_switching_h
            devices += [
                Device(str(line.index), kind, at, manual_h if kind == "manual" else None)
                for at, kind in kind_at.items()
            ]
        return lines, devices
