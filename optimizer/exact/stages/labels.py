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
MOST_LABELS = 1024  # in one set; at that number it is thinned at once
_DEPTH = 34  # A feeder's largest branches come last, so the sets that wait for a branch are few.
_MOST_LINKS = 1 << 20


class Label(Record):
    hours: float  # of the faults in the open sector
    spanning_h: float  # the part of those that also blackens a restorable sector below
    restorable: float  # of the load that devices cut off from the open sector
    cost: float  # of the closed sectors, and the prices of all devices
    ties_price: float  # the part of that for ties
    external: int  # the table of the external tie that it has bought; ALL_TIES for several
    loop: int  # the rank of the highest meeting of the loops that it has bought; past the last for none
    choice: int  # its copies: 0 for none, minus one more than a copy for one, and else a row of `Space.links`


class LabelSet(Record):
    """The labels for one part of the feeder, and what the rest of their sector can be at most."""

    load: float  # of the part
    hours: float  # the most that a label can have
    other_load: float
    other_h: float
    may_be_capped: int
    may_end_loop: int
    owner: int  # the vertex whose branches it gathers
    count: int
    thinned: int  # its count after it was last thinned
    last_rival: int  # the label that has last beaten another by itself, and is tried first


class Effort(Record):
    width: int  # the most labels that a set keeps; beyond that, the bound pays for those that are dropped
    link_count: int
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
def _regret(context: LabelSet, rival: Label, label: Label) -> tuple[float, float]:
    """The rival ends up dearer than the label by at most the first, plus the second for each unit of other load."""
    regret = rival.cost - label.cost + context.other_h * max(label.restorable - rival.restorable, 0.0)
    regret += rival.hours * (context.load - rival.restorable) - label.hours * (context.load - label.restorable)
    if rival.loop > label.loop or (
        label.external != NO_TIE and rival.external != label.external and rival.external != 0
    ):
        # The rival can buy those ties at a higher cut. Where a loop ends before that, this sector may lose them all.
        regret += label.ties_price
        regret += context.may_end_loop * (context.other_h + rival.hours) * (context.load + context.other_load)
    if not context.may_be_capped:
        return regret, rival.hours - label.hours
    rival_h, label_h = rival.hours - rival.spanning_h, label.hours - label.spanning_h
    if_all_is_lost = rival_h * rival.restorable - label_h * label.restorable
    if_surplus_is_lost = if_all_is_lost - (rival_h - label_h) * min(rival.restorable, label.restorable)
    return regret + max(if_all_is_lost, if_surplus_is_lost, 0.0), max(rival.hours - label.hours, rival_h - label_h)


@inner_kernel
def _is_dominated(space: Space, number: int, position: int, count: int, margin: float) -> bool:
    """Whether, whatever the rest of the sector is, one of the first `count` other labels is within the margin of it."""
    context, labels = space.sets[number], space.labels[number]
    label, low, high = labels[position], 0.0, context.other_load  # It may still win for other loads in this range.
    rival = min(context.last_rival, count - 1)
    for tried in range(count):
        if rival != position:
            regret, slope = _regret(context, labels[rival], label)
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
            if not _is_dominated(space, number, position, kept, margin):
                labels[kept], kept = labels[position], kept + 1
        for label in labels[: kept if kept < own.count else 0]:
            label.cost -= margin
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
