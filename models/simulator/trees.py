"""The nodes of a load flow for one group: its feeders, and the sectors that it is to feed."""

from switchopt.models.kernels import Ints, Records, inner_kernel
from switchopt.models.simulator.arrays import Entry, Grid, Node
from switchopt.models.simulator.scratch import Arc, Sim

EVERY_ENTRY = -1  # as a set of a feeder's entries, with one bit for each


@inner_kernel
def entry_bit(sim: Sim, entry: int) -> int:
    """Entries beyond the bits of a word share them, which only adds a feeder to a load flow now and then."""
    return 1 << ((entry - sim.grid.feeders[sim.trial[0].feeder].entry_start) & 63)


@inner_kernel
def add_node(
    grid: Grid, level: int, nodes: Records[Node], node_of: Ints, count: int, bus: int, tail: int, branch: int
) -> int:
    node, load, line = nodes[count], grid.buses[bus], grid.branches[level, branch]
    node.parent, node.bus, node.lateral = node_of[tail] if tail >= 0 else 0, bus, -1
    node.kw, node.kvar, node.min_v2 = load.kw, load.kvar, grid.min_v2[level, bus]
    node.r, node.x, node.max_current2 = line.r, line.x, line.max_current2
    node.least_ratio2, node.most_ratio2, node.set_v2 = line.least_ratio2, line.most_ratio2, line.set_v2
    node_of[bus] = count
    return count + 1


@inner_kernel
def add_feeders(
    grid: Grid, level: int, nodes: Records[Node], node_of: Ints, feeder: int, group: int, cut_bus: int, entries: int
) -> int:
    """The source, and the feeders that these entries of the group draw on, without the subtree of `cut_bus`. The
    faulted one comes first. The source's other feeders stay a constant load on it."""
    span, root = grid.feeders[feeder], nodes[0]
    source = grid.sources[level, grid.groups[span.group_start + group].source]
    root.kw, root.kvar, root.v2, root.lateral = source.kw, source.kvar, source.v2, -1
    root.max_current2, root.min_v2 = source.max_kva**2 / source.v2, 0.0
    count, added = 1, -1
    for index in range(span.entry_start - (group == 0), span.entry_end):
        other = feeder if index < span.entry_start else grid.entries[index].tail_feeder
        if index >= span.entry_start and (grid.entries[index].group != group or other < 0 or other in (feeder, added)):
            continue
        if index >= span.entry_start and not entries >> ((index - span.entry_start) & 63) & 1:
            continue
        added = other
        root.kw -= grid.feeder_loads[level, other].kw
        root.kvar -= grid.feeder_loads[level, other].kvar
        bus = grid.feeders[other].start
        while bus < grid.feeders[other].end:
            if bus == cut_bus:
                bus = grid.buses[bus].end
            else:
                count = add_node(
                    grid, level, nodes, node_of, count, bus, grid.buses[bus].parent, 2 * grid.buses[bus].line
                )
                bus += 1
    return count


@inner_kernel
def _add(sim: Sim, count: int, bus: int, tail: int, branch: int) -> int:
    return add_node(sim.grid, sim.trial[0].level, sim.nodes, sim.node_of, count, bus, tail, branch)


@inner_kernel
def add_live_buses(sim: Sim, top: int, group: int, entries: int) -> int:
    trial, tally = sim.trial[0], sim.tally[0]
    tally.live_count = add_feeders(
        sim.grid, trial.level, sim.nodes, sim.node_of, trial.feeder, group, sim.sectors[top].top, entries
    )
    return tally.live_count


@inner_kernel
def add_sector(sim: Sim, arc: Arc, count: int) -> int:
    buses, top = sim.grid.buses, sim.sectors[arc.sector].top
    branch = sim.grid.entries[arc.entry].branch if arc.entry >= 0 else 2 * arc.line + (arc.bus < arc.tail)
    count = _add(sim, count, arc.bus, arc.tail, branch)
    bus = arc.bus
    while bus != top:  # power runs against its normal direction up to the top of the sector
        count = _add(sim, count, buses[bus].parent, bus, 2 * buses[bus].line + 1)
        bus = buses[bus].parent
    while bus < buses[top].end:
        if sim.sector_of[bus] != arc.sector:
            bus = buses[bus].end
            continue
        if not bus <= arc.bus < buses[bus].end:
            count = _add(sim, count, bus, buses[bus].parent, 2 * buses[bus].line)
        bus += 1
    return count


@inner_kernel
def list_laterals(sim: Sim, group: int, depth: int) -> None:
    """Of the sectors that the first `depth` steps give the group: in depth-first order, the largest subtree first."""
    sectors, laterals, roots, listed = sim.sectors, sim.shedding.laterals, 0, 0
    for step in range(1, depth + 1):
        arc = sim.arcs[sim.steps[step].arc]
        child = arc.sector + 1
        while arc.group == group and child < sectors[arc.sector].end:
            if not sectors[child].on_spine:
                position, roots = roots, roots + 1
                while position and sectors[sim.pending[position - 1]].whole_kw < sectors[child].whole_kw:
                    sim.pending[position], position = sim.pending[position - 1], position - 1
                sim.pending[position] = child
            child = sectors[child].end
    for root in sim.pending[:roots]:
        for index in range(root, sectors[root].end):
            lateral, sector = laterals[listed + index - root], sectors[index]
            lateral.sector, lateral.end, lateral.price = index, listed + sector.end - root, sim.prices[sector.top]
            lateral.worth, lateral.rank, sector.route = (sector.worth, sector.rank, sectors[sector.parent].route)
        listed += sectors[root].end - root
    sim.tally[0].lateral_count = listed


@inner_kernel
def entries_in_use(sim: Sim, depth: int) -> int:
    entries = 0
    for step in range(1, depth + 1):
        entries |= entry_bit(sim, sim.arcs[sim.steps[step].arc].first)
    return entries


@inner_kernel
def build_tree(sim: Sim, top: int, group: int, depth: int, with_laterals: bool, entries: int) -> int:
    """With what the first `depth` steps give the group to feed, and perhaps the laterals as they are listed.

    A verdict needs only the `entries` in use. A tangent needs them all, since it has a weight for each.
    """
    buses, position, count = sim.grid.buses, 0, add_live_buses(sim, top, group, entries)
    for step in range(1, depth + 1):
        if sim.arcs[sim.steps[step].arc].group == group:
            count = add_sector(sim, sim.arcs[sim.steps[step].arc], count)
    while with_laterals and position < sim.tally[0].lateral_count:
        root = sim.shedding.laterals[position].sector
        for bus in range(sim.sectors[root].top, buses[sim.sectors[root].top].end):
            count = _add(sim, count, bus, buses[bus].parent, 2 * buses[bus].line)
            sim.nodes[count - 1].lateral = position + sim.sector_of[bus] - root
        position = sim.shedding.laterals[position].end
    return count


@inner_kernel
def add_subtree(sim: Sim, count: int, entry: Entry, top: int) -> int:
    """Feed over one tie the bus `top` and all below it."""
    buses, bus = sim.grid.buses, entry.bus
    count = _add(sim, count, entry.bus, entry.tail, entry.branch)
    while bus != top:
        count, bus = _add(sim, count, buses[bus].parent, bus, 2 * buses[bus].line + 1), buses[bus].parent
    for bus in range(top, buses[top].end):
        if not bus <= entry.bus < buses[bus].end:
            count = _add(sim, count, bus, buses[bus].parent, 2 * buses[bus].line)
    return count
