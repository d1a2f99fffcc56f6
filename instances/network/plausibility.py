"""Warnings for figures that are valid but look like a slip of units."""

from collections.abc import Callable, Iterator

from switchopt.instances.errors import some
from switchopt.instances.network.elements import Bus, Line
from switchopt.instances.network.network import Network
from switchopt.instances.notices import gathering, warn


def read_with_warnings(read: Callable[[], Network], where: str) -> Network:
    """Run a reader, add the doubts about its figures to its warnings, and keep them all with the network."""
    with gathering() as notices:
        network = read()
        for doubt in _doubts(network):
            warn(f"{where}: {doubt}")
    object.__setattr__(network, "warnings", tuple(notices))  # a copy would check the whole network again
    return network


def _doubts(network: Network) -> Iterator[str]:
    highest_kv = max((bus.kv for bus in network.buses if not bus.source), default=0)
    largest_kw = max(bus.p_kw for bus in network.buses)
    if highest_kv >= 220:
        yield f"a voltage of {highest_kv:g} kV is implausible for distribution: is it in V?"
    if largest_kw == 0:
        yield "no bus has any load"
    elif largest_kw < 10 and highest_kv > 1:
        yield f"the largest load is {largest_kw:g} kW, implausibly small at {highest_kv:g} kV: is it in MW?"
    elif largest_kw > 50_000:
        yield f"a load of {largest_kw:,.0f} kW is implausibly large: is it in W?"

    lines = network.lines
    failing: list[Bus | Line] = [*network.buses, *(line for line in lines if not line.normally_open)]
    if not any(item.failure_rate * item.repair_h or getattr(item, "temporary_rate", 0) for item in failing):
        yield "nothing can fail, so every index is 0: are the failure rates, lengths or repair times missing?"
    rated = [line for line in lines if not (line.normally_open and network._origin)]  # A reader may rate a tie itself.
    suspects = {
        "an ampacity under 5 A: is it in kA?": [
            line for line in rated if (line.ampacity_a or 5) < 5 and line.kind == "line"
        ],
        "more than 20 failures a year: is that per 100 km?": [line for line in lines if line.failure_rate > 20],
        "a repair of over 1,000 h: is it in minutes?": [line for line in lines if line.repair_h > 1000],
        "a length of over 200 km: is it in metres?": [line for line in lines if (line.length_km or 0) > 200],
    }
    for doubt, found in suspects.items():
        if found:
            yield f"line {some((line.id for line in found), 3)} has {doubt}"
    if small := [bus.id for bus in network.buses if bus.source and (bus.capacity_kva or 100) < 100 < largest_kw]:
        yield f"source {some(small, 3)} has a capacity under 100 kVA: is it in MVA?"
    if idle := [bus.id for bus in network.buses if not bus.source and (bus.capacity_kva or bus.v_set_pu != 1)]:
        yield f"capacity_kva and v_set_pu count at sources only, and are ignored at bus {some(idle, 3)}"
    if above := [bus.id for bus in network.buses if (bus.average_kw or 0) > bus.p_kw]:
        yield f"average_kw is above p_kw at bus {some(above, 3)}: are the columns swapped?"
    if slow := [item.name for item in network.catalogue if (item.switching_h or 0) > 12]:
        yield f"the item {some(slow, 3)} takes over 12 h to switch: is that in minutes?"
    if slow := [device.line for device in network.devices if (device.switching_h or 0) > 12]:
        yield f"a device on line {some(slow, 3)} takes over 12 h to switch: is that in minutes?"
