"""The rule that decides between restorations of equal worth and with equal customers.

Each bus gets a preference, and the restoration with the greatest sum counts. A preference rests on the figures and the
shape of the network alone, so no index depends on the order of the rows or on an id.
"""

import math
from collections import defaultdict

import numpy as np

from switchopt.instances.network import PROTECTIVE_KINDS, Line, Network
from switchopt.instances.question.places import place_of

_EXACT_BITS = 52  # A float adds whole multiples of one unit exactly, up to this many bits.
_COST_SHARE = 0.4  # This share of the bits ranks the cost of an interruption, and the others rank the signatures.


def preferences(network: Network) -> np.ndarray:
    """Give each bus a number that ranks it by the cost of an interruption, and then by its signature.

    Those of a feeder add up to less than one customer, and their sums with the customers are free of rounding.
    """
    found = np.zeros(len(network.buses))
    signatures = np.array(_signatures(network), np.int64)
    customers = np.array([bus.customers for bus in network.buses], np.int64)
    cost_per_interruption = np.array(
        [bus.value_per_kw * (bus.p_kw if bus.average_kw is None else bus.average_kw) for bus in network.buses], float
    )
    matters = (customers > 0) | np.array([bool(bus.p_kw or bus.average_kw) for bus in network.buses])
    for feeder in network.topology.feeders:
        bits = max(_EXACT_BITS - int(customers[feeder].sum()).bit_length(), 0)
        cost_bits, costs = int(_COST_SHARE * bits), cost_per_interruption[feeder]
        cost_units = np.floor((2**cost_bits - 1) * costs / (math.fsum(costs.tolist()) or 1.0))
        most_signature = max(2 ** (bits - cost_bits) // (len(feeder) + 1), 1)
        signature_units = signatures[feeder] % most_signature * matters[feeder]
        found[feeder] = cost_units / 2**cost_bits + signature_units / 2**bits
    return found


def _signatures(network: Network) -> list[int]:
    """Hash each bus with all that lies around it. Only buses that mirror each other get the same signature."""
    topology = network.topology
    devices: dict[int, int] = defaultdict(int)
    for device in network.devices:
        line = topology.line_index[device.line]
        on_tie = network.lines[line].normally_open
        kind = PROTECTIVE_KINDS.index(device.kind) if device.kind in PROTECTIVE_KINDS else -2
        devices[line] += hash((0 if on_tie else place_of(network, line, device.at), kind, device.ready_h(on_tie)))
    lines = [hash((_figures(line), devices.get(position, 0))) for position, line in enumerate(network.lines)]
    own = [
        hash((bus.p_kw, bus.q_kvar, bus.customers, bus.capacity_kva or 0, bus.v_set_pu, bus.failure_rate, bus.repair_h,
              bus.average_kw or 0, bus.value_per_kwh or 0, bus.value_per_kw))
        for bus in network.buses
    ]  # fmt: skip
    without_ties = _spread(network, own, lines)
    with_ties = without_ties.copy()
    for tie in topology.ties:
        for bus, other in (topology.line_ends[tie], topology.line_ends[tie][::-1]):
            with_ties[bus] += hash((lines[tie], without_ties[other]))
    return _spread(network, with_ties, lines)


def _figures(line: Line) -> tuple[float, ...]:
    electrical = (line.r_ohm, line.x_ohm, line.ampacity_a or 0, line.tap, line.v_set_pu)
    return (*electrical, line.failure_rate, line.repair_h, line.temporary_rate, line.temporary_h)


def _spread(network: Network, own: list[int], lines: list[int]) -> list[int]:
    """Hash each subtree from the leaves up, and then each path from its source down."""
    topology, hashes = network.topology, own.copy()
    buses = [bus for feeder in topology.feeders for bus in feeder]
    for bus in reversed(buses):
        hashes[bus] = hash((hashes[bus], lines[topology.supply_line[bus]]))
        hashes[topology.parent[bus]] += hashes[bus]
    for bus in buses:
        hashes[bus] = hash((hashes[bus], hashes[topology.parent[bus]]))
    return [hash((value,)) for value in hashes]
