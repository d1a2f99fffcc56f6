"""This module bounds what the undecided arcs of a restoration could still bring, if there were no limits."""

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel
from switchopt.models.simulator.grid.records import Sizes
from switchopt.models.simulator.restoration.arcs import Partial, leads_to_gray, price_of_isolating, site_of
from switchopt.models.simulator.restoration.area import Area, is_gray
from switchopt.models.simulator.sectors import usable_entries


class Subtree(Record):
    """This is the most that the subtree of a spine sector can bring, less prices, for each state of that sector."""

    unfed: float
    fed_from_above: float
    fed_from_within: float
    is_reached: int


class Reach(Bundle):
    subtrees: Records[Subtree]  # by sector; none is reached between calls
    queue: Ints  # the sectors that are reached


def reach_for(sizes: Sizes) -> Reach:
    """Make room for the sectors that arcs can reach."""
    return Reach(Subtree.zeros(sizes.sectors), np.zeros(sizes.sectors, np.int64))


@inner_kernel
def _visit(reach: Reach, area: Area, sector: int, count: int, price: float) -> int:
    """Note that a gray sector is reached, and can get a supply of its own at this price. Return the queue's length."""
    if not is_gray(area, sector):
        return count
    own = reach.subtrees[sector]
    if not own.is_reached:
        own.is_reached, reach.queue[count], count = 1, sector, count + 1
        own.unfed, own.fed_from_above, own.fed_from_within = 0.0, 0.0, -np.inf
    own.fed_from_within = max(own.fed_from_within, -price)
    return count


@inner_kernel
def _visit_neighbours(reach: Reach, area: Area, index: int, count: int) -> int:
    sectors, child = area.partition.sectors, index + 1
    count = _visit(reach, area, sectors[index].parent, count, np.inf)
    while child < sectors[index].end:
        if sectors[child].on_spine:
            count = _visit(reach, area, child, count, np.inf)
        child = sectors[child].end
    for usable in usable_entries(area.partition):
        entry = area.grid.entries[usable]
        if leads_to_gray(area, index, entry):
            count = _visit(reach, area, area.partition.sector_of[entry.bus], count, area.prices[entry.site])
    return count


@inner_kernel
def _best_with_prices(reach: Reach, area: Area, spine: Ints) -> float:
    """Run a dynamic program up the spine, in which each fed piece holds a supply and pays for its borders.

    It takes a sixth off the proofs by fault on networks with many ties.
    """
    total = 0.0
    for index in spine:
        own = reach.subtrees[index]
        if own.is_reached:
            own.fed_from_above += area.partition.sectors[index].whole_worth - price_of_isolating(area, index)
            own.fed_from_within += own.fed_from_above
    for position in range(len(spine) - 1, -1, -1):
        sector, own = area.partition.sectors[spine[position]], reach.subtrees[spine[position]]
        if not own.is_reached:
            continue
        if spine[position] == area.outage.top or not reach.subtrees[sector.parent].is_reached:
            total += max(own.unfed, own.fed_from_within)
            continue
        parent, price = reach.subtrees[sector.parent], area.prices[sector.top]
        attached = max(own.fed_from_above, own.unfed - price)
        parent.unfed += max(own.unfed, own.fed_from_within - price)
        parent.fed_from_within = max(parent.fed_from_within + attached, parent.fed_from_above + own.fed_from_within)
        parent.fed_from_above += attached
    return total


@inner_kernel
def still_reachable(reach: Reach, partial: Partial, head: int, spine: Ints, is_priced: bool) -> tuple[float, float]:
    """Bound the worth less prices, and the rank, that the stack of arcs from `head` down can bring."""
    area, count, due = partial.area, 0, 0.0
    while head >= 0:
        arc = partial.arcs[head]
        price, head = area.prices[site_of(area, arc)], arc.next
        count = _visit(reach, area, arc.sector, count, price if arc.entry >= 0 else 0.0)
        if arc.entry < 0:  # The line has to be opened, unless its sector is fed.
            due += price
            reach.subtrees[arc.sector].fed_from_above += price if is_gray(area, arc.sector) else 0.0
    done, worth, rank = 0, 0.0, 0.0
    while done < count:
        sector = area.partition.sectors[reach.queue[done]]
        worth, rank = worth + sector.whole_worth, rank + sector.whole_rank
        count, done = _visit_neighbours(reach, area, reach.queue[done], count), done + 1
    if is_priced:
        worth = _best_with_prices(reach, area, spine) - due
    for index in reach.queue[:count]:
        reach.subtrees[index].is_reached = 0
    return worth, rank
