"""This module bounds one feeder's value plus the prices of its switches, by a dynamic program.

The ties may restore any amount of load below a switch, up to what `restorable.py` allows. A sector then costs its fault
hours times the load below its top that is not restorable, and the program finds the cheapest way to cut the tree into
sectors. With one layer and no ties, nothing is relaxed.

A sector is a walk over the buses that steps on to the next one, or jumps over a subtree at a switch. A label set holds
the ways to finish such a walk from one position, which is what the enumeration asks at each of its nodes. All sectors
whose tops lie on one chain of last branches end at the same position and share their sets, so there are O(n log n).
"""

import numpy as np

from switchopt.exact.feeders.labels import Context, Label, LabelSet, merge, thin
from switchopt.exact.feeders.layout import LayerVertex, PricedFeeder
from switchopt.exact.feeders.restorable import find_restorable
from switchopt.exact.limits import FREE, IN
from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, Record, RecordGrid, Records, inner_kernel

PLACE_SETS = 8  # A line has three places, and so this many sets of them.


class Control(Record):
    ties_price: float  # of the ties that are decided, plus the feeder's constant
    max_labels: int  # in one set
    label_count: int
    work: int


class Program(Bundle):
    feeder: PricedFeeder
    control: Control
    context: Context
    label_sets: RecordGrid[LabelSet]  # by layer and position
    labels: Records[Label]


@inner_kernel
def opening_hours(here: LayerVertex, places: int) -> float:
    """Return the fault hours that a sector starts with, when these new switches stand on the line above it."""
    return here.bus_h + (0.0 if (here.standing | places) & DOWNSTREAM else here.line_h)


@inner_kernel
def hours_passed_up(here: LayerVertex, places: int) -> float:
    """Return the fault hours that a switched line adds to the sector above it."""
    return 0.0 if (here.standing | places) & UPSTREAM else here.line_h


@inner_kernel
def sector_cost(
    program: Program, layer: int, top: int, backfed: int, position: int, hours: float, restorable: float
) -> float:
    """Return the cheapest way to finish, from this position, a sector that has gathered these hours and this load.

    A sector that is to be `backfed` pays for a tie, unless a sector below it has done so. Faults that span into a
    restorable sector are charged in two parts, so the joint headroom may not be held against their `spanning_h`.
    """
    here, vertex = program.feeder.in_layer[layer, top], program.feeder.vertices[top]
    label_set, best = program.label_sets[layer, vertex.first_label_set + position], np.inf
    for index in range(label_set.start, label_set.end):
        label = program.labels[np.uint64(index)]
        all_hours, all_restorable = hours + label.hours, restorable + label.restorable
        cost = label.cost + all_hours * (vertex.below - all_restorable)
        if all_restorable > here.max_restored:
            cost += max(all_hours - here.spanning_h, 0.0) * (all_restorable - here.max_restored)
        elif backfed and all_restorable == 0:
            cost += here.tie_price
        best = min(best, cost)
    return best


@inner_kernel
def cut_cost(program: Program, layer: int, bus: int, places: int, backfed: int) -> float:
    """Return the cheapest subtree under a line with these new switches, or infinity if `backfed` makes no sense."""
    feeder, here = program.feeder, program.feeder.in_layer[layer, bus]
    if (here.restorable == 0) if backfed else (here.restorable > 0 and here.tie_price == 0):
        return np.inf
    shields = (here.standing | places) & (UPSTREAM | DOWNSTREAM)
    # A spanning fault is charged to both sectors, which counts this load twice, and an isolated one to neither.
    sign = -1 if shields == 0 else 1 if shields == UPSTREAM | DOWNSTREAM else 0
    restored = backfed * (here.max_isolated if sign > 0 else here.restorable)
    correction = sign * here.line_h * (feeder.vertices[bus].below - restored)
    below = sector_cost(program, layer, bus, backfed, bus + 1, opening_hours(here, places), 0.0)
    return feeder.place_prices[layer, bus, places] + correction + below


@inner_kernel
def _fill_label_set(program: Program, layer: int, first_set: int, bus: int) -> None:
    """Gather the ways on from this bus: over its line, or past its subtree after a cut."""
    vertex, here, sets = program.feeder.vertices[bus], program.feeder.in_layer[layer, bus], program.label_sets[layer]
    own = sets[first_set + bus]
    own.start = own.end = program.control.label_count
    for places in range(PLACE_SETS):
        if places & vertex.offered != places:
            continue
        if not here.standing | places:
            merge(program.labels, own, sets[first_set + bus + 1], here.line_h + here.bus_h, 0.0, 0.0)
            continue
        for backfed in range(2):
            cost, hours = cut_cost(program, layer, bus, places, backfed), hours_passed_up(here, places)
            if cost < np.inf:
                merge(program.labels, own, sets[first_set + vertex.end], hours, backfed * here.restorable, cost)


@inner_kernel
def _fill_chain(program: Program, layer: int, top: int) -> None:
    """Fill the label sets for the chain of last branches that starts at this bus."""
    feeder, control, context, sets = program.feeder, program.control, program.context, program.label_sets[layer]
    first_set = feeder.vertices[top].first_label_set
    end = feeder.vertices[top].end
    last = program.labels[control.label_count]
    last.hours = last.restorable = last.cost = 0.0
    sets[first_set + end].start, sets[first_set + end].end = control.label_count, control.label_count + 1
    control.label_count += 1
    context.linear_from_h = feeder.in_layer[layer, top].most_spanning_h if feeder.head.is_capped else 0.0
    for bus in range(end - 1, top, -1):
        _fill_label_set(program, layer, first_set, bus)
        context.hours_before = feeder.in_layer[layer, bus].hours_before - feeder.in_layer[layer, top].hours_before
        context.load_before = feeder.vertices[bus].before - feeder.vertices[top].before
        context.load = feeder.vertices[top].below - context.load_before
        control.work += thin(program.labels, sets[first_set + bus], feeder.head, context, control.max_labels)
        control.label_count = sets[first_set + bus].end


@inner_kernel
def relax(program: Program) -> float:
    """Fill the label sets for the ties as they are decided, and return the bound."""
    feeder, control, vertices = program.feeder, program.control, program.feeder.vertices
    control.label_count, control.ties_price, bound = 0, feeder.head.constant, 0.0
    for layer in range(len(feeder.layers)):
        for index in range(len(feeder.ties)):
            price, choice = feeder.tie_prices[layer, index], feeder.ties[index].choice
            control.ties_price += price if choice == IN else min(price, 0.0) if choice == FREE else 0.0
        find_restorable(feeder, layer)
        for top in range(len(vertices) - 1, -1, -1):
            if top == 0 or vertices[top].end != vertices[vertices[top].parent].end:
                _fill_chain(program, layer, top)
        best = np.inf
        for places in range(PLACE_SETS):
            if places & vertices[0].offered == places:
                for backfed in range(2):
                    best = min(best, cut_cost(program, layer, 0, places, backfed))
        bound += best
    return control.ties_price + bound
