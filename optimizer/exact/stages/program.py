"""This module makes one pass over a subproblem at given prices, by a dynamic program from the leaves of the feeder up.

It is exact for a model in which the ties restore any amount of load below a device, up to the tables of the subproblem
and, in a *strict* pass, its bands and lessons. That model relaxes the simulator's, so the least value is a bound.
At each vertex, it adds the bus to the labels of its subtree, takes them over its line, and joins them to its siblings'.
"""

import numpy as np

from switchopt.exact.stages.bands import add_bands, cap_bands, clear_bands
from switchopt.exact.stages.cuts import Cutter, cutter_for, try_cut
from switchopt.exact.stages.labels import (
    ABOVE,
    PRODUCT,
    Label,
    LabelSet,
    Sets,
    labels_of,
    link,
    offer,
    refund,
    sets_for,
    spare_label,
    thin,
    thin_if_grown,
)
from switchopt.exact.stages.lesson_sets import clear_lessons, intersect, unite
from switchopt.exact.stages.subproblems import (
    ALL_TIES,
    IF_BLACK,
    MEAN,
    NO_TIE,
    Subproblem,
    Subproblems,
    Vertex,
    first_table_of,
    most_restored,
    table_at,
    with_external,
)
from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, Bytes, Floats, inline_kernel, inner_kernel


class Program(Bundle):
    """This is one worker's room for the tree program."""

    built: Subproblems
    sets: Sets
    cutter: Cutter
    prices: Floats  # by copy
    stop: Bytes


def program_for(built: Subproblems, stop: np.ndarray) -> Program:
    """Make room for these subproblems."""
    sets = sets_for()
    return Program(built, sets, cutter_for(built, sets), np.zeros(len(built.copies)), stop)


@inner_kernel
def _cap_branches(label: Label, built: Subproblems, own: Subproblem, vertex: Vertex, is_strict: bool) -> None:
    """Let the branches of this bus together get no more than the ties can bring."""
    external, black = label.external if vertex.ends_loop else ALL_TIES, first_table_of(own, MEAN, IF_BLACK)
    most = most_restored(built, own, vertex, external, label.loop, black)
    if vertex.ends_loop:  # No power passes this sector, so a loop gets it only from a subtree that it ends in.
        most = min(most, label.apart + most_restored(built, own, vertex, label.chain, label.loop, black))
    if is_strict:
        most = min(most, cap_bands(label.bands, built, own, vertex, external, label.loop))
    excess = max(label.restorable - most, 0.0)
    back = refund(label, excess)
    label.restorable = label.restorable - excess
    label.cost = label.cost - back
    label.spanning_cost = label.spanning_cost - back


@inner_kernel
def _add_bus(sets: Sets, number: int, built: Subproblems, own: Subproblem, offset: int) -> None:
    """Add the bus to the open sector of each label."""
    vertex, head = built.vertices[own.first_vertex + offset], sets.heads[number]
    head.load, head.hours, ended = vertex.below, head.hours + vertex.bus_h, own.loops
    if vertex.ends_loop:  # Loops from the rank `ended` on lie wholly below this bus.
        for tie in built.offers[own.first_offer : own.end_offer]:
            ended = tie.loop if tie.table < 0 and tie.meets_at == offset else ended
    for label in labels_of(sets, number):
        label.hours += vertex.bus_h
        if vertex.ends_loop or vertex.is_capped:
            label.loop = own.loops if label.loop >= ended else label.loop
            _cap_branches(label, built, own, vertex, sets.effort.slack > 0)


@inner_kernel
def _set_context(head: LabelSet, program: Program, own: Subproblem, parent: int) -> None:
    """Tell a set of labels for some branches of this vertex what the rest of their sector can be at most."""
    head.owner, head.other_load, head.other_h, head.most_capped = parent, 0.0, 0.0, 0.0
    head.may_end_loop = head.may_refund = head.caps_by_level = 0
    if parent < 0:
        return
    vertex, effort = program.built.vertices[own.first_vertex + parent], program.sets.effort
    head.other_load, head.other_h = max(vertex.widest_load - head.load, 0.0), max(vertex.widest_h - head.hours, 0.0)
    head.most_capped = vertex.most_capped + (vertex.most_learnt if effort.slack else 0.0)
    if not effort.is_rough:
        head.may_end_loop, head.may_refund = vertex.may_end_loop, head.most_capped > 0
        head.caps_by_level = head.may_refund and own.levels > 1


@inner_kernel
def _move_set(sets: Sets, source: int, target: int) -> None:
    sets.heads[target] = sets.heads[source]
    for position in range(sets.heads[source].count):
        sets.labels[target, position] = sets.labels[source, position]


@inner_kernel
def _is_beaten(program: Program, vertex: Vertex, copy: int) -> bool:
    """Return whether a copy is ruled out, or another on its line does the same for less."""
    copies, prices = program.built.copies, program.prices
    for other in range(vertex.first_copy, vertex.end_copy):
        is_alike = copies[other].place == copies[copy].place and copies[other].guard == copies[copy].guard
        if is_alike and (prices[other] < prices[copy] or (prices[other] == prices[copy] and other < copy)):
            return True
    return prices[copy] == np.inf


@inner_kernel
def _try_devices(program: Program, own: Subproblem, offset: int, first_set: int, one: int, other: int) -> None:
    """Cut the line with the existing devices and up to two copies, where -1 stands for none."""
    cut, copies = program.cutter.cut, program.built.copies
    cut.price, cut.places, cut.guard, cut.choice = 0.0, program.built.vertices[own.first_vertex + offset].standing, 0, 0
    clear_lessons(cut.escapes)
    for copy in (one, other):
        if copy >= 0:
            if program.sets.effort.slack:
                unite(cut.escapes, cut.escapes, copies[copy].escapes)
            cut.price, cut.choice = cut.price + program.prices[copy], link(program.sets, cut.choice, -1 - copy)
            cut.places, cut.guard = cut.places | copies[copy].place, cut.guard or copies[copy].guard
    for is_cleared in range(1 + own.has_temporary_faults):
        try_cut(program.cutter, own, offset, first_set, is_cleared)


@inner_kernel
def _go_on(program: Program, own: Subproblem, vertex: Vertex, number: int, is_cleared: int) -> None:
    """Start the set above the line with the labels whose sector goes on over it."""
    sets, above = program.sets, program.sets.heads[ABOVE + is_cleared]
    _move_set(sets, number, ABOVE + is_cleared)
    above.hours = vertex.line_h + vertex.temporary_h + (0.0 if vertex.standing else above.hours)
    above.most_restorable = table_at(program.built, own, ALL_TIES, vertex)
    if vertex.standing:
        above.count = above.thinned = 0
    _set_context(above, program, own, vertex.parent)
    for label in labels_of(sets, ABOVE + is_cleared):
        label.hours += vertex.line_h + (0.0 if is_cleared else vertex.temporary_h)
        intersect(label.escapes, label.escapes, vertex.lessons_above)


@inner_kernel
def _cross_line(program: Program, own: Subproblem, offset: int, first_set: int) -> None:
    """Turn the sets of a subtree into what its parent sees: labels that go on over the line, and those cut there."""
    vertex, copies = program.built.vertices[own.first_vertex + offset], program.built.copies
    for is_cleared in range(1 + own.has_temporary_faults):
        _go_on(program, own, vertex, first_set + is_cleared, is_cleared)
    if vertex.standing:
        _try_devices(program, own, offset, first_set, -1, -1)
    for copy in range(vertex.first_copy, vertex.end_copy):
        if _is_beaten(program, vertex, copy):
            continue
        _try_devices(program, own, offset, first_set, copy, -1)
        for other in range(vertex.first_copy, vertex.end_copy):
            if copies[copy].place == UPSTREAM and copies[other].place == DOWNSTREAM and program.prices[other] < np.inf:
                _try_devices(program, own, offset, first_set, copy, other)
    for is_cleared in range(1 + own.has_temporary_faults):
        thin_if_grown(program.sets, ABOVE + is_cleared)
        _move_set(program.sets, ABOVE + is_cleared, first_set + is_cleared)


@inline_kernel
def _add_labels(label: Label, own: Subproblem, one: Label, other: Label) -> None:
    """Make a label for two branches together. It has the choice of the first until it is kept."""
    label.hours, label.spanning_h = one.hours + other.hours, one.spanning_h + other.spanning_h
    label.cost, label.spanning_cost = one.cost + other.cost, one.spanning_cost + other.spanning_cost
    label.restorable = one.restorable + other.restorable
    label.apart, label.chain = one.apart + other.apart, with_external(own, one.chain, other.chain)
    label.ties_price = one.ties_price + other.ties_price
    label.external, label.loop = with_external(own, one.external, other.external), min(one.loop, other.loop)
    label.choice = one.choice
    unite(label.escapes, one.escapes, other.escapes)
    add_bands(label.bands, one.bands, other.bands)


@inner_kernel
def _join(program: Program, own: Subproblem, number: int, branch: int) -> None:
    """Join a branch to those of the same vertex that are done, in all pairs of labels that can win together."""
    sets = program.sets
    product = program.sets.heads[PRODUCT]
    done = program.sets.heads[number]
    new = program.sets.heads[branch]
    product.load, product.hours = done.load + new.load, done.hours + new.hours
    product.most_restorable = done.most_restorable + new.most_restorable
    product.count, product.last_rival, product.thinned = 0, 0, max(done.thinned, new.thinned)
    _set_context(product, program, own, done.owner)
    # Where one side restores nothing, the ranges alone leave few pairs, and a test of each would not pay.
    is_tested = min(done.most_restorable, new.most_restorable) > 0
    sets.effort.work = sets.effort.work + done.count * new.count // 4
    for one in labels_of(sets, number):
        if program.stop[0]:
            break
        for other in labels_of(sets, branch):
            label = spare_label(sets, PRODUCT)
            label.least_lost = max(one.least_lost, other.least_lost)
            label.most_lost = min(one.most_lost, other.most_lost)
            # Stand-ins without a discount can leave gaps between the ranges, in which no pair might be left.
            if label.least_lost <= label.most_lost or (sets.effort.is_rough and product.count == 0):
                _add_labels(label, own, one, other)
                offer(sets, PRODUCT, other.choice, is_tested)
    if is_tested:
        thin(sets, PRODUCT, 1.0)
    else:
        thin_if_grown(sets, PRODUCT)
    _move_set(sets, PRODUCT, number)


@inner_kernel
def _start_set(sets: Sets, number: int, own: Subproblem) -> None:
    head, label = sets.heads[number], sets.labels[number, 0]
    head.load, head.hours, head.most_restorable, head.count, head.thinned, head.last_rival = 0.0, 0.0, 0.0, 1, 1, 0
    label.hours = label.spanning_h = label.spanning_cost = label.restorable = label.cost = label.ties_price = 0.0
    label.least_lost, label.most_lost, label.external, label.loop, label.choice = 0.0, np.inf, NO_TIE, own.loops, 0
    label.apart, label.chain = 0.0, NO_TIE
    clear_lessons(label.escapes)
    clear_bands(label.bands)


@inner_kernel
def _price_offers(cutter: Cutter, own: Subproblem, prices: Floats) -> None:
    for index in range(own.end_offer - own.first_offer):
        tie, cheapest = cutter.built.offers[own.first_offer + index], -1
        for copy in range(tie.first_copy, tie.end_copy):
            cheapest = copy if cheapest < 0 or prices[copy] < prices[cheapest] else cheapest
        cutter.offer_prices[index], cutter.offer_copies[index] = prices[cheapest], cheapest


@inner_kernel
def make_pass(program: Program, own: Subproblem, slack: float) -> tuple[float, int]:
    """Return the least value and its choice of copies. The pass is strict if there is a slack.

    The value is minus infinity if the time runs out.
    """
    sets, top = program.sets, -2  # The sets of the parts that wait lie on a stack, two for each.
    sets.effort.link_count, sets.effort.work = 1, sets.effort.work + 20 * own.size
    sets.effort.slack, sets.effort.first_work = slack, sets.effort.work
    sets.effort.margin = sets.effort.discounted = 0.0
    _price_offers(program.cutter, own, program.prices)
    for offset in range(own.size - 1, -1, -1):
        if top < 0 or sets.heads[top].owner != offset:  # This is a leaf.
            top += 2
            _start_set(sets, top, own)
            _start_set(sets, top + 1, own)
        for is_cleared in range(1 + own.has_temporary_faults):
            _add_bus(sets, top + is_cleared, program.built, own, offset)
        _cross_line(program, own, offset, top)
        if top and sets.heads[top - 2].owner == sets.heads[top].owner:
            for is_cleared in range(1 + own.has_temporary_faults):
                _join(program, own, top - 2 + is_cleared, top + is_cleared)
            top -= 2
        if program.stop[0]:
            return -np.inf, 0
    best = sets.labels[0, 0]
    for label in labels_of(sets, 0):
        best = label if label.cost < best.cost else best
    return best.cost, best.choice
