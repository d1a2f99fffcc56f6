"""This module finds good restorations where ties make too many routes to try. It bounds nothing.

It chooses the routes first, and then what to feed. The shortest paths from the live ties form a forest, on which the
choice of sectors is a knapsack problem like that of the laterals. Random detours vary the forest, and those that help
are kept. On a town's feeders with 20 ties, that restores a quarter more than the search alone. A short search for
a knapsack seldom revises its choice of a *heavy* sector, so random favours put such sectors in or out.
"""

import numpy as np

from switchopt.models.kernels import Records, inner_kernel, kernel
from switchopt.models.simulator.flow.trees import EVERY_ENTRY
from switchopt.models.simulator.grid.records import mix
from switchopt.models.simulator.restoration.admissibility import add_sector, rest_is_admissible, start_with_live_buses
from switchopt.models.simulator.restoration.arcs import (
    Partial,
    aim_from_parent,
    push_live_ties,
    push_neighbours,
    site_of,
)
from switchopt.models.simulator.restoration.area import (
    FED,
    GRAY,
    Area,
    beats,
    darken,
    end_of,
    exceeds_headroom,
    feeder_of,
)
from switchopt.models.simulator.restoration.shedding import shed_laterals
from switchopt.models.simulator.restoration.state import Bias, Forests, Restorer, tolerance_of
from switchopt.models.simulator.sectors import usable_entries
from switchopt.models.simulator.settings import SETTINGS

_FAVOURED, _SPURNED = 9.0, -1.0  # as a `Bias.favour`


@inner_kernel
def _resistance_between(area: Area, one: int, other: int) -> float:
    """Return the resistance of the normal path between two buses of a feeder. The source is -1."""
    total = 0.0
    while one != other:
        lower = area.grid.buses[max(one, other)]
        total += area.grid.branches[area.outage.level, 2 * lower.line].r
        one, other = lower.parent, min(one, other)
    return total


@inner_kernel
def _measure_arcs(forests: Forests, partial: Partial, first: int, bus: int, so_far: float, scale: float) -> None:
    """Give the arcs from the `first` on their distance from the source, by way of this bus."""
    for index in range(first, partial.steps[0].arc_count):
        arc = partial.arcs[index]
        detour = scale * forests.biases[site_of(partial.area, arc)].detour
        forests.distances[index] = so_far + _resistance_between(partial.area, bus, arc.tail) + detour


@inner_kernel
def _nearest_arc(forests: Forests, partial: Partial) -> int:
    """Return the nearest arc into a gray sector that is not too heavy for it, or -1."""
    area, nearest = partial.area, -1
    for index in range(partial.steps[0].arc_count):
        arc = partial.arcs[index]
        kw = area.partition.sectors[arc.sector].kw
        fits = area.states[arc.sector] == GRAY and not exceeds_headroom(area, arc.first, kw, kw)
        if fits and (nearest < 0 or forests.distances[index] < forests.distances[nearest]):
            nearest = index
    return nearest


@inner_kernel
def _grow_forest(forests: Forests, partial: Partial) -> int:
    """Grow the shortest paths over the spine, and return the number of their arcs."""
    area, stack, count, scale = partial.area, partial.steps[0], 0, 0.0
    darken(area)
    push_live_ties(partial)
    for arc in partial.arcs[: stack.arc_count]:
        scale = max(scale, _resistance_between(area, -1, arc.tail), _resistance_between(area, -1, arc.bus))
    _measure_arcs(forests, partial, 0, -1, 0.0, scale)
    index = _nearest_arc(forests, partial)
    while index >= 0:
        arc, pushed = partial.arcs[index], stack.arc_count
        area.states[arc.sector], forests.grown[count], count = FED, index, count + 1
        push_neighbours(partial, stack, arc, False)
        _measure_arcs(forests, partial, pushed, arc.bus, forests.distances[index], scale)
        index = _nearest_arc(forests, partial)
    return count


@inner_kernel
def _list_sector(forests: Forests, partial: Partial, index: int) -> None:
    """List the sector of this arc as one that may be shed."""
    arc, position = partial.arcs[index], partial.listed.count
    own, sector = partial.laterals[position], partial.area.partition.sectors[arc.sector]
    own.sector, own.end, own.rank, own.price = arc.sector, position + 1, sector.rank, 0.0
    own.worth = sector.worth * (1 + forests.biases[sector.top].favour)
    partial.area.routes[arc.sector], forests.arc_of[position], partial.listed.count = arc.route, index, position + 1


@inner_kernel
def _list_lateral(forests: Forests, partial: Partial, root: int, parent: int) -> None:
    """List a lateral with all below it, each over a new arc. The sector that feeds it is at the position `parent`."""
    stack, sectors, first = partial.steps[0], partial.area.partition.sectors, partial.listed.count
    for sector in range(root, sectors[root].end):
        index, stack.arc_count = stack.arc_count, stack.arc_count + 1
        partial.arcs[index] = partial.arcs[forests.arc_of[parent]]
        aim_from_parent(partial.arcs[index], partial.area, sector)
        forests.parents[index] = parent if sector == root else first + sectors[sector].parent - root
        _list_sector(forests, partial, index)


@inner_kernel
def _list_group(forests: Forests, partial: Partial, group: int, forest_size: int) -> None:
    """List the sectors that the forest gives to a group, in depth-first order."""
    arcs, partition, waiting, partial.listed.count = partial.arcs, partial.area.partition, 0, 0
    for index in forests.grown[:forest_size]:
        if arcs[index].group == group and arcs[index].entry == arcs[index].first:
            forests.waiting[waiting], forests.parents[index], waiting = index, -1, waiting + 1
    while waiting:
        waiting, position, sector = waiting - 1, partial.listed.count, arcs[forests.waiting[waiting - 1]].sector
        _list_sector(forests, partial, forests.waiting[waiting])
        child = sector + 1
        while child < partition.sectors[sector].end:
            if not partition.sectors[child].on_spine:
                _list_lateral(forests, partial, child, position)
            child = partition.sectors[child].end
        for index in forests.grown[:forest_size]:
            if arcs[index].entry != arcs[index].first and partition.sector_of[arcs[index].tail] == sector:
                forests.waiting[waiting], forests.parents[index], waiting = index, position, waiting + 1
    for position in range(partial.listed.count - 1, -1, -1):
        parent = forests.parents[forests.arc_of[position]]
        if parent >= 0:
            partial.laterals[parent].end = max(partial.laterals[parent].end, partial.laterals[position].end)


@inner_kernel
def _choose_sectors(restorer: Restorer, group: int, need: float) -> None:
    """Choose among the listed sectors, as a task of the shedding."""
    flow, partial, task = restorer.flow, restorer.partial, restorer.shedding.task
    start_with_live_buses(flow, restorer.area, group, EVERY_ENTRY)
    for position in range(partial.listed.count):
        first = flow.tree.count
        add_sector(flow, restorer.area, partial.arcs[restorer.forests.arc_of[position]])
        for node in flow.nodes[first : flow.tree.count]:
            node.lateral = position
    partial.steps[0].group, partial.steps[0].key, restorer.rows.learnt[group] = group, 0, 0
    task.need, task.tolerance, task.is_priced, task.has_tree = need, tolerance_of(restorer), 0, 1
    task.max_steps = SETTINGS.flows_per_forest * feeder_of(restorer.area).flow_steps
    shed_laterals(restorer.shedding, 0)
    restorer.meter.steps += task.steps


@inner_kernel
def _listed_worth(partial: Partial) -> tuple[float, float]:
    """Return the true worth of the listed sectors, and what favours add to it."""
    worth = added = 0.0
    for listed in partial.laterals[: partial.listed.count]:
        own = partial.area.partition.sectors[listed.sector].worth
        worth, added = worth + own, added + max(listed.worth - own, 0.0)
    return worth, added


@inner_kernel
def _try_forest(restorer: Restorer, to_beat: float) -> tuple[float, float, int]:
    """Return the worth and the rank that a new forest restores, and the number of its `fed_arcs`."""
    forests, partial, span = restorer.forests, restorer.partial, feeder_of(restorer.area)
    sectors, forest_size = restorer.area.partition.sectors, _grow_forest(forests, partial)
    worth, rank, count, worth_left = 0.0, 0.0, 0, 0.0
    for index in forests.grown[:forest_size]:
        worth_left += sectors[partial.arcs[index].sector].whole_worth
    for group in range(span.group_end - span.group_start):
        _list_group(forests, partial, group, forest_size)
        if partial.listed.count == 0:
            if group == 0 and not rest_is_admissible(restorer.flow, restorer.area):
                return -np.inf, 0.0, 0
            continue
        listed_worth, added = _listed_worth(partial)
        worth_left -= listed_worth
        _choose_sectors(restorer, group, to_beat - worth - worth_left + added)
        if restorer.shedding.task.worth == -np.inf:
            return -np.inf, 0.0, 0
        for position in range(partial.listed.count):
            if restorer.shedding.decisions[position].is_in_best:
                arc = partial.arcs[forests.arc_of[position]]
                forests.fed_arcs[count], count = arc, count + 1
                worth, rank = worth + sectors[arc.sector].worth, rank + sectors[arc.sector].rank
    return worth, rank, count


@inner_kernel
def _random_share(seed: int, site: int, number: int) -> float:
    """Return one of four random numbers between 0 and 1 for this seed and site."""
    return (mix(mix(np.uint64(seed)) + np.uint64(site)) >> np.uint64(16 * number) & np.uint64(0xFFFF)) / 65536.0


@inner_kernel
def _draw_bias(forests: Forests, site: int, seed: int, redrawn_share: float, is_heavy: bool) -> None:
    """Draw a new detour for the site with this chance, and else keep that of the best forest. Favours turn likewise."""
    bias, forests.biases[site] = forests.biases[site], forests.best_biases[site]
    if _random_share(seed, site, 0) < redrawn_share:
        bias.detour = _random_share(seed, site, 3) ** 4
    is_turned = redrawn_share > 0 and _random_share(seed, site, 1) < SETTINGS.turned_share
    bias.favour = is_heavy * (_FAVOURED if (bias.favour > 0) != is_turned else _SPURNED)


@inner_kernel
def _draw_biases(restorer: Restorer, redrawn_share: float) -> None:
    area, seed, heavy_worth = restorer.area, restorer.meter.steps, SETTINGS.heavy_share * restorer.found.most
    for sector in area.partition.sectors[area.outage.top : end_of(area)]:
        _draw_bias(restorer.forests, sector.top, seed, redrawn_share, sector.worth > heavy_worth)
    for index in usable_entries(area.partition):
        _draw_bias(restorer.forests, area.grid.entries[index].site, seed, redrawn_share, False)


@inner_kernel
def _copy_biases(source: Records[Bias], target: Records[Bias]) -> None:
    for site in range(len(source)):
        target[site] = source[site]


@kernel
def improve_by_forests(restorer: Restorer, _: int) -> float:
    """Try forests for as many steps as the search had, keep any better restoration, and return the best worth.

    The first forest has the given biases, and each later one varies the best. When that stalls, they start afresh.
    """
    area, forests, found, meter = restorer.area, restorer.forests, restorer.found, restorer.meter
    last_step, idle, redrawn_share = meter.steps + restorer.request.max_steps, 0, 0.0
    best = best_of_all = -np.inf
    _copy_biases(forests.given_biases, forests.best_biases)
    _copy_biases(forests.given_biases, forests.biases)
    while meter.steps < last_step and found.most > found.worth + tolerance_of(restorer) and not restorer.stop[0]:
        _draw_biases(restorer, redrawn_share)
        worth, rank, count = _try_forest(restorer, best)
        idle = 0 if worth > best + tolerance_of(restorer) else idle + 1
        if worth >= best:
            best = worth
            _copy_biases(forests.biases, forests.best_biases)
        if worth > best_of_all:
            best_of_all = worth
            _copy_biases(forests.biases, forests.winning_biases)
        meter.steps, redrawn_share = meter.steps + feeder_of(area).flow_steps, SETTINGS.redrawn_share
        if idle == SETTINGS.idle_forests:
            best, idle, redrawn_share = -np.inf, 0, 1.0
        if beats(worth, rank, found.worth, found.rank):
            found.worth, found.rank, found.arc_count = worth, rank, count
            for position in range(count):
                restorer.best_arcs[position] = forests.fed_arcs[position]
    return found.worth
