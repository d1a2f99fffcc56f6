"""A loaded circuit as plain data, which can leave the engine's process."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from switchopt.instances.errors import InputError

Snapshot = dict[str, Any]  # "name", "solved", "load_mult" and "buses", and for each class a list of its elements

GUARDS = ("fuse", "recloser", "relay", "swtcontrol")
NOT_MODELLED = ("generator", "pvsystem", "storage", "isource", "indmach012", "upfc", "vsconverter", "vccs", "fault")
_TERMINALS = ("vsource", "line", "transformer", "autotrans", "capacitor", "reactor", "load")
_KINDS = (*_TERMINALS, "linecode", "linegeometry", "regcontrol", *GUARDS, *NOT_MODELLED)


def take_snapshot(engine: Any, kinds: tuple[str, ...] = _KINDS) -> Snapshot:
    """Each element has its properties in lower case, and under `given` the names of those that were set."""
    if not engine.NumCircuits:
        raise InputError("there is no circuit; open the master file, which has the command New Circuit")
    circuit = engine.ActiveCircuit
    snapshot: Snapshot = {
        "name": circuit.Name,
        "solved": bool(circuit.Solution.Converged),
        "load_mult": circuit.Solution.LoadMult,
    }
    for kind in kinds:
        snapshot[kind] = list(_elements(engine, kind))
    snapshot["buses"] = {}
    for name in circuit.AllBusNames if "line" in kinds and circuit.NumBuses else ():
        circuit.SetActiveBus(name)
        bus = circuit.ActiveBus
        phases = [at for at, node in enumerate(bus.Nodes) if 1 <= node <= 3]
        volts = np.asarray(bus.VMagAngle).ravel()[::2][phases].tolist() if snapshot["solved"] else []
        point = [bus.x, bus.y] if bus.Coorddefined else [None, None]
        snapshot["buses"][name] = {"kv": bus.kVBase * 3**0.5, "volts": volts, "phases": len(phases), "point": point}
    return snapshot


_WANTED = {
    "vsource": "basekv pu",
    "line": "length units switch linecode geometry linetype normamps faultrate pctperm repair",
    "linecode": "units faultrate pctperm repair linetype",
    "linegeometry": "linetype",
    "transformer": "kvs kvas taps conns %rs xscarray maxtap mintap faultrate pctperm repair",
    "autotrans": "kvs kvas taps conns %rs xscarray maxtap mintap faultrate pctperm repair",
    "regcontrol": "transformer winding vreg ptratio r x ldc_z bus",
    "capacitor": "kvar kv states conn cuf",
    "reactor": "kvar kv conn r x normamps faultrate pctperm repair",
    "load": "kw kvar numcust status",
    "relay": "switchedobj switchedterm state shots",
} | dict.fromkeys(("fuse", "recloser", "swtcontrol"), "switchedobj switchedterm state")


def _elements(engine: Any, kind: str) -> Iterator[dict[str, Any]]:
    engine.SetActiveClass(kind)
    circuit = engine.ActiveCircuit
    for name in engine.ActiveClass.AllNames if engine.ActiveClass.Count else ():
        engine.SetActiveClass(kind)
        engine.ActiveClass.Name = name
        element = circuit.ActiveDSSElement
        found = {key: element.Properties[key].Val for key in _WANTED.get(kind, "").split()}
        found |= {"name": name, "label": f"{kind}.{name}"}
        if "faultrate" in found or kind == "linegeometry":
            found["given"] = [key.casefold() for key in json.loads(element.ToJSON())]
        if not kind.startswith(("linecode", "linegeometry")):
            circuit.SetActiveElement(found["label"])
            found |= (
                _terminals(circuit.ActiveCktElement)
                if kind in _TERMINALS
                else {"enabled": circuit.ActiveCktElement.Enabled}
            )
        if kind == "line":
            circuit.Lines.Name = name
            found |= {"r": np.ravel(circuit.Lines.Rmatrix).tolist(), "x": np.ravel(circuit.Lines.Xmatrix).tolist()}
        yield found


def _terminals(element: Any) -> dict[str, Any]:
    buses, phases = [name.casefold() for name in element.BusNames], element.NumPhases
    opened = [sum(element.IsOpen(end + 1, phase + 1) for phase in range(phases)) for end in range(len(buses))]
    return {"buses": buses, "phases": phases, "enabled": element.Enabled, "opened": opened}
