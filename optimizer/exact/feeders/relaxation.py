"""A lower bound on one feeder's value plus the prices of its switches, by a dynamic program.

The relaxation lets the ties restore any amount of load below a switch, up to their headroom, as if
load could be divided. A sector then costs (its fault hours) x (load below its top - restorable load),
and the program finds the cheapest way to cut the tree into sectors. With one stage and no ties,
nothing is relaxed.

Buses go by their offset in the feeder, in depth-first order with the largest branch last. A sector is
a walk over that order that steps on to the next bus or jumps over a subtree at a switch. A *label set*
holds the undominated ways to finish such a walk from one position. All sectors whose tops lie on one
chain of last branches end at the same position and share their label sets, so there are O(n log n).
"""

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, MIDDLE, UPSTREAM
from switchopt.models.kernels import Bundle, FloatCube, FloatGrid, Record, RecordGrid, Records, inner_kernel
from switchopt.models.simulator.arrays import Entry
from switchopt.models.simulator.scratch import Sim

OUT, FREE, IN = 0, 1, 2  # what has been decided about a tie


class Vertex(Record):
    """A bus of the feeder, with the line above it. Load is worth, or customers if the objective counts those."""

    own: float  # load
    below: float  # load of its subtree
    before: float  # load of the buses before it in depth-first order
    without_kw: float  # load of the feeder's buses that draw no power
    per_kw: float  # the most at any other
    group_kw: float  # scratch: the headroom of one group's ties into its subtree
    parent: int
    end: int
    offered: int  # place bits that are worth trying
    first_label_set: int  # add a position to get the label set for sectors with this top


class StageVertex(Record):
    """A vertex in one stage."""

    line_h: float  # fault hours a year
    bus_h: float
    hours_before: float  # of the buses before it in depth-first order
    restorable: float  # of its subtree, after any fault above
    max_restored: float  # of its subtree, after a fault in its own sector
    max_isolated: float  # of its subtree, after a fault that is isolated on its line
    cap: float  # the simulated cap for its whole subtree
    cap_below: float  # and with its own sector black
    spanning_h: float  # the most hours of faults that can span from its sector into restorable ones
    most_spanning_h: float  # the same for any sector below it
    tie_price: float  # of the cheapest tie into its subtree
    most_below: float  # the most that the subtrees below it can have restorable together
    standing: int  # place bits of the existing devices that are ready
    tie: int  # that cheapest tie
    via_internal_tie: int
    has_exact_caps: int


class Layer(Record):
    """A stage at one load level. The program treats each as a stage of its own."""

    stage: int  # in the grid
    level: int


class Label(Record):
    """One way to finish a sector, and to cut up all that hangs below it."""

    hours: float  # fault hours that it adds to the sector
    restorable: float  # load of the subtrees that it cuts off, and that ties can feed
    cost: float  # of those subtrees, with the prices of their switches
    loss: float  # while thinning: the most by which a label that it stands in for was better; negative if dropped


class LabelSet(Record):
    """A range of the labels."""

    start: int
    end: int


class Tie(Record):
    candidate: int
    site: int
    choice: int  # OUT, FREE or IN
    shared: int  # with another feeder


class Control(Record):
    top_price: float  # of the dearest tie that is still to be paid for
    constant: float  # the value of the stages that no candidate changes
    ties_price: float  # that, and the price of the ties that are decided
    feeder: int
    size: int
    stages: int
    ties: int
    capped: int  # whether the joint headroom of the ties can bind in this stage
    max_labels: int  # in one set
    label_count: int
    work: int


class Program(Bundle):
    """The dynamic program of one feeder at given prices."""

    sim: Sim
    control: Records[Control]
    layers: Records[Layer]
    vertices: Records[Vertex]
    staged: RecordGrid[StageVertex]  # by stage and bus
    place_prices: FloatCube  # by stage, bus and set of place bits: this stage's share of their price
    ties: Records[Tie]  # the candidates among the ties that touch the feeder
    tie_prices: FloatGrid  # by stage and tie
    label_sets: RecordGrid[LabelSet]  # by stage and position
    labels: Records[Label]


@inner_kernel
def relax(program: Program) -> float:
    """Fill the label sets for the ties as they are decided, and return the bound."""
    control, vertices = program.control[0], program.vertices
    control.label_count, control.ties_price, bound = 0, control.constant, 0.0
    for stage in range(control.stages):
        for index in range(control.ties):
            price, choice = program.tie_prices[stage, index], program.ties[index].choice
            control.ties_price += price if choice == IN else min(price, 0.0) if choice == FREE else 0.0
        _find_restorable(program, stage)
        for head in range(control.size - 1, -1, -1):
            if head == 0 or vertices[head].end != vertices[vertices[head].parent].end:
                _fill_label_sets(program, stage, head)
        best = np.inf
        for places in range(8):
            if places & vertices[0].offered == places:
                for backfed in range(2):
                    best = min(best, cut_cost(program, stage, 0, places, backfed))
        bound += best
    return control.ties_price + bound


@inner_kernel
def _cheapest_switch(program: Program, stage: int, entry: Entry) -> tuple[float, int]:
    """What it still costs to use an entry in this stage, and the tie to pay for."""
    grid = program.sim.grid
    timing = grid.stages[program.layers[stage].stage]
    price, cheapest = (0.0 if entry.standing_h <= timing.start_h else np.inf), -1
    for index in range(program.control[0].ties):
        tie = program.ties[index]
        if tie.site == entry.site and tie.choice != OUT and timing.speed >= 0:
            # Each end of a tie within the feeder may be asked to pay.
            due = 0.0 if tie.choice == IN else max(program.tie_prices[stage, index], 0.0) / (1 + entry.internal)
            if due < price:
                price, cheapest = due, index
    return price, cheapest


@inner_kernel
def _find_restorable(program: Program, stage: int) -> None:
    control, grid, vertices, staged = program.control[0], program.sim.grid, program.vertices, program.staged[stage]
    span, total_kw = grid.feeders[control.feeder], 0.0
    control.top_price, independent, level = (
        0.0,
        grid.groups[span.group_start].inductive != 0,
        program.layers[stage].level,
    )
    for here in staged[: control.size]:
        here.max_restored = here.spanning_h = here.most_spanning_h = here.most_below = 0.0
        here.tie_price, here.tie, here.via_internal_tie = np.inf, -1, 0
    for group in range(span.group_end - span.group_start):
        group_kw = 0.0
        for vertex in vertices[: control.size]:
            vertex.group_kw = 0.0
        for index in range(span.entry_start, span.entry_end):
            entry, entry_kw = grid.entries[index], grid.entry_rooms[level, index].max_kw
            price, tie = _cheapest_switch(program, stage, entry) if entry.group == group else (np.inf, -1)
            if price == np.inf:
                continue
            group_kw += entry_kw
            independent &= group > 0 and grid.groups[span.group_start + group].inductive != 0
            control.top_price = max(control.top_price, price)
            bus = entry.bus - span.start
            while bus >= 0 and not (entry.internal and bus <= entry.tail - span.start < vertices[bus].end):
                vertices[bus].group_kw += entry_kw
                staged[bus].via_internal_tie |= entry.internal
                if price < staged[bus].tie_price:
                    staged[bus].tie_price, staged[bus].tie = price, tie
                bus = vertices[bus].parent
        max_kw = grid.group_rooms[level, span.group_start + group].max_kw
        total_kw += min(group_kw, max_kw)
        for bus in range(control.size):
            staged[bus].max_restored += min(vertices[bus].group_kw, max_kw)

    _apply_caps(program, stage, total_kw, independent)


@inner_kernel
def _apply_caps(program: Program, stage: int, total_kw: float, independent: bool) -> None:
    """The simulated caps are for an outage of just that subtree. They hold for a larger outage too if the
    ties are `independent` of how much of the feeder is still live."""
    control, staged = program.control[0], program.staged[stage]
    control.capped = 0
    for bus in range(control.size - 1, -1, -1):
        vertex, here = program.vertices[bus], staged[bus]
        # The far end of a tie within the feeder may itself be fed by any other tie.
        headroom_kw = total_kw if here.via_internal_tie else here.max_restored
        can_span = (here.standing | vertex.offered) & MIDDLE and not here.standing & (UPSTREAM | DOWNSTREAM)
        headroom = vertex.without_kw + vertex.per_kw * headroom_kw if 0 < headroom_kw < np.inf else headroom_kw
        here.restorable = min(vertex.below, headroom, here.cap if independent else np.inf)
        here.max_isolated = min(here.restorable, here.cap)
        here.max_restored = min(headroom, here.cap_below if independent or not can_span else np.inf)
        control.capped |= here.most_below > here.max_restored
        if bus:
            parent, own_h = staged[vertex.parent], here.line_h if can_span and here.restorable > 0 else 0.0
            parent.spanning_h += own_h if here.standing else max(own_h, here.spanning_h)
            parent.most_spanning_h += max(own_h, here.most_spanning_h)
            parent.most_below += max(here.restorable, here.most_below)


@inner_kernel
def sector_cost(
    program: Program, stage: int, top: int, backfed: int, position: int, hours: float, restorable: float
) -> float:
    """The cheapest way to finish, from `position`, a sector that has gathered these hours and this load.

    A sector that is to be `backfed` pays for a tie, unless a sector below it has done so.
    Faults that span into a restorable sector are charged in two parts, so the joint headroom of the
    ties may not be held against their `spanning_h`.
    """
    here, vertex = program.staged[stage, top], program.vertices[top]
    label_set, best = program.label_sets[stage, vertex.first_label_set + position], np.inf
    for label in program.labels[label_set.start : label_set.end]:
        all_hours, all_restorable = hours + label.hours, restorable + label.restorable
        cost = label.cost + all_hours * (vertex.below - all_restorable)
        if all_restorable > here.max_restored:
            cost += max(all_hours - here.spanning_h, 0.0) * (all_restorable - here.max_restored)
        elif backfed and all_restorable == 0:
            cost += here.tie_price
        best = min(best, cost)
    return best


@inner_kernel
def opening_hours(here: StageVertex, places: int) -> float:
    """The fault hours that a sector starts with, when these devices stand on the line above it."""
    return here.bus_h + (0.0 if (here.standing | places) & DOWNSTREAM else here.line_h)


@inner_kernel
def hours_passed_up(here: StageVertex, places: int) -> float:
    return 0.0 if (here.standing | places) & UPSTREAM else here.line_h


@inner_kernel
def cut_cost(program: Program, stage: int, bus: int, places: int, backfed: int) -> float:
    """The cheapest subtree under a line with these new switches, infinite if `backfed` makes no sense."""
    here = program.staged[stage, bus]
    if (here.restorable == 0) if backfed else (here.restorable > 0 and here.tie_price == 0):
        return np.inf
    shields = (here.standing | places) & (UPSTREAM | DOWNSTREAM)
    # A spanning fault is charged to both sectors, which counts this load twice; an isolated one to neither.
    sign = -1 if shields == 0 else 1 if shields == UPSTREAM | DOWNSTREAM else 0
    restored = backfed * (here.max_isolated if sign > 0 else here.restorable)
    correction = sign * here.line_h * (program.vertices[bus].below - restored)
    below = sector_cost(program, stage, bus, backfed, bus + 1, opening_hours(here, places), 0.0)
    return program.place_prices[stage, bus, places] + correction + below


@inner_kernel
def _fill_label_sets(program: Program, stage: int, head: int) -> None:
    control, vertices, label_sets = program.control[0], program.vertices, program.label_sets[stage]
    base, end = vertices[head].first_label_set, vertices[head].end
    last = program.labels[control.label_count]
    last.hours = last.restorable = last.cost = 0.0
    label_sets[base + end].start, label_sets[base + end].end = control.label_count, control.label_count + 1
    control.label_count += 1
    for bus in range(end - 1, head, -1):
        here, label_set = program.staged[stage, bus], label_sets[base + bus]
        label_set.start = label_set.end = control.label_count
        for places in range(8):
            if places & vertices[bus].offered != places:
                continue
            if not here.standing | places:
                _extend(program, label_set, label_sets[base + bus + 1], here.line_h + here.bus_h, 0.0, 0.0)
                continue
            for backfed in range(2):
                cost = cut_cost(program, stage, bus, places, backfed)
                if cost < np.inf:
                    after = label_sets[base + vertices[bus].end]
                    _extend(program, label_set, after, hours_passed_up(here, places), backfed * here.restorable, cost)
        context = (
            here.hours_before - program.staged[stage, head].hours_before,
            vertices[bus].before - vertices[head].before,
            vertices[head].below - (vertices[bus].before - vertices[head].before),
        )
        _thin(program, label_set, context, program.staged[stage, head].most_spanning_h if control.capped else 0.0)
        control.label_count = label_set.end


@inner_kernel
def _extend(
    program: Program, label_set: LabelSet, after: LabelSet, hours: float, restorable: float, cost: float
) -> None:
    """Merge a shifted copy of `after` into the label set. Both are sorted by restorable load, then hours."""
    labels, kept = program.labels, label_set.end - 1
    label_set.end += after.end - after.start
    target = label_set.end - 1
    for source in range(after.end - 1, after.start - 1, -1):
        key = (labels[source].restorable + restorable, labels[source].hours + hours)
        while kept >= label_set.start and (labels[kept].restorable, labels[kept].hours) > key:
            labels[target] = labels[kept]
            kept, target = kept - 1, target - 1
        labels[target].restorable, labels[target].hours = key
        labels[target].cost, labels[target].loss = labels[source].cost + cost, 0.0
        target -= 1


@inner_kernel
def _regret(control: Control, one: Label, other: Label, context: tuple[float, float, float]) -> float:
    """The most by which `one` can end up dearer than `other`, whatever the sector gathers before them."""
    hours_before, load_before, load = context
    more_hours, less_restored = one.hours - other.hours, other.restorable - one.restorable
    regret = one.cost - other.cost + max(less_restored, 0.0) * hours_before
    if one.restorable == 0 and other.restorable > 0:
        regret += control.top_price
    if control.capped:
        slope = load_before + load if more_hours > 0 else load - other.restorable
        return regret + more_hours * slope + max(less_restored, 0.0) * one.hours
    own = one.hours * (load - one.restorable) - other.hours * (load - other.restorable)
    return regret + own + max(more_hours, 0.0) * load_before


@inner_kernel
def _thin(program: Program, label_set: LabelSet, context: tuple[float, float, float], linear_from_h: float) -> None:
    """Drop the labels that can never be the cheapest. If too many remain, drop those that can win by
    little, and lower the cost of their stand-ins by as much, which keeps the bound valid."""
    labels, control, end = program.labels, program.control[0], label_set.start
    for index in range(label_set.start, label_set.end):
        label = labels[index]
        while end >= label_set.start + 2:  # cost is linear in hours, so only the lower convex hull matters
            first, middle = labels[end - 2], labels[end - 1]
            if first.restorable != label.restorable or not linear_from_h <= first.hours < middle.hours < label.hours:
                break
            rise, run = label.cost - first.cost, label.hours - first.hours
            if (middle.cost - first.cost) * run < rise * (middle.hours - first.hours):
                break
            end -= 1
        labels[end] = label
        end += 1
    label_set.end = end

    allowed = 0.0
    while True:
        closest = np.inf
        control.work += (label_set.end - label_set.start) ** 2 // 32 + 1
        for index in range(label_set.start, label_set.end):
            for rival in range(label_set.start, label_set.end):
                if rival != index and labels[rival].loss >= 0:
                    regret = _regret(control, labels[rival], labels[index], context) + labels[index].loss
                    if regret <= allowed:
                        labels[rival].loss, labels[index].loss = max(labels[rival].loss, regret), -1.0
                        break
                    closest = min(closest, regret)
        end = label_set.start
        for index in range(label_set.start, label_set.end):
            if labels[index].loss >= 0:
                labels[end] = labels[index]
                labels[end].cost -= labels[end].loss
                labels[end].loss = 0.0
                end += 1
        label_set.end = end
        if end - label_set.start <= control.max_labels:
            return
        allowed = max(4 * closest, 4 * allowed)
