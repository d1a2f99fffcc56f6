"""This module tests whether a group can carry what a restoration asks of it, by the cache or by a load flow."""

import math

import numpy as np

from switchopt.models.kernels import Key, inner_kernel
from switchopt.models.simulator.flow.trees import (
    EVERY_ENTRY,
    PASSES,
    UNKNOWN,
    Flow,
    add_from_parent,
    add_node,
    add_path_up,
    add_subtree,
    entry_bit,
    known_verdict,
    start_tree,
    test_and_keep,
)
from switchopt.models.simulator.grid.records import mix
from switchopt.models.simulator.restoration.arcs import Arc, Partial, arc_at, list_laterals
from switchopt.models.simulator.restoration.area import Area, context_key, exceeds_headroom, feeder_of, group_of


@inner_kernel
def start_with_live_buses(flow: Flow, area: Area, group: int, entries: int) -> None:
    """Start a tree with the live buses that these entries of the group draw on."""
    dark_bus = area.partition.sectors[area.outage.top].top
    start_tree(flow, area.partition.header.feeder, area.outage.level, group, dark_bus, entries)


@inner_kernel
def add_sector(flow: Flow, area: Area, arc: Arc) -> None:
    """Add to the tree the sector that this arc feeds."""
    buses, top = area.grid.buses, area.partition.sectors[arc.sector].top
    branch = area.grid.entries[arc.entry].branch if arc.entry >= 0 else 2 * arc.line + (arc.bus < arc.tail)
    add_node(flow, arc.bus, arc.tail, branch)
    add_path_up(flow, arc.bus, top)
    bus = top
    while bus < buses[top].end:
        is_inside = area.partition.sector_of[bus] == arc.sector
        if is_inside and not bus <= arc.bus < buses[bus].end:
            add_from_parent(flow, bus)
        bus = bus + 1 if is_inside else buses[bus].end


@inner_kernel
def entries_in_use(partial: Partial, depth: int) -> int:
    """Return the set of the entries through which the first `depth` steps draw power."""
    entries = 0
    for step in range(1, depth + 1):
        entries |= entry_bit(feeder_of(partial.area), arc_at(partial, step).first)
    return entries


@inner_kernel
def build_tree(flow: Flow, partial: Partial, group: int, depth: int, entries: int) -> None:
    """Build the tree of what the first `depth` steps give the group to feed.

    A verdict needs only the `entries` in use. A tangent needs them all, since it has a weight for each.
    """
    start_with_live_buses(flow, partial.area, group, entries)
    for step in range(1, depth + 1):
        if arc_at(partial, step).group == group:
            add_sector(flow, partial.area, arc_at(partial, step))


@inner_kernel
def add_laterals(flow: Flow, partial: Partial) -> None:
    """Add the listed laterals to the tree, and note on each node which one it belongs to."""
    partition, buses, position = partial.area.partition, flow.grid.buses, 0
    while position < partial.listed.count:
        root = partial.laterals[position].sector
        top = partition.sectors[root].top
        for bus in range(top, buses[top].end):
            sector = partition.sector_of[bus]
            if bus == partition.sectors[sector].top:  # A tangent needs a node in each sector.
                add_node(flow, bus, buses[bus].parent, 2 * buses[bus].line)
            else:
                add_from_parent(flow, bus)
            flow.nodes[flow.node_of[bus]].lateral = position + sector - root
        position = partial.laterals[position].end


@inner_kernel
def _passes(flow: Flow, partial: Partial, depth: int, state_key: Key, is_whole: bool, credit_kvar: float) -> bool:
    group = partial.steps[depth].group
    key = mix(state_key + context_key(partial.area, group))
    verdict = known_verdict(flow, key)
    if verdict != UNKNOWN:
        return verdict == PASSES
    build_tree(flow, partial, group, depth, EVERY_ENTRY if credit_kvar >= 0 else entries_in_use(partial, depth))
    if is_whole:
        list_laterals(partial, depth)
        add_laterals(flow, partial)
    return test_and_keep(flow, key, credit_kvar)


@inner_kernel
def is_hopeless(flow: Flow, partial: Partial, depth: int) -> bool:
    """Return whether the open group breaks a limit, whatever more it is given to feed."""
    step = partial.steps[depth]
    if step.usage < 1:
        return False
    group, key, credit_kvar = group_of(partial.area, step.group), step.key, -1.0
    if not group.is_inductive:
        sixteenths = math.ceil(max(step.credit_kvar, 0.0) * 16)  # The credit is rounded, so that it fits in the key.
        key, credit_kvar = mix(key) + np.uint64(sixteenths + 1), sixteenths / 16
    return group.has_inductive_lines != 0 and not _passes(flow, partial, depth, key, False, credit_kvar)


@inner_kernel
def fits_whole(flow: Flow, partial: Partial, depth: int) -> bool:
    """Return whether the open group is admissible with all its laterals."""
    area, step = partial.area, partial.steps[depth]
    headroom_kw = area.grid.group_headroom_kw[area.outage.level, feeder_of(area).group_start + step.group]
    return step.whole_kw <= headroom_kw and _passes(flow, partial, depth, step.whole_key, True, -1.0)


@inner_kernel
def rest_is_admissible(flow: Flow, area: Area) -> bool:
    """Return whether the feeder's own group is admissible when it feeds nothing. It may have lost a capacitor."""
    key = mix(context_key(area, 0))
    verdict = PASSES if group_of(area, 0).is_inductive else known_verdict(flow, key)
    if verdict != UNKNOWN:
        return verdict == PASSES
    start_with_live_buses(flow, area, 0, 0)
    return test_and_keep(flow, key, -1.0)


@inner_kernel
def fits_alone(flow: Flow, area: Area, root: int, index: int) -> bool:
    """Return whether the group of this entry can feed the whole subtree of `root`, if it feeds nothing else."""
    sector, entry = area.partition.sectors[root], area.grid.entries[index]
    if sector.subtree_kw < area.grid.entry_safe_kw[area.outage.level, index]:
        return True
    if exceeds_headroom(area, index, sector.subtree_kw, sector.subtree_kw):
        return False
    key = mix(sector.subtree_key * entry.key + context_key(area, entry.group))
    verdict = known_verdict(flow, key)
    if verdict != UNKNOWN:
        return verdict == PASSES
    start_with_live_buses(flow, area, entry.group, entry_bit(feeder_of(area), index))
    add_subtree(flow, entry, sector.top)
    return test_and_keep(flow, key, -1.0)
