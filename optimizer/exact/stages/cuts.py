"""This module ends a sector of the tree program at a *cut*, which is a line with devices, and buys ties for it.

A label's *supply* is the ties that it has bought. For each supply, only the cheapest closed subtree matters above.
"""

import numpy as np

from switchopt.exact.stages.labels import (
    ABOVE,
    NO_TIE,
    Sets,
    labels_of,
    link,
    offer,
    refund,
    spare_label,
    with_external,
)
from switchopt.exact.stages.subproblems import (
    ALL_TIES,
    FIRST_EXTERNAL,
    INSIDE_FAULT,
    ISOLATED_FAULT,
    LOOPS,
    STANDING_TIES,
    Subproblem,
    Subproblems,
    Vertex,
    table_at,
)
from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, Floats, Ints, Record, Records, inner_kernel
from switchopt.models.simulator.grid.records import CLEARS


class Cut(Record):
    """This holds the devices on the line above the vertex in hand, existing and new."""

    price: float
    line_h: float  # the fault hours of that line, without those that are cleared
    places: int
    guard: int  # of a new device
    choice: int
    closed_count: int


class Closed(Record):
    """This is the cheapest subtree below the cut with one supply. Its fields are those of a label."""

    cost: float
    floor: float  # the least cost of any with this supply, without the faults that span the cut
    ties_price: float
    external: int
    loop: int
    choice: int


class Cutter(Bundle):
    built: Subproblems
    sets: Sets
    cut: Cut
    closed: Records[Closed]
    closed_at: Ints  # by supply: one more than its position among the closed subtrees
    offer_prices: Floats  # by offer of the subproblem: the price of its cheapest copy
    offer_copies: Ints


def cutter_for(built: Subproblems, sets: Sets) -> Cutter:
    """Make room for the cuts of these subproblems."""
    own, offers = built.subproblems, len(built.offers)
    supplies = int(((own["externals"] + FIRST_EXTERNAL + 1) * (own["loops"] + 1)).max(initial=1))
    closed = Closed.zeros(supplies), np.zeros(supplies, np.int64)
    return Cutter(built, sets, Cut.single(), *closed, np.zeros(offers), np.zeros(offers, np.int64))


@inner_kernel
def most_restored(built: Subproblems, own: Subproblem, vertex: Vertex, external: int, loop: int) -> float:
    """Return the most load that the existing ties and this supply can restore in the subtree of the vertex."""
    load = table_at(built, own, STANDING_TIES, vertex)
    load += table_at(built, own, external, vertex) if external != NO_TIE else 0.0
    load += table_at(built, own, LOOPS, vertex) if loop < own.loops else 0.0
    return min(load, table_at(built, own, ALL_TIES, vertex))


@inner_kernel
def _supply_number(own: Subproblem, external: int, loop: int) -> int:
    return (external + 1) * (own.loops + 1) + loop


@inner_kernel
def _closed_with(cutter: Cutter, own: Subproblem, external: int, loop: int) -> Closed:
    """Return the closed subtree with this supply, which is infinitely dear if it is new."""
    supply = _supply_number(own, external, loop)
    if cutter.closed_at[supply] == 0:
        new, cutter.cut.closed_count = cutter.closed[cutter.cut.closed_count], cutter.cut.closed_count + 1
        new.cost, new.floor, new.external, new.loop = np.inf, np.inf, external, loop
        cutter.closed_at[supply] = cutter.cut.closed_count
    return cutter.closed[cutter.closed_at[supply] - 1]


@inner_kernel
def _close_sector(cutter: Cutter, own: Subproblem, vertex: Vertex, number: int) -> None:
    """Find what each label of this set costs once its sector ends at the cut."""
    cut, most = cutter.cut, table_at(cutter.built, own, INSIDE_FAULT, vertex)
    inside_h = cut.line_h if cut.places & UPSTREAM and not cut.places & DOWNSTREAM else 0.0
    spanning_h = 0.0 if cut.places & (UPSTREAM | DOWNSTREAM) else cut.line_h
    for label in labels_of(cutter.sets, number):
        floor = label.cost + (label.hours + inside_h) * (vertex.below - min(label.restorable, most))
        floor -= refund(label, max(label.restorable - most, 0.0))
        cost = floor + spanning_h * (vertex.below - label.restorable)
        closed = _closed_with(cutter, own, label.external, label.loop)
        closed.floor = min(closed.floor, floor)
        if cost < closed.cost:
            closed.cost, closed.ties_price, closed.choice = cost, label.ties_price, label.choice
    cutter.sets.effort.work += cutter.sets.heads[number].count


@inner_kernel
def _buy_ties(cutter: Cutter, own: Subproblem, offset: int, above: int, buys_loops: bool) -> None:
    """Let each closed subtree buy one more tie into it. A tie is bought at the first cut where it helps."""
    built, count, head = cutter.built, cutter.cut.closed_count, cutter.sets.heads[above]
    vertex, has_faults_above = built.vertices[own.first_vertex + offset], head.other_h + cutter.cut.line_h > 0
    for index in range(own.end_offer - own.first_offer):
        tie, price = built.offers[own.first_offer + index], cutter.offer_prices[index]
        leads_in = offset <= tie.bus < vertex.end and tie.meets_at < offset
        if not leads_in or (tie.table < 0) != buys_loops or price == np.inf:
            continue
        cutter.sets.effort.work += count
        for old in cutter.closed[:count]:
            external = (
                old.external if buys_loops or tie.table == old.external else with_external(old.external, tie.table)
            )
            loop = min(old.loop, tie.loop) if buys_loops else old.loop
            if external == old.external and loop == old.loop:
                continue
            before = most_restored(built, own, vertex, old.external, old.loop)
            # Any gain counts, however small beside the price, since the tie may be worth buying for the cuts above.
            if head.may_end_loop or (has_faults_above and most_restored(built, own, vertex, external, loop) > before):
                new = _closed_with(cutter, own, external, loop)
                new.floor = min(new.floor, old.floor + price)
                if old.cost + price < new.cost:
                    new.cost, new.ties_price = old.cost + price, old.ties_price + price
                    new.choice = link(cutter.sets, old.choice, -1 - cutter.offer_copies[index])


@inner_kernel
def _offer_above(cutter: Cutter, own: Subproblem, vertex: Vertex, closed: Closed, above: int) -> None:
    """Offer a closed subtree, as the sector above the cut sees it."""
    cut, label = cutter.cut, spare_label(cutter.sets, above)
    label.restorable = most_restored(cutter.built, own, vertex, closed.external, closed.loop)
    label.cost, label.ties_price, label.choice = closed.cost + cut.price, closed.ties_price, closed.choice
    label.external, label.loop, label.least_lost, label.most_lost = closed.external, closed.loop, 0.0, np.inf
    label.hours, label.spanning_h, label.spanning_cost = 0.0 if cut.places & UPSTREAM else cut.line_h, 0.0, 0.0
    if cut.places & UPSTREAM and cut.places & DOWNSTREAM:
        restored = min(label.restorable, table_at(cutter.built, own, ISOLATED_FAULT, vertex))
        label.cost += cut.line_h * (vertex.below - restored)
    elif not cut.places & (UPSTREAM | DOWNSTREAM):  # Both sectors are charged for this fault, so this load twice.
        label.cost -= cut.line_h * (vertex.below - label.restorable)
        if label.restorable:
            label.spanning_h, label.spanning_cost = cut.line_h, max(label.cost - cut.price - closed.floor, 0.0)
    offer(cutter.sets, above, cut.choice, True)


@inner_kernel
def try_cut(cutter: Cutter, own: Subproblem, offset: int, first_set: int, is_cleared: int) -> None:
    """Offer the labels that end their sector at the cut, to a sector above whose temporary faults are so cleared."""
    cut, vertex, above = cutter.cut, cutter.built.vertices[own.first_vertex + offset], ABOVE + is_cleared
    guard = cut.guard or vertex.upper_guard
    clears_line = guard == CLEARS if guard else is_cleared != 0
    clears_below = vertex.lower_guard == CLEARS if vertex.lower_guard else clears_line
    cut.line_h, cut.closed_count = vertex.line_h + (0.0 if clears_line else vertex.temporary_h), 0
    _close_sector(cutter, own, vertex, first_set + (1 if clears_below and own.has_temporary_faults else 0))
    if vertex.spine >= 0 and own.end_offer > own.first_offer:
        for buys_loops in (False, False, True):  # A second external tie brings all that ties can.
            _buy_ties(cutter, own, offset, above, buys_loops)
    for closed in cutter.closed[: cut.closed_count]:
        cutter.closed_at[_supply_number(own, closed.external, closed.loop)] = 0
        _offer_above(cutter, own, vertex, closed, above)
