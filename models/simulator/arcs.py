"""The ways in which power can enter a gray sector, kept on a stack."""

import numpy as np

from switchopt.models.kernels import Key, inner_kernel
from switchopt.models.simulator.arrays import Entry
from switchopt.models.simulator.scratch import BLACK, GRAY, Arc, Sim, Step, mix


@inner_kernel
def is_gray(sim: Sim, top: int, sector: int) -> bool:
    """A lateral has no state of its own, so this is for the spine only."""
    return top <= sector < sim.sectors[top].end and sim.sectors[sector].state == GRAY


@inner_kernel
def is_live(sim: Sim, top: int, entry: Entry) -> bool:
    """Whether its tail keeps its normal supply."""
    return not (entry.internal and top <= sim.sector_of[entry.tail] < sim.sectors[top].end)


@inner_kernel
def leads_to_gray(sim: Sim, top: int, sector: int, entry: Entry) -> bool:
    return entry.internal != 0 and sim.sector_of[entry.tail] == sector and is_gray(sim, top, sim.sector_of[entry.bus])


@inner_kernel
def _push(sim: Sim, step: Step, bus: int, tail: int, entry: int, first: int, last: int, route: Key) -> None:
    arc = sim.arcs[step.arc_count]
    arc.route = mix(route + sim.grid.entries[entry].key) if entry >= 0 else route
    arc.sector, arc.bus, arc.tail, arc.entry, arc.first, arc.last = sim.sector_of[bus], bus, tail, entry, first, last
    arc.line = sim.grid.entries[entry].line if entry >= 0 else sim.grid.buses[max(bus, tail)].line
    arc.group, arc.next = sim.grid.entries[first].group, step.head
    step.head, step.arc_count = step.arc_count, step.arc_count + 1


@inner_kernel
def push_live_ties(sim: Sim, top: int, step: Step, first_group: int) -> None:
    """The first group's come to lie on top."""
    step.head, step.arc_count = -1, 0
    for position in range(sim.tally[0].usable_count - 1, -1, -1):
        index = sim.usable[position]
        entry = sim.grid.entries[index]
        if entry.group >= first_group and is_live(sim, top, entry) and is_gray(sim, top, sim.sector_of[entry.bus]):
            _push(sim, step, entry.bus, entry.tail, index, index, index, np.uint64(0))


@inner_kernel
def push_neighbours(sim: Sim, top: int, step: Step, arc: Arc, laterals_too: bool) -> None:
    """Of the sector that this arc has fed."""
    buses, sector = sim.grid.buses, sim.sectors[arc.sector]
    for index in sim.usable[: sim.tally[0].usable_count]:
        entry = sim.grid.entries[index]
        if leads_to_gray(sim, top, arc.sector, entry):
            _push(sim, step, entry.bus, entry.tail, index, arc.first, index, arc.route)
    child = arc.sector + 1
    while child < sector.end:
        below = sim.sectors[child]
        if (below.on_spine or laterals_too) and below.state == GRAY:
            _push(sim, step, below.top, buses[below.top].parent, -1, arc.first, arc.last, arc.route)
        child = below.end
    if is_gray(sim, top, sector.parent):
        _push(sim, step, buses[sector.top].parent, sector.top, -1, arc.first, arc.last, arc.route)


@inner_kernel
def price_of(sim: Sim, arc: Arc) -> float:
    """Of closing it if it is a tie, and else of opening it."""
    return sim.prices[sim.grid.entries[arc.entry].site if arc.entry >= 0 else max(arc.bus, arc.tail)]


@inner_kernel
def price_of_isolating(sim: Sim, top: int, sector: int) -> float:
    """A sector next to the fault can be fed only behind an open device."""
    borders_fault = sector == top or sim.sectors[sim.sectors[sector].parent].state == BLACK
    return sim.prices[sim.sectors[sector].top] if borders_fault else 0.0
