"""This module restores a dark area of a few sectors by trying them one by one, the laterals included.

The verdicts of such small states are nearly always in the cache. That makes heuristics twice as fast on feeders with a
few switches and weak ties. It needs inductive groups, in which the test for a hopeless state is exact.
"""

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.restoration.admissibility import is_hopeless
from switchopt.models.simulator.restoration.arcs import Partial, Step, arc_at, push_live_ties, push_neighbours
from switchopt.models.simulator.restoration.area import (
    FED,
    GRAY,
    beats,
    darken,
    end_of,
    exceeds_headroom,
    group_of,
    next_part,
)
from switchopt.models.simulator.restoration.groups import add_to_group, open_group
from switchopt.models.simulator.restoration.state import Restorer
from switchopt.models.simulator.sectors import Sector
from switchopt.models.simulator.settings import SETTINGS


@inner_kernel
def _begin(partial: Partial) -> None:
    area, step = partial.area, partial.steps[0]
    step.settled_worth = step.settled_rank = step.worth_left = step.rank_left = 0.0
    root = next_part(area, area.outage.top)
    while root < end_of(area):
        part = area.partition.sectors[root]
        step.worth_left, step.rank_left = step.worth_left + part.subtree_worth, step.rank_left + part.subtree_rank
        root = next_part(area, part.end)
    darken(area)
    push_live_ties(partial)
    open_group(step, 0)


@inner_kernel
def _try_feeding(restorer: Restorer, depth: int, index: int) -> bool:
    """Make the step at this depth over this arc if that is admissible, and return whether it is."""
    area, partial = restorer.area, restorer.partial
    partial.steps[depth] = partial.steps[depth - 1]
    step, arc, sector = partial.steps[depth], partial.arcs[index], area.partition.sectors[partial.arcs[index].sector]
    if arc.group != step.group:
        step.settled_worth, step.settled_rank = step.settled_worth + step.worth, step.settled_rank + step.rank
        open_group(step, arc.group)
    add_to_group(partial, step, index)
    if exceeds_headroom(area, arc.first, step.entry_kw, step.kw) or is_hopeless(restorer.flow, partial, depth):
        return False
    step.worth_left, step.rank_left = step.worth_left - sector.worth, step.rank_left - sector.rank
    area.states[arc.sector] = FED
    push_neighbours(partial, step, arc, True)
    return True


@inner_kernel
def _skip(step: Step, sector: Sector) -> None:
    if not sector.on_spine:  # Nothing else can feed a lateral.
        step.worth_left, step.rank_left = step.worth_left - sector.subtree_worth, step.rank_left - sector.subtree_rank


@inner_kernel
def restores_few(restorer: Restorer) -> bool:
    """Return whether the tries end soon. If so, `Restorer.found` has the answer, but for the arcs."""
    area, partial, sectors = restorer.area, restorer.partial, restorer.area.partition.sectors
    if not group_of(area, 0).is_inductive:
        return False
    depth, best_worth, best_rank = 0, 0.0, 0.0
    _begin(partial)
    for _ in range(min(SETTINGS.few_tries, restorer.request.max_steps // SETTINGS.try_steps)):
        step, restorer.meter.work = partial.steps[depth], restorer.meter.work + SETTINGS.try_steps
        worth, rank = step.settled_worth + step.worth, step.settled_rank + step.rank
        if beats(worth, rank, best_worth, best_rank):
            best_worth, best_rank = worth, rank
        if step.head >= 0 and beats(worth + step.worth_left, rank + step.rank_left, best_worth, best_rank):
            index, arc, step.head = step.head, partial.arcs[step.head], partial.arcs[step.head].next
            if not group_of(area, arc.group).is_inductive:
                return False
            if area.states[arc.sector] == GRAY and _try_feeding(restorer, depth + 1, index):
                depth += 1
            else:
                _skip(step, sectors[arc.sector])
        elif depth > 0:
            area.states[arc_at(partial, depth).sector] = GRAY
            _skip(partial.steps[depth - 1], sectors[arc_at(partial, depth).sector])
            depth -= 1
        else:
            restorer.found.worth, restorer.found.most, restorer.found.rank = best_worth, best_worth, best_rank
            return True
    return False
