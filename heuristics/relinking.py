"""New plans from good ones: the path between two, and the best piece of each feeder from many."""

from collections.abc import Sequence

import numpy as np

from switchopt.heuristics.knapsack import Knapsack
from switchopt.heuristics.moves import NONE, State, flip, is_free_for, load_plan, try_move
from switchopt.instances.question.problem import Plan
from switchopt.models.kernels import Ints, inner_kernel, kernel

_MONEY_UNITS = 2000


@inner_kernel
def _best_step(state: State, differing: Ints, on: int) -> int:
    best, to_beat = NONE, np.inf
    for position, candidate in enumerate(differing):
        if candidate != NONE and state.slots[candidate].on == on and (on or is_free_for(state, NONE, candidate)):
            change = try_move(state, candidate, NONE)
            if change < to_beat:
                best, to_beat = position, change
    if best == NONE:
        return NONE
    candidate, differing[best] = differing[best], NONE
    return candidate


@kernel
def walk_towards(state: State, differing: Ints) -> None:
    """Flip the `differing` candidates, best first and within the budget, and end on the best plan in the
    middle half of that path: those near its ends would only settle back into them."""
    status, total = state.status[0], len(differing)
    status.journal_length, best_length, best_value = 0, 0, np.inf
    while 4 * status.journal_length < 3 * total and not state.stop[0]:
        added = _best_step(state, differing, 0)
        if added == NONE:
            break
        flip(state, added)
        while status.spent > status.allowance:
            removed = _best_step(state, differing, 1)
            if removed == NONE:
                break
            flip(state, removed)
        if 4 * status.journal_length >= total and status.spent <= status.allowance and status.value < best_value:
            best_length, best_value = status.journal_length, status.value
    flips, status.journal_length = status.journal_length, -1
    for position in range(flips - 1, best_length - 1, -1):
        flip(state, state.journal[position])


def recombine(state: State, ties_from: Plan, parents: Sequence[Plan]) -> np.ndarray:
    """With the ties of one plan, the best choice of each feeder's switches from among the parents.

    Given the ties, feeders are independent, so this is a knapsack problem. It may leave budget unspent.
    """
    grid, status = state.grid, state.status[0]
    candidates, feeders = grid.candidates, len(grid.feeders)
    ties = np.array(ties_from, int)
    ties = ties[candidates["site"][ties] >= len(grid.buses)]
    pieces = [np.array(parent, int) for parent in (ties_from, *parents)]
    pieces = [piece[candidates["site"][piece] < len(grid.buses)] for piece in pieces]

    values, weights = np.zeros((feeders, len(pieces))), np.zeros((feeders, len(pieces)))
    for column, piece in enumerate(pieces):
        load_plan(state, np.concatenate([ties, piece]))
        homes = candidates["feeder"][piece]
        values[:, column] = state.feeders["value"][:feeders] + np.bincount(homes, candidates["charge"][piece], feeders)
        weights[:, column] = np.bincount(homes, candidates["weight"][piece], feeders)
    status["evaluations"] += len(pieces)

    room = min(status["allowance"] - candidates["weight"][ties].sum(), weights.max(axis=1).sum())
    whole = room <= 10 * _MONEY_UNITS and (weights == np.round(weights)).all()
    unit = 1.0 if whole or room <= 0 else room / _MONEY_UNITS
    capacity = max(int(room / unit), 0)
    knapsack = Knapsack(values, np.ceil(weights / unit).astype(int), capacity)
    if knapsack.least[capacity] == np.inf:  # rounding the costs up has left no room
        return np.array(ties_from, int)
    chosen = knapsack.choice(capacity)
    kept = [piece[chosen[candidates["feeder"][piece]] == column] for column, piece in enumerate(pieces)]
    return np.concatenate([ties, *kept])
