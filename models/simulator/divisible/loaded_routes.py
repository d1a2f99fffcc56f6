"""This module runs the load flow of the routes that carry load, and turns a limit that they break into a tangent.

Most routes carry nothing. A node without load at or behind it breaks no limit unless its parent does, and has its
parent's weights in any tangent. So the load flow leaves it out, which makes it ten times as quick among many loops.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Floats, Ints, inner_kernel, kernel
from switchopt.models.simulator.flow.tangents import derive_tangent, set_voltage_bounds
from switchopt.models.simulator.flow.trees import Flow, flow_for, passes

_FAR_SAG_V2, _MOST_HALVINGS = 0.6, 10  # A flow with a lower squared voltage than this is near collapse.
_UNLOADED = -1


class LoadedRoutes(Bundle):
    """The nodes of `flow` are some of those of `whole`, and the live ones have the same numbers in both."""

    whole: Flow
    flow: Flow
    parents: Ints  # by node of the whole
    stand_ins: Ints  # by node of the whole: its own node in the flow, or that of the nearest one before it
    origins: Ints  # by node of the flow: its node in the whole


def loaded_routes_of(whole: Flow) -> LoadedRoutes:
    """Make room for the load flows of these routes."""
    count = int(whole.tree["count"])
    flow, parents = flow_for(whole.grid, count), whole.nodes["parent"][:count].copy()
    for name in ("feeder", "group", "level", "is_inductive", "live_count"):
        flow.tree[name] = whole.tree[name]
    flow.nodes[: whole.tree["live_count"]] = whole.nodes[: whole.tree["live_count"]]
    return LoadedRoutes(whole, flow, parents, np.arange(count), np.arange(count))


@inner_kernel
def _copy_routes_to(routes: LoadedRoutes, loaded: Ints) -> None:
    """Give the flow the nodes on the routes to these, without any load."""
    flow, stand_ins, parents, first = routes.flow, routes.stand_ins, routes.parents, routes.flow.tree.live_count
    stand_ins[first:] = _UNLOADED
    for end in loaded:
        on_route = end
        while stand_ins[on_route] == _UNLOADED:
            stand_ins[on_route], on_route = on_route, parents[on_route]
    count = first
    for index in range(first, len(parents)):
        if stand_ins[index] == _UNLOADED:
            stand_ins[index] = stand_ins[parents[index]]
            continue
        flow.nodes[count] = routes.whole.nodes[index]
        node = flow.nodes[count]
        node.kw, node.kvar, node.parent = 0.0, 0.0, stand_ins[parents[index]]
        stand_ins[index], routes.origins[count], count = count, index, count + 1
    flow.tree.count = count


@inner_kernel
def _set_voltage_limits(flow: Flow) -> None:
    """A bus's own limit holds only if it is fed, so ask for as much of it as its share of the tie's load."""
    nodes, terms, tree = flow.nodes, flow.sensitivities, flow.tree
    set_voltage_bounds(flow)
    for index in range(tree.live_count, tree.count):
        nodes[index].flow_kw = nodes[index].kw
    for index in range(tree.count - 1, tree.live_count - 1, -1):
        nodes[nodes[index].parent].flow_kw += nodes[index].flow_kw
    tie_kw = 0.0
    for index in range(tree.live_count, tree.count):
        node, floor_v2 = nodes[index], terms[index].floor_v2
        tie_kw = node.flow_kw + 1e-300 if node.parent < tree.live_count else tie_kw
        node.min_v2 = floor_v2 + (flow.grid.min_v2[tree.level, node.bus] - floor_v2) * node.flow_kw / tie_kw


@inner_kernel
def _scale_loads(flow: Flow, factor: float) -> None:
    for node in flow.nodes[flow.tree.live_count : flow.tree.count]:
        node.kw, node.kvar = factor * node.kw, factor * node.kvar


@inner_kernel
def _sags_far(flow: Flow) -> bool:
    lowest_v2 = 1.0
    for node in flow.nodes[: flow.tree.count]:
        lowest_v2 = min(lowest_v2, node.v2)
    return lowest_v2 < _FAR_SAG_V2


@kernel
def find_tangent(routes: LoadedRoutes, loaded: Ints, kw: Floats, kvar: Floats) -> float:
    """Return the budget of a tangent that these loads at nodes of the whole break, or infinity if they keep all limits.

    A flow that is near collapse gives a useless tangent, so the loads are halved for as long as they still fail.
    """
    flow = routes.flow
    _copy_routes_to(routes, loaded)
    for position in range(len(loaded)):
        node = flow.nodes[routes.stand_ins[loaded[position]]]
        node.kw, node.kvar = node.kw + kw[position], node.kvar + kvar[position]
    _set_voltage_limits(flow)
    if passes(flow, 0.0):
        return np.inf
    for _ in range(_MOST_HALVINGS):
        if not _sags_far(flow):
            break
        _scale_loads(flow, 0.5)
        if passes(flow, 0.0):
            _scale_loads(flow, 2.0)
            passes(flow, 0.0)
            break
    return derive_tangent(flow)
