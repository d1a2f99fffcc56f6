"""This module finds the *safe load* of each entry: so many kW keep every limit, wherever in the feeder they lie.

It tests the whole load at the end of one line that is worse than any path from the entry. Safe loads make heuristics
a quarter quicker on feeders with a few switches. docs/restoration.md has the argument.
"""

import numpy as np

from switchopt.models.kernels import Bytes, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.flow.sweep import Node
from switchopt.models.simulator.flow.trees import EVERY_ENTRY, Flow, add_node, passes, start_tree
from switchopt.models.simulator.grid.records import Entry, Feeder, Grid
from switchopt.models.simulator.settings import SETTINGS


class Distance(Record):
    """This is the impedance of the path from an entry to a bus."""

    r: float
    x: float


@inner_kernel
def _measure_paths(distances: Records[Distance], grid: Grid, span: Feeder, level: int, entry: Entry) -> None:
    """Walk up from the entry's bus to the head of the feeder, and then down to all other buses."""
    bus, r, x = entry.bus, 0.0, 0.0
    while bus >= 0:
        own, line = distances[bus - span.start], grid.branches[level, 2 * grid.buses[bus].line]
        own.r, own.x = r, x
        bus, r, x = grid.buses[bus].parent, r + line.r, x + line.x
    for bus in range(span.start, span.end):
        if not bus <= entry.bus < grid.buses[bus].end:
            own, above = distances[bus - span.start], distances[grid.buses[bus].parent - span.start]
            line = grid.branches[level, 2 * grid.buses[bus].line]
            own.r, own.x = above.r + line.r, above.x + line.x


@inner_kernel
def _make_worst(probe: Node, distances: Records[Distance], grid: Grid, span: Feeder, level: int) -> float:
    """Give the probe the feeder's longest path and tightest limits. Return the most kvar per kW of any load."""
    r, x, kvar_per_kw = 0.0, 0.0, 0.0
    for bus in range(span.start, span.end):
        own, load = distances[bus - span.start], grid.buses[bus]
        r, x = max(r, own.r), max(x, own.x)
        kvar_per_kw = max(kvar_per_kw, load.kvar / load.kw if load.kvar > 0 else 0.0)
        probe.max_current2 = min(probe.max_current2, grid.branches[level, 2 * load.line].max_current2)
        probe.min_v2 = max(probe.min_v2, grid.min_v2[level, bus])
    probe.r, probe.x = probe.r + r, probe.x + x
    return kvar_per_kw


@inner_kernel
def _safe_kw(flow: Flow, distances: Records[Distance], index: int) -> float:
    """Bisect for the most load that passes behind the worst line. The tree holds the live buses, and is left so."""
    grid, level, span = flow.grid, flow.tree.level, flow.grid.feeders[flow.tree.feeder]
    entry, probe, usual_node = grid.entries[index], flow.nodes[flow.tree.count], flow.node_of[grid.entries[index].bus]
    _measure_paths(distances, grid, span, level, entry)
    add_node(flow, entry.bus, entry.tail, entry.branch)
    kvar_per_kw, low = _make_worst(probe, distances, grid, span, level), 0.0
    high = min(grid.entry_headroom_kw[level, index], 2 * grid.feeder_loads[level, flow.tree.feeder].kw)
    for _ in range(SETTINGS.safe_halvings if kvar_per_kw < np.inf else 0):
        probe.kw, probe.kvar = (low + high) / 2, kvar_per_kw * (low + high) / 2
        low, high = (probe.kw, high) if passes(flow, -1.0) else (low, probe.kw)
    flow.tree.count, flow.node_of[entry.bus] = flow.tree.live_count, usual_node
    return low


@kernel
def set_safe_loads(flow: Flow, distances: Records[Distance], level: int, stop: Bytes) -> None:
    """Write the safe loads at one level into the grid, which has its headroom. What is left out stays zero."""
    grid = flow.grid
    for feeder in range(len(grid.feeders)):
        span, in_tree = grid.feeders[feeder], -1
        for index in range(span.entry_start, span.entry_end):
            number = grid.entries[index].group
            group = grid.groups[span.group_start + number]
            if group.is_inductive and not group.has_ratios and not stop[0]:
                if number != in_tree:
                    start_tree(flow, feeder, level, number, -1, EVERY_ENTRY)
                grid.entry_safe_kw[level, index], in_tree = _safe_kw(flow, distances, index), number
