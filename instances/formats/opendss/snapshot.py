"""A loaded circuit as plain data, which can leave the engine's process. Its figures are those that the engine holds."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from switchopt.instances.errors import InputError

Snapshot = dict[str, Any]  # the settings of the circuit, its "buses", and for each class a list of its elements
Element = dict[str, Any]

TRIPPING = ("fuse", "recloser", "relay")
GUARDS = (*TRIPPING, "swtcontrol")
NOT_MODELLED = ("generator", "pvsystem", "storage", "isource", "indmach012", "upfc", "vsconverter", "vccs", "fault")

_UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")  # by the engine's numbers
_WINDINGS = "kvs kvas taps conns %rs xscarray maxtap mintap"
# The properties that are read as text. Lines and loads come by the thousand, and have quicker ways.
_WANTED = {
    "vsource": "basekv pu",
    "linecode": "units faultrate pctperm repair linetype",
    "linegeometry": "linetype",
    "transformer": _WINDINGS,
    "autotrans": _WINDINGS,
    "regcontrol": "transformer winding vreg ptratio r x ldc_z bus reversible revvreg revr revx rev_z revneutral",
    "capacitor": "kvar kv",
    "reactor": "r x",
    "loadshape": "useactual pmax",
} | dict.fromkeys(GUARDS, "switchedobj switchedterm state")
_DATA = ("linecode", "linegeometry", "linespacing", "loadshape")  # These are no part of the circuit themselves.
_FAILING = ("line", "transformer", "autotrans", "reactor")
_CONNECTED = (*_FAILING, "vsource", "capacitor", "load")


def _circuit_of(engine: Any) -> Any:
    if not engine.NumCircuits:
        raise InputError("there is no circuit; open the master file, which has the command New Circuit")
    return engine.ActiveCircuit


def guards_of(engine: Any, kinds: tuple[str, ...]) -> Snapshot:
    _circuit_of(engine)
    return {kind: list(_elements(engine, kind, is_solved=False)) for kind in kinds}


def take_snapshot(engine: Any) -> Snapshot:
    """Each element has its properties in lower case, and under `given` the names of those that were set."""
    circuit = _circuit_of(engine)
    is_solved = bool(circuit.Solution.Converged)
    if not is_solved:
        with suppress(Exception):  # The admittances are then missing, and a warning says so.
            circuit.Solution.BuildYMatrix(2, 1)
    snapshot: Snapshot = {
        "name": circuit.Name,
        "solved": is_solved,
        "load_mult": circuit.Solution.LoadMult,
        "has_grown": bool(circuit.Solution.Year),
        "is_positive_sequence": bool(circuit.Settings.CktModel),
        "buses": _buses(circuit, is_solved) if circuit.NumBuses else {},
    }
    kinds = (*_CONNECTED, *_DATA, "regcontrol", *GUARDS, *NOT_MODELLED)
    return snapshot | {kind: list(_elements(engine, kind, is_solved)) for kind in kinds}


def _buses(circuit: Any, is_solved: bool) -> dict[str, Element]:
    buses, bus = {}, circuit.ActiveBus
    for number, name in enumerate(circuit.AllBusNames):
        circuit.SetActiveBusi(number)
        point = [bus.x, bus.y] if bus.Coorddefined else [None, None]
        buses[name] = {"kv": bus.kVBase * 3**0.5, "volts": [], "phases": 0, "point": point}
    nodes = circuit.AllNodeNames
    for node, volts in zip(nodes, circuit.AllBusVmag.tolist() if is_solved else [0] * len(nodes), strict=True):
        name, _, phase = node.rpartition(".")
        if phase in ("1", "2", "3"):
            buses[name]["phases"] += 1
            buses[name]["volts"] += [volts] * is_solved
    return buses


def _elements(engine: Any, kind: str, is_solved: bool) -> Iterator[Element]:
    engine.SetActiveClass(kind)
    circuit, members, wanted = engine.ActiveCircuit, engine.ActiveClass, _WANTED.get(kind, "").split()
    element, more = circuit.ActiveDSSElement, _MORE.get(kind)
    for name in members.AllNames if members.Count else ():
        engine.SetActiveClass(kind)
        members.Name = name
        found = {key: element.Properties[key].Val for key in wanted} | {"name": name, "label": f"{kind}.{name}"}
        if kind in (*_FAILING, "linecode", "linegeometry", "linespacing", "swtcontrol"):
            found |= _as_set(json.loads(element.ToJSON()))
        if kind not in _DATA:
            circuit.SetActiveElement(found["label"])
            found["enabled"] = circuit.ActiveCktElement.Enabled
        if kind in _CONNECTED:
            found |= _terminals(circuit.ActiveCktElement)
        if kind in _FAILING:
            own = circuit.PDElements
            found |= {"faultrate": own.FaultRate, "pctperm": own.pctPermanent, "repair": own.RepairTime}
        yield found | more(circuit, found, is_solved) if more else found


def _as_set(properties: dict[str, Any]) -> Element:
    """A cable has conductors with a shield or a neutral around them, or lies below the ground."""
    is_cable = (
        str(properties.get("LineType", "")).casefold().startswith("ug")
        or any(str(wire).casefold().startswith(("cndata", "tsdata")) for wire in properties.get("Conductors") or ())
        or any(height is not None and height < 0 for height in properties.get("H") or ())
    )
    return {"given": [key.casefold() for key in properties], "is_cable": is_cable}


def _terminals(element: Any) -> Element:
    buses, phases = [name.casefold() for name in element.BusNames], element.NumPhases
    opened = [
        sum(element.IsOpen(end, phase + 1) for phase in range(phases)) if element.IsOpen(end, 0) else 0
        for end in range(1, len(buses) + 1)
    ]
    return {"buses": buses, "phases": phases, "opened": opened}


def _of_line(circuit: Any, found: Element, _: bool) -> Element:
    line = circuit.Lines
    line.Name = found["name"]
    return {
        "length": line.Length,
        "units": _UNITS[line.Units],
        "switch": bool(line.IsSwitch),
        "normamps": line.NormAmps,
        "made_of": [f"linecode.{line.LineCode}", f"linegeometry.{line.Geometry}", f"linespacing.{line.Spacing}"],
        "r": np.ravel(line.Rmatrix).tolist(),
        "x": np.ravel(line.Xmatrix).tolist(),
    }


def _of_load(circuit: Any, found: Element, is_solved: bool) -> Element:
    solved = None
    if is_solved and found["enabled"]:
        kva = np.asarray(circuit.ActiveCktElement.Powers).view(complex).sum()
        solved = [kva.real, kva.imag] if math.isfinite(abs(kva)) else None
    load = circuit.Loads
    load.Name = found["name"]
    shapes = [shape for shape in (load.Yearly, load.daily, load.duty) if shape]
    own = {"kw": load.kW, "kvar": load.kvar, "numcust": load.NumCust, "is_variable": load.Status == 0}
    return own | {"solved": solved, "shapes": shapes}


def _of_admittance(circuit: Any, found: Element, _: bool) -> Element:
    """Its primitive admittance matrix in siemens, as pairs of real and imaginary parts, and the node of each row."""
    with suppress(Exception):  # An element that is out of service has none.
        element = circuit.ActiveCktElement
        admittance, nodes = np.ravel(element.Yprim, "F").view(float).tolist(), element.NodeOrder.tolist()
        if found["enabled"] and len(admittance) == 2 * len(nodes) ** 2:
            return {"admittance": admittance, "nodes": nodes}
    return {}


_MORE: dict[str, Callable[[Any, Element, bool], Element]] = {
    "line": _of_line,
    "load": _of_load,
    "capacitor": _of_admittance,
    "reactor": _of_admittance,
}
