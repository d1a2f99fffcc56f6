"""From a pandapower net to a network."""

import json
import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.assumptions import Assumptions, Reading
from switchopt.instances.formats.circuit.parts import Circuit, Load, Node
from switchopt.instances.formats.circuit.reduction import Reduction
from switchopt.instances.formats.pandapower.branches import Wiring
from switchopt.instances.formats.pandapower.tables import (
    EXTRA_TABLES,
    Element,
    Tables,
    tables_from_json,
    tables_from_net,
    tables_from_workbook,
)
from switchopt.instances.network import Network
from switchopt.instances.network.checks import tidy_name
from switchopt.instances.network.plausibility import read_with_warnings
from switchopt.instances.notices import Bearing

_GENERATORS = ("sgen", "gen", "storage", "asymmetric_sgen")
_READ = (
    "bus",
    "line",
    "trafo",
    "trafo3w",
    "impedance",
    "tcsc",
    "switch",
    "ext_grid",
    "controller",
    "bus_geodata",
    "shunt",
)


def from_pandapower(net: Any, assumptions: Assumptions = Assumptions()) -> Network:
    """The feeders of a pandapower net. Buses and lines keep their indices as ids.

    All that is assumed, merged or dropped is logged, and kept in ``warnings``; docs/pandapower.md has the rules.

    Raises
    ------
    InputError
        Naming the elements that cannot be modelled, such as the lines of a closed loop.
    """
    tables, name = tables_from_net(net), str(net.get("name") or "pandapower net")
    return read_with_warnings(lambda: reduce_net(tables, assumptions, name).network, name)


def read_pandapower(path: Path, reading: Reading) -> Network:
    tables = (tables_from_json if path.suffix.casefold() == ".json" else tables_from_workbook)(path)
    try:
        return reduce_net(tables, reading.assumptions, path.stem).network
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ArithmeticError, TypeError) as error:
        raise InputError(f"{path}: a figure in it is out of all range, or is no figure ({error})") from error


def reduce_net(tables: Tables, assumptions: Assumptions, name: str) -> Reduction:
    circuit = Circuit(name)
    points = {point.index: point for point in tables.get("bus_geodata", [])}
    for bus in sorted(tables.setdefault("bus", []), key=lambda bus: (isinstance(bus.index, str), bus.index)):
        if bus.flag("in_service"):
            if bus.number("vn_kv") <= 0:
                raise InputError(f"{bus}: vn_kv must be positive")
            x, y = _coordinates(bus, points.get(bus.index))
            circuit.nodes[str(bus.index)] = Node(str(bus.index), bus.number("vn_kv"), tidy_name(bus.get("name")), x, y)
    wiring = Wiring(tables, circuit, assumptions)
    _add_infeeds(wiring)
    _add_loads(wiring)
    wiring.add_branches()
    _add_results(wiring)
    reduction = Reduction(circuit, assumptions)
    wiring.tell({label for branch in reduction.branches.values() for label in (branch.label, *branch.labels)})
    return reduction


def _in_service(wiring: Wiring, table: str) -> list[Element]:
    return [element for element in wiring.tables.get(table, []) if element.flag("in_service")]


def _add_infeeds(wiring: Wiring) -> None:
    slack_gens = [gen for gen in _in_service(wiring, "gen") if gen.flag("slack", False)]
    grids = [grid for grid in _in_service(wiring, "ext_grid") + slack_gens if wiring.buses(grid, "bus")]
    if not grids and not wiring.assumptions.sources:
        raise InputError("no ext_grid is in service, so nothing supplies the net")
    for grid in grids:
        wiring.circuit.nodes[grid.key("bus")].infeed_pu = grid.number("vm_pu", 1.0)


def _sum_mva(*pairs: tuple[str, str]) -> Callable[[Element], complex]:
    return lambda row: sum(complex(row.number(p, 0 if len(pairs) > 1 else None), row.number(q, 0)) for p, q in pairs)


def _motor_mva(motor: Element) -> complex:
    p_mw = motor.number("pn_mech_mw") * motor.number("loading_percent", 100) / motor.number("efficiency_percent", 100)
    return p_mw * complex(1, math.tan(math.acos(min(abs(motor.number("cos_phi", 1)), 1))))


_WARD = _sum_mva(("ps_mw", "qs_mvar"), ("pz_mw", "qz_mvar"))
_DEMAND_MVA = {
    "load": _sum_mva(("p_mw", "q_mvar")),
    "asymmetric_load": _sum_mva(*((f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")),
    "motor": _motor_mva,
    "ward": _WARD,
    "xward": _WARD,
}


def _add_loads(wiring: Wiring) -> None:
    circuit, told = wiring.circuit, wiring.told

    def add(element: Element, mva: complex, customers: float) -> None:
        if customers != int(customers) or customers < 0:
            raise InputError(f"{element}: customers must be a whole number, not {customers:g}")
        if wiring.buses(element, "bus"):
            circuit.nodes[element.key("bus")].loads.append(Load(str(element), 1000 * mva, int(customers)))
        else:
            told["left out, since a bus of it is out of service"].append(str(element))

    uncounted = 0
    for table, demand_mva in _DEMAND_MVA.items():
        for load in _in_service(wiring, table):
            mva = load.number("scaling", 1) * demand_mva(load)
            if mva.real < 0:
                told["dropped as generators, being negative"].append(str(load))
            else:
                add(load, mva, load.number("customers", 1))
                uncounted += load.get("customers") is None
    for shunt in _in_service(wiring, "shunt"):
        kv = circuit.nodes[shunt.key("bus")].kv if wiring.buses(shunt, "bus") else 1.0
        add(
            shunt,
            1j * shunt.number("q_mvar") * shunt.number("step", 1) * (kv / (shunt.number("vn_kv", kv) or kv)) ** 2,
            0,
        )
        if shunt.number("p_mw", 0) or shunt.get("step_dependency_table"):
            told["only q_mvar times step is read of"].append(str(shunt))

    dropped = defaultdict(list)
    for table in sorted(wiring.tables.keys() - {*_READ, *_DEMAND_MVA, *EXTRA_TABLES}):
        for element in _in_service(wiring, table):
            # pandapower 1 counted generation as negative, and is known by its p_kw.
            if table == "sgen" and element.number("p_mw", 0) < 0 and "p_kw" not in element.values:
                add(element, -element.number("scaling", 1) * _DEMAND_MVA["load"](element), 1)
                told["taken as loads, being negative generators"].append(str(element))
            elif table != "gen" or not element.flag("slack", False):
                dropped[table].append(element.index)
    for what, tables in (
        ("the generators", dropped.keys() & _GENERATORS),
        ("what cannot be modelled", dropped.keys() - _GENERATORS),
    ):
        if tables:
            circuit.warn(
                f"dropped {what}: "
                + "; ".join(f"{len(dropped[table])} {table} ({some(dropped[table], 3)})" for table in sorted(tables))
            )
    customers = f"one customer for each of {uncounted:,} loads, " * bool(uncounted)
    circuit.warn(f"assumed {customers}constant power, and no line charging or iron losses", Bearing.ASSUMED)


def _add_results(wiring: Wiring) -> None:
    """Those of the last load flow, if the net holds any. Its voltages are for another state if a generator ran."""
    circuit, tables = wiring.circuit, wiring.tables
    v_pu = {
        str(row.index): row.get("vm_pu") for row in tables.get("res_bus", []) if isinstance(row.get("vm_pu"), float)
    }
    if not v_pu:
        return
    circuit.tool = "pandapower's stored results"
    solved_mw = {f"load {row.index}": row.get("p_mw") for row in tables.get("res_load", [])}
    generators = (row for table in _GENERATORS for row in _in_service(wiring, table) if not row.flag("slack", False))
    has_generation = any(
        row.table != "sgen" or row.number("p_mw", 0) * row.number("scaling", 1) > 0 for row in generators
    )
    for node in circuit.nodes.values():
        node.compared_pu = None if has_generation else v_pu.get(node.id)
        for load in node.loads:
            mw = solved_mw.get(load.label)
            load.solved_kw = 1000 * mw if isinstance(mw, (int, float)) else load.kva.real * (node.id in v_pu)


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
