"""For each tie and each group, a load that is sure to break a limit. docs/mathematics.md has the argument."""

import numpy as np

from switchopt.models.kernels import Ints, Records, inner_kernel, kernel
from switchopt.models.simulator.arrays import Grid, Node
from switchopt.models.simulator.flow import OPTIMISTIC, run_sweeps
from switchopt.models.simulator.trees import add_feeders, add_node

HALVINGS, FEW_HALVINGS = 22, 11  # bounds gain from the last digits, and scoring a plan does not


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


@kernel
def set_headroom(grid: Grid, level: int, nodes: Records[Node], node_of: Ints, halvings: int) -> None:
    for feeder in range(len(grid.feeders)):
        span = grid.feeders[feeder]
        for group in range(span.group_end - span.group_start):
            count, entries, kw, shared = (
                0,
                0,
                np.inf,
                -1,
            )  # the last is the node through which all of the group's entries are fed
            for index in range(span.entry_start, span.entry_end):
                entry = grid.entries[index]
                if entry.group != group or not grid.groups[span.group_start + group].orderly:
                    continue
                if count == 0:
                    count = add_feeders(grid, level, nodes, node_of, feeder, group, -1)
                    for node in nodes[1 : 1 + span.end - span.start if group == 0 else 1]:  # any of it may be off
                        node.kw = node.kvar = node.min_v2 = 0.0
                before = node_of[entry.bus]
                add_node(grid, level, nodes, node_of, count, entry.bus, entry.tail, entry.branch)
                nodes[count].kw, nodes[count].kvar, node_of[entry.bus] = 0.0, 0.0, before
                grid.entry_rooms[level, index].max_kw = kw = _most_kw(grid, feeder, nodes, count + 1, count, halvings)
                tail, entries = nodes[count].parent, entries + 1
                shared = tail if shared < 0 else shared
                while tail != shared:
                    tail, shared = (nodes[tail].parent, shared) if tail > shared else (tail, nodes[shared].parent)
                shared = tail
            kw = _most_kw(grid, feeder, nodes, count, shared, halvings) if entries > 1 else kw
            grid.group_rooms[level, span.group_start + group].max_kw = kw
