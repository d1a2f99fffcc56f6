"""Whether a group can carry what the restoration asks of it: by a safe bound, the cache, or a load flow."""

import numpy as np

from switchopt.models.kernels import Key, inner_kernel
from switchopt.models.simulator.arrays import Arc, Sim
from switchopt.models.simulator.flow import sweep, within_limits


@inner_kernel
def mix(key: Key) -> Key:
    """The finaliser of SplitMix64 (Steele, Lea and Flood)."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@inner_kernel
def is_admissible(sim: Sim, feeder: int, cut_bus: int, group: int, depth: int) -> bool:
    """For the first `depth` steps, with the subtree of `cut_bus` off its normal supply."""
    draw = sim.draws[group]
    if draw.usage <= 1.0:
        return True
    if len(sim.cached_verdicts) == 0:
        return _passes_load_flow(sim, feeder, cut_bus, group, depth)
    key = mix(draw.key + sim.grid.buses[cut_bus].key if group == 0 else draw.key)
    slot = (key >> np.uint64(1)) & np.uint64(len(sim.cached_verdicts) - 1)
    if sim.cached_verdicts[slot] ^ key > np.uint64(1):  # the lowest bit holds the verdict
        verdict = _passes_load_flow(sim, feeder, cut_bus, group, depth)
        sim.cached_verdicts[slot] = (key & ~np.uint64(1)) | np.uint64(verdict)
    return bool(sim.cached_verdicts[slot] & np.uint64(1))


@inner_kernel
def _passes_load_flow(sim: Sim, feeder: int, cut_bus: int, group: int, depth: int) -> bool:
    grid, root = sim.grid, sim.nodes[0]
    source = grid.sources[grid.groups[grid.feeders[feeder].group_start + group].source]
    root.kw, root.kvar, root.v2 = source.kw, source.kvar, source.v2
    root.max_current2, root.min_v2 = source.max_kva**2 / source.v2, 0.0
    count = _add_feeder(sim, feeder, cut_bus, 1) if group == 0 else 1
    for step in range(depth):
        if sim.steps[step].group != group:
            continue
        arc = sim.arcs[sim.steps[step].arc]
        if arc.entry >= 0:
            neighbour = grid.entries[arc.entry].tail_feeder
            if neighbour >= 0 and neighbour != feeder and not _draws_on(sim, neighbour, step):
                count = _add_feeder(sim, neighbour, -1, count)
        count = _add_sector(sim, arc, count)
    sim.tally[0].sweeps += 1
    return sweep(sim.nodes, count, sim.settings[0].inductive != 0) and within_limits(sim.nodes, count)


@inner_kernel
def _draws_on(sim: Sim, neighbour: int, depth: int) -> bool:
    for step in range(depth):
        entry = sim.arcs[sim.steps[step].arc].entry
        if entry >= 0 and sim.grid.entries[entry].tail_feeder == neighbour:
            return True
    return False


@inner_kernel
def _add_node(sim: Sim, count: int, bus: int, tail: int, branch: int) -> int:
    node, load, line = sim.nodes[count], sim.grid.buses[bus], sim.grid.branches[branch]
    node.parent = sim.node_of[tail] if tail >= 0 else 0
    node.kw, node.kvar, node.min_v2 = load.kw, load.kvar, load.min_v2
    node.r, node.x, node.max_current2 = line.r, line.x, line.max_current2
    node.least_ratio2, node.most_ratio2, node.set_v2 = line.least_ratio2, line.most_ratio2, line.set_v2
    sim.node_of[bus] = count
    return count + 1


@inner_kernel
def _add_feeder(sim: Sim, feeder: int, cut_bus: int, count: int) -> int:
    """Replace the feeder's share of the load on the source by its buses."""
    span, buses = sim.grid.feeders[feeder], sim.grid.buses
    sim.nodes[0].kw -= span.kw
    sim.nodes[0].kvar -= span.kvar
    bus = span.start
    while bus < span.end:
        if bus == cut_bus:
            bus = buses[bus].end
        else:
            count = _add_node(sim, count, bus, buses[bus].parent, 2 * buses[bus].line)
            bus += 1
    return count


@inner_kernel
def _add_sector(sim: Sim, arc: Arc, count: int) -> int:
    buses, top = sim.grid.buses, sim.sectors[arc.sector].top
    if arc.entry >= 0:
        count = _add_node(sim, count, arc.bus, arc.tail, sim.grid.entries[arc.entry].branch)
    else:
        count = _add_node(sim, count, arc.bus, arc.tail, 2 * arc.line + (arc.bus < arc.tail))
    bus = arc.bus
    while bus != top:  # power runs against its normal direction up to the top of the sector
        count = _add_node(sim, count, buses[bus].parent, bus, 2 * buses[bus].line + 1)
        bus = buses[bus].parent
    while bus < buses[top].end:
        if sim.sector_of[bus] != arc.sector:
            bus = buses[bus].end
            continue
        if not bus <= arc.bus < buses[bus].end:
            count = _add_node(sim, count, bus, buses[bus].parent, 2 * buses[bus].line)
        bus += 1
    return count
