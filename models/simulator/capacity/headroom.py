"""This module finds the *headroom* of each entry and group: a load that is sure to break a limit on the supply side."""

import numpy as np

from switchopt.models.kernels import ByteGrid, Bytes, Ints, Records, inner_kernel, kernel
from switchopt.models.simulator.flow.sweep import OPTIMISTIC, Node, run_sweeps
from switchopt.models.simulator.flow.trees import EVERY_ENTRY, Flow, add_node, passes, start_tree
from switchopt.models.simulator.grid.records import Entry, Grid
from switchopt.models.simulator.settings import SETTINGS


@inner_kernel
def _least_rejected_kw(flow: Flow, probe: int, halvings: int) -> float:
    """Bisect for the least load at this node that the optimistic flow rejects. It is infinite if the feeder fits."""
    span, node = flow.grid.feeders[flow.tree.feeder], flow.nodes[probe]
    own_kw, own_kvar, low, high = node.kw, node.kvar, 0.0, 0.0
    for bus in range(span.start, span.end):
        high += flow.grid.buses[bus].kw
    for number in range(halvings):
        kw = (low + high) / 2 if number else high
        node.kw, node.kvar = own_kw + kw, own_kvar + span.kvar_per_kw * kw
        if not run_sweeps(flow.nodes, flow.tree.count, OPTIMISTIC, span.credit_kvar):
            high = kw
        elif number:
            low = kw
        else:
            high = np.inf
            break
    node.kw, node.kvar = own_kw, own_kvar
    return high


@inner_kernel
def highest_dark_bus(grid: Grid, entry: Entry) -> int:
    """Return the highest bus at which an outage can start that holds the entry's bus and not its tail, or -1."""
    bus, highest = entry.bus, -1
    while bus >= 0 and not (entry.is_internal and bus <= entry.tail < grid.buses[bus].end):
        bus, highest = grid.buses[bus].parent, bus
    return highest


@inner_kernel
def _switch_off(flow: Flow, top: int) -> None:
    """Leave out the loads and limits of the subtree of `top` in the feeder's own group, since any of it may be off."""
    grid, span = flow.grid, flow.grid.feeders[flow.tree.feeder]
    for node in flow.nodes[1 : flow.tree.count]:
        if span.start <= node.bus < span.end:
            bus, is_live = grid.buses[node.bus], not top <= node.bus < grid.buses[top].end
            node.kw, node.kvar = is_live * bus.kw, is_live * bus.kvar
            node.min_v2 = is_live * grid.min_v2[flow.tree.level, node.bus]


@inner_kernel
def _common_ancestor(nodes: Records[Node], one: int, other: int) -> int:
    while one != other:
        one, other = (nodes[one].parent, other) if one > other else (one, nodes[other].parent)
    return one


@inner_kernel
def _headroom_behind(flow: Flow, entry: Entry, halvings: int) -> float:
    """Probe at the far side of the entry, and leave the tree as it was."""
    probe, usual_node = flow.tree.count, flow.node_of[entry.bus]
    add_node(flow, entry.bus, entry.tail, entry.branch)
    flow.nodes[probe].kw = flow.nodes[probe].kvar = 0.0
    kw = _least_rejected_kw(flow, probe, halvings)
    flow.tree.count, flow.node_of[entry.bus] = probe, usual_node
    return kw


@inner_kernel
def _set_group(flow: Flow, feeder: int, level: int, group: int, halvings: int) -> None:
    grid, span, live_entries, group_kw = flow.grid, flow.grid.feeders[feeder], 0, np.inf
    shared = -1  # the node through which all of the group's entries are fed
    for index in range(span.entry_start, span.entry_end):
        entry = grid.entries[index]
        if entry.group != group:
            continue
        top = highest_dark_bus(grid, entry)
        if top < 0:
            grid.entry_headroom_kw[level, index] = 0.0
            continue
        if not live_entries:
            start_tree(flow, feeder, level, group, -1, EVERY_ENTRY)
        if group == 0:
            _switch_off(flow, top)
        grid.entry_headroom_kw[level, index] = group_kw = _headroom_behind(flow, entry, halvings)
        tail = flow.node_of[entry.tail] if entry.tail >= 0 else 0
        shared, live_entries = _common_ancestor(flow.nodes, tail, shared) if live_entries else tail, live_entries + 1
    if live_entries > 1:
        if group == 0:
            _switch_off(flow, span.start)
        group_kw = _least_rejected_kw(flow, shared, halvings)
    grid.group_headroom_kw[level, span.group_start + group] = group_kw


@kernel
def set_headroom(flow: Flow, level: int, halvings: int, stop: Bytes) -> None:
    """Write the headroom at one level into the grid. What is left when the time is up stays infinite."""
    grid = flow.grid
    for feeder in range(len(grid.feeders)):
        span = grid.feeders[feeder]
        for group in range(span.group_end - span.group_start):
            if grid.groups[span.group_start + group].has_inductive_lines and not stop[0]:
                _set_group(flow, feeder, level, group, SETTINGS.few_halvings if span.is_large else halvings)


@kernel
def find_stranded(flow: Flow, feeder: int, tops: Ints, is_stranded: ByteGrid) -> None:
    """Say by level and top whether what stays live of the feeder breaks a limit, since it has lost a capacitor."""
    for level in range(len(is_stranded)):
        for position in range(len(tops)):
            start_tree(flow, feeder, level, 0, tops[position], 0)
            is_stranded[level, position] = not passes(flow, -1.0)
