"""Compound moves: force a change, let the plan settle around it, and keep the whole if it pays.

A tie pays only together with a switch that isolates its side, and one more switch on a feeder only
once the others have made way, so single swaps get stuck short of both.
"""

import numpy as np

from switchopt.heuristics.constructions import per_weight
from switchopt.heuristics.moves import NONE, State, fits, flip, flip_change, is_free_for, random_below, try_move
from switchopt.models.kernels import inner_kernel, kernel

ANYWHERE = -2


@inner_kernel
def _best_flip(state: State, on: int, feeder: int, barred: int) -> int:
    """The best switch to add (`on` = 0) or to remove (1), on the lines of one feeder or ANYWHERE."""
    status, best, to_beat, width = state.status[0], NONE, np.inf, state.at_site.shape[1]
    if feeder == ANYWHERE:
        first, last = (0, status.count) if on else (status.count, len(state.order))
    else:
        first, last = width * state.grid.feeders[feeder].start, width * state.grid.feeders[feeder].end
    for position in range(first, last):
        candidate = state.order[position] if feeder == ANYWHERE else state.at_site[position // width, position % width]
        if candidate == NONE or candidate == barred or state.slots[candidate].on != on:  # noqa: SIM109
            continue
        if not (on or state.slots[candidate].is_landmark):
            continue
        if on or (fits(state, NONE, candidate) if feeder == ANYWHERE else is_free_for(state, NONE, candidate)):
            status.evaluations += 1
            score = per_weight(state, candidate, flip_change(state, candidate))
            if score < to_beat:
                best, to_beat = candidate, score
    return best


@inner_kernel
def _list_site(state: State, site: int, listed: int) -> int:
    for candidate in state.at_site[site]:
        if candidate != NONE and not state.slots[candidate].on and listed < len(state.shortlist):
            state.shortlist[listed] = candidate
            listed += 1
    return listed


@inner_kernel
def _list_nearby(state: State, site: int) -> int:
    """Shortlist the free places up to two lines above or below, or beside a line that has none below."""
    buses = state.grid.buses
    listed, above = _list_site(state, site, 0), site
    for _ in range(2):
        above = buses[above].parent if above >= 0 else above
        if above >= 0:
            listed = _list_site(state, above, listed)
    fork = buses[site].parent
    if fork >= 0 and buses[site].end == site + 1:
        site = fork
    below = site + 1
    while below < buses[site].end:
        listed = _list_site(state, below, listed)
        below = below + 1 if buses[below].parent == site else buses[below].end
    return listed


@inner_kernel
def _move_to_best_listed(state: State, removed: int, listed: int) -> bool:
    best, to_beat = NONE, -state.status[0].tolerance
    for added in state.shortlist[:listed]:
        if is_free_for(state, removed, added) if state.status[0].exact_count else fits(state, removed, added):
            change = try_move(state, removed, added)
            if change < to_beat:
                best, to_beat = added, change
    if best != NONE:
        flip(state, removed)
        flip(state, best)
    return best != NONE


@inner_kernel
def _slide(state: State, kept: int) -> None:
    """Nudge the switches, and swap the ties but `kept`, of each unsettled feeder until none moves."""
    grid, moved = state.grid, True
    while moved and not state.stop[0]:
        moved = False
        for feeder in range(len(grid.feeders)):
            if not state.feeders[feeder].unsettled or state.stop[0]:
                continue
            state.feeders[feeder].unsettled = 0
            span = grid.feeders[feeder]
            for site in range(span.start, span.end):
                for switch in (
                    state.at_site[site]
                    if state.evaluator.devices.placed[len(state.evaluator.devices.placed) - 1, site]
                    else state.at_site[site, :0]
                ):
                    if switch != NONE and state.slots[switch].on:
                        moved |= _move_to_best_listed(state, switch, _list_nearby(state, site))
            for entry in grid.entries[span.entry_start : span.entry_end]:
                for switch in state.at_site[entry.site]:
                    if switch != NONE and switch != kept and state.slots[switch].on:
                        listed = 0
                        for other in grid.entries[span.entry_start : span.entry_end]:
                            listed = _list_site(state, other.site, listed)
                        moved |= _move_to_best_listed(state, switch, listed)


@inner_kernel
def _meet_budget(state: State, barred: int) -> bool:
    """Remove the least useful switches, then add the most useful, leaving `barred` as it is."""
    status = state.status[0]
    while status.count and (status.spent > status.allowance or not status.exact_count):
        removed = _best_flip(state, 1, ANYWHERE, barred)
        if removed == NONE or (
            status.spent <= status.allowance and try_move(state, removed, NONE) >= -status.tolerance
        ):
            break
        flip(state, removed)
    while status.spent < status.allowance and (status.exact_count or not state.stop[0]):
        added = _best_flip(state, 0, ANYWHERE, barred)
        if added == NONE or (not status.exact_count and try_move(state, NONE, added) >= -status.tolerance):
            break
        flip(state, added)
    return status.spent == status.allowance if status.exact_count else status.spent <= status.allowance


@kernel
def settle(state: State) -> None:
    """A quick descent: slides, and trading the least useful switch for the most useful one."""
    status = state.status[0]
    while not state.stop[0]:
        before = status.value
        _slide(state, NONE)
        _meet_budget(state, NONE)
        removed = _best_flip(state, 1, ANYWHERE, NONE)
        if removed != NONE:
            status.spent -= state.grid.candidates[removed].weight
            state.shortlist[0] = _best_flip(state, 0, ANYWHERE, NONE)
            status.spent += state.grid.candidates[removed].weight
            if state.shortlist[0] != NONE:
                _move_to_best_listed(state, removed, 1)
        if status.value > before - status.tolerance:
            return


@inner_kernel
def _flip_tie(state: State, tie: int) -> int:
    """A tie comes or goes with up to one switch on each side."""
    if tie != NONE and (state.slots[tie].on or is_free_for(state, NONE, tie)):
        flip(state, tie)
        sides = state.grid.candidates[tie]
        for side in (sides.feeder, sides.other):
            if side >= 0 and random_below(state, 2):
                flip(state, _best_flip(state, 1 - state.slots[tie].on, side, NONE))
    return tie


@inner_kernel
def _replace_ties(state: State, tie: int) -> int:
    """A tie comes in place of all the others on the feeders that it joins."""
    grid = state.grid
    if tie == NONE or state.slots[tie].on:
        return NONE
    for side in (grid.candidates[tie].feeder, grid.candidates[tie].other):
        if side >= 0:
            for entry in grid.entries[grid.feeders[side].entry_start : grid.feeders[side].entry_end]:
                for other in state.at_site[entry.site]:
                    if other != NONE and state.slots[other].on:
                        flip(state, other)
    if state.status[0].journal_length == 0:  # there were none, so this is no new move
        return NONE
    flip(state, tie)
    return tie


@inner_kernel
def _rebuild_feeder(state: State, feeder: int) -> None:
    """Place the switches of a feeder anew: one at random, and the others greedily around it."""
    span, removed, listed = state.grid.feeders[feeder], 0, 0
    for site in range(span.start, span.end):
        for switch in state.at_site[site]:
            if switch != NONE and state.slots[switch].on:
                flip(state, switch)
                removed += 1
        listed = _list_site(state, site, listed)
    first = state.shortlist[random_below(state, listed)] if removed else NONE
    if is_free_for(state, NONE, first):
        flip(state, first)
    for _ in range(removed - 1):
        if not state.stop[0]:
            flip(state, _best_flip(state, 0, feeder, NONE))


@inner_kernel
def _pick_at(state: State, site: int) -> int:
    """The candidate that is there, or else a random one."""
    for candidate in state.at_site[site]:
        if candidate != NONE and state.slots[candidate].on:
            return candidate
    listed = _list_site(state, site, 0)
    return NONE if listed == 0 else state.shortlist[random_below(state, listed) if listed > 1 else 0]


@inner_kernel
def _attempt(state: State, move: int) -> bool:
    """Moves are numbered: each feeder's resizing, then each feeder's rebuilding, then two for each tie."""
    status, feeders = state.status[0], len(state.grid.feeders)
    before, spent, status.journal_length = status.value, status.spent, 0
    forced = NONE
    if move < feeders:
        forced = _best_flip(state, random_below(state, 2), move, NONE)
        flip(state, forced)
    elif move < 2 * feeders:
        _rebuild_feeder(state, move - feeders)
    else:
        tie = _pick_at(state, len(state.grid.buses) + move // 2 - feeders)
        forced = _replace_ties(state, tie) if move % 2 else _flip_tie(state, tie)
    if status.journal_length == 0:
        status.journal_length = -1
        return False
    _slide(state, forced)
    feasible = _meet_budget(state, forced)
    if feasible:
        settle(state)
    flips, status.journal_length = status.journal_length, -1
    if flips == len(state.journal):  # too long to undo
        _meet_budget(state, NONE)
        return False
    if feasible and not status.is_stale and status.value < before - status.tolerance:
        return True
    for position in range(flips - 1, -1, -1):
        flip(state, state.journal[position])
    status.value, status.spent = before, spent
    for entry in state.feeders:
        entry.unsettled = 0
    return False


@kernel
def improve_by_compound_moves(state: State) -> None:
    """Go round the feeders and ties until a whole round brings nothing."""
    settle(state)
    ties = len(state.at_site) - len(state.grid.buses)
    moves, failures = 2 * (len(state.grid.feeders) + ties), 0
    move = random_below(state, max(moves, 1))
    while failures < moves and not state.stop[0]:
        move = (move + 1) % moves
        failures = 0 if _attempt(state, move) else failures + 1
