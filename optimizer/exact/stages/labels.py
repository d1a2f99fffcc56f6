"""This module defines the labels of the tree program, and finds those that can be dropped.

A *label* is one way to place devices in a part of the feeder whose top sector is still *open*, since the device above
it has yet to be chosen. Each of that sector's fault hours will cost its *lost load*: the load below its top, less what
is restored. A label is dropped if, for every lost load that it could end up with, some rival ends up no dearer.
The *tables* that limit what is restored, and the two kinds of tie, are explained in `subproblems.py`.
"""

import numpy as np

from switchopt.exact.stages.bands import Bands, shortfall_of
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import holds_external
from switchopt.models.kernels import (
    Bundle,
    FloatGrid,
    IntGrid,
    Record,
    RecordGrid,
    Records,
    inline_kernel,
    inner_kernel,
    slice_kernel,
)

MOST_LABELS = 4096  # in one set; at that number it is thinned at once
_DEPTH = 34  # A feeder's largest branches come last, so the sets that wait for a branch are few.
_MOST_LINKS = 1 << 20
# After the sets that wait come those for the work in hand. ABOVE is the first of two.
ABOVE, PRODUCT = 2 * _DEPTH, 2 * _DEPTH + 2


class Label(Record):
    hours: float  # of the faults in the open sector
    spanning_h: float  # the part of those that also blackens a restorable sector below
    spanning_cost: float  # what those faults cost by that
    restorable: float  # of the load that devices cut off from the open sector
    apart: float  # the part of the restorable load in subtrees that no loop leads into
    cost: float  # of the closed sectors, and the prices of all devices
    ties_price: float  # the part of that for ties
    least_lost: float  # It can be the cheapest only if its lost load ends up at least this,
    most_lost: float  # and at most this.
    external: int  # the table for the external ties that it has bought
    chain: int  # the same, for those in the other subtrees, from which a loop could carry power on
    loop: int  # the rank of the highest meeting of the loops that it has bought; past the last for none
    choice: int  # its copies: 0 for none, minus one more than a copy for one, and else a row of `Sets.links`
    escapes: int  # the set of the lessons ahead that its devices escape; only a strict pass keeps up this and the bands
    bands: Bands


class LabelSet(Record):
    """This describes the labels for one part of the feeder, and what the rest of their sector can be at most."""

    load: float  # of the part
    hours: float  # the most that a label can have
    most_restorable: float
    other_load: float
    other_h: float
    most_capped: float  # the most restorable load that tables and lessons above the part can take away again
    may_end_loop: int  # that of its owner, or 0 in a rough pass
    may_refund: int  # whether a table can bind, or 0 in a rough pass
    caps_by_level: int  # whether it may then bind at only some of the levels
    owner: int  # the vertex whose branches it gathers
    count: int
    thinned: int  # its count after it was last thinned
    last_rival: int  # the label that has last beaten another by itself, and is tried first


class Effort(Record):
    slack: float  # the most that bands and lessons can add to the value; 0 unless the pass is strict
    margin: float  # A rough strict pass drops the labels that can win by no more than this.
    width: int  # the most labels that a set keeps; beyond that, the bound pays for those that are dropped
    strict_steps: int  # the work that strict passes get, beyond twice that of the first one
    is_rough: int  # whether labels are compared without refunds and loops, which is quick but gives no bound
    link_count: int
    work: int
    last_work: int  # A pass is given up beyond this.


class Sets(Bundle):
    """A part has two sets of labels: one for when its temporary faults last, and one for when they are cleared."""

    effort: Effort
    heads: Records[LabelSet]
    labels: RecordGrid[Label]  # by set; the one after the last is the place for a label under test
    links: IntGrid  # pairs of choices
    penalties: FloatGrid  # by byte of a set of lessons, and by its value: the most that those lessons can cost


def sets_for() -> Sets:
    """Make room for one worker's labels."""
    labels, links = Label.grid(PRODUCT + 1, MOST_LABELS + 1), np.empty((_MOST_LINKS, 2), np.int64)
    return Sets(
        Effort.single(width=SETTINGS.width, strict_steps=SETTINGS.strict_steps),
        LabelSet.zeros(PRODUCT + 1),
        labels,
        links,
        np.zeros((8, 256)),
    )


@slice_kernel
def labels_of(sets: Sets, number: int) -> Records[Label]:
    """Return the labels of one set."""
    return sets.labels[number][: sets.heads[number].count]


@inner_kernel
def link(sets: Sets, one: int, other: int) -> int:
    """Return the choice that holds both. When the links run out, the plan loses devices but the bound is unharmed."""
    effort = sets.effort
    if one == 0 or other == 0 or effort.link_count == len(sets.links):
        return one or other
    sets.links[effort.link_count, 0], sets.links[effort.link_count, 1] = one, other
    effort.link_count += 1
    return effort.link_count - 1


@inline_kernel
def _has_ties_of(head: LabelSet, rival: Label, label: Label) -> bool:
    has_chain = not head.may_end_loop or holds_external(rival.chain, label.chain)
    return holds_external(rival.external, label.external) and rival.loop <= label.loop and has_chain


@inline_kernel
def _credit(head: LabelSet, rival: Label, label: Label) -> float:
    """Return what the rival gains by restoring more, as far as no mean table can take that away."""
    return rival.hours * max(min(rival.restorable, head.most_restorable - head.most_capped) - label.restorable, 0.0)


@inline_kernel
def _first_regret(head: LabelSet, rival: Label, label: Label) -> float:
    """Return the part of the regret that comes of costs and loads. It rules out most rivals, and the rest only adds.

    A rival's *regret* is the most by which it ends up dearer, apart from its extra hours times the label's lost load.
    """
    shortfall = label.restorable - rival.restorable
    shortfall = max(shortfall, label.apart - rival.apart) if head.may_end_loop else shortfall
    by_load = (rival.hours + head.other_h) * max(shortfall, 0.0) - _credit(head, rival, label) * (shortfall <= 0)
    return rival.cost - label.cost + by_load


@inline_kernel
def _further_regret(head: LabelSet, rival: Label, label: Label) -> float:
    """Return the most that ties and refunds add to the rival's regret."""
    regret = 0.0
    if not _has_ties_of(head, rival, label):
        # The rival can buy those ties at a higher cut. Where a loop ends before that, this sector may miss them.
        regret += label.ties_price + head.may_end_loop * (head.other_h + rival.hours) * head.most_capped
    if head.may_refund and label.spanning_h:  # The label's lead in refunds is greatest where its own stop growing.
        excess = min(head.most_capped, label.spanning_cost / label.spanning_h)
        regret += max(label.spanning_h * excess - min(rival.spanning_h * excess, rival.spanning_cost), 0.0)
    return regret


@inline_kernel
def penalty_of(sets: Sets, lessons: int) -> float:
    """Return the most that this set of lessons can add to the value, or the slack if that is less."""
    penalty, byte = 0.0, 0
    while lessons and penalty < sets.effort.slack:
        penalty, lessons, byte = penalty + sets.penalties[byte, lessons & 255], lessons >> 8, byte + 1
    return min(penalty, sets.effort.slack)


@inline_kernel
def _strict_regret(head: LabelSet, sets: Sets, rival: Label, label: Label) -> float:
    """Return the most that bands and lessons add to the rival's regret."""
    regret = penalty_of(sets, label.escapes & ~rival.escapes)
    if head.caps_by_level:  # All that the rival restores beyond the label may lie at a level whose table binds.
        shortfall = shortfall_of(rival.bands, label.bands) - max(label.restorable - rival.restorable, 0.0)
        regret += (rival.hours + head.other_h) * max(shortfall, 0.0) + _credit(head, rival, label)
    return min(regret, sets.effort.slack)


@inner_kernel
def refund(label: Label, excess: float) -> float:
    """Return what a label gets back when a table takes this excess off its restorable load.

    A spanning fault blackens one of the branches too, and so may leave the others all that they can take.
    """
    return min(label.spanning_h * excess, label.spanning_cost)


@inner_kernel
def _is_dominated(sets: Sets, number: int, position: int, count: int, margin: float) -> bool:
    """Return whether one of the first `count` others is always within the margin of a label, or narrow its range.

    The range keeps all in which the label loses by less than the margin, since it may have to stand in for the winner.
    """
    head, labels, label = sets.heads[number], sets.labels[number], sets.labels[number, position]
    own_lost, rounding = head.load - label.restorable, 1e-9 * (head.load + head.other_load)
    low = max(label.least_lost, own_lost - rounding)
    high = min(label.most_lost, own_lost + head.other_load + min(head.most_capped, label.restorable) + rounding)
    if low > high and count > (position < count):
        return True
    rival, near_low, near_high = min(head.last_rival, count - 1), low, high
    for tried in range(count):
        slope, regret = labels[rival].hours - label.hours, _first_regret(head, labels[rival], label)
        if regret + min(slope * low, slope * high) <= margin and rival != position:
            regret += _further_regret(head, labels[rival], label)
            regret += _strict_regret(head, sets, labels[rival], label) if sets.effort.slack else 0.0
            beats_low, beats_high = regret + slope * low <= margin, regret + slope * high <= margin
            if beats_low and beats_high:
                head.last_rival, sets.effort.work = rival, sets.effort.work + tried
                return True
            if beats_low:
                low, near_low = (margin - regret) / slope, max(near_low, (-margin - regret) / slope)
            elif beats_high:
                high, near_high = (margin - regret) / slope, min(near_high, (-margin - regret) / slope)
        rival = rival + 1 if rival + 1 < count else 0
    sets.effort.work += count
    label.least_lost, label.most_lost = near_low - rounding, near_high + rounding
    return False


@inner_kernel
def _drop_within(sets: Sets, number: int, margin: float) -> None:
    """Drop the labels that can win by no more than the margin, and take it off the others, which keeps the bound."""
    head, labels, kept = sets.heads[number], sets.labels[number], 0
    for position in range(head.count):
        labels[position].least_lost, labels[position].most_lost = 0.0, np.inf
        if not _is_dominated(sets, number, position, kept, margin):
            labels[kept], kept = labels[position], kept + 1
    for label in labels[:kept]:
        label.cost, label.least_lost, label.most_lost = label.cost - margin * (kept < head.count), 0.0, np.inf
    head.count = kept


@inner_kernel
def thin(sets: Sets, number: int, width: int) -> None:
    """Drop the labels that can never be the cheapest, and if too many are left, those that can win only by little."""
    head, labels, margin = sets.heads[number], sets.labels[number], 0.0
    for position in range(head.count - 1, -1, -1):
        if _is_dominated(sets, number, position, head.count, sets.effort.margin):
            labels[position], head.count = labels[head.count - 1], head.count - 1
    while head.count > width:
        margin = max(4 * margin, 1e-5 * abs(labels[0].cost + labels[0].hours * head.load), 1e-300)
        _drop_within(sets, number, margin)
    head.thinned = head.count


@inner_kernel
def thin_if_grown(sets: Sets, number: int) -> None:
    """Thin a set that has grown by half since it was last thinned, or beyond the width."""
    head = sets.heads[number]
    if head.count > min(head.thinned + head.thinned // 2 + 2, sets.effort.width):
        thin(sets, number, max(sets.effort.width * 3 // 4, 1))


@inner_kernel
def spare_label(sets: Sets, number: int) -> Label:
    """Return the place in which to write a label before it is offered to this set."""
    return sets.labels[number, sets.heads[number].count]


@inner_kernel
def offer(sets: Sets, number: int, other_choice: int, is_tested: bool) -> None:
    """Keep the spare label unless a test finds it dominated, and only then join the other choice to its own."""
    head = sets.heads[number]
    if is_tested and _is_dominated(sets, number, head.count, head.count, sets.effort.margin):
        return
    label = spare_label(sets, number)
    label.choice, head.count = link(sets, label.choice, other_choice), head.count + 1
    if head.count == MOST_LABELS:
        thin(sets, number, MOST_LABELS * 3 // 4)
