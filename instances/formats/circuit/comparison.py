"""A network that has been read, held against the solution that its own tool gives."""

from collections.abc import Mapping
from dataclasses import dataclass

from switchopt.instances.network import Line, Network

_REAL_PU = 0.02
_REAL_SHARE = 0.05  # A load that depends on its voltage differs by less than this from its nominal kW.
_SWEEPS = 40


@dataclass(frozen=True)
class Comparison:
    """The load and the normal-state voltages, as we have them and as the `tool` has them. None was not compared."""

    tool: str
    load_kw: float
    their_load_kw: float | None
    worst_load_bus: str | None
    buses_compared: int
    worst_voltage_bus: str | None
    voltage_pu: float | None
    their_voltage_pu: float | None

    def lines(self) -> list[tuple[str, bool]]:
        """A sentence on the load and one on the voltages, each with whether the difference is a real one."""
        found = []
        if self.their_load_kw is not None:
            differs = abs(self.load_kw - self.their_load_kw) > _REAL_SHARE * max(self.load_kw, self.their_load_kw)
            where = f", and differs most at bus {self.worst_load_bus}" * differs
            text = f"the load is {self.load_kw:,.1f} kW here and {self.their_load_kw:,.1f} kW in {self.tool}{where}"
            found.append((text, differs))
        if self.voltage_pu is not None and self.their_voltage_pu is not None:
            difference = abs(self.voltage_pu - self.their_voltage_pu)
            text = (
                f"the voltages of {self.buses_compared:,} buses differ from {self.tool} by up to {difference:.4f} pu, "
                f"at bus {self.worst_voltage_bus} ({self.voltage_pu:.4f} here, {self.their_voltage_pu:.4f} there)"
            )
            found.append((text, difference > _REAL_PU))
        return found


def compare(network: Network, tool: str, their_kw: Mapping[str, float], their_pu: Mapping[str, float]) -> Comparison:
    """`their_kw` also has the buses whose load the tool serves and the network has lost."""
    kw = {bus.id: bus.p_kw for bus in network.buses}
    worst_kw = max([*kw, *their_kw], key=lambda bus: abs(kw.get(bus, 0) - their_kw.get(bus, 0)))
    v_pu = normal_voltages(network) if their_pu else {}
    shared = [bus for bus in v_pu if bus in their_pu]
    worst_pu = max(shared, key=lambda bus: abs(v_pu[bus] - their_pu[bus]), default=None)
    return Comparison(
        tool,
        network.load_kw,
        sum(their_kw.values()) if their_kw else None,
        worst_kw if their_kw else None,
        len(shared),
        worst_pu,
        v_pu[worst_pu] if worst_pu else None,
        their_pu[worst_pu] if worst_pu else None,
    )


def normal_voltages(network: Network) -> dict[str, float]:
    """In per unit, by a sweep of the DistFlow equations. A flow that collapses ends at voltages near zero."""
    topology, buses = network.topology, network.buses
    order = [bus for feeder in topology.feeders for bus in feeder]
    lines = {bus: network.lines[topology.supply_line[bus]] for bus in order}
    z = {
        bus: complex(line.r_ohm, line.x_ohm) / (1000 * network.tapped_end(line).kv ** 2) for bus, line in lines.items()
    }
    is_tapped = {bus: network.tapped_end(line) is buses[bus] for bus, line in lines.items()}
    v2 = [buses[source].v_set_pu ** 2 for source in topology.source_of]
    losses = [0j] * len(buses)
    for _ in range(_SWEEPS):
        flows, before = [complex(bus.p_kw, bus.q_kvar) + loss for bus, loss in zip(buses, losses, strict=True)], v2[:]
        for bus in reversed(order):
            flows[topology.parent[bus]] += flows[bus]
        for bus in order:
            line = lines[bus]
            sent_v2 = v2[topology.parent[bus]] * (line.tap**2 if is_tapped[bus] else 1)
            current2 = min(abs(flows[bus]), 1e12) ** 2 / sent_v2
            arrived_v2 = sent_v2 - 2 * (z[bus] * flows[bus].conjugate()).real + abs(z[bus]) ** 2 * current2
            v2[bus] = _regulated(line, min(max(arrived_v2, 1e-4), 1e4)) / (1 if is_tapped[bus] else line.tap**2)
            losses[bus] = z[bus] * current2
        if max(abs(new - old) for new, old in zip(v2, before, strict=True)) < 1e-7:
            break
    return {bus.id: own**0.5 for bus, own in zip(buses, v2, strict=True)}


def _regulated(line: Line, v2: float) -> float:
    if line.kind != "regulator":
        return v2
    return min(max(line.v_set_pu**2, v2 * (1 - line.tap_range) ** 2), v2 * (1 + line.tap_range) ** 2)
