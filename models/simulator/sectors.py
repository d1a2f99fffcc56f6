"""A feeder cut into sectors by the devices that are ready in one stage."""

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import call_at, inline_kernel, inner_kernel, kernel
from switchopt.models.simulator.arrays import CLEARS, Feeder, Stage
from switchopt.models.simulator.scratch import CUSTOMERS, WORTH, Sector, Sim, mix


@kernel
def find_cleared(sim: Sim, feeder: int) -> None:
    """Fill `cleared` for the feeder. Bit 1 is for a bus's own line, and bit 2 for what lies below it."""
    for index in range(sim.grid.feeders[feeder].start, sim.grid.feeders[feeder].end):
        faults, parent = sim.grid.faults[index], sim.grid.buses[index].parent
        guard = sim.guards[index] or faults.upper_guard
        own = guard == CLEARS if guard else parent >= 0 and sim.cleared[parent] > 1
        sim.cleared[index] = own + 2 * (faults.lower_guard == CLEARS if faults.lower_guard else own)


@inline_kernel
def places_on(sim: Sim, stage_index: int, bus: int) -> int:
    stage = sim.grid.stages[stage_index]
    return sim.grid.stage_rows[stage.offset + bus].standing | (sim.placed[stage.speed, bus] if stage.speed >= 0 else 0)


@inner_kernel
def _start_sector(sector: Sector, top: int, parent: int, end: int) -> None:
    sector.top, sector.parent, sector.end, sector.on_spine = top, parent, end, 0
    sector.key = sector.subtree_key = sector.whole_key = sector.lateral_key = sector.shape_key = 0
    sector.kw = sector.kvar = sector.kva = sector.worth = sector.rank = 0.0
    sector.whole_kw = sector.whole_kva = sector.whole_worth = sector.whole_rank = 0.0
    sector.subtree_worth = sector.subtree_rank = sector.subtree_credit_kvar = sector.densest = (
        sector.weightless_worth
    ) = 0.0
    sector.subtree_kw = sector.subtree_kva = sector.inside_h = sector.spanning_h = sector.isolated_h = 0.0


@inner_kernel
def _sum_subtrees(sim: Sim, count: int, kvar_per_kw: float, has_capacitors: bool) -> None:
    for index in range(count - 1, -1, -1):
        sector = sim.sectors[index]
        own_key = mix(sim.grid.buses[sector.top].key)
        sector.whole_key, sector.shape_key = sector.whole_key + sector.key, sector.shape_key + own_key
        sector.whole_kw, sector.whole_kva = sector.whole_kw + sector.kw, sector.whole_kva + sector.kva
        sector.whole_worth, sector.whole_rank = (sector.whole_worth + sector.worth, sector.whole_rank + sector.rank)
        sector.subtree_key += sector.key
        sector.subtree_kw += sector.kw
        sector.subtree_kva += sector.kva
        sector.subtree_worth += sector.worth
        sector.subtree_rank += sector.rank
        sector.credit_kvar = max(kvar_per_kw * sector.kw - sector.kvar, 0.0) if has_capacitors else 0.0
        sector.subtree_credit_kvar += sector.credit_kvar
        if sector.kw > 0:
            sector.densest = max(sector.densest, sector.worth / sector.kw)
        else:
            sector.weightless_worth += sector.worth
        if index == 0:
            return
        parent = sim.sectors[sector.parent]
        parent.end, parent.on_spine = max(parent.end, sector.end), parent.on_spine | sector.on_spine
        parent.shape_key += sector.shape_key
        parent.subtree_key += sector.subtree_key
        parent.subtree_kw += sector.subtree_kw
        parent.subtree_kva += sector.subtree_kva
        parent.subtree_worth += sector.subtree_worth
        parent.subtree_rank += sector.subtree_rank
        parent.subtree_credit_kvar += sector.subtree_credit_kvar
        parent.densest, parent.weightless_worth = (
            max(parent.densest, sector.densest),
            parent.weightless_worth + sector.weightless_worth,
        )
        if not sector.on_spine:
            parent.whole_key, parent.lateral_key = (
                parent.whole_key + sector.whole_key,
                parent.lateral_key + sector.shape_key,
            )
            parent.whole_kw, parent.whole_kva = parent.whole_kw + sector.whole_kw, parent.whole_kva + sector.whole_kva
            parent.whole_worth += sector.whole_worth
            parent.whole_rank += sector.whole_rank


@inline_kernel
def _line_h(sim: Sim, span: Feeder, stage: Stage, bus: int) -> float:
    row = sim.grid.stage_rows[stage.offset + bus]
    return row.line_h + (row.temporary_h if span.has_temporary_faults and not sim.cleared[bus] & 1 else 0.0)


@inline_kernel
def _add_run(sim: Sim, span: Feeder, stage_index: int, own: int, position: int, line_h: float) -> int:
    """Add to a sector this bus, and those that follow it there. Returns the next bus. The sums stay in registers."""
    sector, stage, measure = sim.sectors[own], sim.grid.stages[stage_index], sim.settings[0].measure
    kw, kvar, kva, worth, rank = sector.kw, sector.kvar, sector.kva, sector.worth, sector.rank
    breaks_ties = sim.settings[0].breaks_ties
    key, inside_h, index, top, end = sector.key, sector.inside_h, np.uint64(position), sector.top, np.uint64(span.end)
    while True:
        bus, sim.sector_of[index] = sim.grid.buses[index], own
        kw, kvar, kva, key = kw + bus.kw, kvar + bus.kvar, kva + bus.kva, key + bus.key
        worth += (
            bus.worth
            if measure == WORTH
            else bus.customers
            if measure == CUSTOMERS
            else sim.grid.faults[index].per_interruption
        )
        rank += bus.customers + breaks_ties * bus.preference
        inside_h += line_h + sim.grid.stage_rows[np.uint64(stage.offset + position)].bus_h
        position, index = position + 1, index + np.uint64(1)
        if index == end or sim.grid.buses[index].parent < top or places_on(sim, stage_index, position):
            break
        line_h = _line_h(sim, span, stage, position)
    sector.kw, sector.kvar, sector.kva, sector.worth, sector.rank = kw, kvar, kva, worth, rank
    sector.key, sector.inside_h = key, inside_h
    return position


@kernel
def split_into_sectors(sim: Sim, feeder: int, stage_index: int) -> int:
    """Fill `sectors`, in depth-first order, and `usable`. Returns the number of sectors.

    A fault on a line between two sectors counts as `inside` one of them if a device shields the
    other, as `spanning` if nothing shields either, and as `isolated` if both are shielded.
    """
    span, stage, sectors, tally = sim.grid.feeders[feeder], sim.grid.stages[stage_index], sim.sectors, sim.tally[0]
    count, index = 0, span.start
    while index < span.end:
        places, parent = places_on(sim, stage_index, index), sim.grid.buses[index].parent
        own = above = sim.sector_of[parent] if parent >= 0 else -1
        line_h = _line_h(sim, span, stage, index)
        if places:
            own, count, sector = count, count + 1, sectors[count]
            _start_sector(sector, index, above, count)
            if places & UPSTREAM and places & DOWNSTREAM:
                sector.isolated_h, line_h = line_h, 0.0
            elif places & DOWNSTREAM:
                sectors[above].inside_h, line_h = sectors[above].inside_h + line_h, 0.0
            elif not places & UPSTREAM:
                sector.spanning_h, line_h = line_h, 0.0
        index = _add_run(sim, span, stage_index, own, index, line_h)

    sim.trial[0].feeder, tally.usable_count, tally.ties_key = feeder, 0, 0
    for index in range(span.entry_start, span.entry_end):
        entry = sim.grid.entries[index]
        if entry.standing_h <= stage.start_h or (stage.speed >= 0 and sim.placed[stage.speed, entry.site]):
            sim.usable[tally.usable_count], tally.usable_count = index, tally.usable_count + 1
            tally.ties_key += entry.key
            sectors[sim.sector_of[entry.bus]].on_spine = 1
    _sum_subtrees(sim, count, span.kvar_per_kw, span.credit_kvar > 0)
    return count


@inner_kernel
def restore(sim: Sim, top: int, black: int) -> float:
    """How other kernels ask for a restoration."""
    sim.trial[0].black = black
    return call_at(sim.settings[0].restore_address, sim, top)


@inner_kernel
def isolate(sim: Sim, bus: int, places: int) -> tuple[int, int]:
    """The top sector and the lowest black one, for a fault on the bus's line with these devices."""
    own = sim.sector_of[bus]
    if not places or places & UPSTREAM:
        return own, -1 if places & DOWNSTREAM else own
    return sim.sectors[own].parent, sim.sectors[own].parent if places & DOWNSTREAM else own
