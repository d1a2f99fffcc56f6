"""Protection zones: the part of a feeder whose faults trip the same breaker, recloser or fuse."""

from dataclasses import dataclass

from switchopt.instances.network.elements import PROTECTIVE_KINDS
from switchopt.instances.network.network import Network


@dataclass(frozen=True)
class Zones:
    """A zone goes by the position of the bus below its device. Sources and ties have -1."""

    of_bus: list[int]
    of_line: list[int]

    @classmethod
    def of(cls, network: Network) -> "Zones":
        topology = network.topology
        places = {(device.line, device.at) for device in network.devices if device.kind in PROTECTIVE_KINDS}
        guarded = {line for line, _ in places}
        of_bus, of_line = [-1] * len(network.buses), [-1] * len(network.lines)
        for feeder in topology.feeders:
            for bus in feeder:
                parent, line = topology.parent[bus], topology.supply_line[bus]
                name = network.lines[line].id
                of_bus[bus] = bus if bus == feeder[0] or name in guarded else of_bus[parent]
                of_line[line] = (
                    bus if bus == feeder[0] or (name, network.buses[parent].id) in places else of_bus[parent]
                )
        return cls(of_bus, of_line)
