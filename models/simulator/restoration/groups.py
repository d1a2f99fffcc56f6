"""This module feeds the spine sector by sector for one group, and then settles that group by choosing its laterals."""

import numpy as np

from switchopt.models.kernels import Key, inner_kernel
from switchopt.models.simulator.flow.trees import EVERY_ENTRY, passes
from switchopt.models.simulator.grid.records import mix
from switchopt.models.simulator.restoration.admissibility import build_tree, fits_whole, is_hopeless
from switchopt.models.simulator.restoration.arcs import (
    Partial,
    Step,
    aim_from_parent,
    list_laterals,
    price_of_isolating,
    push_neighbours,
    site_of,
)
from switchopt.models.simulator.restoration.area import (
    FED,
    GRAY,
    SAME_WORTH,
    context_key,
    exceeds_headroom,
    feeder_of,
    group_of,
)
from switchopt.models.simulator.restoration.shedding import shed_laterals, weigh_laterals
from switchopt.models.simulator.restoration.state import Outcome, Restorer, tolerance_of
from switchopt.models.simulator.restoration.tangent_rows import learn, most_kw_more, slots_in_use, weigh_step
from switchopt.models.simulator.settings import SETTINGS

NO_GROUP = -1  # as the open group of a restoration that is complete


@inner_kernel
def request_key(restorer: Restorer) -> Key:
    """Return a key for the measure and all that the request asks, so that a hit gives what this search would find."""
    request = restorer.request
    key = np.uint64(4 * request.max_steps + restorer.area.partition.header.measure + 1)
    for figure in (request.tolerance_share, request.tolerance, request.need):
        key = mix(key + np.float64(figure).view(np.uint64))
    return key


@inner_kernel
def slot_for(restorer: Restorer, key: Key) -> Outcome:
    """Return the slot of the cache in which this key's outcome would be."""
    return restorer.outcomes[key & np.uint64(len(restorer.outcomes) - 1)]


@inner_kernel
def saves_flows(restorer: Restorer) -> bool:
    """Return whether only complete groups get a load flow, as in a large feeder, so that tangents do the pruning."""
    return feeder_of(restorer.area).is_large != 0 and not restorer.request.is_priced


@inner_kernel
def _keeps_tangents(restorer: Restorer, group: int) -> bool:
    """Return whether the group's tangents outlast a choice of laterals. If not, that choice serves other faults too."""
    has_one_tie = group > 0 and restorer.groups[group].live_ties == 1
    is_long = restorer.meter.steps > SETTINGS.cached_steps and not has_one_tie
    return restorer.request.is_priced != 0 or saves_flows(restorer) or is_long


@inner_kernel
def _has_outgrown_cache(restorer: Restorer) -> bool:
    """Return whether tangents now pay better than load flows. With prices, the same states come again and again."""
    return restorer.meter.steps > SETTINGS.priced_cached_steps * restorer.request.is_priced


@inner_kernel
def open_group(step: Step, group: int) -> None:
    """Let this group be the open one, with nothing fed yet."""
    step.group, step.key, step.whole_key, step.lateral_key = group, 0, 0, 0
    step.kw = step.whole_kw = step.worth = step.whole_worth = step.rank = step.whole_rank = step.usage = 0.0


@inner_kernel
def add_to_group(partial: Partial, step: Step, index: int) -> None:
    """Add the sector of this arc to what the step's open group feeds."""
    grid, arc = partial.area.grid, partial.arcs[index]
    sector = partial.area.partition.sectors[arc.sector]
    step.arc, step.entry_kw = index, sector.kw + (0.0 if arc.entry == arc.first else step.entry_kw)
    step.key += sector.key * grid.entries[arc.last].key
    safe_kw = grid.entry_safe_kw[partial.area.outage.level, arc.first] if arc.first == arc.last else 0.0
    step.usage += sector.kw / safe_kw if safe_kw > 0 else np.inf
    step.kw, step.worth, step.rank = step.kw + sector.kw, step.worth + sector.worth, step.rank + sector.rank


@inner_kernel
def _feed(partial: Partial, depth: int, index: int) -> None:
    """Make the step at this depth from the one before it and this arc into the spine."""
    partial.steps[depth] = partial.steps[depth - 1]
    area, step, arc = partial.area, partial.steps[depth], partial.arcs[index]
    sector = area.partition.sectors[arc.sector]
    add_to_group(partial, step, index)
    step.paid += price_of_isolating(area, arc.sector) + (area.prices[site_of(area, arc)] if arc.entry >= 0 else 0.0)
    step.whole_key += sector.whole_key * area.grid.entries[arc.last].key
    step.whole_kw += sector.whole_kw
    step.whole_worth, step.whole_rank = step.whole_worth + sector.whole_worth, step.whole_rank + sector.whole_rank
    step.worth_left, step.rank_left = step.worth_left - sector.whole_worth, step.rank_left - sector.whole_rank
    step.lateral_key, step.credit_kvar = step.lateral_key + sector.lateral_key, step.credit_kvar - sector.credit_kvar
    area.routes[arc.sector] = arc.route


@inner_kernel
def try_feeding(restorer: Restorer, depth: int, index: int) -> bool:
    """Make the step at this depth over this arc, unless that is sure to break a limit. Return whether it is made."""
    area, partial, rows, flow = restorer.area, restorer.partial, restorer.rows, restorer.flow
    arc, step = partial.arcs[index], partial.steps[depth]
    if area.states[arc.sector] != GRAY:
        return False
    _feed(partial, depth, index)
    if exceeds_headroom(area, arc.first, step.entry_kw, step.kw) or step.paid == np.inf:
        return False
    slots = slots_in_use(rows, step.group)
    for slot in range(slots):
        weigh_step(rows, slot, partial, depth)
    if most_kw_more(rows, partial, depth) < 0:
        return False
    trusts_tangents = saves_flows(restorer) or (slots > 0 and _has_outgrown_cache(restorer))
    if not trusts_tangents and is_hopeless(flow, partial, depth):
        if slots == 0 and _keeps_tangents(restorer, step.group):
            build_tree(flow, partial, step.group, depth, EVERY_ENTRY)
            passes(flow, -1.0)
            learn(rows, flow, partial, depth)
        return False
    area.states[arc.sector] = FED
    push_neighbours(partial, step, arc, False)
    return True


@inner_kernel
def _may_fit_whole(restorer: Restorer, depth: int) -> bool:
    """List and weigh the laterals of the open group, and return whether all its tangents leave room for them."""
    list_laterals(restorer.partial, depth)
    fits = True
    for slot in range(slots_in_use(restorer.rows, restorer.partial.steps[depth].group)):
        fits &= weigh_laterals(restorer.shedding, depth, slot)
    return fits


@inner_kernel
def _shed(restorer: Restorer, depth: int, need: float) -> None:
    task, request = restorer.shedding.task, restorer.request
    task.need, task.tolerance, task.max_steps = need, tolerance_of(restorer), request.max_steps // 4
    task.is_priced = request.is_priced
    shed_laterals(restorer.shedding, depth)


@inner_kernel
def _may_fall_short(known: Outcome, need: float, tolerance: float) -> bool:
    return known.most > max(known.worth + tolerance, need) + 2 * SAME_WORTH


@inner_kernel
def _choose_laterals(restorer: Restorer, depth: int, need: float, keeps_tangents: bool) -> Outcome:
    """Return the best choice of the open group's laterals, from the cache if it is there."""
    step, meter, task = restorer.partial.steps[depth], restorer.meter, restorer.shedding.task
    key = mix(step.whole_key + step.lateral_key + context_key(restorer.area, step.group) + request_key(restorer))
    # The slot leaves the number of the search out, so that no result depends on what this worker did before.
    known, tolerance = slot_for(restorer, key), tolerance_of(restorer)
    key, need = (key + mix(np.uint64(meter.searches)), need) if keeps_tangents else (key, -np.inf)
    is_stale = _may_fall_short(known, need, tolerance) or (known.worth == -np.inf and known.most >= need - SAME_WORTH)
    if known.key != key or (keeps_tangents and is_stale and known.steps <= restorer.request.max_steps // 4):
        _may_fit_whole(restorer, depth)
        _shed(restorer, depth, need)
        known.key, known.charged = np.uint64(0) if restorer.stop[0] else key, 0
        known.worth, known.rank, known.most, known.steps = task.worth, task.rank, task.most, task.steps
        restorer.rows.learnt[step.group] *= keeps_tangents
    # A hit costs the steps that it took, once in a search, so that no result depends on the cache.
    meter.steps, known.charged = meter.steps + (known.steps if known.charged != meter.searches else 0), meter.searches
    restorer.found.is_cut_short |= _may_fall_short(known, need, tolerance)
    return known


@inner_kernel
def settle(restorer: Restorer, depth: int, need: float) -> None:
    """Choose the laterals of the open group, and open the next. Only a group that is worth the need matters."""
    area, partial, step = restorer.area, restorer.partial, restorer.partial.steps[depth]
    # The feeder's own group counts even when it feeds nothing, if the fault has cut off a capacitor.
    is_idle = step.key == 0 and (step.group > 0 or group_of(area, 0).is_inductive != 0)
    keeps_tangents = _keeps_tangents(restorer, step.group)
    needs_test = not is_idle and (restorer.rows.learnt[step.group] == 0 or _may_fit_whole(restorer, depth))
    restorer.meter.steps += feeder_of(area).flow_steps if needs_test and saves_flows(restorer) else 0
    worth, most, rank = -np.inf, -np.inf, 0.0
    if is_idle or (needs_test and fits_whole(restorer.flow, partial, depth)):
        worth, most, rank = step.whole_worth, step.whole_worth, step.whole_rank
    elif step.lateral_key or (keeps_tangents and _has_outgrown_cache(restorer)):
        chosen = _choose_laterals(restorer, depth, need - step.worth, keeps_tangents)
        worth, most, rank = step.worth + chosen.worth, step.worth + chosen.most, step.rank + chosen.rank
    step.settled_worth, step.settled_most = step.settled_worth + worth, step.settled_most + most
    step.settled_rank += rank
    open_group(step, partial.arcs[step.head].group if step.head >= 0 else NO_GROUP)


@inner_kernel
def _list_group(restorer: Restorer, first: int, end: int, listed: int) -> int:
    """Feed the arcs from `first` to `end`, which are those of one group, and list them with their best laterals."""
    partial, group = restorer.partial, restorer.partial.arcs[first].group
    open_group(partial.steps[first], group)
    restorer.rows.learnt[group] *= saves_flows(restorer)
    for index in range(first, end):
        _feed(partial, index + 1, index)
        for slot in range(slots_in_use(restorer.rows, group)):
            weigh_step(restorer.rows, slot, partial, index + 1)
    is_whole = _may_fit_whole(restorer, end) and fits_whole(restorer.flow, partial, end)
    if not is_whole:
        _shed(restorer, end, -np.inf)
        if restorer.shedding.task.worth == -np.inf:
            return listed
    for index in range(first, end):
        restorer.best_arcs[listed], listed = partial.arcs[index], listed + 1
    for position in range(partial.listed.count):
        if is_whole or restorer.shedding.decisions[position].is_in_best:
            aim_from_parent(restorer.best_arcs[listed], restorer.area, partial.laterals[position].sector)
            restorer.best_arcs[listed].group, listed = group, listed + 1
    return listed


@inner_kernel
def list_with_laterals(restorer: Restorer) -> None:
    """Add the laterals to the spine arcs of the best restoration, by choosing them once more."""
    arcs, count, first, listed = restorer.partial.arcs, restorer.found.arc_count, 0, 0
    for index in range(count):
        arcs[index] = restorer.best_arcs[index]
    for end in range(1, count + 1):
        if end == count or arcs[end].group != arcs[first].group:
            listed, first = _list_group(restorer, first, end, listed), end
    restorer.found.arc_count = listed
