"""The best restoration of a few sectors, by trying them one by one. Their verdicts are nearly always in the cache."""

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.admissibility import group_of, is_hopeless, room_kw
from switchopt.models.simulator.arcs import push_live_ties, push_neighbours
from switchopt.models.simulator.scratch import BLACK, FED, GRAY, Sim, beats

_MOST_TRIES, _TRY_STEPS = 120, 3


@inner_kernel
def _begin(sim: Sim, top: int) -> None:
    step = sim.steps[0]
    step.group, step.worth, step.rank, step.worth_left, step.rank_left = -1, 0.0, 0.0, 0.0, 0.0
    for index in range(top, sim.sectors[top].end):
        sector = sim.sectors[index]
        sector.state = BLACK if index <= sim.trial[0].black < sector.end else GRAY
        if sector.state == GRAY and sector.on_spine:
            step.worth_left += sector.whole_worth
            step.rank_left += sector.whole_rank
    push_live_ties(sim, top, step, 0)


@inner_kernel
def _feeds(sim: Sim, top: int, depth: int, index: int) -> bool:
    """Make the step at this depth, if this arc is admissible. Here `worth` and `rank` are of all groups."""
    before, step, arc, trial = sim.steps[depth - 1], sim.steps[depth], sim.arcs[index], sim.trial[0]
    sector, room, goes_on = (
        sim.sectors[arc.sector],
        sim.grid.entry_rooms[trial.level, arc.first],
        arc.group == before.group,
    )
    step.entry_kw = sector.kw + (0.0 if arc.entry == arc.first else before.entry_kw)
    step.kw = sector.kw + (before.kw if goes_on else 0.0)
    if step.entry_kw > room.max_kw or step.kw > room_kw(sim, arc.group):
        return False
    shared = sim.grid.group_rooms[trial.level, sim.grid.feeders[trial.feeder].group_start + arc.group]
    step.usage = (before.usage if goes_on else shared.usage) + (
        sector.kva * room.usage if arc.first == arc.last else np.inf
    )
    step.key = (before.key if goes_on else np.uint64(0)) + sector.key * sim.grid.entries[arc.last].key
    step.arc, step.group = index, arc.group
    if is_hopeless(sim, top, depth):
        return False
    step.worth, step.worth_left = before.worth + sector.worth, before.worth_left - sector.worth
    step.rank, step.rank_left = before.rank + sector.rank, before.rank_left - sector.rank
    step.head, step.arc_count, sector.state = before.head, before.arc_count, FED
    push_neighbours(sim, top, step, arc, True)
    return True


@inner_kernel
def restores_few(sim: Sim, top: int) -> bool:
    """Whether it finishes, as it can only without capacitors. If so, `Trial` has the answer, but for the arcs."""
    trial, depth, best, best_rank = sim.trial[0], 0, 0.0, 0.0
    _begin(sim, top)
    for _ in range(min(_MOST_TRIES, sim.settings[0].max_steps // _TRY_STEPS) * group_of(sim, 0).inductive):
        step = sim.steps[depth]
        sim.tally[0].steps += _TRY_STEPS
        if step.head >= 0 and beats(step.worth + step.worth_left, step.rank + step.rank_left, best, best_rank):
            index, step.head = step.head, sim.arcs[step.head].next
            if not group_of(sim, sim.arcs[index].group).inductive:
                break
            if sim.sectors[sim.arcs[index].sector].state != GRAY:
                continue
            if _feeds(sim, top, depth + 1, index):
                depth, step = depth + 1, sim.steps[depth + 1]
                if beats(step.worth, step.rank, best, best_rank):
                    best, best_rank = step.worth, step.rank
                continue
        elif depth:
            depth, index, sim.sectors[sim.arcs[step.arc].sector].state = depth - 1, step.arc, GRAY
        else:
            trial.worth, trial.most, trial.rank = best, best, best_rank
            return True
        skipped, step = sim.sectors[sim.arcs[index].sector], sim.steps[depth]
        if not skipped.on_spine:  # nothing else can feed a lateral
            step.worth_left -= skipped.subtree_worth
            step.rank_left -= skipped.subtree_rank
    return False
