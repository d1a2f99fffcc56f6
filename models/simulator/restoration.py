"""Restoration of the gray sectors after one fault, by branch and bound.

The arcs that leave the live area form a queue. The search uses or skips each in turn, and a sector
that it feeds adds its own arcs at the back, which visits every radial restoration exactly once.
"""

import numpy as np

from switchopt.models.kernels import inner_kernel, kernel
from switchopt.models.simulator.admissibility import is_admissible
from switchopt.models.simulator.arrays import Arc, Entry, Sim, Step

GRAY, FED, BLACK = 0, 1, 2
SAME_KW = 1e-7  # loads closer than this are equal, and the number of customers decides


@kernel
def restore(sim: Sim, feeder: int, top: int, black: int, also_black: int) -> tuple[float, float]:
    """The kW and customers restored when sector `top` and all below it lose their normal supply.

    The sectors `black` and `also_black` (or -1) wait for the repair. The arcs of the best
    restoration are left in `best_arcs`.
    """
    settings, tally = sim.settings[0], sim.tally[0]
    tally.best_count = 0
    for sector in range(top, sim.sectors[top].end):
        sim.sectors[sector].state = BLACK if sector == black or sector == also_black else GRAY  # noqa: SIM109
    arc_count = _queue_live_ties(sim, top)
    if arc_count == 0:
        return 0.0, 0.0
    _reset_draws(sim, feeder, top)
    reachable = _reach(sim, feeder, top, 0, arc_count)[2]

    kw = customers = best_kw = best_customers = 0.0
    position = depth = 0
    for taken in range(settings.max_steps):
        if taken > settings.hurried_steps and sim.stop[0]:
            break
        if position < arc_count:
            if settings.greedy:
                _bring_first_line_forward(sim, position, arc_count)
            arc = sim.arcs[position]
            position += 1
            if sim.sectors[arc.sector].state != GRAY:
                continue
            sim.steps[depth].arc, sim.steps[depth].arc_count = position - 1, arc_count
            sim.steps[depth].kw, sim.steps[depth].customers = kw, customers
            admissible = _feed(sim, feeder, top, depth)
            # With capacitors about, a state that breaks a limit may be mended by feeding more.
            if admissible or not (settings.inductive or settings.greedy):
                depth += 1
                kw += sim.sectors[arc.sector].kw
                customers += sim.sectors[arc.sector].customers
                if admissible and _beats(kw, customers + (depth > tally.best_count) / 2, best_kw, best_customers):
                    best_kw, best_customers, tally.best_count = kw, customers, depth
                    for level in range(depth):
                        sim.best_arcs[level] = sim.arcs[sim.steps[level].arc]
                    if depth == reachable:
                        return best_kw, best_customers
                arc_count = _queue_neighbours(sim, top, arc, arc_count)
                continue
        elif depth == 0 or settings.greedy:
            return best_kw, best_customers
        else:
            depth -= 1
        step = sim.steps[depth]
        _unfeed(sim, step)
        position, arc_count, kw, customers = step.arc + 1, step.arc_count, step.kw, step.customers
        if position < arc_count and not settings.greedy:
            more_kw, more_customers, _ = _reach(sim, feeder, top, position, arc_count)
            if not _beats(kw + more_kw, customers + more_customers, best_kw, best_customers):
                position = arc_count
    tally.cut_short += 1
    return best_kw, best_customers


@inner_kernel
def _beats(kw: float, customers: float, best_kw: float, best_customers: float) -> bool:
    return kw > best_kw + SAME_KW or (kw >= best_kw - SAME_KW and customers > best_customers)


@inner_kernel
def _is_gray(sim: Sim, top: int, sector: int) -> bool:
    return top <= sector < sim.sectors[top].end and sim.sectors[sector].state == GRAY


@inner_kernel
def _queue_tie(sim: Sim, count: int, index: int, first: int) -> int:
    arc, entry = sim.arcs[count], sim.grid.entries[index]
    arc.sector, arc.bus, arc.tail, arc.line = sim.sector_of[entry.bus], entry.bus, entry.tail, entry.line
    arc.entry, arc.first, arc.last = index, first, index
    return count + 1


@inner_kernel
def _queue_line(sim: Sim, count: int, bus: int, tail: int, before: Arc) -> int:
    arc = sim.arcs[count]
    arc.sector, arc.bus, arc.tail = sim.sector_of[bus], bus, tail
    arc.line = sim.grid.buses[max(bus, tail)].line
    arc.entry, arc.first, arc.last = -1, before.first, before.last
    return count + 1


@inner_kernel
def _queue_live_ties(sim: Sim, top: int) -> int:
    count = 0
    for position in range(sim.tally[0].usable_count):
        index = sim.usable[position]
        entry = sim.grid.entries[index]
        tail_is_dark = entry.internal and top <= sim.sector_of[entry.tail] < sim.sectors[top].end
        if not tail_is_dark and _is_gray(sim, top, sim.sector_of[entry.bus]):
            sim.entry_kw[index] = 0.0
            count = _queue_tie(sim, count, index, index)
    return count


@inner_kernel
def _queue_neighbours(sim: Sim, top: int, arc: Arc, count: int) -> int:
    buses, sector = sim.grid.buses, sim.sectors[arc.sector]
    if _is_gray(sim, top, sector.parent):
        count = _queue_line(sim, count, buses[sector.top].parent, sector.top, arc)
    child = arc.sector + 1
    while child < sector.end:
        below = sim.sectors[child]
        if below.state == GRAY:
            count = _queue_line(sim, count, below.top, buses[below.top].parent, arc)
        child = below.end
    for position in range(sim.tally[0].usable_count):
        if _leads_to_gray(sim, top, arc.sector, sim.grid.entries[sim.usable[position]]):
            count = _queue_tie(sim, count, sim.usable[position], arc.first)
    return count


@inner_kernel
def _leads_to_gray(sim: Sim, top: int, sector: int, entry: Entry) -> bool:
    return entry.internal != 0 and sim.sector_of[entry.tail] == sector and _is_gray(sim, top, sim.sector_of[entry.bus])


@inner_kernel
def _bring_first_line_forward(sim: Sim, position: int, count: int) -> None:
    for later in range(position + 1, count):
        if sim.arcs[later].line < sim.arcs[position].line:
            sim.arcs[count] = sim.arcs[later]
            sim.arcs[later] = sim.arcs[position]
            sim.arcs[position] = sim.arcs[count]


@inner_kernel
def _reset_draws(sim: Sim, feeder: int, top: int) -> None:
    span = sim.grid.feeders[feeder]
    for group in range(span.group_end - span.group_start):
        draw = sim.draws[group]
        draw.kw, draw.key, draw.admissible = 0.0, np.uint64(0), 1
        draw.usage = sim.grid.groups[span.group_start + group].base_usage
    if not sim.settings[0].inductive:  # losing a capacitor can break a limit on the healthy part
        sim.draws[0].admissible = is_admissible(sim, feeder, sim.sectors[top].top, 0, 0)


@inner_kernel
def _feed(sim: Sim, feeder: int, top: int, depth: int) -> bool:
    """Take the step at this depth. Returns whether the whole state is admissible."""
    step, span = sim.steps[depth], sim.grid.feeders[feeder]
    arc = sim.arcs[step.arc]
    sector, entry = sim.sectors[arc.sector], sim.grid.entries[arc.first]
    draw = sim.draws[entry.group]
    step.group, step.admissible, step.entry_kw = entry.group, draw.admissible, sim.entry_kw[arc.first]
    step.group_kw, step.usage, step.key = draw.kw, draw.usage, draw.key

    sector.state = FED
    sim.entry_kw[arc.first] += sector.kw
    draw.kw += sector.kw
    if sim.entry_kw[arc.first] > entry.max_kw or draw.kw > sim.grid.groups[span.group_start + entry.group].max_kw:
        return False
    draw.key += sector.key * sim.grid.entries[arc.last].key
    draw.usage += sector.kva * entry.usage_per_kva if arc.first == arc.last else np.inf
    draw.admissible = is_admissible(sim, feeder, sim.sectors[top].top, entry.group, depth + 1)
    if not sim.settings[0].inductive:
        for group in range(span.group_end - span.group_start):
            if not sim.draws[group].admissible:
                return False
    return draw.admissible != 0


@inner_kernel
def _unfeed(sim: Sim, step: Step) -> None:
    arc, draw = sim.arcs[step.arc], sim.draws[step.group]
    sim.sectors[arc.sector].state = GRAY
    sim.entry_kw[arc.first] = step.entry_kw
    draw.kw, draw.usage, draw.key, draw.admissible = step.group_kw, step.usage, step.key, step.admissible


@inner_kernel
def _visit(sim: Sim, top: int, sector: int, count: int) -> int:
    if not _is_gray(sim, top, sector) or sim.sectors[sector].seen == sim.tally[0].stamp:
        return count
    sim.sectors[sector].seen = sim.tally[0].stamp
    sim.pending[count] = sector
    return count + 1


@inner_kernel
def _reach(sim: Sim, feeder: int, top: int, position: int, arc_count: int) -> tuple[float, float, int]:
    """Upper bounds on the kW, customers and sectors that the arcs still queued can add."""
    sim.tally[0].stamp += 1
    headroom_kw, count = 0.0, 0
    for index in range(position, arc_count):
        arc = sim.arcs[index]
        group = sim.grid.entries[arc.first].group
        if sim.sectors[arc.sector].state == GRAY and sim.draws[group].seen != sim.tally[0].stamp:
            sim.draws[group].seen = sim.tally[0].stamp
            headroom_kw += sim.grid.groups[sim.grid.feeders[feeder].group_start + group].max_kw - sim.draws[group].kw
        count = _visit(sim, top, arc.sector, count)

    kw = customers = 0.0
    done = 0
    while done < count:
        index = sim.pending[done]
        sector = sim.sectors[index]
        done += 1
        kw += sector.kw
        customers += sector.customers
        count = _visit(sim, top, sector.parent, count)
        child = index + 1
        while child < sector.end:
            count = _visit(sim, top, child, count)
            child = sim.sectors[child].end
        for usable in range(sim.tally[0].usable_count):
            entry = sim.grid.entries[sim.usable[usable]]
            if _leads_to_gray(sim, top, index, entry):
                count = _visit(sim, top, sim.sector_of[entry.bus], count)
    return min(kw, headroom_kw), customers, count
