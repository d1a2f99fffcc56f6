"""A plan written back into the pandapower net that it was made for."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from switchopt.instances.errors import InputError, import_extra
from switchopt.instances.formats.assumptions import Assumptions
from switchopt.instances.formats.circuit.parts import Branch
from switchopt.instances.formats.circuit.reduction import Reduction
from switchopt.instances.formats.pandapower.branches import SWITCHED_TABLES
from switchopt.instances.formats.pandapower.reader import reduce_net
from switchopt.instances.formats.pandapower.tables import tables_from_net
from switchopt.instances.network import Network
from switchopt.instances.notices import gathering
from switchopt.instances.question.places import Candidate
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study

_TYPES = {"recloser": "recloser", "fuse": "fuse"}
_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus")}


def add_to_pandapower(net: Any, network: Network, switches: Sequence[str], *, study: Study = Study()) -> Any:
    """A copy of `net` with a plan's switches. `network` is what `from_pandapower` made of it.

    The column ``switchopt`` of the switch table marks each as ``new`` or ``upgrade``. A tie that was
    out of service comes back into service behind its open switch, so the load flow stays as it was.
    """
    places = Problem(network, study).find(switches)
    reduction = _reduce_alike(net, network, {network.lines[place.line].id for place in places})
    net = copy.deepcopy(net)
    if "switchopt" not in net.switch:
        net.switch["switchopt"] = None
    for place in places:
        branch = reduction.branches[network.lines[place.line].id]
        if place.upgrade or branch.is_coupler:
            _mark_upgrade(net, branch, place)
        else:
            # pandapower has switches at line ends only, so one in the middle goes to the upstream end.
            at = place.at or network.buses[network.topology.line_ends[place.line][0]].id
            _add_switches(net, reduction, branch, at, place)
    return net


def _reduce_alike(net: Any, network: Network, lines: set[str]) -> Reduction:
    """The network may have been read with sources that the user named."""
    missing = lines
    for sources in ((), [bus.id for bus in network.buses if bus.source]):
        with suppress(InputError), gathering(aloud=False):
            reduction = reduce_net(tables_from_net(net), Assumptions(sources=sources), network.name)
            if not (missing := lines - reduction.branches.keys()):
                return reduction
    raise InputError(f"line {min(missing, default='')!r} is not in this pandapower net")


def _index(net: Any, label: str) -> tuple[str, Any]:
    table, _, text = label.partition(" ")
    return table, next(index for index in net[table].index if str(index) == text)


def _mark_upgrade(net: Any, branch: Branch, place: Candidate) -> None:
    here = [switch for switch in branch.switches if switch.end is None or branch.ends[switch.end] == place.at]
    for switch in [switch for switch in branch.switches if not switch.closed] or here or branch.switches:
        net.switch.loc[_index(net, switch.label)[1], "switchopt"] = "upgrade"
        if place.trips:
            net.switch.loc[_index(net, switch.label)[1], "type"] = _TYPES[place.kind]


def _add_switches(net: Any, reduction: Reduction, branch: Branch, at: str, place: Candidate) -> None:
    """One on each of the rows that the line stands for and that ends at this bus."""
    pandapower, added = import_extra("pandapower", "pandapower"), False
    for table, index in (_index(net, label) for label in (branch.label, *branch.labels)):
        for bus in (net[table].at[index, column] for column in _ENDS.get(table, ())):
            if reduction.bus_of.get(str(bus)) == at:
                et = next(et for et, switched in SWITCHED_TABLES.items() if switched == table)
                # It is made for the bus alone, since create_switch takes no index that is text.
                new = pandapower.create_switch(
                    net, bus, bus, "b", branch.closed, _TYPES.get(place.kind, "LBS"), f"switchopt {place.id}"
                )
                if isinstance(index, str):
                    net.switch["element"] = net.switch["element"].astype(object)
                net.switch.loc[new, ["element", "et", "switchopt"]] = index, et, "new"
                added = True
        if table == "line":
            net.line.loc[index, "in_service"] = True
    if not added:
        raise InputError(f"pandapower has no place for a switch on {branch.label} at bus {at!r}")
