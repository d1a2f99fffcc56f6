"""This module solves the AC load flow of a tree, by backward and forward sweeps over the equations of Baran and Wu."""

import numpy as np

from switchopt.models.kernels import Record, Records, inner_kernel, kernel

MAX_SWEEPS = 500
TOLERANCE = 1e-12

# These modes say how far the sweeps go. A test stops once the verdict is plain. Without capacitors, currents only rise
# and voltages only fall from sweep to sweep, so the first broken limit decides. The optimistic flow behaves so too: it
# takes a credit off the kvar of every line, and lets no negative kvar add to a current.
SOLVE, TEST, INDUCTIVE_TEST, OPTIMISTIC = 0, 1, 2, 3

# While all squared voltages are above the first of these and have changed by less than the second, all later changes
# together are under twice the last. A margin of the third times that change therefore decides a test.
_CONTRACTS_V2, _NEARLY, _SAFETY = 0.75**2, 1e-4, 20.0


class Node(Record):
    """A node is a bus in a load flow, with the branch into it. The root is a source, and parents come first."""

    kw: float
    kvar: float
    r: float
    x: float
    max_current2: float
    least_ratio2: float
    most_ratio2: float
    set_v2: float
    min_v2: float
    flow_kw: float  # as it arrives
    flow_kvar: float
    current2: float
    line_v2: float  # before the ideal transformer
    v2: float
    parent: int
    bus: int
    lateral: int  # the position of its sector among those that may be shed, or -1


@inner_kernel
def voltage_behind(node: Node, line_v2: float) -> float:
    """Return the squared voltage behind the node's ideal transformer, given that before it."""
    return min(max(node.set_v2, node.least_ratio2 * line_v2), node.most_ratio2 * line_v2)


@inner_kernel
def _gather_flows(nodes: Records[Node], count: int, credit_kvar: float, least_kvar: float, losses: float) -> None:
    for index in range(count):
        nodes[index].flow_kw, nodes[index].flow_kvar = nodes[index].kw, nodes[index].kvar
    for index in range(count - 1, -1, -1):
        node = nodes[index]
        kvar = node.flow_kvar
        node.flow_kvar -= credit_kvar
        node.current2 = losses * (node.flow_kw**2 + max(node.flow_kvar, least_kvar) ** 2) / node.line_v2
        if index:
            nodes[node.parent].flow_kw += node.flow_kw + node.r * node.current2
            nodes[node.parent].flow_kvar += kvar + node.x * node.current2


@inner_kernel
def run_sweeps(nodes: Records[Node], count: int, mode: int, credit_kvar: float) -> bool:
    """Sweep the tree, whose root has its `v2`. Return whether it converges, and in a test also keeps the limits."""
    nodes[0].line_v2 = nodes[0].v2
    for index in range(1, count):
        node = nodes[index]
        node.line_v2 = nodes[node.parent].v2
        node.v2 = voltage_behind(node, node.line_v2)
    for number in range(MAX_SWEEPS):
        # With capacitors, only lossless voltages are sure to be above the true ones.
        is_lossless = mode == OPTIMISTIC and number == 0
        _gather_flows(nodes, count, credit_kvar, 0.0 if mode == OPTIMISTIC else -np.inf, 0.0 if is_lossless else 1.0)
        change, lowest_v2, v2_margin = 0.0, np.inf, np.inf
        loading = nodes[0].current2 / nodes[0].max_current2  # At its fixed voltage, a capacity limits a current.
        for index in range(1, count):
            node = nodes[index]
            drop = 2 * (node.r * node.flow_kw + node.x * node.flow_kvar)
            line_v2 = nodes[node.parent].v2 - drop - (node.r**2 + node.x**2) * node.current2
            if not line_v2 > 0:
                node.v2 = -1.0
                return False
            change, lowest_v2 = max(change, abs(line_v2 - node.line_v2)), min(lowest_v2, line_v2)
            node.line_v2, node.v2 = line_v2, voltage_behind(node, line_v2)
            v2_margin, loading = min(v2_margin, node.v2 - node.min_v2), max(loading, node.current2 / node.max_current2)
        margin = min(v2_margin, (1 - loading) / 2)
        if mode >= INDUCTIVE_TEST and margin < 0:
            return False
        if not is_lossless and change < TOLERANCE:
            return mode == SOLVE or margin >= 0
        is_settling = number > 0 and change < _NEARLY and lowest_v2 > _CONTRACTS_V2
        if mode != SOLVE and is_settling and abs(margin) > _SAFETY * change:
            return margin > 0
    return mode == OPTIMISTIC


@kernel
def sweep(nodes: Records[Node], count: int) -> bool:
    """Solve the load flow of the first `count` nodes, and return whether it converges."""
    return run_sweeps(nodes, count, SOLVE, 0.0)
