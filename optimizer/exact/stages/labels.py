"""This module defines the labels of the tree program, and finds those that can be dropped.

A *label* is one way to place devices in a part of the feeder whose top sector is still *open*, since the device above
it has yet to be chosen. Each of that sector's fault hours will cost its *lost load*: the load below its top, less what
is restored. A label is dropped if, for every lost load that it could end up with, some rival ends up no dearer. If too
many are left, a near rival becomes the *stand-in* of a label, and gets a *discount* that makes it as cheap.
The *tables* that limit what is restored, and the two kinds of tie, are explained in `subproblems.py`.
"""

import numpy as np

from switchopt.exact.stages.bands import Bands, shortfall_of
from switchopt.exact.stages.lesson_sets import LessonSet, sum_of_extra, sums_for
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import holds_external
from switchopt.models.kernels import (
    Bundle,
    FloatGrid,
    Floats,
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
    escapes: LessonSet  # the lessons ahead that its devices escape; only a strict pass keeps up this and the bands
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
    margin: float  # The last stand-ins were this near, and the next start with half of that.
    discounted: float  # the most that any solution of this pass has got in discounts
    width: int  # the most labels that a set keeps; stand-ins take the place of any more
    narrow_width: int  # the same in a rough pass, and in any other after its `wide_steps`
    wide_steps: int
    is_rough: int  # whether labels are compared without refunds and loops, which is quick but gives no bound
    link_count: int
    work: int
    first_work: int  # at the start of this pass


class Sets(Bundle):
    """A part has two sets of labels: one for when its temporary faults last, and one for when they are cleared."""

    effort: Effort
    heads: Records[LabelSet]
    labels: RecordGrid[Label]  # by set; the one after the last is the place for a label under test
    links: IntGrid  # pairs of choices
    penalties: FloatGrid  # the most that each lesson can add to the value, as `lesson_sets.py` adds that up
    discounts: Floats  # by label of the set in hand: what it has to give to stand in for others


def sets_for() -> Sets:
    """Make room for one worker's labels."""
    labels, links = Label.grid(PRODUCT + 1, MOST_LABELS + 1), np.empty((_MOST_LINKS, 2), np.int64)
    width = min(SETTINGS.width, MOST_LABELS * 3 // 4)
    return Sets(
        Effort.single(width=width, narrow_width=SETTINGS.narrow_width, wide_steps=SETTINGS.wide_steps),
        LabelSet.zeros(PRODUCT + 1),
        labels,
        links,
        sums_for(),
        np.zeros(MOST_LABELS + 1),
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
def penalty_of(sets: Sets, escapes: LessonSet, other_escapes: LessonSet) -> float:
    """Return the most that it can cost to have only the first of these escapes, or the slack if that is less."""
    return sum_of_extra(sets.penalties, other_escapes, escapes, sets.effort.slack)


@inline_kernel
def _strict_regret(head: LabelSet, sets: Sets, rival: Label, label: Label) -> float:
    """Return the most that bands and lessons add to the rival's regret."""
    regret = penalty_of(sets, rival.escapes, label.escapes)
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


@inline_kernel
def _rounding(head: LabelSet) -> float:
    return 1e-9 * (head.load + head.other_load)


@inline_kernel
def _lost_range(head: LabelSet, label: Label) -> tuple[float, float]:
    """Return the least and the most lost load with which a label can end up as the cheapest."""
    own_lost = head.load - label.restorable
    most = own_lost + head.other_load + min(head.most_capped, label.restorable)
    return max(label.least_lost, own_lost - _rounding(head)), min(label.most_lost, most + _rounding(head))


@inline_kernel
def _later_regret(head: LabelSet, sets: Sets, rival: Label, label: Label) -> float:
    """Return all of the regret that is not in the first."""
    regret = _further_regret(head, rival, label)
    return regret + _strict_regret(head, sets, rival, label) if sets.effort.slack else regret


@inner_kernel
def _is_dominated(sets: Sets, number: int, position: int, count: int) -> bool:
    """Return whether one of the first `count` others is always as cheap as a label, or else narrow its range."""
    head, labels, label = sets.heads[number], sets.labels[number], sets.labels[number, position]
    low, high = _lost_range(head, label)
    if low > high and count > (position < count):
        return True
    rival = min(head.last_rival, count - 1)
    for tried in range(count):
        slope, regret = labels[rival].hours - label.hours, _first_regret(head, labels[rival], label)
        if regret + min(slope * low, slope * high) <= 0 and rival != position:
            regret += _later_regret(head, sets, labels[rival], label)
            beats_low, beats_high = regret + slope * low <= 0, regret + slope * high <= 0
            if beats_low and beats_high:
                head.last_rival, sets.effort.work = rival, sets.effort.work + tried
                return True
            if beats_low:
                low = -regret / slope
            elif beats_high:
                high = -regret / slope
        rival = rival + 1 if rival + 1 < count else 0
    sets.effort.work += count
    label.least_lost, label.most_lost = low - _rounding(head), high + _rounding(head)
    return False


@inner_kernel
def _stand_in_for(sets: Sets, number: int, position: int, count: int, margin: float) -> bool:
    """Let one of the first `count` labels stand in for this one, if it ends up dearer by no more than the margin."""
    head, labels, label = sets.heads[number], sets.labels[number], sets.labels[number, position]
    low, high = _lost_range(head, label)
    nearest, least = -1, margin
    for rival in range(count):
        slope = labels[rival].hours - label.hours
        regret = _first_regret(head, labels[rival], label) + max(slope * low, slope * high)
        if regret <= least:
            regret += _later_regret(head, sets, labels[rival], label)
            if regret <= least:
                nearest, least = rival, regret
    sets.effort.work += count
    if nearest >= 0:
        sets.discounts[nearest] = max(sets.discounts[nearest], least)
        labels[nearest].least_lost, labels[nearest].most_lost = 0.0, np.inf
    return nearest >= 0


@inner_kernel
def _drop_within(sets: Sets, number: int, margin: float) -> None:
    """Drop the labels that can win by no more than the margin. Discounts make their stand-ins as cheap as they were."""
    head, labels, kept = sets.heads[number], sets.labels[number], 0
    for position in range(head.count):
        if not _stand_in_for(sets, number, position, kept, margin):
            labels[kept], sets.discounts[kept], kept = labels[position], 0.0, kept + 1
    head.count, most = kept, 0.0
    if not sets.effort.is_rough:  # A rough pass proves nothing, and gives the true value of its solution.
        for position in range(kept):
            labels[position].cost -= sets.discounts[position]
            most = max(most, sets.discounts[position])
    sets.effort.discounted += most


@inline_kernel
def _width(effort: Effort) -> int:
    is_narrow = effort.is_rough or effort.work > effort.first_work + effort.wide_steps
    return min(effort.narrow_width, effort.width) if is_narrow else effort.width


@inner_kernel
def thin(sets: Sets, number: int, share: float) -> None:
    """Drop the labels that can never be the cheapest, and beyond this share of the width those that win by little."""
    head, labels, effort, growth = sets.heads[number], sets.labels[number], sets.effort, 0.5
    for position in range(head.count - 1, -1, -1):
        if _is_dominated(sets, number, position, head.count):
            labels[position], head.count = labels[head.count - 1], head.count - 1
    while head.count > max(share * _width(effort), 1):
        least = 1e-5 * abs(labels[0].cost + labels[0].hours * head.load)
        effort.margin, growth = max(growth * effort.margin, least, 1e-300), 2.0
        _drop_within(sets, number, effort.margin)
    head.thinned = head.count


@inner_kernel
def thin_if_grown(sets: Sets, number: int) -> None:
    """Thin a set that has grown by half since it was last thinned, or beyond the width."""
    head = sets.heads[number]
    if head.count > min(head.thinned + head.thinned // 2 + 2, _width(sets.effort)):
        thin(sets, number, 0.75)


@inner_kernel
def spare_label(sets: Sets, number: int) -> Label:
    """Return the place in which to write a label before it is offered to this set."""
    return sets.labels[number, sets.heads[number].count]


@inner_kernel
def offer(sets: Sets, number: int, other_choice: int, is_tested: bool) -> None:
    """Keep the spare label unless a test finds it dominated, and only then join the other choice to its own."""
    head = sets.heads[number]
    if is_tested and _is_dominated(sets, number, head.count, head.count):
        return
    label = spare_label(sets, number)
    label.choice, head.count = link(sets, label.choice, other_choice), head.count + 1
    if head.count >= min(MOST_LABELS, 2 * _width(sets.effort)):
        thin(sets, number, 1.0)
