"""This module ends a sector of the tree program at a *cut*, which is a line with devices, and buys ties for it."""

import numpy as np

from switchopt.exact.stages.bands import clear_bands, fill_bands, find_restored
from switchopt.exact.stages.closed import Closed, ClosedSet, clear, closed_set_for, draft_of, keep_draft, subtrees_of
from switchopt.exact.stages.labels import ABOVE, Sets, labels_of, link, offer, refund, spare_label
from switchopt.exact.stages.lesson_sets import LessonSet, add_common, intersect, unite
from switchopt.exact.stages.subproblems import (
    INSIDE_FAULT,
    ISOLATED_FAULT,
    NO_TIE,
    Subproblem,
    Subproblems,
    Vertex,
    most_restored,
    table_at,
    with_external,
)
from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, FloatGrid, Floats, Ints, Record, inner_kernel
from switchopt.models.simulator.grid.records import CLEARS


class Cut(Record):
    """This holds the devices on the line above the vertex in hand, existing and new."""

    price: float
    line_h: float  # the fault hours of that line, without those that are cleared
    places: int
    guard: int  # of a new device
    escapes: LessonSet  # the lessons that the new ones escape
    is_strict: int  # whether the pass is, and a tie can feed the subtree
    choice: int


class Cutter(Bundle):
    built: Subproblems
    sets: Sets
    cut: Cut
    closed: ClosedSet
    offer_prices: Floats  # by offer of the subproblem: the price of its cheapest copy
    offer_copies: Ints
    by_level: Floats  # what the label in hand restores after a fault in its sector
    claims: FloatGrid  # by vertex and level: the most that any label has so restored there
    claimed_h: Floats  # by vertex: the fault hours of that label


def cutter_for(built: Subproblems, sets: Sets) -> Cutter:
    """Make room for the cuts of these subproblems."""
    offers, levels, size = len(built.offers), len(built.level_shares), built.subproblems["size"].max(initial=0)
    return Cutter(
        built, sets, Cut.single(), closed_set_for(built), np.zeros(offers), np.zeros(offers, np.int64),
        np.zeros(levels), np.zeros((size, levels)), np.zeros(size),
    )  # fmt: skip


@inner_kernel
def _note_claim(cutter: Cutter, offset: int, most: float, hours: float) -> None:
    """Note what the label in hand restores, if that is more than the others. With one level, the mean may be less."""
    for level in range(len(cutter.by_level)):
        load = most if len(cutter.by_level) == 1 else cutter.by_level[level]
        if load > cutter.claims[offset, level]:
            cutter.claims[offset, level], cutter.claimed_h[offset] = load, hours


@inner_kernel
def _close_sector(cutter: Cutter, own: Subproblem, offset: int, number: int) -> None:
    """Find what each label of this set costs once its sector ends at the cut."""
    vertex = cutter.built.vertices[own.first_vertex + offset]
    cut, table = cutter.cut, table_at(cutter.built, own, INSIDE_FAULT, vertex)
    inside_h = cut.line_h if cut.places & UPSTREAM and not cut.places & DOWNSTREAM else 0.0
    spanning_h = 0.0 if cut.places & (UPSTREAM | DOWNSTREAM) else cut.line_h
    for label in labels_of(cutter.sets, number):
        most = table
        if cut.is_strict:
            most = min(table, find_restored(cutter.by_level, label.bands, cutter.built, own, vertex, label.escapes))
            _note_claim(cutter, offset, min(label.restorable, most), label.hours + inside_h)
        draft = draft_of(cutter.closed)
        draft.floor = label.cost + (label.hours + inside_h) * (vertex.below - min(label.restorable, most))
        draft.floor -= refund(label, max(label.restorable - most, 0.0))
        draft.cost, draft.ties_price = draft.floor + spanning_h * (vertex.below - label.restorable), label.ties_price
        draft.external, draft.loop, draft.choice = label.external, label.loop, label.choice
        unite(draft.escapes, label.escapes, cut.escapes)
        intersect(draft.escapes, draft.escapes, vertex.lessons_above)
        keep_draft(cutter.closed, own, cutter.sets)
    cutter.sets.effort.work += cutter.sets.heads[number].count


@inner_kernel
def _add_tie(draft: Closed, cutter: Cutter, own: Subproblem, offset: int, above: int, index: int) -> bool:
    """Give the draft this offer's tie, and return whether that can help. It may help only at the cuts above."""
    built, head, tie = cutter.built, cutter.sets.heads[above], cutter.built.offers[own.first_offer + index]
    vertex, external, loop = built.vertices[own.first_vertex + offset], draft.external, draft.loop
    if tie.table < 0:
        draft.loop = min(loop, tie.loop)
    elif tie.table != external:
        draft.external = with_external(own, external, tie.table)
    is_new = draft.external != external or draft.loop != loop
    if cutter.cut.is_strict:
        return add_common(draft.escapes, built.copies[tie.first_copy].escapes, vertex.lessons_above) or is_new
    if built.vertices[own.first_vertex + max(vertex.parent, 0)].may_end_loop or not is_new:
        return is_new
    before = most_restored(built, own, vertex, external, loop, 0)
    has_faults_above = head.other_h + cutter.cut.line_h > 0
    return has_faults_above and most_restored(built, own, vertex, draft.external, draft.loop, 0) > before


@inner_kernel
def _buy_ties(cutter: Cutter, own: Subproblem, offset: int, above: int, buys_loops: bool) -> None:
    """Let each closed subtree buy the ties into it. A tie is bought at the first cut where it can help."""
    closed, end = cutter.closed, cutter.built.vertices[own.first_vertex + offset].end
    for index in range(own.end_offer - own.first_offer):
        tie, price = cutter.built.offers[own.first_offer + index], cutter.offer_prices[index]
        leads_in = offset <= tie.bus < end and tie.meets_at < offset
        if not leads_in or (tie.table < 0) != buys_loops or price == np.inf:
            continue
        cutter.sets.effort.work += closed.filled.count
        for old in subtrees_of(closed):
            closed.subtrees[closed.filled.count] = old
            draft = draft_of(closed)
            if old.cost < np.inf and _add_tie(draft, cutter, own, offset, above, index):
                draft.cost, draft.floor = draft.cost + price, draft.floor + price
                draft.ties_price += price
                spot = keep_draft(closed, own, cutter.sets)
                if spot >= 0:
                    kept = closed.subtrees[spot]
                    kept.choice = link(cutter.sets, kept.choice, -1 - cutter.offer_copies[index])


@inner_kernel
def _offer_above(cutter: Cutter, own: Subproblem, vertex: Vertex, subtree: Closed, above: int) -> None:
    """Offer a closed subtree, as the sector above the cut sees it."""
    cut, label = cutter.cut, spare_label(cutter.sets, above)
    label.restorable = most_restored(cutter.built, own, vertex, subtree.external, subtree.loop, 0)
    label.escapes = subtree.escapes
    if cut.is_strict:
        mean = fill_bands(label.bands, cutter.built, own, vertex, subtree.external, subtree.loop)
        label.restorable = min(label.restorable, mean)
    else:
        clear_bands(label.bands)
    label.apart, label.chain = (0.0, subtree.external) if vertex.has_loop_end else (label.restorable, NO_TIE)
    label.cost, label.ties_price, label.choice = subtree.cost + cut.price, subtree.ties_price, subtree.choice
    label.external, label.loop, label.least_lost, label.most_lost = subtree.external, subtree.loop, 0.0, np.inf
    label.hours, label.spanning_h, label.spanning_cost = 0.0 if cut.places & UPSTREAM else cut.line_h, 0.0, 0.0
    if cut.places & UPSTREAM and cut.places & DOWNSTREAM:
        restored = min(label.restorable, table_at(cutter.built, own, ISOLATED_FAULT, vertex))
        label.cost += cut.line_h * (vertex.below - restored)
    elif not cut.places & (UPSTREAM | DOWNSTREAM):  # Both sectors are charged for this fault, so this load twice.
        # The fault restores no more of the subtree than one above it does, so the floor holds.
        floor = subtree.floor + cut.price
        label.cost = max(label.cost - cut.line_h * (vertex.below - label.restorable), floor)
        if label.restorable:
            label.spanning_h, label.spanning_cost = cut.line_h, label.cost - floor
    offer(cutter.sets, above, cut.choice, True)


@inner_kernel
def try_cut(cutter: Cutter, own: Subproblem, offset: int, first_set: int, is_cleared: int) -> None:
    """Offer the labels that end their sector at the cut, to a sector above whose temporary faults are so cleared."""
    cut, vertex, above = cutter.cut, cutter.built.vertices[own.first_vertex + offset], ABOVE + is_cleared
    guard = cut.guard or vertex.upper_guard
    clears_line = guard == CLEARS if guard else is_cleared != 0
    clears_below = vertex.lower_guard == CLEARS if vertex.lower_guard else clears_line
    cut.line_h = vertex.line_h + (0.0 if clears_line else vertex.temporary_h)
    cut.is_strict = cutter.sets.effort.slack > 0 and vertex.spine >= 0
    _close_sector(cutter, own, offset, first_set + (1 if clears_below and own.has_temporary_faults else 0))
    if vertex.spine >= 0 and own.end_offer > own.first_offer:
        for buys_loops in (False, False, True):  # A second external tie brings all weaker ones too.
            _buy_ties(cutter, own, offset, above, buys_loops)
    for subtree in subtrees_of(cutter.closed):
        if subtree.cost < np.inf:
            _offer_above(cutter, own, vertex, subtree, above)
    clear(cutter.closed, own)
