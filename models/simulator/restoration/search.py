"""This module finds the best restoration after one fault, by branch and bound over the spine.

The search uses or skips the arc on top of a stack, and a sector that it feeds pushes its own arcs. That visits every
radial restoration once, and one group after another. When a group has no arc left, its laterals are chosen apart from
all else. With prices, a restoration pays for each tie that it closes and each line that it opens.
"""

import numpy as np

from switchopt.models.kernels import Ints, Key, call_at, inner_kernel, kernel
from switchopt.models.simulator.grid.records import mix
from switchopt.models.simulator.restoration.arcs import Arc, Partial, Step, arc_at, push_live_ties, site_of
from switchopt.models.simulator.restoration.area import (
    GRAY,
    SAME_WORTH,
    Area,
    beats,
    context_key,
    darken,
    end_of,
    feeder_of,
    group_of,
    next_part,
)
from switchopt.models.simulator.restoration.few_sectors import restores_few
from switchopt.models.simulator.restoration.groups import (
    NO_GROUP,
    list_with_laterals,
    open_group,
    request_key,
    saves_flows,
    settle,
    slot_for,
    try_feeding,
)
from switchopt.models.simulator.restoration.reach import still_reachable
from switchopt.models.simulator.restoration.state import Restorer, start_outage, tolerance_of
from switchopt.models.simulator.restoration.tangent_rows import most_kw_more
from switchopt.models.simulator.restoration.whole import restores_all
from switchopt.models.simulator.settings import SETTINGS


@inner_kernel
def _outage_key(restorer: Restorer) -> Key:
    """Return a key for all that the restoration depends on."""
    area, partition = restorer.area, restorer.area.partition
    key, root = partition.header.ties_key, next_part(area, area.outage.top)
    while root < end_of(area):
        key, root = key + partition.sectors[root].shape_key, next_part(area, partition.sectors[root].end)
    # What is left of the feeder matters only if its own group has a tie or a capacitor.
    is_apart = area.grid.entries[partition.usable[0]].group > 0 and group_of(area, 0).is_inductive
    return mix(key + context_key(area, 1 if is_apart else 0) + request_key(restorer))


@inner_kernel
def _begin(partial: Partial, spine: Ints) -> int:
    """Make step 0, list the gray sectors of the spine, and return their number."""
    area, step, sectors, count = partial.area, partial.steps[0], partial.area.partition.sectors, 0
    step.settled_worth = step.settled_most = step.settled_rank = step.paid = step.entry_kw = 0.0
    step.worth_left = step.rank_left = step.credit_kvar = 0.0
    darken(area)
    root = next_part(area, area.outage.top)
    while root < end_of(area):
        step.credit_kvar, index = step.credit_kvar + sectors[root].subtree_credit_kvar, root
        while index < sectors[root].end:
            sector = sectors[index]
            if sector.on_spine:
                spine[count], count = index, count + 1
                step.worth_left = step.worth_left + sector.whole_worth
                step.rank_left = step.rank_left + sector.whole_rank
            index = index + 1 if sector.on_spine else sector.end
        root = next_part(area, index)
    push_live_ties(partial)
    open_group(step, 0)
    return count


@inner_kernel
def _worth_of_kw(area: Area, kw: float) -> float:
    """Return the most worth that so many kW of the dark area can have."""
    top = area.partition.sectors[area.outage.top]
    return np.inf if kw == np.inf else top.weightless_worth + top.densest * kw


@inner_kernel
def _bound_groups(restorer: Restorer) -> None:
    """Bound each group by the headroom of its live ties, and forget its tangents."""
    area, span, level, later = restorer.area, feeder_of(restorer.area), restorer.area.outage.level, 0.0
    for group in range(span.group_end - span.group_start - 1, -1, -1):
        bound, entries_kw = restorer.groups[group], 0.0
        bound.live_ties = restorer.rows.learnt[group] = 0
        for arc in restorer.partial.arcs[: restorer.partial.steps[0].arc_count]:
            if arc.group == group:
                entries_kw = entries_kw + area.grid.entry_headroom_kw[level, arc.entry]
                bound.live_ties = bound.live_ties + 1
        kw = min(entries_kw, area.grid.group_headroom_kw[level, span.group_start + group])
        bound.own, bound.later = _worth_of_kw(area, kw) if bound.live_ties else 0.0, later
        later += bound.own


@inner_kernel
def _wins(restorer: Restorer, worth: float, rank: float, margin: float) -> bool:
    """Return whether this beats the best so far, and the need, by the margin. With prices, ranks do not count."""
    best = max(restorer.found.worth, restorer.request.need)
    return beats(worth, -1.0 if restorer.request.is_priced else rank, best + margin, restorer.found.rank)


@inner_kernel
def _ends_group(partial: Partial, step: Step) -> bool:
    return step.head < 0 or partial.arcs[step.head].group != step.group


@inner_kernel
def _bound(restorer: Restorer, depth: int, spine: Ints, looks_ahead: bool) -> tuple[float, float, float]:
    """Bound the worth and the rank of all that follows from an incomplete step, and the worth of the later groups."""
    partial, step = restorer.partial, restorer.partial.steps[depth]
    group, so_far = restorer.groups[step.group], step.settled_most - step.paid
    worth_left, rank_left = (step.worth_left, step.rank_left) if step.head >= 0 else (0.0, 0.0)
    own = min(step.whole_worth + (0.0 if _ends_group(partial, step) else worth_left), group.own)
    more_kw = most_kw_more(restorer.rows, partial, depth)
    own = -np.inf if more_kw < 0 else min(own, step.worth + _worth_of_kw(restorer.area, more_kw))
    bound, rank = so_far + min(step.whole_worth + worth_left, own + group.later), step.settled_rank + step.whole_rank
    if looks_ahead and step.head >= 0 and _wins(restorer, bound, rank + rank_left, tolerance_of(restorer)):
        is_priced = restorer.request.is_priced != 0
        worth_left, rank_left = still_reachable(restorer.reach, partial, step.head, spine, is_priced)
        bound = min(bound, so_far + step.whole_worth + worth_left)
        restorer.meter.steps += len(spine) // 2
    return bound, rank + rank_left, min(worth_left, group.later)


@inner_kernel
def _skip(area: Area, step: Step, arc: Arc) -> None:
    """Leave an arc unused. A line must then be opened."""
    step.paid += area.prices[site_of(area, arc)] if arc.entry < 0 else 0.0


@inner_kernel
def _is_late(restorer: Restorer) -> bool:
    steps, request = restorer.meter.steps, restorer.request
    has_answer = not request.is_priced and restorer.found.worth > request.need > 0
    return has_answer or steps > request.max_steps or (steps > request.hurried_steps and restorer.stop[0] != 0)


@inner_kernel
def _keep_if_best(restorer: Restorer, depth: int) -> None:
    step, found = restorer.partial.steps[depth], restorer.found
    found.most = max(found.most, step.settled_most - step.paid)
    if _wins(restorer, step.settled_worth - step.paid, step.settled_rank, 0.0):
        found.worth, found.rank, found.arc_count = step.settled_worth - step.paid, step.settled_rank, depth
        for position in range(depth):
            restorer.best_arcs[position] = arc_at(restorer.partial, position + 1)


@inner_kernel
def _search(restorer: Restorer, spine: Ints) -> float:
    """Search from step 0 on. Return the highest bound of what was passed over for the tolerance alone."""
    area, partial, found, tolerance = restorer.area, restorer.partial, restorer.found, tolerance_of(restorer)
    # Without prices, what the arcs can reach shrinks only when one is skipped.
    depth, tolerated, looks_ahead = 0, -np.inf, restorer.request.is_priced != 0
    while depth >= 0:
        step = partial.steps[depth]
        restorer.meter.steps += SETTINGS.arc_steps
        if step.group == NO_GROUP:
            _keep_if_best(restorer, depth)
        else:
            bound, rank, later = _bound(restorer, depth, spine, looks_ahead)
            if not _wins(restorer, bound, rank, tolerance):
                tolerated = max(tolerated, bound) if _wins(restorer, bound, rank, 0.0) else tolerated
            elif depth > 0 and _is_late(restorer):
                found.is_cut_short = 1
            elif _ends_group(partial, step):
                best = max(found.worth, restorer.request.need)
                settle(restorer, depth, best + tolerance - (step.settled_most - step.paid) - later)
                continue
            else:
                index, arc = step.head, partial.arcs[step.head]
                step.head = arc.next
                if try_feeding(restorer, depth + 1, index):
                    depth, looks_ahead = depth + 1, restorer.request.is_priced != 0 and arc.entry >= 0
                else:
                    _skip(area, step, arc)
                    looks_ahead = True
                continue
            found.most = max(found.most, bound)
        if depth > 0:
            area.states[arc_at(partial, depth).sector] = GRAY
            _skip(area, partial.steps[depth - 1], arc_at(partial, depth))
        depth, looks_ahead = depth - 1, True
    return tolerated


@inner_kernel
def _restore_by_search(restorer: Restorer) -> None:
    found, request = restorer.found, restorer.request
    spine = restorer.spine[: _begin(restorer.partial, restorer.spine)]
    if restorer.partial.steps[0].head < 0:
        return
    restorer.meter.searches += 1
    _bound_groups(restorer)
    tolerated = _search(restorer, spine)
    found.most = max(found.most, found.worth)
    if request.lists_arcs:
        list_with_laterals(restorer)
    if found.is_cut_short and saves_flows(restorer) and request.annealing_factor:
        call_at(request.annealing_address, restorer, 0)
    if not request.is_priced:
        found.is_cut_short |= tolerated >= found.worth - SAME_WORTH or found.most > found.worth + 2 * SAME_WORTH


@inner_kernel
def _count_late_flows(restorer: Restorer) -> None:
    """Count the load flows of the last restoration if the time is up. With capacitors, they far outweigh its steps."""
    tree = restorer.flow.tree
    restorer.meter.late_work += tree.tested_nodes if restorer.stop[0] else 0
    tree.tested_nodes = 0


@inner_kernel
def _takes_on_late(restorer: Restorer) -> bool:
    """Count a restoration that is asked for after the time limit, and return whether it can still be afforded."""
    feeder = feeder_of(restorer.area)
    restorer.meter.late_work += feeder.flow_steps
    return not feeder.is_large and restorer.meter.late_work <= restorer.request.most_late_work


@kernel
def restore_optimally(restorer: Restorer, top: int) -> float:
    """Find the best restoration when the sector `top` and all below it lose their supply, and return its worth."""
    found, meter, sector = restorer.found, restorer.meter, restorer.area.partition.sectors[top]
    start_outage(restorer, top)
    if not sector.on_spine:
        return 0.0
    _count_late_flows(restorer)
    if restorer.stop[0] and not _takes_on_late(restorer):
        found.most, found.is_cut_short = sector.subtree_worth, 1
        return 0.0
    wants_only_worth = not (restorer.request.is_priced or restorer.request.lists_arcs)
    is_small = sector.end - top <= SETTINGS.few_sectors and not saves_flows(restorer)
    if wants_only_worth and (restores_all(restorer) or (is_small and restores_few(restorer))):
        return found.worth
    key, meter.steps = _outage_key(restorer), 0
    known = slot_for(restorer, key)
    if wants_only_worth and known.key == key:
        found.worth, found.rank, found.most = known.worth, known.rank, known.most
        found.is_cut_short, meter.steps = known.is_cut_short, known.steps
    else:
        _restore_by_search(restorer)
        if wants_only_worth and not restorer.stop[0]:
            known.key, known.worth, known.rank, known.most = key, found.worth, found.rank, found.most
            known.is_cut_short, known.steps = found.is_cut_short, meter.steps
    meter.work += meter.steps
    meter.late_work += meter.steps if restorer.stop[0] else 0
    return found.worth
