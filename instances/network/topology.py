"""The normal state as a forest of feeders. Nothing here recurses, so a feeder may be of any depth."""

from collections.abc import Sequence
from dataclasses import dataclass

from switchopt.instances.errors import Flaw, NetworkError, some
from switchopt.instances.network.elements import Bus, Device, Line


@dataclass(frozen=True)
class Topology:
    """Buses and lines by their position in the network. A source has -1 for parent, line and feeder."""

    bus_index: dict[str, int]
    line_index: dict[str, int]
    line_ends: list[tuple[int, int]]  # a closed line's upstream end comes first
    parent: list[int]
    supply_line: list[int]
    feeder_of: list[int]
    source_of: list[int]
    subtree_size: list[int]
    feeders: list[list[int]]  # each in depth-first order, a bus's largest branch last
    ties: list[int]

    def path_from_source(self, bus: int) -> list[int]:
        """The buses from the head of the feeder down to this one. Empty for a source."""
        path = []
        while self.parent[bus] >= 0:
            path.append(bus)
            bus = self.parent[bus]
        return path[::-1]


def trace_feeders(buses: Sequence[Bus], lines: Sequence[Line], devices: Sequence[Device] = ()) -> Topology:
    bus_index = {bus.id: position for position, bus in enumerate(buses)}
    line_ends = [(bus_index[line.from_bus], bus_index[line.to_bus]) for line in lines]
    order, parent, supply_line = _grow_from_sources(buses, lines, devices, line_ends)

    subtree_size = [1] * len(buses)
    for bus in reversed(order):
        if parent[bus] >= 0:
            subtree_size[parent[bus]] += subtree_size[bus]
    source_of = list(range(len(buses)))
    children: list[list[int]] = [[] for _ in buses]
    for bus in order:
        if parent[bus] >= 0:
            source_of[bus] = source_of[parent[bus]]
            children[parent[bus]].append(bus)
            line_ends[supply_line[bus]] = (parent[bus], bus)

    heads = [bus for bus in order if parent[bus] >= 0 and buses[parent[bus]].source]
    feeder_of = [-1] * len(buses)
    feeders: list[list[int]] = []
    for head in sorted(heads, key=supply_line.__getitem__):
        feeder, pending = [], [head]
        while pending:
            bus = pending.pop()
            feeder.append(bus)
            feeder_of[bus] = len(feeders)
            pending += sorted(children[bus], key=subtree_size.__getitem__, reverse=True)
        feeders.append(feeder)

    return Topology(
        bus_index=bus_index,
        line_index={line.id: position for position, line in enumerate(lines)},
        line_ends=line_ends,
        parent=parent,
        supply_line=supply_line,
        feeder_of=feeder_of,
        source_of=source_of,
        subtree_size=subtree_size,
        feeders=feeders,
        ties=[position for position, line in enumerate(lines) if line.normally_open],
    )


def _grow_from_sources(
    buses: Sequence[Bus], lines: Sequence[Line], devices: Sequence[Device], line_ends: list[tuple[int, int]]
) -> tuple[list[int], list[int], list[int]]:
    touching: list[list[int]] = [[] for _ in buses]
    for line, ends in enumerate(line_ends):
        if not lines[line].normally_open:
            touching[ends[0]].append(line)
            touching[ends[1]].append(line)

    parent, supply_line = [-1] * len(buses), [-1] * len(buses)
    reached = [bool(bus.source) for bus in buses]
    order = [position for position, bus in enumerate(buses) if bus.source]
    closing = set()
    for bus in order:
        for line in touching[bus]:
            other = sum(line_ends[line]) - bus
            if not reached[other]:
                reached[other], parent[other], supply_line[other] = True, bus, line
                order.append(other)
            elif line != supply_line[bus]:
                closing.add(line)

    flaws = []
    for line in sorted(closing)[:20]:
        loop, roots = {line}, []
        for bus in line_ends[line]:
            while parent[bus] >= 0:
                loop ^= {supply_line[bus]}
                bus = parent[bus]
            roots.append(buses[bus].id)
        shape = "form a loop" if roots[0] == roots[1] else f"join the sources {roots[0]!r} and {roots[1]!r}"
        names, switched = [lines[member].id for member in sorted(loop)], {device.line for device in devices}
        switches = some((name for name in names if name in switched), 30)
        message = f"with switches on {switches}, " * bool(switches) + (
            f"the closed lines {some(names, 30)} {shape}, so the network is meshed: one of them must be normally "
            "open; name it with --open, or give --open-loops"
        )
        flaws.append(Flaw("lines", max(loop), "normally_open", message))
    flaws += [
        Flaw("buses", position, "id", f"bus {bus.id!r} has no supply: no closed lines lead to a source")
        for position, bus in enumerate(buses)
        if not reached[position]
    ]
    if flaws:
        raise NetworkError(flaws)
    return order, parent, supply_line
