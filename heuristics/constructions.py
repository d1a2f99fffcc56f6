"""The four constructions of Benavides, Buriol and Ritt. Each adds to whatever the plan already holds."""

import numpy as np

from switchopt.heuristics.moves import (
    NONE,
    State,
    draw_sample,
    fits,
    flip,
    flip_change,
    portion,
    random_below,
    swap_change,
    weight_of,
)
from switchopt.models.kernels import inner_kernel, kernel

# Out of time, a plan must still be completed: each further switch is the best of this many.
_HURRIED_SAMPLE = 4
_HURRIED_PATIENCE = 8  # It then ends once this many samples in a row have held nothing that gains.


@inner_kernel
def _has_room(state: State) -> bool:
    status = state.status[0]
    return status.count < len(state.order) and (status.count < status.allowance or not status.exact_count)


@inner_kernel
def per_weight(state: State, candidate: int, change: float) -> float:
    return change / max(weight_of(state, candidate), 1e-9)


@inner_kernel
def _score(state: State, size: int) -> int:
    """Shortlist those of the first `size` free candidates that may be added, with their change per weight."""
    status, listed = state.status[0], 0
    for position in range(status.count, status.count + size):
        candidate = state.order[position]
        if state.stop[0] and listed >= _HURRIED_SAMPLE:
            break
        if fits(state, NONE, candidate):
            change = swap_change(state, NONE, candidate)
            if status.exact_count or change < -status.tolerance:
                state.shortlist[listed], state.scores[listed] = (candidate, per_weight(state, candidate, change))
                listed += 1
    return listed


@inner_kernel
def _best_listed(state: State, listed: int) -> int:
    """Between equal gains, the line that comes first in the file wins."""
    lowest, best = np.inf, NONE
    for position in range(listed):
        lowest = min(lowest, state.scores[position])
    for position in range(listed):
        candidate = state.shortlist[position]
        tied = state.scores[position] <= lowest + per_weight(state, candidate, state.status[0].tolerance)
        if tied and (best == NONE or candidate < best):
            best = candidate
    return best


@kernel
def construct_by_sample(state: State, beta: float) -> None:
    """Add the best of a random share `beta` of the free candidates, again and again. At 1 it is greedy."""
    status, idle_samples = state.status[0], 0
    while _has_room(state) and idle_samples < _HURRIED_PATIENCE:
        free = len(state.order) - status.count
        share = _HURRIED_SAMPLE / free if state.stop[0] else beta
        size = draw_sample(state, status.count, len(state.order), share)
        listed = _score(state, size)
        if listed == 0 and size < free and not state.stop[0]:
            listed = _score(state, free)
        if listed:
            flip(state, _best_listed(state, listed))
        elif not state.stop[0]:
            return
        idle_samples = 0 if listed else idle_samples + 1


@kernel
def construct_semi_greedily(state: State, alpha: float) -> None:
    """Add a random one of the best share `alpha` of the free candidates, again and again."""
    while _has_room(state):
        listed = _score(state, len(state.order) - state.status[0].count)
        if listed == 0:
            return
        rank = random_below(state, portion(listed, alpha))
        flip(state, _select(state, listed, rank) if rank else _best_listed(state, listed))


@inner_kernel
def _select(state: State, listed: int, rank: int) -> int:
    """The shortlisted candidate of this rank by score, then by file order (Hoare's selection)."""
    scores, shortlist = state.scores, state.shortlist
    low, high = 0, listed - 1
    while low < high:
        pivot, left, right = (scores[rank], shortlist[rank]), low, high
        while left <= right:
            while (scores[left], shortlist[left]) < pivot:
                left += 1
            while (scores[right], shortlist[right]) > pivot:
                right -= 1
            if left <= right:
                scores[left], scores[right] = scores[right], scores[left]
                shortlist[left], shortlist[right] = shortlist[right], shortlist[left]
                left, right = left + 1, right - 1
        low, high = (left if right < rank else low), (right if rank < left else high)
    return shortlist[rank]


@kernel
def construct_randomly(state: State) -> None:
    status = state.status[0]
    listed = len(state.order) - status.count
    for position in range(listed):
        state.shortlist[position] = state.order[status.count + position]
    while listed and _has_room(state):
        position = random_below(state, listed)
        listed -= 1
        candidate, state.shortlist[position] = state.shortlist[position], state.shortlist[listed]
        if fits(state, NONE, candidate) and (status.exact_count or flip_change(state, candidate) <= 0):
            flip(state, candidate)
    status.evaluations += 1
