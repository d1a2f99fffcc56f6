"""A plan written back into the pandapower net that it was made for."""

import copy
from collections.abc import Sequence
from typing import Any

from switchopt.instances.errors import InputError, import_extra
from switchopt.instances.formats.pandapower.levels import Wiring, find_levels
from switchopt.instances.formats.pandapower.tables import tables_from_net
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study


def add_to_pandapower(net: Any, network: Network, switches: Sequence[str], *, study: Study = Study()) -> Any:
    """A copy of `net` with a plan's switches. `network` is what `from_pandapower` made of it.

    The column ``switchopt`` of the switch table marks each as ``new`` or ``upgrade``. A tie that was
    out of service comes back into service behind its open switch, so the load flow stays as it was.
    """
    pandapower = import_extra("pandapower", "pandapower")
    merged = find_levels(Wiring(tables_from_net(net))).kept
    net = copy.deepcopy(net)
    if "switchopt" not in net.switch:
        net.switch["switchopt"] = None
    for switch in Problem(network, study).find(switches):
        line = network.lines[switch.line]
        if line.id.startswith("switch") and line.id[6:].isdigit() and int(line.id[6:]) in net.switch.index:
            net.switch.loc[int(line.id[6:]), "switchopt"] = "upgrade"
            continue
        if not line.id.isdigit() or int(line.id) not in net.line.index:
            raise InputError(f"line {line.id!r} is not in this pandapower net")
        index = int(line.id)
        # pandapower has switches at line ends only, so one in the middle goes to the upstream end.
        at = switch.at or network.buses[network.topology.line_ends[switch.line][0]].id
        ends = [bus for bus in net.line.loc[index, ["from_bus", "to_bus"]] if str(merged.get(bus)) == at]
        if not ends:
            raise InputError(f"line {line.id!r} does not end at bus {at!r} in this pandapower net")
        if switch.upgrade:
            here = (net.switch.et == "l") & (net.switch.element == index) & (net.switch.bus == ends[0])
            net.switch.loc[here, "switchopt"] = "upgrade"
        else:
            closed, name = not line.normally_open, f"switchopt {switch.id}"
            added = pandapower.create_switch(net, ends[0], index, "l", closed=closed, type="LBS", name=name)
            net.switch.loc[added, "switchopt"] = "new"
            net.line.loc[index, "in_service"] = True
    return net
