"""Which part of a pandapower net is the medium-voltage network, and what feeds it."""

from collections import defaultdict
from dataclasses import dataclass, field

import networkx as nx

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.pandapower.tables import Element, Tables

LOW_VOLTAGE_KV = 1.0
HIGH_VOLTAGE_KV = 52.0


@dataclass
class Levels:
    """Buses by their pandapower index."""

    home: dict[int, int] = field(default_factory=dict)  # MV and LV buses -> the bus that takes their load
    kept: dict[int, int] = field(default_factory=dict)  # MV buses -> the bus that they are merged into
    capacity_kva: dict[int, float | None] = field(default_factory=dict)  # of each source
    v_set_pu: dict[int, float] = field(default_factory=dict)
    upstream: set[int] = field(default_factory=set)  # above the sources
    notices: list[str] = field(default_factory=list)


class Wiring:
    """The elements that are in service, and the state of their switches."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.all_buses = {bus.index: bus for bus in tables.get("bus", [])}
        self.kv = {index: bus.number("vn_kv") for index, bus in self.all_buses.items() if bus.flag("in_service")}
        self.switches: dict[tuple[str, int], list[Element]] = defaultdict(list)
        self.couplers = []
        for switch in tables.get("switch", []):
            if switch.get("et") != "b":
                self.switches[str(switch.get("et")), int(switch.number("element"))].append(switch)
            elif self.is_live(switch, "bus", "element"):
                self.couplers.append(switch)

    def bus(self, element: Element, column: str) -> int:
        index = element.number(column)
        if index not in self.all_buses:
            raise InputError(f"{element}: {column} is {index:g}, and there is no such bus")
        return int(index)

    def is_live(self, element: Element, *columns: str) -> bool:
        return all(self.bus(element, column) in self.kv for column in columns)

    def in_service(self, table: str, *columns: str) -> list[Element]:
        found = self.tables.get(table, [])
        return [element for element in found if element.flag("in_service") and self.is_live(element, *columns)]

    def is_closed(self, element: Element) -> bool:
        switches = self.switches.get((element.table[0], element.index), [])
        return element.flag("in_service") and all(switch.flag("closed") for switch in switches)


def find_levels(wiring: Wiring) -> Levels:
    graph: nx.Graph = nx.Graph()
    graph.add_nodes_from(wiring.kv)
    closed = [switch for switch in wiring.couplers if switch.flag("closed")]
    graph.add_edges_from((wiring.bus(switch, "bus"), wiring.bus(switch, "element")) for switch in closed)
    merged = _lowest_of_component(graph)
    lines = [line for line in wiring.in_service("line", "from_bus", "to_bus") if wiring.is_closed(line)]
    graph.add_edges_from((wiring.bus(line, "from_bus"), wiring.bus(line, "to_bus")) for line in lines)
    island = _lowest_of_component(graph)

    levels = Levels()
    slack_gens = [gen for gen in wiring.in_service("gen", "bus") if gen.flag("slack", False)]
    for grid in [*wiring.in_service("ext_grid", "bus"), *slack_gens]:
        bus = merged[wiring.bus(grid, "bus")]
        levels.capacity_kva[bus], levels.v_set_pu[bus] = None, grid.number("vm_pu", 1.0)
    if not levels.v_set_pu:
        raise InputError("no ext_grid is in service, so nothing supplies the net")

    trafos = [trafo for trafo in wiring.in_service("trafo", "hv_bus", "lv_bus") if wiring.is_closed(trafo)]
    to_low_voltage = [trafo for trafo in trafos if wiring.kv[wiring.bus(trafo, "lv_bus")] <= LOW_VOLTAGE_KV]
    primary = [trafo for trafo in trafos if wiring.kv[wiring.bus(trafo, "lv_bus")] > LOW_VOLTAGE_KV]
    above = _move_sources_down(wiring, levels, primary, merged, island)
    _refuse_loaded_middle_level(wiring, primary, lines, to_low_voltage, island)
    levels.upstream = {bus for bus in wiring.kv if island[bus] in above}
    supplied = {island[bus] for bus in levels.v_set_pu}
    levels.kept = {bus: merged[bus] for bus in wiring.kv if island[bus] in supplied}
    levels.home = levels.kept | _gather_low_voltage(wiring, levels, to_low_voltage, island)

    if fused := [f"{bus} into {target}" for bus, target in levels.kept.items() if bus != target]:
        levels.notices.append(f"merged across closed bus-bus switches: bus {some(fused)}")
    if levels.upstream:
        levels.notices.append(f"dropped the grid above the transformers: bus {some(sorted(levels.upstream))}")
    return levels


def _lowest_of_component(graph: nx.Graph) -> dict[int, int]:
    lowest: dict[int, int] = {}
    for component in nx.connected_components(graph):
        lowest |= dict.fromkeys(component, min(component))
    return lowest


def _move_sources_down(
    wiring: Wiring, levels: Levels, primary: list[Element], merged: dict[int, int], island: dict[int, int]
) -> set[int]:
    """Make the busbar under each supplied transformer a source. Returns the islands above them."""
    v_pu_by_island = {island[bus]: v_pu for bus, v_pu in levels.v_set_pu.items()}
    above = set()
    for trafo in sorted(primary, key=lambda trafo: -wiring.kv[wiring.bus(trafo, "hv_bus")]):
        upper, busbar = island[wiring.bus(trafo, "hv_bus")], merged[wiring.bus(trafo, "lv_bus")]
        if upper in v_pu_by_island:
            if upper == island[busbar]:
                raise InputError(f"{trafo} closes a loop: the normal state must be radial")
            rating_kva = 1000 * trafo.number("sn_mva") * trafo.number("parallel", 1) * trafo.number("df", 1)
            so_far_kva = levels.capacity_kva.get(busbar, 0.0)
            levels.capacity_kva[busbar] = None if so_far_kva is None else so_far_kva + rating_kva
            levels.v_set_pu[busbar] = v_pu_by_island[island[busbar]] = v_pu_by_island[upper]
            above.add(upper)
    for bus in [bus for bus in levels.v_set_pu if island[bus] in above]:
        del levels.v_set_pu[bus], levels.capacity_kva[bus]
    return above


def _refuse_loaded_middle_level(
    wiring: Wiring, primary: list[Element], lines: list[Element], to_low_voltage: list[Element], island: dict[int, int]
) -> None:
    with_lines = {island[wiring.bus(line, "from_bus")] for line in lines}
    with_load = {island[wiring.bus(load, "bus")] for load in wiring.in_service("load", "bus")}
    with_load |= {island[wiring.bus(trafo, "hv_bus")] for trafo in to_low_voltage}
    inline = [
        trafo
        for trafo in primary
        if wiring.kv[wiring.bus(trafo, "hv_bus")] < HIGH_VOLTAGE_KV
        and island[wiring.bus(trafo, "hv_bus")] in with_lines & with_load
    ]
    if inline:
        raise InputError(f"{some(inline)}: a transformer within the medium-voltage feeders cannot be modelled")


def _gather_low_voltage(
    wiring: Wiring, levels: Levels, trafos: list[Element], island: dict[int, int]
) -> dict[int, int]:
    station: dict[int, tuple[int, Element]] = {}
    for trafo in trafos:
        upper, lower = wiring.bus(trafo, "hv_bus"), wiring.bus(trafo, "lv_bus")
        if upper in levels.kept and lower not in levels.kept:
            home, first = station.setdefault(island[lower], (levels.kept[upper], trafo))
            if home != levels.kept[upper]:
                raise InputError(f"{first} and {trafo} feed one low-voltage grid: the normal state is meshed")
    homes = {bus: station[island[bus]][0] for bus in wiring.kv if island[bus] in station}
    if homes:
        levels.notices.append(
            f"gathered the load of {len(homes)} low-voltage buses at the medium-voltage buses of "
            f"{len(station)} stations, without losses or transformer failures"
        )
    return homes
