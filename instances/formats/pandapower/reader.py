"""From a pandapower net to a network, saying all that is assumed, merged or dropped."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from switchopt.instances.errors import InputError, log, some
from switchopt.instances.formats.assumptions import Assumptions, Reading
from switchopt.instances.formats.pandapower.tables import Element, Tables, tables_from_json, tables_from_net
from switchopt.instances.network import Bus, Device, DeviceKind, Line, Network

if TYPE_CHECKING:
    from switchopt.instances.formats.pandapower.levels import Levels, Wiring

_GENERATORS = ("sgen", "gen", "storage", "asymmetric_sgen")
_COMPENSATORS = ("shunt", "svc", "ssc")
_NOT_MODELLED = (
    "trafo3w", "impedance", "dcline", "tcsc", "vsc", "line_dc", "ward", "xward", "motor", "asymmetric_load",
)  # fmt: skip


def from_pandapower(net: Any, assumptions: Assumptions = Assumptions()) -> Network:
    """The medium-voltage part of a pandapower net. Buses and lines keep their indices as ids.

    All that is assumed, merged or dropped is logged as a warning; docs/pandapower.md has the rules.

    Raises
    ------
    InputError
        Naming the elements that cannot be modelled, such as the lines of a closed loop.
    """
    return _convert(tables_from_net(net), assumptions, str(net.get("name") or "pandapower net"))


def read_pandapower_json(path: Path, reading: Reading) -> Network:
    tables = tables_from_json(path)
    try:
        return _convert(tables, reading.assumptions, path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _convert(tables: Tables, assumptions: Assumptions, name: str) -> Network:
    from switchopt.instances.formats.pandapower.levels import Wiring, find_levels  # needs networkx

    wiring = Wiring(tables)
    if refused := [element for table in _NOT_MODELLED for element in wiring.in_service(table)]:
        raise InputError(f"{some(refused)}: cannot be modelled; replace these or take them out of service")
    levels = find_levels(wiring)
    buses = _buses(wiring, levels, assumptions)
    lines, devices = _lines(wiring, levels, assumptions)
    for coupler in wiring.couplers:
        ends = [levels.kept.get(wiring.bus(coupler, column)) for column in ("bus", "element")]
        if None not in ends and ends[0] != ends[1]:
            lines.append(Line(f"switch{coupler.index}", str(ends[0]), str(ends[1]), normally_open=True))
            devices.append(Device(lines[-1].id, "manual", None, assumptions.manual_switching_h))
    network = Network(buses, lines, devices, name)
    if not network.topology.feeders:
        raise InputError("no medium-voltage line is in service; low-voltage grids are not modelled")

    for what, dropped in (("generators", _GENERATORS), ("compensators", _COMPENSATORS)):
        if counts := Counter(element.table for table in dropped for element in wiring.in_service(table)):
            levels.notices.append(f"dropped the {what}: {some(f'{n} {table}' for table, n in counts.items())}")
    if kinds := Counter(device.kind for device in devices):
        levels.notices.append(
            f"switches became devices ({some(f'{n} {kind}' for kind, n in kinds.items())}); "
            f"assumed {assumptions.manual_switching_h:g} h for a manual one"
        )
    if ties := [network.lines[tie].id for tie in network.topology.ties]:
        levels.notices.append(f"open or out of service, so taken as ties: line {some(ties)}")
    for notice in levels.notices:
        log.warning(f"{name}: {notice}")
    return network


def _buses(wiring: Wiring, levels: Levels, assumptions: Assumptions) -> list[Bus]:
    demand_kva: dict[int, complex] = defaultdict(complex)
    customers: Counter[int] = Counter()
    generating, upstream, stranded = [], [], []
    for load in wiring.in_service("load"):
        bus = wiring.bus(load, "bus")
        kva = 1000 * load.number("scaling", 1) * complex(load.number("p_mw"), load.number("q_mvar", 0))
        if kva.real < 0:
            generating.append(load)
        elif bus in levels.home:
            demand_kva[levels.home[bus]] += kva
            customers[levels.home[bus]] += 1
        elif bus in levels.upstream or bus not in wiring.kv or not kva:
            upstream.append(f"{load} ({kva.real:,.0f} kW)")
        else:
            stranded.append(f"{load} at bus {bus}")
    if stranded:
        raise InputError(f"{some(stranded)}: no supply in the normal state")
    if generating:
        levels.notices.append(f"dropped as generators, being negative: {some(generating)}")
    if upstream:
        levels.notices.append(f"dropped, being above the sources or on a dead bus: {some(upstream)}")
    if dead := sorted(wiring.all_buses.keys() - levels.home.keys() - levels.upstream):
        levels.notices.append(f"dropped, being out of service or without supply: bus {some(dead)}")
    levels.notices.append("assumed one customer for each load, and constant power")

    points = {point.index: point for point in wiring.tables.get("bus_geodata", [])}
    buses = []
    for index in sorted(set(levels.kept.values())):
        x, y = _coordinates(wiring.all_buses[index], points.get(index))
        source = index in levels.v_set_pu
        v_set_pu = (assumptions.source_v_pu or levels.v_set_pu[index]) if source else 1.0
        kva, capacity_kva = demand_kva[index], levels.capacity_kva.get(index)
        buses.append(
            Bus(
                str(index),
                wiring.kv[index],
                source,
                kva.real,
                kva.imag,
                customers[index],
                capacity_kva,
                v_set_pu,
                x=x,
                y=y,
            )
        )
        if source:
            rating = f"{capacity_kva:,.0f} kVA" if capacity_kva else "no capacity limit"
            levels.notices.append(f"bus {index} is a source with {rating}, assumed to hold {v_set_pu:g} pu")
    return buses


def _coordinates(bus: Element, geodata: Element | None) -> tuple[float | None, float | None]:
    """From GeoJSON in pandapower 3, or the table bus_geodata before it."""
    try:
        if geodata is not None:
            return geodata.number("x"), geodata.number("y")
        geo = bus.get("geo")
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return (float(x), float(y)) if abs(x) + abs(y) < 1e12 else (None, None)
    except (ValueError, TypeError, KeyError, RecursionError):
        return None, None


def _lines(wiring: Wiring, levels: Levels, assumptions: Assumptions) -> tuple[list[Line], list[Device]]:
    lines, devices, dropped = [], [], []
    kinds: Counter[str] = Counter()
    for line in wiring.tables.get("line", []):
        ends = [wiring.bus(line, column) for column in ("from_bus", "to_bus")]
        start, end = (levels.kept.get(bus) for bus in ends)
        closed = wiring.is_closed(line)
        if start is None or end is None or (start == end and not closed):
            if start is not None or end is not None:
                dropped.append(line.index)
            continue
        kind = {"cs": "cable", "ol": "overhead"}.get(str(line.get("type")), "untyped")
        kinds[kind] += 1
        rate_per_km, repair_h = assumptions.overhead_failure_rate, assumptions.overhead_repair_h
        if kind == "cable":
            rate_per_km, repair_h = assumptions.cable_failure_rate, assumptions.cable_repair_h
        km, parallel = line.number("length_km"), line.number("parallel", 1)
        if parallel < 1:
            raise InputError(f"{line}: parallel must be at least 1, not {parallel:g}")
        unrated = line.get("max_i_ka") in (None, float("inf"))
        lines.append(
            Line(
                id=str(line.index),
                from_bus=str(start),
                to_bus=str(end),
                failure_rate=rate_per_km * km * parallel if closed else 0.0,
                repair_h=repair_h,
                r_ohm=line.number("r_ohm_per_km") * km / parallel,
                x_ohm=line.number("x_ohm_per_km") * km / parallel,
                ampacity_a=None if unrated else 1000 * line.number("max_i_ka") * line.number("df", 1) * parallel,
                normally_open=not closed,
                length_km=km,
            )
        )
        devices += _devices(wiring, levels, line, assumptions.manual_switching_h)
    if dropped:
        levels.notices.append(f"dropped, having a dead end or both ends on one busbar: line {some(dropped)}")
    levels.notices.append(
        f"assumed {assumptions.overhead_failure_rate:g} failures/km/yr and {assumptions.overhead_repair_h:g} h "
        f"repairs for {kinds['overhead']} overhead and {kinds['untyped']} untyped lines, "
        f"{assumptions.cable_failure_rate:g} and {assumptions.cable_repair_h:g} h for {kinds['cable']} cables; "
        "line charging is ignored"
    )
    return lines, devices


def _devices(wiring: Wiring, levels: Levels, line: Element, manual_h: float) -> list[Device]:
    switches = wiring.switches.get(("l", line.index), [])
    # On a tie, only the open switch has to be operated, and whatever its type someone must close it.
    switches = [switch for switch in switches if not switch.flag("closed")] or switches
    kind_at: dict[str, DeviceKind] = {}
    for switch in switches:
        at, label = str(levels.kept.get(wiring.bus(switch, "bus"))), str(switch.get("type")).casefold()
        if wiring.is_closed(line) and (label == "cb" or "fuse" in label):
            kind_at[at] = "breaker" if label == "cb" else "fuse"
        else:
            kind_at.setdefault(at, "manual")
    return [Device(str(line.index), kind, at, manual_h if kind == "manual" else None) for at, kind in kind_at.items()]
