"""The tree program that solves a subproblem at given prices, from the leaves of the feeder up.

It is exact for a model in which the ties restore any amount of load below a device, up to the tables of the
subproblem. That model relaxes the simulator's, so the least value is a bound. docs/split-by-stage.md has the argument.
"""

import numpy as np

from switchopt.exact.stages.labels import (
    CLOSED,
    MOST_LABELS,
    NEW,
    NO_TIE,
    PRODUCT,
    Label,
    Space,
    link,
    offer,
    spare_label,
    thin,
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
)
from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, Bytes, Floats, Ints, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.arrays import CLEARS


class Cut(Record):
    """The devices on the line above the vertex in hand, existing and new."""

    price: float
    line_h: float  # the fault hours of that line, without those that are cleared
    places: int
    guard: int  # of a new device
    choice: int


class Program(Bundle):
    built: Subproblems
    space: Space
    prices: Floats  # by copy
    is_used: Bytes  # by copy: whether the cheapest solution of its subproblem holds it
    cut: Records[Cut]
    pending: Ints
    stop: Bytes


@inner_kernel
def _table(program: Program, own: Subproblem, table: int, vertex: Vertex) -> float:
    return program.built.tables[own.first_table + table * own.spine_size + vertex.spine] if vertex.spine >= 0 else 0.0


@inner_kernel
def _supply(program: Program, own: Subproblem, vertex: Vertex, external: int, loop: int) -> float:
    """The most load that the standing ties and the bought ones can restore in the subtree of the vertex."""
    load = _table(program, own, STANDING_TIES, vertex)
    load += _table(program, own, external, vertex) if external != NO_TIE else 0.0
    load += _table(program, own, LOOPS, vertex) if loop < own.loops else 0.0
    return min(load, _table(program, own, ALL_TIES, vertex))


@inner_kernel
def _with_external(one: int, other: int) -> int:
    return other if one == NO_TIE else one if other == NO_TIE else ALL_TIES


@inner_kernel
def _add_vertex(program: Program, own: Subproblem, offset: int, number: int) -> None:
    """Add the bus to the open sector of each label. Its branches together get no more than the ties can bring."""
    vertex, labels = program.built.vertices[own.first_vertex + offset], program.space.sets[number]
    labels.load, labels.hours = vertex.below, labels.hours + vertex.bus_h
    ended = own.loops  # the rank from which loops lie wholly below this bus
    for way in program.built.offers[own.first_offer : own.end_offer if vertex.ends_loop else own.first_offer]:
        ended = way.loop if way.table < 0 and way.meets_at == offset else ended
    for label in program.space.labels[number][: labels.count]:
        label.hours += vertex.bus_h
        if vertex.ends_loop or vertex.is_capped:
            label.loop = own.loops if label.loop >= ended else label.loop
            most = _supply(program, own, vertex, label.external if vertex.ends_loop else ALL_TIES, label.loop)
            excess = max(label.restorable - most, 0.0)
            # A spanning fault blackens one of the branches too, and so may leave the others all that they can take.
            refund = min(label.spanning_h * excess, label.spanning_cost)
            label.restorable, label.cost = label.restorable - excess, label.cost - refund
            label.spanning_cost -= refund


@inner_kernel
def _keep_closed(
    space: Space, own: Subproblem, source: Label, cost: float, floor: float, external: int, loop: int
) -> int:
    """Keep the cheapest closed label for each state of supply. Returns its position if this is it, and else -1."""
    closed, state = space.sets[CLOSED], (external + 1) * (own.loops + 1) + loop
    position = space.closed_at[state] - 1
    if position < 0 and closed.count >= MOST_LABELS - 1:  # So many states are taken for the best one.
        external, loop, state = ALL_TIES, 0, own.loops + 1
        position = space.closed_at[state] - 1
    if position < 0:
        position, closed.count, space.closed_at[state] = closed.count, closed.count + 1, closed.count + 1
        space.labels[CLOSED, position].cost = space.labels[CLOSED, position].spanning_cost = np.inf
    label = space.labels[CLOSED, position]
    label.spanning_cost = min(label.spanning_cost, floor)
    if label.cost <= cost:
        return -1
    label.cost, label.ties_price, label.choice = cost, source.ties_price, source.choice
    label.external, label.loop = external, loop
    return position


@inner_kernel
def _close_sector(program: Program, own: Subproblem, vertex: Vertex, number: int) -> None:
    """Fill the closed set with what each label costs once its sector ends at the cut."""
    cut, space, most = program.cut[0], program.space, _table(program, own, INSIDE_FAULT, vertex)
    is_shielded = cut.places & DOWNSTREAM
    inside_h = cut.line_h if cut.places & UPSTREAM and not is_shielded else 0.0
    spanning_h = 0.0 if cut.places & UPSTREAM or is_shielded else cut.line_h
    for label in space.labels[number][: space.sets[number].count]:
        floor = label.cost + (label.hours + inside_h) * (vertex.below - min(label.restorable, most))
        floor -= min(label.spanning_h * max(label.restorable - most, 0.0), label.spanning_cost)
        cost = floor + spanning_h * (vertex.below - label.restorable)
        _keep_closed(space, own, label, cost, floor, label.external, label.loop)
    space.effort[0].work += space.sets[number].count


@inner_kernel
def _buy_ties(program: Program, own: Subproblem, offset: int, above: int, buys_loops: bool) -> None:
    """Let each closed label buy one more tie into the subtree. A tie is bought at the first cut where it helps."""
    space, vertex, context = program.space, program.built.vertices[own.first_vertex + offset], program.space.sets[above]
    closed_before = space.sets[CLOSED].count
    for index in range(own.end_offer - own.first_offer):
        way, price = program.built.offers[own.first_offer + index], space.offer_prices[index]
        if (
            not offset <= way.bus < vertex.end
            or (way.table < 0) != buys_loops
            or way.meets_at >= offset
            or price == np.inf
        ):
            continue
        space.effort[0].work += closed_before
        for label in space.labels[CLOSED][:closed_before]:
            external = label.external if buys_loops else _with_external(label.external, way.table)
            loop = min(label.loop, way.loop) if buys_loops else label.loop
            if (external == label.external and loop == label.loop) or (way.table == label.external and not buys_loops):
                continue
            gain = _supply(program, own, vertex, external, loop) - _supply(
                program, own, vertex, label.external, label.loop
            )
            # Any gain counts, however small beside the price, since the tie may be worth buying for the cuts above.
            if context.may_end_loop or gain * (context.other_h + program.cut[0].line_h) > 0:
                position = _keep_closed(
                    space, own, label, label.cost + price, label.spanning_cost + price, external, loop
                )
                if position >= 0:
                    bought = space.labels[CLOSED, position]
                    bought.ties_price += price
                    bought.choice = link(space, bought.choice, -1 - space.offer_copies[index])


@inner_kernel
def _try_cut(program: Program, own: Subproblem, offset: int, first: int, is_cleared: int) -> None:
    """Offer the labels that end their sector at the cut, for a sector above whose temporary faults are so cleared."""
    space, cut, vertex = program.space, program.cut[0], program.built.vertices[own.first_vertex + offset]
    guard, above = cut.guard or vertex.upper_guard, NEW + is_cleared
    clears_line = guard == CLEARS if guard else is_cleared != 0
    clears_below = vertex.lower_guard == CLEARS if vertex.lower_guard else clears_line
    cut.line_h = vertex.line_h + (0.0 if clears_line else vertex.temporary_h)
    _close_sector(program, own, vertex, first + (1 if clears_below and own.has_temporary_faults else 0))
    if vertex.spine >= 0 and own.end_offer > own.first_offer:
        _buy_ties(program, own, offset, above, False)
        _buy_ties(program, own, offset, above, False)  # A second external tie brings all that ties can.
        _buy_ties(program, own, offset, above, True)

    for closed in space.labels[CLOSED][: space.sets[CLOSED].count]:
        space.closed_at[(closed.external + 1) * (own.loops + 1) + closed.loop] = 0
        label = spare_label(space, above)
        label.restorable = _supply(program, own, vertex, closed.external, closed.loop)
        label.cost, label.ties_price, label.choice = closed.cost + cut.price, closed.ties_price, closed.choice
        label.external, label.loop = closed.external, closed.loop
        label.least_lost, label.most_lost = 0.0, np.inf
        label.hours, label.spanning_h, label.spanning_cost = 0.0 if cut.places & UPSTREAM else cut.line_h, 0.0, 0.0
        if cut.places & UPSTREAM and cut.places & DOWNSTREAM:
            label.cost += cut.line_h * (
                vertex.below - min(label.restorable, _table(program, own, ISOLATED_FAULT, vertex))
            )
        elif not cut.places & (UPSTREAM | DOWNSTREAM):  # Both sectors are charged for this fault, so this load twice.
            label.cost -= cut.line_h * (vertex.below - label.restorable)
            label.spanning_h = cut.line_h if label.restorable else 0.0
            label.spanning_cost = max(label.cost - cut.price - closed.spanning_cost, 0.0) * (label.restorable > 0)
        offer(space, above, cut.choice)
    space.sets[CLOSED].count = 0


@inner_kernel
def _try_devices(program: Program, own: Subproblem, offset: int, first: int, one: int, other: int) -> None:
    """Cut the line with the existing devices and up to two copies; -1 stands for none."""
    cut, copies = program.cut[0], program.built.copies
    cut.price, cut.places, cut.guard, cut.choice = 0.0, program.built.vertices[own.first_vertex + offset].standing, 0, 0
    for copy in (one, other):
        if copy >= 0:
            cut.price, cut.choice = cut.price + program.prices[copy], link(program.space, cut.choice, -1 - copy)
            cut.places, cut.guard = cut.places | copies[copy].place, cut.guard or copies[copy].guard
    for is_cleared in range(1 + own.has_temporary_faults):
        _try_cut(program, own, offset, first, is_cleared)


@inner_kernel
def _set_context(program: Program, own: Subproblem, number: int, parent: int) -> None:
    labels = program.space.sets[number]
    labels.owner, labels.other_load, labels.other_h, labels.most_capped, labels.may_end_loop = parent, 0.0, 0.0, 0, 0
    if parent >= 0:
        vertex = program.built.vertices[own.first_vertex + parent]
        labels.other_load = max(vertex.widest_load - labels.load, 0.0)
        labels.other_h = max(vertex.widest_h - labels.hours, 0.0)
        labels.most_capped = 0.0 if program.space.effort[0].is_rough else vertex.most_capped
        labels.may_end_loop = vertex.may_end_loop


@inner_kernel
def _move_set(space: Space, source: int, target: int) -> None:
    space.sets[target] = space.sets[source]
    for position in range(space.sets[source].count):
        space.labels[target, position] = space.labels[source, position]


@inner_kernel
def _is_beaten(program: Program, vertex: Vertex, copy: int) -> bool:
    """Whether it is ruled out, or another copy on its line does the same for less."""
    copies, prices = program.built.copies, program.prices
    for other in range(vertex.first_copy, vertex.end_copy):
        is_alike = copies[other].place == copies[copy].place and copies[other].guard == copies[copy].guard
        if is_alike and (prices[other] < prices[copy] or (prices[other] == prices[copy] and other < copy)):
            return True
    return prices[copy] == np.inf


@inner_kernel
def _cross_line(program: Program, own: Subproblem, offset: int, first: int) -> None:
    """Turn the sets of a subtree into what its parent sees: labels that go on over the line, and those cut there."""
    space, vertex, copies = program.space, program.built.vertices[own.first_vertex + offset], program.built.copies
    for is_cleared in range(1 + own.has_temporary_faults):
        _move_set(space, first + is_cleared, NEW + is_cleared)
        above = space.sets[NEW + is_cleared]
        above.hours = vertex.line_h + vertex.temporary_h + (0.0 if vertex.standing else above.hours)
        above.most_restorable = _table(program, own, ALL_TIES, vertex)
        if vertex.standing:
            above.count = above.thinned = 0
        _set_context(program, own, NEW + is_cleared, vertex.parent)
        for label in space.labels[NEW + is_cleared][: above.count]:
            label.hours += vertex.line_h + (0.0 if is_cleared else vertex.temporary_h)
    if vertex.standing:
        _try_devices(program, own, offset, first, -1, -1)
    for copy in range(vertex.first_copy, vertex.end_copy):
        if _is_beaten(program, vertex, copy):
            continue
        _try_devices(program, own, offset, first, copy, -1)
        for other in range(vertex.first_copy, vertex.end_copy):
            if copies[copy].place == UPSTREAM and copies[other].place == DOWNSTREAM and program.prices[other] < np.inf:
                _try_devices(program, own, offset, first, copy, other)
    for is_cleared in range(1 + own.has_temporary_faults):
        above = space.sets[NEW + is_cleared]
        if above.count > min(above.thinned + above.thinned // 2 + 2, space.effort[0].width):
            thin(space, NEW + is_cleared, space.effort[0].width * 3 // 4)
        _move_set(space, NEW + is_cleared, first + is_cleared)


@inner_kernel
def _join(program: Program, own: Subproblem, number: int, branch: int) -> None:
    """Join a branch to those of the same vertex that are done: each label of the one with each of the other."""
    space, sets = program.space, program.space.sets
    product, is_shift = sets[PRODUCT], min(sets[number].most_restorable, sets[branch].most_restorable) == 0
    product.most_restorable = sets[number].most_restorable + sets[branch].most_restorable
    space.effort[0].work += sets[number].count * sets[branch].count // 4
    product.load, product.hours = sets[number].load + sets[branch].load, sets[number].hours + sets[branch].hours
    product.count, product.last_rival, product.thinned = 0, 0, max(sets[number].thinned, sets[branch].thinned)
    _set_context(program, own, PRODUCT, sets[number].owner)
    for one in space.labels[number][: sets[number].count]:
        for other in space.labels[branch][: 1 if program.stop[0] else sets[branch].count]:
            least, most = max(one.least_lost, other.least_lost), min(one.most_lost, other.most_lost)
            if least > most:
                continue
            label = spare_label(space, PRODUCT)
            label.least_lost, label.most_lost = least, most
            label.hours, label.spanning_h = one.hours + other.hours, one.spanning_h + other.spanning_h
            label.spanning_cost = one.spanning_cost + other.spanning_cost
            label.restorable, label.cost = one.restorable + other.restorable, one.cost + other.cost
            label.ties_price, label.choice = one.ties_price + other.ties_price, one.choice
            label.external, label.loop = _with_external(one.external, other.external), min(one.loop, other.loop)
            if is_shift and product.count < MOST_LABELS - 1:
                label.choice, product.count = link(space, one.choice, other.choice), product.count + 1
            else:
                offer(space, PRODUCT, other.choice)
    if not is_shift or product.count > min(product.thinned + product.thinned // 2 + 2, space.effort[0].width):
        thin(space, PRODUCT, space.effort[0].width)
    _move_set(space, PRODUCT, number)


@inner_kernel
def _start_sets(space: Space, own: Subproblem, first: int) -> None:
    for number in (first, first + 1):
        labels, label = space.sets[number], space.labels[number, 0]
        labels.load, labels.hours, labels.count, labels.thinned, labels.last_rival = 0.0, 0.0, 1, 1, 0
        label.hours = label.spanning_h = label.spanning_cost = label.restorable = label.cost = label.ties_price = 0.0
        label.external, label.loop, label.choice = NO_TIE, own.loops, 0
        label.least_lost, label.most_lost, labels.most_restorable = 0.0, np.inf, 0.0


@inner_kernel
def _price_offers(program: Program, own: Subproblem) -> None:
    for index in range(own.end_offer - own.first_offer):
        way, cheapest = program.built.offers[own.first_offer + index], -1
        for copy in range(way.first_copy, way.end_copy):
            cheapest = copy if cheapest < 0 or program.prices[copy] < program.prices[cheapest] else cheapest
        program.space.offer_prices[index], program.space.offer_copies[index] = program.prices[cheapest], cheapest


@inner_kernel
def _mark_used(program: Program, choice: int) -> None:
    program.pending[0], count = choice, 1
    while count:
        choice, count = program.pending[count - 1], count - 1
        if choice < 0:
            program.is_used[-1 - choice] = 1
        elif choice > 0:
            program.pending[count], program.pending[count + 1] = (
                program.space.links[choice, 0],
                program.space.links[choice, 1],
            )
            count += 2


@inner_kernel
def _solve(program: Program, own: Subproblem) -> float:
    space, first = program.space, -2  # The sets of the parts that wait lie on a stack, and `first` is its top.
    space.effort[0].link_count = 1
    _price_offers(program, own)
    for offset in range(own.size - 1, -1, -1):
        if program.stop[0]:
            return -np.inf
        if first < 0 or space.sets[first].owner != offset:
            first += 2
            _start_sets(space, own, first)
        for is_cleared in range(1 + own.has_temporary_faults):
            _add_vertex(program, own, offset, first + is_cleared)
        _cross_line(program, own, offset, first)
        if first and space.sets[first - 2].owner == space.sets[first].owner:
            for is_cleared in range(1 + own.has_temporary_faults):
                _join(program, own, first - 2 + is_cleared, first + is_cleared)
            first -= 2
    space.effort[0].work += 20 * own.size
    best = space.labels[0, 0]
    for label in space.labels[0][: space.sets[0].count]:
        best = label if label.cost < best.cost else best
    _mark_used(program, best.choice)
    return -np.inf if program.stop[0] else best.cost


@kernel
def solve_subproblems(program: Program, first: int, values: Floats) -> None:
    """Give the subproblems from the `first` on their least priced values, or minus infinity once the time is up."""
    for position in range(len(values)):
        values[position] = _solve(program, program.built.subproblems[first + position])


def states_of(built: Subproblems) -> int:
    """How many states of supply a label can be in."""
    own = built.subproblems
    return int(((own["externals"] + FIRST_EXTERNAL + 1) * (own["loops"] + 1)).max(initial=1))
