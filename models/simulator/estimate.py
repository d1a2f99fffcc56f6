"""A search estimates the restorations of a dense stage from what the ties can reach and carry, with no load flow."""

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.arcs import is_live
from switchopt.models.simulator.scratch import Sim

_NO_WAY, _BY_CHAIN, _DIRECT = 0, 1, 2


@inner_kernel
def _way_into(sim: Sim, top: int, black: int, root: int) -> int:
    """Whether a tie joins the gray subtree of `root` to a live bus, or else to another gray subtree."""
    way, end = _NO_WAY, sim.sectors[root].end
    for index in sim.usable[: sim.tally[0].usable_count]:
        entry = sim.grid.entries[index]
        if root <= sim.sector_of[entry.bus] < end:
            if is_live(sim, top, entry):
                return _DIRECT
            tail = sim.sector_of[entry.tail]
            if not (root <= tail < end or tail <= black < sim.sectors[tail].end):
                way = _BY_CHAIN
    return way


@inner_kernel
def estimated_loss(sim: Sim, stage: int, top: int, black: int) -> float:
    """At least this load stays off when `top` loses its supply, summed over the levels with their weights."""
    sectors, rows, offset = sim.sectors, sim.grid.stage_rows, sim.grid.stages[stage].offset
    by_customers, direct, chained, index = sim.settings[0].by_customers, 0.0, 0.0, top
    while sectors[top].on_spine and index < sectors[top].end:
        sector = sectors[index]
        if index <= black < sector.end:
            index += 1
            continue
        way = _way_into(sim, top, black, index) if sector.on_spine else _NO_WAY
        direct += rows[offset + sector.top].restorable if way == _DIRECT else 0.0
        chained += rows[offset + sector.top].restorable if way == _BY_CHAIN else 0.0
        index = sector.end
    restored = min(direct + chained, rows[offset + sectors[top].top].restorable) if direct else 0.0
    load = np.floor(sectors[top].subtree_rank) if by_customers else sectors[top].subtree_worth
    weight = 0.0
    for level_weight in sim.grid.level_weights:
        weight += level_weight
    return weight * max(load - restored, 0.0)
