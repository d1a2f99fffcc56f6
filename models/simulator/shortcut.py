"""The usual restoration, which needs no search: one tie for each part that the fault cuts off, and all of it fits."""

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.admissibility import fits_alone, rest_is_admissible
from switchopt.models.simulator.arcs import is_live
from switchopt.models.simulator.scratch import Sim

_TRY_STEPS, _MOST_GROUPS = 10, 62


@inner_kernel
def _group_for(sim: Sim, top: int, root: int, taken: int) -> int:
    """That can feed the whole subtree of a gray sector over one tie, or -1. `taken` has a bit for each group."""
    end = sim.sectors[root].end
    for index in sim.usable[: sim.tally[0].usable_count]:
        entry = sim.grid.entries[index]
        if root <= sim.sector_of[entry.bus] < end and entry.group < _MOST_GROUPS and not taken >> entry.group & 1:
            sim.tally[0].work += _TRY_STEPS
            if is_live(sim, top, entry) and fits_alone(sim, top, root, index):
                return entry.group
    return -1


@inner_kernel
def restores_all(sim: Sim, top: int) -> bool:
    """If so, `Trial` has the answer, but for the arcs."""
    trial, index, taken, worth, rank = sim.trial[0], top, 0, 0.0, 0.0
    while index < sim.sectors[top].end:
        sector = sim.sectors[index]
        if index <= trial.black < sector.end:
            index += 1
            continue
        if sector.on_spine:
            group = _group_for(sim, top, index, taken)
            if group < 0:
                return False
            taken, worth, rank = (taken | 1 << group, worth + sector.subtree_worth, rank + sector.subtree_rank)
        index = sector.end
    if taken and not taken & 1 and not rest_is_admissible(sim, top):
        return False
    trial.worth, trial.most, trial.rank = worth, worth, rank
    return True
