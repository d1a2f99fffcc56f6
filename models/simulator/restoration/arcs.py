"""This module holds a partial restoration: the sectors that it feeds, and a stack of the arcs that could feed more."""

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Key, Record, Records, inner_kernel
from switchopt.models.simulator.grid.records import Entry, Sizes, mix
from switchopt.models.simulator.restoration.area import GRAY, Area, is_black, is_gray, is_live
from switchopt.models.simulator.sectors import usable_entries


class Arc(Record):
    """An arc is a way to feed a sector, at `bus` from `tail`."""

    route: Key  # stands for the entries that its power passes
    sector: int
    bus: int
    tail: int
    entry: int  # -1 over a switched line
    line: int
    first: int  # the entry through which its power has come into the dark area
    last: int  # the last entry that its power has passed
    group: int
    next: int  # the arc under it on the stack, or -1


class Step(Record):
    """A step is the state after one more sector is fed. Groups are settled one by one, and `group` is the open one."""

    key: Key  # stands for the spine sectors that the open group feeds, and how
    whole_key: Key  # the same, with their laterals
    lateral_key: Key  # stands for how those laterals are cut into sectors
    kw: float  # This and the next five are sums over the open group.
    worth: float
    rank: float
    whole_kw: float
    whole_worth: float
    whole_rank: float
    usage: float  # of the open group's safe loads: the sum over its entries of their kW over their safe load
    entry_kw: float  # through the entry that is being followed
    settled_worth: float  # that the settled groups serve, less the prices of shedding
    settled_most: float  # more than that if a choice of laterals was cut short
    settled_rank: float
    paid: float  # for ties, and for cuts in the spine
    worth_left: float  # of the gray sectors that may still be fed, but for the laterals in `whole_worth`
    rank_left: float
    credit_kvar: float  # of the sectors that are not fed
    arc: int  # the one that has fed the last sector
    head: int  # the top of the stack of undecided arcs
    arc_count: int
    group: int


class Lateral(Record):
    """This is a sector that may be shed. They are listed in depth-first order."""

    worth: float
    rank: float
    price: float  # of shedding it
    sector: int
    end: int  # one past those that it feeds


class Listed(Record):
    count: int


class Partial(Bundle):
    """A partial restoration is given by its first so many steps. Step 0 feeds nothing."""

    area: Area
    arcs: Records[Arc]
    steps: Records[Step]
    laterals: Records[Lateral]
    listed: Listed  # how many laterals there are
    roots: Ints  # of the laterals, while they are sorted


def partial_for(area: Area, sizes: Sizes) -> Partial:
    """Make room for the partial restorations of an area."""
    arcs, steps = Arc.zeros(2 * sizes.sectors + sizes.entries), Step.zeros(sizes.sectors)
    return Partial(area, arcs, steps, Lateral.zeros(sizes.sectors), Listed.single(), np.zeros(sizes.sectors, np.int64))


@inner_kernel
def arc_at(partial: Partial, depth: int) -> Arc:
    """Return the arc that the step at this depth has taken."""
    return partial.arcs[partial.steps[depth].arc]


@inner_kernel
def leads_to_gray(area: Area, sector: int, entry: Entry) -> bool:
    """Return whether the entry leads from this sector into a gray one."""
    sector_of = area.partition.sector_of
    return entry.is_internal != 0 and sector_of[entry.tail] == sector and is_gray(area, sector_of[entry.bus])


@inner_kernel
def _push(partial: Partial, step: Step, bus: int, tail: int, entry: int, first: int, last: int, route: Key) -> None:
    grid, arc = partial.area.grid, partial.arcs[step.arc_count]
    arc.route = mix(route + grid.entries[entry].key) if entry >= 0 else route
    arc.sector, arc.bus, arc.tail = partial.area.partition.sector_of[bus], bus, tail
    arc.line = grid.entries[entry].line if entry >= 0 else grid.buses[max(bus, tail)].line
    arc.entry, arc.first, arc.last, arc.group, arc.next = entry, first, last, grid.entries[first].group, step.head
    step.head, step.arc_count = step.arc_count, step.arc_count + 1


@inner_kernel
def push_live_ties(partial: Partial) -> None:
    """Start the stack of step 0 with the ties from live buses into gray sectors. The first group's lie on top."""
    area, step, usable = partial.area, partial.steps[0], usable_entries(partial.area.partition)
    step.head, step.arc_count = -1, 0
    for position in range(len(usable) - 1, -1, -1):
        index, entry = usable[position], area.grid.entries[usable[position]]
        if is_live(area, entry) and is_gray(area, area.partition.sector_of[entry.bus]):
            _push(partial, step, entry.bus, entry.tail, index, index, index, np.uint64(0))


@inner_kernel
def push_neighbours(partial: Partial, step: Step, arc: Arc, laterals_too: bool) -> None:
    """Push the arcs that lead on from the sector that this arc has fed."""
    area, buses, sectors = partial.area, partial.area.grid.buses, partial.area.partition.sectors
    for index in usable_entries(area.partition):
        entry = area.grid.entries[index]
        if leads_to_gray(area, arc.sector, entry):
            _push(partial, step, entry.bus, entry.tail, index, arc.first, index, arc.route)
    sector, child = sectors[arc.sector], arc.sector + 1
    while child < sector.end:
        below = sectors[child]
        if (below.on_spine or laterals_too) and area.states[child] == GRAY:
            _push(partial, step, below.top, buses[below.top].parent, -1, arc.first, arc.last, arc.route)
        child = below.end
    if is_gray(area, sector.parent):
        _push(partial, step, buses[sector.top].parent, sector.top, -1, arc.first, arc.last, arc.route)


@inner_kernel
def aim_from_parent(arc: Arc, area: Area, sector: int) -> None:
    """Make the arc feed this sector over the line above it."""
    top = area.partition.sectors[sector].top
    bus = area.grid.buses[top]
    arc.sector, arc.bus, arc.tail, arc.entry, arc.line = sector, top, bus.parent, -1, bus.line


@inner_kernel
def site_of(area: Area, arc: Arc) -> int:
    """Return the site of the arc's tie or line."""
    return area.grid.entries[arc.entry].site if arc.entry >= 0 else max(arc.bus, arc.tail)


@inner_kernel
def price_of_isolating(area: Area, sector: int) -> float:
    """Return the price of the device above a sector if it borders the fault, since it is fed only behind that."""
    own = area.partition.sectors[sector]
    return area.prices[own.top] if sector == area.outage.top or is_black(area, own.parent) else 0.0


@inner_kernel
def _sort_roots(partial: Partial, group: int, depth: int) -> int:
    """List the laterals that hang directly on the group's sectors, the largest first, and return their number."""
    sectors, roots, count = partial.area.partition.sectors, partial.roots, 0
    for step in range(1, depth + 1):
        arc = arc_at(partial, step)
        child = arc.sector + 1
        while arc.group == group and child < sectors[arc.sector].end:
            if not sectors[child].on_spine:
                position, count = count, count + 1
                while position and sectors[roots[position - 1]].whole_kw < sectors[child].whole_kw:
                    roots[position], position = roots[position - 1], position - 1
                roots[position] = child
            child = sectors[child].end
    return count


@inner_kernel
def list_laterals(partial: Partial, depth: int) -> None:
    """List the laterals of the sectors that the group of this step feeds."""
    area, sectors, count = partial.area, partial.area.partition.sectors, 0
    for root in partial.roots[: _sort_roots(partial, partial.steps[depth].group, depth)]:
        for index in range(root, sectors[root].end):
            lateral, sector = partial.laterals[count + index - root], sectors[index]
            lateral.sector, lateral.end, lateral.price = index, count + sector.end - root, area.prices[sector.top]
            lateral.worth, lateral.rank, area.routes[index] = sector.worth, sector.rank, area.routes[sector.parent]
        count += sectors[root].end - root
    partial.listed.count = count
