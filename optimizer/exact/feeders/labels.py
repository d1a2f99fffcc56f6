"""This module merges and thins the label sets of the dynamic program.

A *label* is one way to finish a sector from some bus on, and to cut up all that hangs below it. The labels of a set are
sorted by their restorable load, and then by their hours.
"""

import numpy as np

from switchopt.exact.feeders.layout import Head
from switchopt.models.kernels import Record, Records, inner_kernel


class Label(Record):
    hours: float  # of the faults that it adds to the sector
    restorable: float  # the load of the subtrees that it cuts off, and that ties can feed
    cost: float  # of those subtrees, with the prices of their switches
    loss: float  # while thinning: the most by which a label that it stands in for was better; negative if dropped


class LabelSet(Record):
    """A label set is a range of the labels."""

    start: int
    end: int


class Context(Record):
    """This is the most that a sector can have gathered before the labels of a set take over."""

    hours_before: float
    load_before: float
    load: float  # from there on
    linear_from_h: float  # A label's cost is linear in its hours from this many on.


@inner_kernel
def merge(
    labels: Records[Label], into: LabelSet, after: LabelSet, hours: float, restorable: float, cost: float
) -> None:
    """Merge into a set a copy of the set `after`, with these figures added to each label."""
    kept = into.end - 1
    into.end += after.end - after.start
    target = into.end - 1
    for source in range(after.end - 1, after.start - 1, -1):
        key = (labels[source].restorable + restorable, labels[source].hours + hours)
        while kept >= into.start and (labels[kept].restorable, labels[kept].hours) > key:
            labels[target] = labels[kept]
            kept, target = kept - 1, target - 1
        labels[target].restorable, labels[target].hours = key
        labels[target].cost, labels[target].loss = labels[source].cost + cost, 0.0
        target -= 1


@inner_kernel
def _regret(head: Head, one: Label, other: Label, context: Context) -> float:
    """Return the most by which one label can end up dearer than the other, whatever the sector gathers before them."""
    more_hours, less_restored = one.hours - other.hours, max(other.restorable - one.restorable, 0.0)
    regret = one.cost - other.cost + less_restored * context.hours_before
    if one.restorable == 0 and other.restorable > 0:
        regret += head.top_price
    if head.is_capped:
        slope = context.load_before + context.load if more_hours > 0 else context.load - other.restorable
        return regret + more_hours * slope + less_restored * one.hours
    own = one.hours * (context.load - one.restorable) - other.hours * (context.load - other.restorable)
    return regret + own + max(more_hours, 0.0) * context.load_before


@inner_kernel
def _keep_convex_hull(labels: Records[Label], own: LabelSet, linear_from_h: float) -> None:
    """Among labels with the same restorable load, keep those on the lower convex hull of cost over hours."""
    end = own.start
    for index in range(own.start, own.end):
        label = labels[index]
        while end >= own.start + 2:
            first, middle = labels[end - 2], labels[end - 1]
            if first.restorable != label.restorable or not linear_from_h <= first.hours < middle.hours < label.hours:
                break
            if (middle.cost - first.cost) * (label.hours - first.hours) < (label.cost - first.cost) * (
                middle.hours - first.hours
            ):
                break
            end -= 1
        labels[end], end = label, end + 1
    own.end = end


@inner_kernel
def _drop_within(labels: Records[Label], own: LabelSet, head: Head, context: Context, allowed: float) -> float:
    """Drop the labels that can win by no more than this, and return the least by which any other can."""
    closest, end = np.inf, own.start
    for index in range(own.start, own.end):
        for rival in range(own.start, own.end):
            if rival != index and labels[rival].loss >= 0:
                regret = _regret(head, labels[rival], labels[index], context) + labels[index].loss
                if regret <= allowed:
                    labels[rival].loss, labels[index].loss = max(labels[rival].loss, regret), -1.0
                    break
                closest = min(closest, regret)
    for index in range(own.start, own.end):
        if labels[index].loss >= 0:
            labels[end] = labels[index]
            labels[end].cost, labels[end].loss, end = labels[end].cost - labels[end].loss, 0.0, end + 1
    own.end = end
    return closest


@inner_kernel
def thin(labels: Records[Label], own: LabelSet, head: Head, context: Context, most: int) -> int:
    """Drop the labels that can never be the cheapest, and return the work that it took.

    If too many remain, those go that can win by little. Their stand-ins get cheaper by as much, so the bound holds.
    """
    _keep_convex_hull(labels, own, context.linear_from_h)
    allowed, work = 0.0, 0
    while work == 0 or own.end - own.start > most:
        work += (own.end - own.start) ** 2 // 32 + 1
        allowed = 4 * max(_drop_within(labels, own, head, context, allowed), allowed)
    return work
