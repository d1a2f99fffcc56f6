"""The local searches of Benavides, Buriol and Ritt, which move one switch at a time.

Where the number of switches is not fixed, a move may also only add or only remove one.
"""

from switchopt.heuristics.moves import NONE, State, draw_sample, fits, flip, is_free_for, swap_change
from switchopt.models.kernels import inner_kernel, kernel


@inner_kernel
def _make_best_move(state: State, removable: int, addable: int, take_first: bool) -> bool:
    """The shortlist holds `removable` installed candidates, then `addable` free ones."""
    status, shortlist = state.status[0], state.shortlist
    halves = 0 if status.exact_count else 1
    to_beat, best_removed, best_added = -status.tolerance, NONE, NONE
    for out in range(removable + halves):
        removed = shortlist[out] if out < removable else NONE
        for into in range(addable + halves):
            added = shortlist[removable + into] if into < addable else NONE
            if removed == added or not (fits(state, removed, added) if halves else is_free_for(state, removed, added)):
                continue
            change = swap_change(state, removed, added)
            if change < to_beat:
                to_beat, best_removed, best_added = change - status.tolerance, removed, added
                if take_first:
                    break
        if state.stop[0] or (take_first and best_removed != best_added):
            break
    flip(state, best_removed)
    flip(state, best_added)
    if best_removed != best_added and status.trace_length < len(state.trace):
        state.trace[status.trace_length, 0], state.trace[status.trace_length, 1] = (status.evaluations, status.value)
        status.trace_length += 1
    return best_removed != best_added


@kernel
def improve_exhaustively(state: State, take_first: bool) -> None:
    """First or best improvement, scanning in file order, until no move helps."""
    improved = True
    while improved and not state.stop[0]:
        installed, free = 0, state.status[0].count
        for candidate in range(len(state.slots)):
            if state.slots[candidate].on:
                state.shortlist[installed] = candidate
                installed += 1
            else:
                state.shortlist[free] = candidate
                free += 1
        improved = _make_best_move(state, installed, free - installed, take_first)


@kernel
def improve_by_sample(state: State, beta: float, patience: int) -> None:
    """The best move between a share `beta` of the switches and of the free places, until `patience`
    samples in a row hold no improvement."""
    failures = 0
    while failures < patience and not state.stop[0]:
        count = state.status[0].count
        removable = draw_sample(state, 0, count, beta)
        addable = draw_sample(state, count, len(state.order), beta)
        for position in range(removable + addable):
            state.shortlist[position] = state.order[position if position < removable else count + position - removable]
        failures = 0 if _make_best_move(state, removable, addable, False) else failures + 1
