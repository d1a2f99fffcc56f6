"""The AC load flow: a backward/forward sweep over the exact branch flow equations of Baran and Wu."""

from switchopt.models.kernels import Records, inner_kernel, kernel
from switchopt.models.simulator.arrays import Node

MAX_SWEEPS = 500
TOLERANCE = 1e-12


@inner_kernel
def _set_voltage(node: Node, line_v2: float) -> None:
    node.line_v2 = line_v2
    node.v2 = min(max(node.set_v2, node.least_ratio2 * line_v2), node.most_ratio2 * line_v2)


@kernel
def sweep(nodes: Records[Node], count: int, give_up_early: bool) -> bool:
    """Solve the tree whose root is node 0, with its `v2` given. Parents come before children.

    Returns whether it converged. Without capacitors, currents only rise and voltages only fall from
    sweep to sweep, so that `give_up_early` may stop at the first broken limit.
    """
    root_v2 = nodes[0].v2
    for index in range(count):
        if index:
            _set_voltage(nodes[index], nodes[nodes[index].parent].v2)
        nodes[index].flow_kw = nodes[index].kw
        nodes[index].flow_kvar = nodes[index].kvar
    for _ in range(MAX_SWEEPS):
        for index in range(count - 1, 0, -1):
            node, parent = nodes[index], nodes[nodes[index].parent]
            node.current2 = (node.flow_kw**2 + node.flow_kvar**2) / node.line_v2
            parent.flow_kw += node.flow_kw + node.r * node.current2
            parent.flow_kvar += node.flow_kvar + node.x * node.current2
        nodes[0].current2 = (nodes[0].flow_kw ** 2 + nodes[0].flow_kvar ** 2) / root_v2
        change = 0.0
        for index in range(1, count):
            node = nodes[index]
            drop = 2 * (node.r * node.flow_kw + node.x * node.flow_kvar)
            v2 = nodes[node.parent].v2 - drop - (node.r**2 + node.x**2) * node.current2
            if not v2 > 0:
                return False
            change = max(change, abs(v2 - node.line_v2))
            _set_voltage(node, v2)
        if change < TOLERANCE:
            return True
        if give_up_early and not within_limits(nodes, count):
            return False
        for index in range(count):
            nodes[index].flow_kw = nodes[index].kw
            nodes[index].flow_kvar = nodes[index].kvar
    return False


@inner_kernel
def within_limits(nodes: Records[Node], count: int) -> bool:
    """At its fixed voltage, the capacity of the source is a limit on the current of the root."""
    for index in range(count):
        if nodes[index].current2 > nodes[index].max_current2 or nodes[index].v2 < nodes[index].min_v2:
            return False
    return True
