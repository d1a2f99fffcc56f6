"""This module turns a load flow that breaks a limit into a linear limit on the restored loads: a *tangent*.

A squared current is convex in the flows and the voltage, and so lies above its tangent planes. Putting those in place
of the currents, round after round, bounds any voltage or current by a linear function of the loads. Each load thus gets
a *weight*, and the weights of an admissible restoration add up to no more than the tangent's *budget*.
"""

import math

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.flow.sweep import Node, voltage_behind
from switchopt.models.simulator.flow.trees import Flow, Sensitivity
from switchopt.models.simulator.settings import SETTINGS

_USUAL_V2_ROOM = 0.15  # This lets a voltage that is too low be compared with a current that is too high.


@inner_kernel
def set_voltage_bounds(flow: Flow) -> None:
    """Give each node a ceiling that no restoration takes its voltage above, and a floor that none takes it below.

    For the floor, a bus that is not fed this way is thought of as fed without load.
    """
    nodes, terms, tree = flow.nodes, flow.sensitivities, flow.tree
    for index in range(tree.count):
        is_live = index < tree.live_count
        terms[index].flow_kw, terms[index].flow_kvar = is_live * nodes[index].kw, is_live * nodes[index].kvar
    for index in range(tree.count - 1, 0, -1):
        terms[nodes[index].parent].flow_kw += terms[index].flow_kw
        terms[nodes[index].parent].flow_kvar += terms[index].flow_kvar
    terms[0].floor_v2 = terms[0].ceiling_v2 = nodes[0].v2
    credit_kvar = flow.grid.feeders[tree.feeder].credit_kvar
    for index in range(1, tree.count):
        node, own, parent = nodes[index], terms[index], terms[nodes[index].parent]
        line_v2 = parent.ceiling_v2 - 2 * (node.r * own.flow_kw + node.x * (own.flow_kvar - credit_kvar))
        own.ceiling_v2, own.floor_v2 = voltage_behind(node, line_v2), flow.grid.min_v2[tree.level, node.bus]
        if index >= tree.live_count:
            own.floor_v2 = min(own.floor_v2, voltage_behind(node, parent.floor_v2))


@inner_kernel
def _lay_plane(own: Sensitivity, node: Node, coefficient: float, shrink: float) -> None:
    """Replace so many times the squared current by 2 a P + 2 b Q - (a^2 + b^2) v2, which is under it for any a, b."""
    a, b = shrink * max(node.flow_kw, 0.0) / node.line_v2, shrink * max(node.flow_kvar, 0.0) / node.line_v2
    own.flow_kw, own.flow_kvar = 2 * a * coefficient, 2 * b * coefficient
    own.line_v2, own.v2 = (a * a + b * b) * coefficient, 0.0


@inner_kernel
def _substitute(flow: Flow) -> float:
    """Express voltages by flows, flows by loads and currents, and currents by planes. Return the constant term."""
    nodes, terms, count, constant = flow.nodes, flow.sensitivities, flow.tree.count, 0.0
    for index in range(count - 1, 0, -1):
        node, own = nodes[index], terms[index]
        if node.most_ratio2 * node.line_v2 > node.set_v2 > 0:  # This is a regulator that holds its voltage.
            constant += own.v2 * own.ceiling_v2
        else:
            own.line_v2 += own.v2 * node.most_ratio2
        terms[node.parent].v2 += own.line_v2
        own.flow_kw += 2 * node.r * own.line_v2
        own.flow_kvar += 2 * node.x * own.line_v2
        own.current2 = (node.r**2 + node.x**2) * own.line_v2
    constant += (terms[0].v2 + terms[0].line_v2) * nodes[0].v2
    terms[0].current2 = 0.0
    for index in range(1, count):
        node, own, parent = nodes[index], terms[index], terms[nodes[index].parent]
        own.current2 += node.r * parent.flow_kw + node.x * parent.flow_kvar
        own.flow_kw += parent.flow_kw
        own.flow_kvar += parent.flow_kvar
    for index in range(count):
        own = terms[index]
        own.per_kw += own.flow_kw
        own.per_kvar += own.flow_kvar
        _lay_plane(own, nodes[index], own.current2, 1.0)
    return constant


@inner_kernel
def derive_tangent(flow: Flow) -> float:
    """Leave the weights of the worst broken limit in the sensitivities. Return its budget, or infinity if none is."""
    nodes, terms = flow.nodes, flow.sensitivities
    worst, excess, is_voltage = -1, 0.0, False
    for index in range(flow.tree.count):
        node = nodes[index]
        over, under = math.sqrt(node.current2 / node.max_current2) - 1, (node.min_v2 - node.v2) / _USUAL_V2_ROOM
        if max(over, under) > excess:
            worst, excess, is_voltage = index, max(over, under), under > over
    if worst < 0:
        return np.inf
    set_voltage_bounds(flow)
    for index in range(flow.tree.count):
        own = terms[index]
        own.flow_kw = own.flow_kvar = own.line_v2 = own.v2 = own.per_kw = own.per_kvar = own.if_fed = 0.0
    if is_voltage:
        terms[worst].v2, budget = 1.0, -terms[worst].floor_v2
        terms[worst].if_fed = nodes[worst].min_v2 - terms[worst].floor_v2
    else:  # This plane touches at the rating itself.
        budget = nodes[worst].max_current2
        _lay_plane(terms[worst], nodes[worst], 1.0, math.sqrt(budget / nodes[worst].current2))
    budget += 1e-11 * abs(budget)
    for _ in range(SETTINGS.tangent_rounds):
        budget += _substitute(flow)
    for index in range(flow.tree.live_count):
        budget -= terms[index].per_kw * nodes[index].kw + terms[index].per_kvar * nodes[index].kvar
    return budget


@inner_kernel
def most_per_kvar(flow: Flow) -> float:
    """Return the highest weight of a kvar anywhere under the tangent, which is the most that a capacitor can earn."""
    most = 0.0
    for index in range(flow.tree.count):
        most = max(most, flow.sensitivities[index].per_kvar)
    return most
