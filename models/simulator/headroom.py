"""For each tie and each group, a load that is sure to break a limit. docs/mathematics.md has the argument."""

import numpy as np

from switchopt.models.kernels import Bytes, Ints, Records, inner_kernel, kernel
from switchopt.models.simulator.arrays import Entry, Grid, Node
from switchopt.models.simulator.flow import OPTIMISTIC, run_sweeps
from switchopt.models.simulator.trees import EVERY_ENTRY, add_feeders, add_node

HALVINGS, FEW_HALVINGS = 22, 11  # Only the proofs of small networks gain from the last digits.


@inner_kernel
def _most_kw(grid: Grid, feeder: int, nodes: Records[Node], count: int, probe: int, halvings: int) -> float:
    """The least load at the node `probe` that the optimistic flow rejects; infinite if the whole feeder fits."""
    span, node = grid.feeders[feeder], nodes[probe]
    own_kw, own_kvar, low, high = node.kw, node.kvar, 0.0, 0.0
    for bus in grid.buses[span.start : span.end]:
        high += bus.kw
    for number in range(halvings):
        kw = (low + high) / 2 if number else high
        node.kw, node.kvar = own_kw + kw, own_kvar + span.kvar_per_kw * kw
        if not run_sweeps(nodes, count, OPTIMISTIC, span.credit_kvar):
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
    """The highest bus at which an outage that holds the entry's bus can start while its tail stays live, or -1."""
    bus, highest = entry.bus, -1
    while bus >= 0 and not (entry.internal and bus <= entry.tail < grid.buses[bus].end):
        bus, highest = grid.buses[bus].parent, bus
    return highest


@inner_kernel
def _switch_off(grid: Grid, level: int, feeder: int, nodes: Records[Node], top: int) -> None:
    """In the feeder's own group, leave out the loads and limits of the subtree of `top`, any of which may be off."""
    span = grid.feeders[feeder]
    for bus in range(span.start, span.end):
        node, is_live = nodes[1 + bus - span.start], not top <= bus < grid.buses[top].end
        node.kw, node.kvar = is_live * grid.buses[bus].kw, is_live * grid.buses[bus].kvar
        node.min_v2 = is_live * grid.min_v2[level, bus]


@inner_kernel
def _common_ancestor(nodes: Records[Node], one: int, other: int) -> int:
    while one != other:
        one, other = (nodes[one].parent, other) if one > other else (one, nodes[other].parent)
    return one


@inner_kernel
def _set_group(
    grid: Grid, level: int, nodes: Records[Node], node_of: Ints, feeder: int, group: int, halvings: int
) -> None:
    span, count, live_entries, kw = grid.feeders[feeder], 0, 0, np.inf
    shared = -1  # the node through which all of the group's entries are fed
    for index in range(span.entry_start, span.entry_end):
        entry, room = grid.entries[index], grid.entry_rooms[level, index]
        if entry.group != group:
            continue
        top = highest_dark_bus(grid, entry)
        if top < 0:
            room.max_kw = 0.0
            continue
        count = count or add_feeders(grid, level, nodes, node_of, feeder, group, -1, EVERY_ENTRY)
        if group == 0:
            _switch_off(grid, level, feeder, nodes, top)
        before = node_of[entry.bus]
        add_node(grid, level, nodes, node_of, count, entry.bus, entry.tail, entry.branch)
        nodes[count].kw, nodes[count].kvar, node_of[entry.bus] = 0.0, 0.0, before
        room.max_kw = kw = _most_kw(grid, feeder, nodes, count + 1, count, halvings)
        tail, live_entries = nodes[count].parent, live_entries + 1
        shared = tail if shared < 0 else _common_ancestor(nodes, tail, shared)
    if live_entries > 1:
        if group == 0:
            _switch_off(grid, level, feeder, nodes, span.start)
        kw = _most_kw(grid, feeder, nodes, count, shared, halvings)
    grid.group_rooms[level, span.group_start + group].max_kw = kw


@kernel
def set_headroom(grid: Grid, level: int, nodes: Records[Node], node_of: Ints, halvings: int, stop: Bytes) -> None:
    """Find the headroom of every entry and group. Those that are left when the time is up stay infinite."""
    for feeder in range(len(grid.feeders)):
        span = grid.feeders[feeder]
        for group in range(span.group_end - span.group_start):
            if grid.groups[span.group_start + group].orderly and not stop[0]:
                _set_group(grid, level, nodes, node_of, feeder, group, FEW_HALVINGS if span.is_large else halvings)
