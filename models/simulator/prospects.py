"""What the undecided arcs of a restoration could still bring, if there were no limits."""

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.arcs import is_gray, leads_to_gray, price_of, price_of_isolating
from switchopt.models.simulator.scratch import Sim


@inner_kernel
def _visit(sim: Sim, top: int, index: int, count: int, price: float) -> int:
    """Note that the sector can be reached, and that a tie or an arc can supply it at this price."""
    if not is_gray(sim, top, index):
        return count
    sector, prospect = sim.sectors[index], sim.prospects[index]
    if sector.seen != sim.tally[0].stamp:
        sector.seen, sim.pending[count], count = sim.tally[0].stamp, index, count + 1
        prospect.unfed, prospect.fed_from_above, prospect.fed_from_within = 0.0, 0.0, -np.inf
    prospect.fed_from_within = max(prospect.fed_from_within, -price)
    return count


@inner_kernel
def still_reachable(sim: Sim, top: int, head: int) -> tuple[float, float]:
    """Upper bounds on the worth less prices, and on the rank."""
    sim.tally[0].stamp += 1
    count, worth, rank, due = 0, 0.0, 0.0, 0.0
    while head >= 0:
        arc = sim.arcs[head]
        count, head = _visit(sim, top, arc.sector, count, price_of(sim, arc) if arc.entry >= 0 else 0.0), arc.next
        if arc.entry < 0:  # it has to be opened, unless its sector is fed
            due += price_of(sim, arc)
            if is_gray(sim, top, arc.sector):
                sim.prospects[arc.sector].fed_from_above += price_of(sim, arc)
    done = 0
    while done < count:
        index, done = sim.pending[done], done + 1
        sector = sim.sectors[index]
        worth, rank = worth + sector.whole_worth, rank + sector.whole_rank
        count, child = _visit(sim, top, sector.parent, count, np.inf), index + 1
        while child < sector.end:
            if sim.sectors[child].on_spine:
                count = _visit(sim, top, child, count, np.inf)
            child = sim.sectors[child].end
        for usable in sim.usable[: sim.tally[0].usable_count]:
            entry = sim.grid.entries[usable]
            if leads_to_gray(sim, top, index, entry):
                count = _visit(sim, top, sim.sector_of[entry.bus], count, sim.prices[entry.site])
    return (_best_with_prices(sim, top, count) - due if sim.settings[0].priced else worth), rank


@inner_kernel
def _best_with_prices(sim: Sim, top: int, count: int) -> float:
    """A dynamic program over the spine: each piece that is fed holds a supply, and pays for its borders."""
    for index in sim.pending[:count]:
        prospect = sim.prospects[index]
        prospect.fed_from_above += sim.sectors[index].whole_worth - price_of_isolating(sim, top, index)
        prospect.fed_from_within += prospect.fed_from_above
    total, stamp = 0.0, sim.tally[0].stamp
    for position in range(sim.tally[0].spine_count - 1, -1, -1):
        index = sim.spine[position]
        sector, own = sim.sectors[index], sim.prospects[index]
        if sector.seen != stamp:
            continue
        if index == top or sim.sectors[sector.parent].seen != stamp:
            total += max(own.unfed, own.fed_from_within)
            continue
        parent, price = sim.prospects[sector.parent], sim.prices[sector.top]
        attached = max(own.fed_from_above, own.unfed - price)
        parent.unfed += max(own.unfed, own.fed_from_within - price)
        parent.fed_from_within = max(parent.fed_from_within + attached, parent.fed_from_above + own.fed_from_within)
        parent.fed_from_above += attached
    return total
