"""Whether a group can carry what the restoration asks of it: by a safe bound, the cache, or a load flow."""

import math

import numpy as np

from switchopt.models.kernels import Key, inner_kernel
from switchopt.models.simulator.arrays import Group
from switchopt.models.simulator.flow import INDUCTIVE_TEST, OPTIMISTIC, TEST, run_sweeps
from switchopt.models.simulator.scratch import Sim, mix
from switchopt.models.simulator.trees import (
    EVERY_ENTRY,
    add_live_buses,
    add_subtree,
    build_tree,
    entries_in_use,
    entry_bit,
    list_laterals,
)


@inner_kernel
def group_of(sim: Sim, group: int) -> Group:
    return sim.grid.groups[sim.grid.feeders[sim.trial[0].feeder].group_start + group]


@inner_kernel
def steps_of_flow(sim: Sim) -> int:
    return sim.grid.feeders[sim.trial[0].feeder].flow_steps


@inner_kernel
def room_kw(sim: Sim, group: int) -> float:
    trial = sim.trial[0]
    return sim.grid.group_rooms[trial.level, sim.grid.feeders[trial.feeder].group_start + group].max_kw


@inner_kernel
def context_key(sim: Sim, top: int, group: int) -> Key:
    """Stands for the level and, in the feeder's own group, for what is left of the feeder."""
    key = mix(np.uint64(sim.trial[0].level + 1))
    return key + mix(sim.grid.buses[sim.sectors[top].top].key + key) if group == 0 else key


@inner_kernel
def passes_load_flow(sim: Sim, count: int, group: int, credit_kvar: float) -> bool:
    """A `credit_kvar` of 0 or more asks for the optimistic flow."""
    sim.tally[0].sweeps += 1
    mode = INDUCTIVE_TEST if group_of(sim, group).inductive else OPTIMISTIC if credit_kvar >= 0 else TEST
    return run_sweeps(sim.nodes, count, mode, credit_kvar if mode == OPTIMISTIC else 0.0)


@inner_kernel
def _slot_of(sim: Sim, key: Key) -> Key:
    return (key >> np.uint64(1)) & np.uint64(len(sim.cached_verdicts) - 1)


@inner_kernel
def known_verdict(sim: Sim, key: Key) -> int:
    """1 if it passes, 0 if not, and -1 if the cache does not have it. The lowest bit there holds the verdict."""
    entry = sim.cached_verdicts[_slot_of(sim, key)]
    return -1 if entry ^ key > np.uint64(1) else 1 if entry & np.uint64(1) else 0


@inner_kernel
def keep_verdict(sim: Sim, key: Key, passes: bool) -> bool:
    sim.cached_verdicts[_slot_of(sim, key)] = (key & ~np.uint64(1)) | np.uint64(passes)
    return passes


@inner_kernel
def _passes(sim: Sim, top: int, depth: int, key: Key, whole: bool, credit_kvar: float) -> bool:
    group = sim.steps[depth].group
    key = mix(key + context_key(sim, top, group))
    verdict = known_verdict(sim, key)
    if verdict >= 0:
        return verdict == 1
    if whole:
        list_laterals(sim, group, depth)
    count = build_tree(sim, top, group, depth, whole, EVERY_ENTRY if credit_kvar >= 0 else entries_in_use(sim, depth))
    return keep_verdict(sim, key, passes_load_flow(sim, count, group, credit_kvar))


@inner_kernel
def is_hopeless(sim: Sim, top: int, depth: int) -> bool:
    """Whether the open group breaks a limit, whatever more it is given to feed."""
    step = sim.steps[depth]
    group = group_of(sim, step.group)
    if step.usage <= 1.0 or not group.orderly:
        return False
    if group.inductive:
        return not _passes(sim, top, depth, step.key, False, -1.0)
    credit_kvar = math.ceil(max(step.credit_kvar, 0.0) * 16) / 16  # rounded, so that it can be part of the key
    return not _passes(sim, top, depth, mix(step.key) + np.uint64(16 * credit_kvar + 1), False, credit_kvar)


@inner_kernel
def fits_whole(sim: Sim, top: int, depth: int) -> bool:
    """Whether the open group is admissible with all its laterals."""
    step = sim.steps[depth]
    if step.whole_usage <= 1.0:
        return True
    return step.whole_kw <= room_kw(sim, step.group) and _passes(sim, top, depth, step.whole_key, True, -1.0)


@inner_kernel
def rest_is_admissible(sim: Sim, top: int) -> bool:
    """Whether the feeder's own group is, when it feeds nothing. It may have lost a capacitor."""
    sim.steps[0].group = 0
    return group_of(sim, 0).inductive != 0 or _passes(sim, top, 0, np.uint64(0), False, -1.0)


@inner_kernel
def fits_alone(sim: Sim, top: int, root: int, index: int) -> bool:
    """Whether the group of this entry is admissible when it feeds the whole subtree of `root` and nothing else."""
    trial, sector, entry = sim.trial[0], sim.sectors[root], sim.grid.entries[index]
    room, shared = sim.grid.entry_rooms[trial.level, index], sim.grid.feeders[trial.feeder].group_start + entry.group
    if sim.grid.group_rooms[trial.level, shared].usage + sector.subtree_kva * room.usage <= 1.0:
        return True
    if sector.subtree_kw > min(room.max_kw, room_kw(sim, entry.group)):
        return False
    key = mix(sector.subtree_key * entry.key + context_key(sim, top, entry.group))
    verdict = known_verdict(sim, key)
    if verdict >= 0:
        return verdict == 1
    count = add_subtree(sim, add_live_buses(sim, top, entry.group, entry_bit(sim, index)), entry, sector.top)
    return keep_verdict(sim, key, passes_load_flow(sim, count, entry.group, -1.0))
