"""This module keeps the *closed* subtrees below one cut of the tree program: labels whose sector ends there.

A subtree's *supply* is the ties that it has bought. Only the cheapest subtree with each supply matters above, unless a
dearer one escapes more lessons or has a lower floor.
"""

import numpy as np

from switchopt.exact.stages.labels import Sets, penalty_of
from switchopt.exact.stages.lesson_sets import LessonSet, unite
from switchopt.exact.stages.subproblems import Subproblem, Subproblems
from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel, slice_kernel

_MOST_CLOSED = 1024  # besides the first with each supply


class Closed(Record):
    """Its fields are those of a label. One that has been beaten stays in its place, at an infinite cost."""

    cost: float
    floor: float  # its cost without the faults that span the cut
    ties_price: float
    external: int
    loop: int
    choice: int
    escapes: LessonSet
    next: int  # one more than the position of the next with this supply, or 0


class Filled(Record):
    count: int


class ClosedSet(Bundle):
    filled: Filled
    subtrees: Records[Closed]  # The one after the last is the place for a draft.
    firsts: Ints  # by supply: one more than the position of the first subtree with it, or 0


def closed_set_for(built: Subproblems) -> ClosedSet:
    """Make room for the closed subtrees of these subproblems."""
    own = built.subproblems
    supplies = int(((own["tables"] + 1) * (own["loops"] + 1)).max(initial=1))
    return ClosedSet(Filled.single(), Closed.zeros(supplies + _MOST_CLOSED + 1), np.zeros(supplies, np.int64))


@slice_kernel
def subtrees_of(closed: ClosedSet) -> Records[Closed]:
    """Return the subtrees that are there at present."""
    return closed.subtrees[: closed.filled.count]


@inner_kernel
def draft_of(closed: ClosedSet) -> Closed:
    """Return the place in which to write a subtree before it is kept."""
    return closed.subtrees[closed.filled.count]


@inner_kernel
def _supply_of(own: Subproblem, subtree: Closed) -> int:
    return (subtree.external + 1) * (own.loops + 1) + subtree.loop


@inner_kernel
def _beats(one: Closed, other: Closed, sets: Sets) -> bool:
    penalty = penalty_of(sets, one.escapes, other.escapes)
    return one.cost + penalty <= other.cost and one.floor + penalty <= other.floor


@inner_kernel
def keep_draft(closed: ClosedSet, own: Subproblem, sets: Sets) -> int:
    """Keep the draft unless a subtree with the same supply beats it, and return its position or else -1."""
    draft, supply, spot = draft_of(closed), _supply_of(own, draft_of(closed)), -1
    first = position = closed.firsts[supply] - 1
    while position >= 0:
        old = closed.subtrees[position]
        if _beats(old, draft, sets):
            return -1
        if _beats(draft, old, sets):
            old.cost, old.floor, spot = np.inf, np.inf, position
        position = old.next - 1
    if spot < 0 and first >= 0 and closed.filled.count >= _MOST_CLOSED:
        # The draft stands in for another as if it escaped all that either does, which keeps the bound.
        spot, old = first, closed.subtrees[first]
        draft.cost, draft.floor = min(draft.cost, old.cost), min(draft.floor, old.floor)
        unite(draft.escapes, draft.escapes, old.escapes)
    if spot < 0:
        closed.filled.count += 1
        draft.next, closed.firsts[supply] = first + 1, closed.filled.count
        return closed.filled.count - 1
    draft.next = closed.subtrees[spot].next
    closed.subtrees[spot] = draft
    return spot


@inner_kernel
def clear(closed: ClosedSet, own: Subproblem) -> None:
    """Forget all subtrees, for the next cut."""
    for subtree in subtrees_of(closed):
        closed.firsts[_supply_of(own, subtree)] = 0
    closed.filled.count = 0
