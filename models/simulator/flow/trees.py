"""This module builds and tests the tree of one group's load flow: its live feeders, and what it is to restore.

A GIS has a bus for each pole. A tree leaves out the *idle* ones, which have no load or tie at or below them, and makes
one line of the two at a *passing* one, which only joins them. That changes no verdict, and takes a third off the
time of a restoration on a utility's feeders.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Key, Keys, Record, Records, inner_kernel
from switchopt.models.simulator.flow.sweep import INDUCTIVE_TEST, OPTIMISTIC, TEST, Node, run_sweeps
from switchopt.models.simulator.grid.records import IDLE, PASSING, Branch, Entry, Feeder, Grid

EVERY_ENTRY = -1  # as a set of a feeder's entries, with one bit for each
FAILS, PASSES, UNKNOWN = 0, 1, -1  # what the cache knows of a load flow


class Tree(Record):
    """This says what the nodes of a `Flow` hold at present."""

    feeder: int  # the one that has the fault
    group: int
    level: int
    is_inductive: int  # whether that group is
    live_count: int  # the nodes before the restored ones
    count: int
    tested_nodes: int  # in all tests since the last restoration began


class Sensitivity(Record):
    """These are the coefficients of one node in a tangent, which `tangents.py` derives."""

    per_kw: float  # the weight of load at the node
    per_kvar: float
    if_fed: float  # a weight that may be added where the bus is fed, since its own voltage limit then holds
    flow_kw: float  # This and the next four are the terms that are still to be substituted.
    flow_kvar: float
    line_v2: float
    v2: float
    current2: float
    floor_v2: float
    ceiling_v2: float


class Flow(Bundle):
    """This is the room for one load flow, with a cache of the verdicts of earlier ones."""

    grid: Grid
    tree: Tree
    nodes: Records[Node]
    node_of: Ints  # by bus
    sensitivities: Records[Sensitivity]  # by node
    verdicts: Keys  # The lowest bit of a slot holds the verdict, and the others its key.


def flow_for(grid: Grid, nodes: int, verdicts: int = 1) -> Flow:
    """Make room for so many nodes, and for so many verdicts, which must be a power of two."""
    node_of, cache = np.zeros(len(grid.buses), np.int64), np.zeros(verdicts, np.uint64)
    return Flow(grid, Tree.single(), Node.zeros(nodes), node_of, Sensitivity.zeros(nodes), cache)


@inner_kernel
def entry_bit(span: Feeder, entry: int) -> int:
    """Return the entry's bit in a set. Entries beyond 64 share bits, which at worst adds a feeder to a load flow."""
    return 1 << ((entry - span.entry_start) & 63)


@inner_kernel
def add_node(flow: Flow, bus: int, tail: int, branch: int) -> None:
    """Feed a bus over this branch from the bus `tail`, which is in the tree already, or else -1 for the source."""
    count, level = flow.tree.count, flow.tree.level
    node, load, line = flow.nodes[count], flow.grid.buses[bus], flow.grid.branches[level, branch]
    node.parent, node.bus, node.lateral = flow.node_of[tail] if tail >= 0 else 0, bus, -1
    node.kw, node.kvar, node.min_v2 = load.kw, load.kvar, flow.grid.min_v2[level, bus]
    node.r, node.x, node.max_current2 = line.r, line.x, line.max_current2
    node.least_ratio2, node.most_ratio2, node.set_v2 = line.least_ratio2, line.most_ratio2, line.set_v2
    flow.node_of[bus], flow.tree.count = count, count + 1


@inner_kernel
def _can_extend(flow: Flow, bus: int, tail: int, line: Branch) -> bool:
    """Return whether the last node is a passing tail whose voltage limit follows from those on its two sides.

    In an inductive group, the voltage only falls along a line.
    """
    node, min_v2 = flow.nodes[flow.tree.count - 1], flow.grid.min_v2[flow.tree.level, bus]
    if not flow.tree.is_inductive or tail < 0 or node.bus != tail or flow.grid.buses[tail].role != PASSING:
        return False
    has_ratio = min(node.least_ratio2, line.least_ratio2) != 1 or max(node.most_ratio2, line.most_ratio2) != 1
    return not has_ratio and flow.nodes[node.parent].min_v2 == node.min_v2 == min_v2


@inner_kernel
def add_span(flow: Flow, bus: int, tail: int, branch: int) -> None:
    """Feed a bus over a line as `add_node` does, but with no node of its own where it needs none."""
    load, line = flow.grid.buses[bus], flow.grid.branches[flow.tree.level, branch]
    if load.role == IDLE:
        flow.node_of[bus] = flow.node_of[tail]
    elif _can_extend(flow, bus, tail, line):
        node, flow.node_of[bus] = flow.nodes[flow.tree.count - 1], flow.tree.count - 1
        node.bus, node.kw, node.kvar, node.r, node.x = bus, load.kw, load.kvar, node.r + line.r, node.x + line.x
        node.max_current2 = min(node.max_current2, line.max_current2)
    else:
        add_node(flow, bus, tail, branch)


@inner_kernel
def add_from_parent(flow: Flow, bus: int) -> None:
    """Feed a bus over its own line, in the normal direction."""
    add_span(flow, bus, flow.grid.buses[bus].parent, 2 * flow.grid.buses[bus].line)


@inner_kernel
def add_path_up(flow: Flow, bus: int, top: int) -> None:
    """Feed the buses above this one, up to `top`, against the normal direction of their lines."""
    buses = flow.grid.buses
    while bus != top:
        add_span(flow, buses[bus].parent, bus, 2 * buses[bus].line + 1)
        bus = buses[bus].parent


@inner_kernel
def add_subtree(flow: Flow, entry: Entry, top: int) -> None:
    """Feed over one entry the bus `top` and all below it."""
    add_node(flow, entry.bus, entry.tail, entry.branch)
    add_path_up(flow, entry.bus, top)
    for bus in range(top, flow.grid.buses[top].end):
        if not bus <= entry.bus < flow.grid.buses[bus].end:
            add_from_parent(flow, bus)


@inner_kernel
def _add_feeder(flow: Flow, feeder: int, dark_bus: int) -> None:
    grid, bus = flow.grid, flow.grid.feeders[feeder].start
    flow.nodes[0].kw -= grid.feeder_loads[flow.tree.level, feeder].kw
    flow.nodes[0].kvar -= grid.feeder_loads[flow.tree.level, feeder].kvar
    while bus < grid.feeders[feeder].end:
        if bus == dark_bus:
            bus = grid.buses[bus].end
        else:
            add_from_parent(flow, bus)
            bus += 1


@inner_kernel
def start_tree(flow: Flow, feeder: int, level: int, group: int, dark_bus: int, entries: int) -> None:
    """Start with the group's source and the feeders that these entries draw on, without the subtree of `dark_bus`.

    In its own group, the faulted feeder comes first. The source's other feeders stay a constant load on it.
    """
    grid, tree, span, root = flow.grid, flow.tree, flow.grid.feeders[feeder], flow.nodes[0]
    tree.feeder, tree.group, tree.level, tree.count = feeder, group, level, 1
    tree.is_inductive = grid.groups[span.group_start + group].is_inductive
    source = grid.sources[level, grid.groups[span.group_start + group].source]
    root.kw, root.kvar, root.v2, root.lateral = source.kw, source.kvar, source.v2, -1
    root.max_current2, root.min_v2 = source.max_kva**2 / source.v2, 0.0
    if group == 0:
        _add_feeder(flow, feeder, dark_bus)
    last_added = -1
    for index in range(span.entry_start, span.entry_end):
        entry = grid.entries[index]
        is_wanted = entry.group == group and entries & entry_bit(span, index) != 0 and not entry.is_internal
        if is_wanted and entry.tail_feeder >= 0 and entry.tail_feeder != last_added:
            last_added = entry.tail_feeder
            _add_feeder(flow, last_added, -1)
    tree.live_count = tree.count


@inner_kernel
def passes(flow: Flow, credit_kvar: float) -> bool:
    """Test whether the tree keeps the limits. A `credit_kvar` that is not negative asks for the optimistic flow."""
    flow.tree.tested_nodes += flow.tree.count
    mode = INDUCTIVE_TEST if flow.tree.is_inductive else OPTIMISTIC if credit_kvar >= 0 else TEST
    return run_sweeps(flow.nodes, flow.tree.count, mode, credit_kvar if mode == OPTIMISTIC else 0.0)


@inner_kernel
def _slot_of(flow: Flow, key: Key) -> Key:
    return (key >> np.uint64(1)) & np.uint64(len(flow.verdicts) - 1)


@inner_kernel
def known_verdict(flow: Flow, key: Key) -> int:
    """Return what the cache knows of the state with this key."""
    slot = flow.verdicts[_slot_of(flow, key)]
    return UNKNOWN if slot ^ key > np.uint64(1) else PASSES if slot & np.uint64(1) else FAILS


@inner_kernel
def test_and_keep(flow: Flow, key: Key, credit_kvar: float) -> bool:
    """Return whether the tree `passes`, and keep that verdict under this key."""
    verdict = passes(flow, credit_kvar)
    flow.verdicts[_slot_of(flow, key)] = (key & ~np.uint64(1)) | np.uint64(verdict)
    return verdict
