"""The best restoration after one fault, by branch and bound over the spine.

The search uses or skips the arc on top of a stack, and a sector that it feeds pushes its own. That visits every
radial restoration once, and one group after another. When a group has no arc left, its laterals are chosen apart
from all else, and that choice is kept for the next time.

With prices, a restoration pays for each tie that it closes and each line that it opens.
"""

import numpy as np

from switchopt.models.kernels import Key, inner_kernel, kernel
from switchopt.models.simulator.admissibility import (
    context_key,
    fits_whole,
    group_of,
    is_hopeless,
    passes_load_flow,
    room_kw,
    steps_of_flow,
)
from switchopt.models.simulator.arcs import price_of, price_of_isolating, push_live_ties, push_neighbours
from switchopt.models.simulator.few_sectors import restores_few
from switchopt.models.simulator.forests import improve_by_forests
from switchopt.models.simulator.prospects import still_reachable
from switchopt.models.simulator.scratch import BLACK, FED, GRAY, SAME_WORTH, TANGENTS, Arc, Sim, Step, beats, mix
from switchopt.models.simulator.shedding import shed_laterals, weigh_laterals
from switchopt.models.simulator.shortcut import restores_all
from switchopt.models.simulator.tangents import learn, most_kw_more, weigh_step
from switchopt.models.simulator.trees import EVERY_ENTRY, build_tree, list_laterals

_ARC_STEPS = 10  # the work of one step on the spine
_QUICK_STEPS = 1500  # a search that is over by then lives on the caches; a longer one keeps its tangents
_TESTING_STEPS = 20_000  # with prices, the same states come again and again, and their verdicts are cached
_FEW_SECTORS = 11  # these are quicker to try one by one than to look up


@inner_kernel
def _group_count(sim: Sim) -> int:
    span = sim.grid.feeders[sim.trial[0].feeder]
    return span.group_end - span.group_start


@inner_kernel
def _saves_flows(sim: Sim) -> bool:
    """In a large feeder, the search runs a load flow only on a group that is complete, and prunes by tangents."""
    return sim.grid.feeders[sim.trial[0].feeder].is_large != 0 and not sim.settings[0].priced


@inner_kernel
def _mark_sectors(sim: Sim, top: int) -> Key:
    """Set the states and list the gray spine. Returns a key for all that the restoration depends on."""
    sectors, trial, tally = sim.sectors, sim.trial[0], sim.tally[0]
    key, index, tally.spine_count = tally.ties_key, top, 0
    while index < sectors[top].end:
        sector = sectors[index]
        sector.state = BLACK if index <= trial.black < sector.end else GRAY
        if sector.on_spine and sector.state == GRAY:
            sim.spine[tally.spine_count], tally.spine_count = index, tally.spine_count + 1
            if index == top or sectors[sector.parent].state == BLACK:
                key += sector.shape_key
        index = index + 1 if sector.on_spine else sector.end
    is_apart = sim.grid.entries[sim.usable[0]].group > 0 and group_of(sim, 0).inductive
    return mix(key + context_key(sim, top, 1 if is_apart else 0) + _settings_key(sim))


@inner_kernel
def _settings_key(sim: Sim) -> Key:
    """It holds the work limit and the tolerance, so that a hit gives only what this search would have found."""
    settings = sim.settings[0]
    return mix(
        np.uint64(4 * settings.max_steps + settings.measure + 1) + np.float64(settings.tolerance).view(np.uint64)
    )


@inner_kernel
def _open_group(sim: Sim, step: Step, group: int) -> None:
    trial = sim.trial[0]
    step.group, step.key, step.whole_key, step.lateral_key = group, 0, 0, 0
    step.kw = step.whole_kw = step.worth = step.whole_worth = step.rank = step.whole_rank = 0.0
    if group < _group_count(sim):
        step.usage = step.whole_usage = sim.grid.group_rooms[
            trial.level, sim.grid.feeders[trial.feeder].group_start + group
        ].usage


@inner_kernel
def _begin(sim: Sim, top: int, first_group: int) -> None:
    step = sim.steps[0]
    push_live_ties(sim, top, step, first_group)
    _open_group(sim, step, first_group)
    step.settled = step.settled_most = step.settled_rank = step.paid = step.shareable = step.entry_kw = 0.0
    step.worth_left = step.rank_left = step.credit_kvar = 0.0
    for index in sim.spine[: sim.tally[0].spine_count]:
        sector = sim.sectors[index]
        step.worth_left += sector.whole_worth
        step.rank_left += sector.whole_rank
        if index == top or sim.sectors[sector.parent].state == BLACK:
            step.credit_kvar += sector.subtree_credit_kvar


@inner_kernel
def _bound_groups(sim: Sim, top: int) -> int:
    """By their headroom alone. Returns the number that have a live tie."""
    bounds, sector, head = sim.group_bounds, sim.sectors[top], sim.steps[0].head
    for bound in bounds[: _group_count(sim)]:
        bound.entry_kw, bound.live_ties, bound.learnt = -1.0, 0, 0
    while head >= 0:
        arc = sim.arcs[head]
        bounds[arc.group].entry_kw = (
            max(bounds[arc.group].entry_kw, 0.0) + sim.grid.entry_rooms[sim.trial[0].level, arc.entry].max_kw
        )
        bounds[arc.group].live_ties, head = bounds[arc.group].live_ties + 1, arc.next
    later, live = 0.0, 0
    for group in range(_group_count(sim) - 1, -1, -1):
        bound = bounds[group]
        kw = min(bound.entry_kw, room_kw(sim, group))
        bound.own, bound.later = (
            0.0 if kw < 0 else np.inf if kw == np.inf else sector.weightless_worth + sector.densest * kw,
            later,
        )
        later, live = later + bound.own, live + (kw >= 0)
    return live


@inner_kernel
def _feed(sim: Sim, top: int, depth: int, index: int) -> None:
    """Make the step at this depth from the one before it and this arc."""
    sim.steps[depth] = sim.steps[depth - 1]
    step, arc = sim.steps[depth], sim.arcs[index]
    sector, key = sim.sectors[arc.sector], sim.grid.entries[arc.last].key
    usage = sim.grid.entry_rooms[sim.trial[0].level, arc.first].usage
    step.arc, step.entry_kw = index, sector.kw + (0.0 if arc.entry == arc.first else step.entry_kw)
    step.paid += price_of_isolating(sim, top, arc.sector) + (price_of(sim, arc) if arc.entry >= 0 else 0.0)
    step.key += sector.key * key
    step.whole_key += sector.whole_key * key
    step.lateral_key += sector.lateral_key
    step.kw, step.whole_kw = step.kw + sector.kw, step.whole_kw + sector.whole_kw
    step.worth, step.whole_worth = step.worth + sector.worth, step.whole_worth + sector.whole_worth
    step.rank, step.whole_rank = (step.rank + sector.rank, step.whole_rank + sector.whole_rank)
    step.usage += sector.kva * usage if arc.first == arc.last else np.inf
    step.whole_usage += sector.whole_kva * usage if arc.first == arc.last else np.inf
    step.worth_left, step.rank_left = (step.worth_left - sector.whole_worth, step.rank_left - sector.whole_rank)
    step.credit_kvar, sector.route = step.credit_kvar - sector.credit_kvar, arc.route


@inner_kernel
def _try_feeding(sim: Sim, top: int, depth: int, index: int) -> bool:
    arc = sim.arcs[index]
    if sim.sectors[arc.sector].state != GRAY:
        return False
    _feed(sim, top, depth, index)
    step = sim.steps[depth]
    too_much = step.entry_kw > sim.grid.entry_rooms[sim.trial[0].level, arc.first].max_kw or step.kw > room_kw(
        sim, step.group
    )
    if too_much or step.paid == np.inf:
        return False
    learnt = sim.group_bounds[step.group].learnt
    for slot in range(min(learnt, TANGENTS)):
        weigh_step(sim, depth, slot)
    trusts_tangents = _saves_flows(sim) or (learnt > 0 and sim.tally[0].steps > _TESTING_STEPS * sim.settings[0].priced)
    if most_kw_more(sim, depth) < 0:
        return False
    if not trusts_tangents and is_hopeless(sim, top, depth):
        if learnt == 0 and _keeps_tangents(sim, step.group):
            count = build_tree(sim, top, step.group, depth, False, EVERY_ENTRY)
            passes_load_flow(sim, count, step.group, -1.0)
            learn(sim, top, depth, count)
        return False
    sim.sectors[arc.sector].state = FED
    push_neighbours(sim, top, step, arc, False)
    return True


@inner_kernel
def _skip(sim: Sim, step: Step, arc: Arc) -> None:
    if arc.entry < 0:
        step.paid += price_of(sim, arc)
        step.shareable += price_of(sim, arc) if sim.sectors[arc.sector].state == GRAY else 0.0


@inner_kernel
def _keeps_tangents(sim: Sim, group: int) -> bool:
    """If not, its laterals are chosen from scratch, and that choice serves other faults and plans too."""
    is_simple = group > 0 and sim.group_bounds[group].live_ties == 1
    return sim.settings[0].priced != 0 or _saves_flows(sim) or (sim.tally[0].steps > _QUICK_STEPS and not is_simple)


@inner_kernel
def _may_fit_whole(sim: Sim, depth: int) -> bool:
    """List the laterals, and weigh them under the tangents."""
    list_laterals(sim, sim.steps[depth].group, depth)
    fits = True
    for slot in range(min(sim.group_bounds[sim.steps[depth].group].learnt, TANGENTS)):
        fits &= weigh_laterals(sim, depth, slot)
    return fits


@inner_kernel
def _choose_laterals(sim: Sim, top: int, depth: int, need: float, keeps_tangents: bool) -> tuple[float, float, float]:
    step, tally, trial, bounds = sim.steps[depth], sim.tally[0], sim.trial[0], sim.group_bounds[sim.steps[depth].group]
    key = mix(step.whole_key + step.lateral_key + context_key(sim, top, step.group) + _settings_key(sim))
    # The slot leaves the number of the call out, so that the search does not depend on what this worker did before.
    known, fresh = sim.cached_outcomes[key & np.uint64(len(sim.cached_outcomes) - 1)], sim.shedding.outcome[0]
    key, need = (key + mix(np.uint64(tally.calls)), need) if keeps_tangents else (key, -np.inf)
    is_stale = known.most > max(known.worth + trial.tolerance, need) + 2 * SAME_WORTH or (
        known.worth == -np.inf and known.most >= need - SAME_WORTH
    )
    if known.key != key or (keeps_tangents and is_stale and known.steps <= sim.settings[0].max_steps // 4):
        _may_fit_whole(sim, depth)
        shed_laterals(sim, top, depth, 0, need, trial.tolerance)
        known.key, known.worth, known.rank, known.most = (
            key * np.uint64(sim.stop[0] == 0),
            fresh.worth,
            fresh.rank,
            fresh.most,
        )
        known.steps, known.call, bounds.learnt = fresh.steps, 0, bounds.learnt * keeps_tangents
    # A hit costs the steps that it took, once in a restoration, so that no result depends on the cache.
    tally.steps, known.call = tally.steps + (known.steps if known.call != tally.calls else 0), tally.calls
    trial.gave_up |= known.most > max(known.worth + trial.tolerance, need) + 2 * SAME_WORTH
    return known.worth, known.most, known.rank


@inner_kernel
def _settle(sim: Sim, top: int, depth: int, need: float) -> None:
    """Choose the laterals of the open group, and open the next. Only a group worth `need` or more matters."""
    step = sim.steps[depth]
    # The feeder's own group counts even when it feeds nothing, if the fault has cut off a capacitor.
    is_idle = step.key == 0 and (step.group > 0 or group_of(sim, 0).inductive)
    worth, most, rank, keeps_tangents = (
        step.whole_worth,
        step.whole_worth,
        step.whole_rank,
        _keeps_tangents(sim, step.group),
    )
    may_fit = is_idle or sim.group_bounds[step.group].learnt == 0 or _may_fit_whole(sim, depth)
    sim.tally[0].steps += steps_of_flow(sim) if may_fit and not is_idle and _saves_flows(sim) else 0
    if not (is_idle or (may_fit and fits_whole(sim, top, depth))):
        worth = most = -np.inf
        if step.lateral_key or (keeps_tangents and sim.tally[0].steps > _TESTING_STEPS * sim.settings[0].priced):
            worth, most, rank = _choose_laterals(sim, top, depth, need - step.worth, keeps_tangents)
            worth, most, rank = step.worth + worth, step.worth + most, step.rank + rank
    step.settled, step.settled_most = step.settled + worth, step.settled_most + most
    step.settled_rank += rank
    _open_group(sim, step, sim.arcs[step.head].group if step.head >= 0 else _group_count(sim))


@inner_kernel
def _search(sim: Sim, top: int, first_group: int, max_steps: int) -> float:
    """Over the groups from this one on. Returns a bound on what they can bring.

    Only a search over all groups keeps its best. Any other pays half for a cut that an earlier group may share.
    """
    trial, tally, steps, priced = sim.trial[0], sim.tally[0], sim.steps, sim.settings[0].priced
    best, best_rank = (max(trial.worth, trial.need), trial.rank) if first_group == 0 else (0.0, np.inf)
    rebate = 0.5 if first_group else 0.0
    _begin(sim, top, first_group)
    depth, most, look_ahead = 0, 0.0, priced != 0
    while depth >= 0:
        step = steps[depth]
        tally.steps += _ARC_STEPS
        is_leaf = step.group == _group_count(sim)
        ends_group = not is_leaf and (step.head < 0 or sim.arcs[step.head].group != step.group)
        so_far, rank = (step.settled_most - step.paid + rebate * step.shareable, step.settled_rank + step.whole_rank)
        bound, later = so_far, 0.0
        if not is_leaf:
            bounds = sim.group_bounds[step.group]
            later, more_rank = (step.worth_left if step.head >= 0 else 0.0, step.rank_left if step.head >= 0 else 0.0)
            own, more_kw = min(step.whole_worth + (0.0 if ends_group else later), bounds.own), most_kw_more(sim, depth)
            if more_kw < np.inf:
                own = (
                    -np.inf
                    if more_kw < 0
                    else min(own, step.worth + sim.sectors[top].weightless_worth + sim.sectors[top].densest * more_kw)
                )
            bound = min(
                so_far + step.whole_worth + later, so_far + own + bounds.later + (0.5 - rebate) * step.shareable
            )
            may_win = beats(bound, -1.0 if priced else rank + more_rank, best + trial.tolerance, best_rank)
            if look_ahead and step.head >= 0 and may_win and not (priced and rebate):
                later, more_rank = still_reachable(sim, top, step.head)
                bound = min(bound, so_far + step.whole_worth + later)
                tally.steps += tally.spine_count // 2
            later = min(later if step.head >= 0 else 0.0, bounds.later + (0.5 - rebate) * step.shareable)
            rank += more_rank
        goes_on = bound > -np.inf and beats(bound, -1.0 if priced else rank, best + trial.tolerance, best_rank)
        if not (goes_on or is_leaf or first_group) and beats(bound, rank, best, best_rank):
            trial.tolerated = max(trial.tolerated, bound)
        if (
            goes_on
            and not is_leaf
            and depth > 0
            and (tally.steps > max_steps or (tally.steps > sim.settings[0].hurried_steps and sim.stop[0]))
        ):
            trial.gave_up, goes_on = 1, False
        if goes_on and not is_leaf:
            if ends_group:
                _settle(sim, top, depth, best + trial.tolerance - so_far - later)
                continue
            index, arc = step.head, sim.arcs[step.head]
            step.head = arc.next
            if _try_feeding(sim, top, depth + 1, index):
                depth, look_ahead = depth + 1, priced != 0 and arc.entry >= 0
            else:
                _skip(sim, step, arc)
                look_ahead = True
            continue
        most, found = max(most, bound), step.settled - step.paid + rebate * step.shareable
        if is_leaf and beats(found, -1.0 if priced else rank, best, best_rank):
            best = found
            if first_group == 0:
                trial.worth, trial.rank, trial.best_count, best_rank = found, rank, depth, rank
                for level in range(depth):
                    sim.best_arcs[level] = sim.arcs[steps[level + 1].arc]
        depth, look_ahead = depth - 1, True
        if depth >= 0:
            sim.sectors[sim.arcs[step.arc].sector].state = GRAY
            _skip(sim, steps[depth], sim.arcs[step.arc])
    return most


@inner_kernel
def _list_laterals(sim: Sim, top: int) -> None:
    """Add the laterals to the spine of the best restoration, by choosing them once more."""
    trial, spine, listed = sim.trial[0], sim.trial[0].best_count, 0
    _begin(sim, top, 0)
    for level in range(spine):
        sim.arcs[level] = sim.best_arcs[level]
    first = 0
    for level in range(spine):
        group = sim.arcs[level].group
        if level == first:
            _open_group(sim, sim.steps[level], group)
        _feed(sim, top, level + 1, level)
        sim.group_bounds[group].learnt *= _saves_flows(sim)
        for slot in range(min(sim.group_bounds[group].learnt, TANGENTS)):
            weigh_step(sim, level + 1, slot)
        if level + 1 < spine and sim.arcs[level + 1].group == group:
            continue
        whole = _may_fit_whole(sim, level + 1) and fits_whole(sim, top, level + 1)
        if not whole:
            shed_laterals(sim, top, level + 1, 0, -np.inf, trial.tolerance)
        if whole or sim.shedding.outcome[0].worth > -np.inf:
            for own in range(first, level + 1):
                sim.best_arcs[listed], listed = sim.arcs[own], listed + 1
            for lateral in sim.shedding.laterals[: sim.tally[0].lateral_count]:
                if whole or lateral.best:
                    arc, bus = sim.best_arcs[listed], sim.grid.buses[sim.sectors[lateral.sector].top]
                    arc.sector, arc.bus, arc.tail = lateral.sector, sim.sectors[lateral.sector].top, bus.parent
                    arc.entry, arc.line, arc.group, listed = -1, bus.line, group, listed + 1
        first = level + 1
    trial.best_count = listed


@kernel
def restore_optimally(sim: Sim, top: int) -> float:
    """The worth that is restored when sector `top` and all below it lose their normal supply; see `Trial`."""
    trial, tally, settings = sim.trial[0], sim.tally[0], sim.settings[0]
    trial.worth = trial.rank = trial.most = 0.0
    trial.best_count = trial.gave_up = tally.steps = 0
    if not sim.sectors[top].on_spine:
        return 0.0
    if not settings.priced:
        trial.tolerance, trial.tolerated = settings.tolerance * sim.grid.feeders[trial.feeder].worth, -np.inf
    if sim.stop[0] and sim.grid.feeders[trial.feeder].is_large:
        trial.most, trial.gave_up = sim.sectors[top].subtree_worth, 1
        return 0.0
    is_plain, sectors = not (settings.priced or trial.listing), sim.sectors[top].end - top
    if is_plain and (
        restores_all(sim, top) or (sectors <= _FEW_SECTORS and not _saves_flows(sim) and restores_few(sim, top))
    ):
        tally.work += tally.steps
        return trial.worth
    tally.calls += 1
    key = _mark_sectors(sim, top)
    known = sim.cached_outcomes[key & np.uint64(len(sim.cached_outcomes) - 1)]
    if is_plain and known.key == key:
        trial.worth, trial.rank, trial.most, trial.gave_up = (known.worth, known.rank, known.most, known.call < 0)
        tally.work += known.steps
        return trial.worth
    _begin(sim, top, 0)
    if sim.steps[0].head < 0:
        return 0.0

    # If that is not over soon, bound the later groups by searches of their own, the last one first.
    several = _bound_groups(sim, top) > 1
    first_steps = (
        min(settings.max_steps, 200 * _ARC_STEPS + 8 * _ARC_STEPS * tally.spine_count)
        if several
        else settings.max_steps
    )
    for turn in range(_group_count(sim) + 1):
        group = 0 if turn == 0 else _group_count(sim) - turn
        if group and sim.group_bounds[group].entry_kw < 0:
            sim.group_bounds[group - 1].later = sim.group_bounds[group].later
            continue
        trial.gave_up = 0
        limit = (
            first_steps if turn == 0 else tally.steps + settings.max_steps // (2 * _group_count(sim) if group else 2)
        )
        most = _search(sim, top, group, limit)
        if group:
            sim.group_bounds[group - 1].later = min(sim.group_bounds[group - 1].later, most)
        else:
            trial.most = max(most if turn == 0 else min(most, trial.most), trial.worth)
            if not (trial.gave_up and several) or sim.stop[0]:
                break
    if trial.listing and trial.best_count:
        _list_laterals(sim, top)
    if trial.gave_up and _saves_flows(sim) and tally.usable_count > 1:
        improve_by_forests(sim, top)
    if not settings.priced:
        trial.gave_up |= trial.tolerated >= trial.worth - SAME_WORTH or trial.most > trial.worth + 2 * SAME_WORTH
    if is_plain and not sim.stop[0]:
        known.key, known.worth, known.rank, known.most = key, trial.worth, trial.rank, trial.most
        known.steps, known.call = tally.steps, -trial.gave_up
    tally.work += tally.steps
    return trial.worth
