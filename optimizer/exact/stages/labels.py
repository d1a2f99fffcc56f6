"""The labels of the tree program, and which of them can be dropped.

A *label* is one way to place devices in a part of the feeder whose top sector is still *open*, since the device above
it has yet to be chosen. Each of that sector's fault hours will cost the load below its top, less what is restored.
"""

import numpy as np

from switchopt.models.kernels import (
    Bundle,
    Floats,
    IntGrid,
    Ints,
    Record,
    RecordGrid,
    Records,
    inline_kernel,
    inner_kernel,
)

NO_TIE = -1  # as a label's `external`
MOST_LABELS = 4096  # in one set; at that number it is thinned at once
_DEPTH = 34  # A feeder's largest branches come last, so the sets that wait for a branch are few.
_MOST_LINKS = 1 << 20


class Label(Record):
    hours: float  # of the faults in the open sector
    spanning_h: float  # the part of those that also blackens a restorable sector below
    spanning_cost: float  # what they cost by that; in a closed label, the least cost without the faults of its cut
    restorable: float  # of the load that devices cut off from the open sector
    cost: float  # of the closed sectors, and the prices of all devices
    ties_price: float  # the part of that for ties
    least_lost: float  # It can be the cheapest only if a fault in its sector leaves at least this load off,
    most_lost: float  # and at most this.
    external: int  # the table of the external tie that it has bought; ALL_TIES for several
    loop: int  # the rank of the highest meeting of the loops that it has bought; past the last for none
    choice: int  # its copies: 0 for none, minus one more than a copy for one, and else a row of `Space.links`


class LabelSet(Record):
    """The labels for one part of the feeder, and what the rest of their sector can be at most."""

    load: float  # of the part
    hours: float  # the most that a label can have
    other_load: float
    other_h: float
    most_restorable: float  # of the part
    most_capped: float  # the most restorable load that the tables above the part can take away again
    may_end_loop: int
    owner: int  # the vertex whose branches it gathers
    count: int
    thinned: int  # its count after it was last thinned
    last_rival: int  # the label that has last beaten another by itself, and is tried first


class Effort(Record):
    width: int  # the most labels that a set keeps; beyond that, the bound pays for those that are dropped
    link_count: int
    is_rough: int  # whether labels are compared as if no table could bind, which is quick but gives no bound
    work: int


class Space(Bundle):
    """One worker's space. A part has two sets: for when its temporary faults last, and for when they are cleared."""

    effort: Records[Effort]
    sets: Records[LabelSet]
    labels: RecordGrid[Label]  # by set; one more than the most is the place for a label under test
    links: IntGrid  # pairs of choices
    closed_at: Ints  # by state of supply: one more than the position of its label among the closed ones
    offer_prices: Floats  # by offer of the subproblem: the price of its cheapest copy
    offer_copies: Ints


CLOSED, NEW, PRODUCT = 2 * _DEPTH, 2 * _DEPTH + 1, 2 * _DEPTH + 3  # sets for the work in hand; NEW has two


def space_for(states: int, offers: int) -> Space:
    return Space(
        Effort.zeros(1),
        LabelSet.zeros(PRODUCT + 1),
        Label.grid(PRODUCT + 1, MOST_LABELS + 1),
        np.empty((_MOST_LINKS, 2), np.int64),
        np.zeros(states, np.int64),
        np.zeros(offers),
        np.zeros(offers, np.int64),
    )


@inner_kernel
def link(space: Space, one: int, other: int) -> int:
    """The choice that holds both. When the links run out, the plan loses devices but the bound is unharmed."""
    effort = space.effort[0]
    if one == 0 or other == 0 or effort.link_count == len(space.links):
        return one or other
    space.links[effort.link_count, 0], space.links[effort.link_count, 1] = one, other
    effort.link_count += 1
    return effort.link_count - 1


@inline_kernel
def _regret(context: LabelSet, rival: Label, label: Label) -> float:
    """The rival ends up dearer than the label by at most this, plus its extra hours times the label's lost load."""
    regret, shortfall = rival.cost - label.cost, label.restorable - rival.restorable
    if shortfall > 0:
        regret += (rival.hours + context.other_h) * shortfall
    else:
        sure = context.most_restorable - context.most_capped
        regret -= rival.hours * max(min(rival.restorable, sure) - label.restorable, 0.0)
    if rival.loop > label.loop or (
        label.external != NO_TIE and rival.external != label.external and rival.external != 0
    ):
        # The rival can buy those ties at a higher cut. Where a loop ends before that, this sector may miss them.
        regret += label.ties_price + context.may_end_loop * (context.other_h + rival.hours) * context.most_capped
    if context.most_capped:
        spanning_h, spanning_cost = label.spanning_h - rival.spanning_h, label.spanning_cost - rival.spanning_cost
        regret += max(spanning_h * context.most_capped, spanning_cost, 0.0)
    return regret


@inner_kernel
def _is_dominated(space: Space, number: int, position: int, count: int, margin: float) -> bool:
    """Whether one of the first `count` other labels is always within the margin of this one. If not, narrow
    its range."""
    context, labels = space.sets[number], space.labels[number]
    label = labels[position]
    net = context.load - label.restorable
    rounding = 1e-9 * (context.load + context.other_load)
    low = max(label.least_lost, net - rounding)
    high = min(label.most_lost, net + context.other_load + min(context.most_capped, label.restorable) + rounding)
    if low > high and margin == 0 and count > (position < count):
        return True
    rival = min(context.last_rival, count - 1)
    for tried in range(count):
        if rival != position:
            regret, slope = _regret(context, labels[rival], label), labels[rival].hours - label.hours
            beats_low, beats_high = regret + slope * low <= margin, regret + slope * high <= margin
            if beats_low and beats_high:
                context.last_rival, space.effort[0].work = rival, space.effort[0].work + tried
                return True
            if beats_low:
                low = (margin - regret) / slope
            elif beats_high:
                high = (margin - regret) / slope
        rival = rival + 1 if rival + 1 < count else 0
    space.effort[0].work += count
    label.least_lost, label.most_lost = low - rounding, high + rounding
    return False


@inner_kernel
def thin(space: Space, number: int, width: int) -> None:
    """Drop the labels that can never be the cheapest. If too many are left, drop those that can win only by a small
    margin, and take that margin off the others, which keeps the bound valid."""
    own, labels, margin = space.sets[number], space.labels[number], 0.0
    for position in range(own.count - 1, -1, -1):
        if _is_dominated(space, number, position, own.count, 0.0):
            labels[position], own.count = labels[own.count - 1], own.count - 1
    while own.count > width:
        margin, kept = max(4 * margin, 1e-5 * abs(labels[0].cost + labels[0].hours * own.load), 1e-300), 0
        for position in range(own.count):
            labels[position].least_lost, labels[position].most_lost = 0.0, np.inf
            if not _is_dominated(space, number, position, kept, margin):
                labels[kept], kept = labels[position], kept + 1
        for label in labels[:kept]:
            label.cost -= margin if kept < own.count else 0.0
            label.least_lost, label.most_lost = 0.0, np.inf
        own.count = kept
    own.thinned = own.count


@inner_kernel
def spare_label(space: Space, number: int) -> Label:
    """The place in which to write a label before it is offered to this set."""
    return space.labels[number, space.sets[number].count]


@inner_kernel
def offer(space: Space, number: int, other_choice: int) -> None:
    """Keep the spare label unless it is dominated, and only then join the other choice to its own."""
    own = space.sets[number]
    if _is_dominated(space, number, own.count, own.count, 0.0):
        return
    label = spare_label(space, number)
    label.choice, own.count = link(space, label.choice, other_choice), own.count + 1
    if own.count == MOST_LABELS:
        thin(space, number, MOST_LABELS * 3 // 4)
