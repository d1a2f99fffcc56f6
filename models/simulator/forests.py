"""Good restorations where ties make too many routes to try: choose the routes first, and then what to feed.

The shortest paths from the live ties form a forest, on which the choice of sectors is a knapsack problem like that of
the laterals. Random detours vary the forest, and those that help are kept. It bounds nothing.
"""

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.admissibility import rest_is_admissible, room_kw, steps_of_flow
from switchopt.models.simulator.arcs import push_live_ties, push_neighbours
from switchopt.models.simulator.scratch import BLACK, FED, GRAY, Arc, Sim, beats, mix
from switchopt.models.simulator.shedding import shed_laterals
from switchopt.models.simulator.trees import EVERY_ENTRY, add_live_buses, add_sector

_KEPT, _TRIED = 0, 1  # the rows of `Sim.detours`
_REDRAWN = 0.15  # the share of the detours that a new forest changes
_FLOWS_PER_FOREST = 12


@inner_kernel
def _site_of(sim: Sim, arc: Arc) -> int:
    return sim.grid.entries[arc.entry].site if arc.entry >= 0 else max(arc.bus, arc.tail)


@inner_kernel
def _resistance_between(sim: Sim, one: int, other: int) -> float:
    """Along the normal path between two buses of a feeder. The source is -1."""
    total = 0.0
    while one != other:
        lower = sim.grid.buses[max(one, other)]
        total += sim.grid.branches[sim.trial[0].level, 2 * lower.line].r
        one, other = lower.parent, min(one, other)
    return total


@inner_kernel
def _measure_arcs(sim: Sim, first: int, start_bus: int, so_far: float, scale: float) -> None:
    """Give the arcs from the `first` on their distance from the source, by way of this bus."""
    for arc in sim.arcs[first : sim.steps[0].arc_count]:
        arc.distance = (
            so_far + _resistance_between(sim, start_bus, arc.tail) + scale * sim.detours[_TRIED, _site_of(sim, arc)]
        )


@inner_kernel
def _nearest_arc(sim: Sim) -> int:
    """The nearest arc into a gray sector that is not too heavy for it, or -1."""
    nearest, rooms = -1, sim.grid.entry_rooms[sim.trial[0].level]
    for index in range(sim.steps[0].arc_count):
        arc, sector = sim.arcs[index], sim.sectors[sim.arcs[index].sector]
        fits = sector.state == GRAY and sector.kw <= min(rooms[arc.first].max_kw, room_kw(sim, arc.group))
        if fits and (nearest < 0 or arc.distance < sim.arcs[nearest].distance):
            nearest = index
    return nearest


@inner_kernel
def _grow_forest(sim: Sim, top: int) -> int:
    """Fill `spine` with the arcs of the forest on the spine, each after the one that feeds it. Returns their number."""
    stack, count, scale = sim.steps[0], 0, 0.0
    for index in range(top, sim.sectors[top].end):
        sim.sectors[index].state = BLACK if index <= sim.trial[0].black < sim.sectors[index].end else GRAY
    push_live_ties(sim, top, stack, 0)
    for arc in sim.arcs[: stack.arc_count]:
        scale = max(scale, _resistance_between(sim, -1, arc.tail), _resistance_between(sim, -1, arc.bus))
    _measure_arcs(sim, 0, -1, 0.0, scale)
    index = _nearest_arc(sim)
    while index >= 0:
        arc, pushed = sim.arcs[index], stack.arc_count
        sim.sectors[arc.sector].state, sim.spine[count], count = FED, index, count + 1
        push_neighbours(sim, top, stack, arc, False)
        _measure_arcs(sim, pushed, arc.bus, arc.distance, scale)
        index = _nearest_arc(sim)
    return count


@inner_kernel
def _list_sector(sim: Sim, index: int, parent: int) -> None:
    """List the sector of an arc as one that may be shed, and let it end the subtrees of all that feed it."""
    laterals, arc, position = sim.shedding.laterals, sim.arcs[index], sim.tally[0].lateral_count
    own, sector = laterals[position], sim.sectors[arc.sector]
    own.sector, own.arc, own.parent, own.end = arc.sector, index, parent, position + 1
    own.worth, own.rank, own.price, sector.route = sector.worth, sector.rank, 0.0, arc.route
    sim.tally[0].lateral_count += 1


@inner_kernel
def _list_lateral(sim: Sim, root: int, parent: int) -> None:
    """List a lateral with all below it, each over a new arc."""
    stack, first = sim.steps[0], sim.tally[0].lateral_count
    for index in range(root, sim.sectors[root].end):
        sim.arcs[stack.arc_count] = sim.arcs[sim.shedding.laterals[parent].arc]
        arc, sector = sim.arcs[stack.arc_count], sim.sectors[index]
        arc.sector, arc.bus, arc.tail, arc.entry = index, sector.top, sim.grid.buses[sector.top].parent, -1
        arc.line, stack.arc_count = sim.grid.buses[sector.top].line, stack.arc_count + 1
        _list_sector(sim, stack.arc_count - 1, parent if index == root else first + sector.parent - root)


@inner_kernel
def _list_group(sim: Sim, group: int, forest_size: int) -> None:
    """List the sectors that the forest gives to a group, in depth-first order."""
    laterals, tally, waiting = sim.shedding.laterals, sim.tally[0], 0
    tally.lateral_count = 0
    for index in sim.spine[:forest_size]:
        if sim.arcs[index].group == group and sim.arcs[index].entry == sim.arcs[index].first:
            sim.pending[waiting], sim.arcs[index].next, waiting = index, -1, waiting + 1
    while waiting:
        waiting, position = waiting - 1, tally.lateral_count
        arc = sim.arcs[sim.pending[waiting]]
        _list_sector(sim, sim.pending[waiting], arc.next)
        child = arc.sector + 1
        while child < sim.sectors[arc.sector].end:
            if not sim.sectors[child].on_spine:
                _list_lateral(sim, child, position)
            child = sim.sectors[child].end
        for index in sim.spine[:forest_size]:
            later = sim.arcs[index]
            if later.entry != later.first and sim.sector_of[later.tail] == arc.sector:
                sim.pending[waiting], later.next, waiting = index, position, waiting + 1
    for position in range(tally.lateral_count - 1, -1, -1):
        if laterals[position].parent >= 0:
            laterals[laterals[position].parent].end = max(
                laterals[laterals[position].parent].end, laterals[position].end
            )


@inner_kernel
def _feed_group(sim: Sim, top: int, group: int, need: float) -> None:
    """Choose among the listed sectors, and leave that choice in the outcome of the shedding."""
    count = add_live_buses(sim, top, group, EVERY_ENTRY)
    for position in range(sim.tally[0].lateral_count):
        before, count = count, add_sector(sim, sim.arcs[sim.shedding.laterals[position].arc], count)
        for node in sim.nodes[before:count]:
            node.lateral = position
    sim.steps[0].group, sim.steps[0].key, sim.group_bounds[group].learnt = group, 0, 0
    shed_laterals(sim, top, 0, count, need, sim.trial[0].tolerance)
    sim.tally[0].steps += sim.shedding.outcome[0].steps


@inner_kernel
def _try_forest(sim: Sim, top: int, to_beat: float) -> tuple[float, float, int]:
    """The worth and the rank that a new forest restores, and the number of its arcs in `Sim.forest_arcs`."""
    span, outcome, forest_size = sim.grid.feeders[sim.trial[0].feeder], sim.shedding.outcome[0], _grow_forest(sim, top)
    worth, rank, count, worth_left = 0.0, 0.0, 0, 0.0
    for index in sim.spine[:forest_size]:
        worth_left += sim.sectors[sim.arcs[index].sector].whole_worth
    for group in range(span.group_end - span.group_start):
        _list_group(sim, group, forest_size)
        if sim.tally[0].lateral_count == 0:
            if group == 0 and not rest_is_admissible(sim, top):
                return -np.inf, 0.0, 0
            continue
        for lateral in sim.shedding.laterals[: sim.tally[0].lateral_count]:
            worth_left -= lateral.worth
        _feed_group(sim, top, group, to_beat - worth - worth_left)
        if outcome.worth == -np.inf:
            return -np.inf, 0.0, 0
        worth, rank = worth + outcome.worth, rank + outcome.rank
        for lateral in sim.shedding.laterals[: sim.tally[0].lateral_count]:
            if lateral.best:
                sim.forest_arcs[count], count = sim.arcs[lateral.arc], count + 1
    return worth, rank, count


@inner_kernel
def _vary_detour(sim: Sim, site: int, attempt: int) -> None:
    bits = mix(mix(np.uint64(attempt)) + np.uint64(site))
    first, second = (bits & np.uint64(0xFFFF)) / 65536.0, (bits >> np.uint64(48)) / 65536.0
    sim.detours[_KEPT, site] *= attempt > 0
    sim.detours[_TRIED, site] = second**4 if attempt and first < _REDRAWN else sim.detours[_KEPT, site]


@inner_kernel
def improve_by_forests(sim: Sim, top: int) -> None:
    """Try forests for as many steps as the search had, and put the best restoration in `Trial` if it is better."""
    trial, settings, best, attempt = sim.trial[0], sim.settings[0], 0.0, 0
    usual_steps, last_step = settings.max_steps, sim.tally[0].steps + settings.max_steps
    settings.max_steps = 4 * _FLOWS_PER_FOREST * steps_of_flow(sim)  # A choice of laterals takes a quarter of that.
    while sim.tally[0].steps < last_step and trial.most > trial.worth + trial.tolerance and not sim.stop[0]:
        for sector in sim.sectors[top : sim.sectors[top].end]:
            _vary_detour(sim, sector.top, attempt)
        for index in sim.usable[: sim.tally[0].usable_count]:
            _vary_detour(sim, sim.grid.entries[index].site, attempt)
        worth, rank, count = _try_forest(sim, top, best)
        attempt, sim.tally[0].steps = attempt + 1, sim.tally[0].steps + steps_of_flow(sim)
        if worth >= best:
            best = worth
            for site in range(sim.detours.shape[1]):
                sim.detours[_KEPT, site] = sim.detours[_TRIED, site]
        if beats(worth, rank, trial.worth, trial.rank):
            trial.worth, trial.rank, trial.best_count = worth, rank, count
            for position in range(count):
                sim.best_arcs[position] = sim.forest_arcs[position]
    settings.max_steps = usual_steps
