"""The value of one feeder: its sectors in each stage, and what the faults of each leave unserved."""

import numpy as np

from switchopt.instances.question.problem import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Ints, Key, call_at, inner_kernel, kernel
from switchopt.models.simulator.admissibility import mix
from switchopt.models.simulator.arrays import Sim
from switchopt.models.simulator.restoration import restore


@kernel
def split_into_sectors(sim: Sim, feeder: int, stage_index: int) -> int:
    """Fill `sectors`, in depth-first order, and `usable`. Returns the number of sectors.

    A fault on a line between two sectors counts as `inside` one of them if a device shields the
    other, as `spanning` if nothing shields either, and as `isolated` if both are shielded.
    """
    span, stage, sectors = sim.grid.feeders[feeder], sim.grid.stages[stage_index], sim.sectors
    count = 0
    for index in range(span.start, span.end):
        bus, row = sim.grid.buses[index], sim.grid.stage_rows[stage.offset + index]
        places = row.standing | (sim.placed[index] if stage.new_switches_ready else 0)
        above = sim.sector_of[bus.parent] if bus.parent >= 0 else -1
        own = count if places else above
        sector = sectors[own]
        if places:
            count += 1
            sector.top, sector.parent, sector.end, sector.has_entry, sector.key = index, above, count, 0, 0
            sector.kw = sector.kva = sector.customers = sector.subtree_kw = sector.subtree_customers = 0.0
            sector.inside_h = sector.spanning_h = sector.isolated_h = 0.0
            if places & UPSTREAM and places & DOWNSTREAM:
                sector.isolated_h = row.line_h
            elif places & UPSTREAM:
                sector.inside_h = row.line_h
            elif places & DOWNSTREAM:
                sectors[above].inside_h += row.line_h
            else:
                sector.spanning_h = row.line_h
            sector.inside_h += row.bus_h
        else:
            sector.inside_h += row.line_h + row.bus_h
        sim.sector_of[index] = own
        sector.kw += bus.kw
        sector.kva += bus.kva
        sector.customers += bus.customers
        sector.key += bus.key

    usable = 0
    for index in range(span.entry_start, span.entry_end):
        entry = sim.grid.entries[index]
        if entry.standing_h <= stage.start_h or (stage.new_switches_ready and sim.placed[entry.site]):
            sim.usable[usable] = index
            usable += 1
            sectors[sim.sector_of[entry.bus]].has_entry = 1
    sim.tally[0].usable_count = usable

    for index in range(count - 1, -1, -1):
        sector = sectors[index]
        sector.subtree_kw += sector.kw
        sector.subtree_customers += sector.customers
        if index:
            parent = sectors[sector.parent]
            parent.subtree_kw += sector.subtree_kw
            parent.subtree_customers += sector.subtree_customers
            parent.end = max(parent.end, sector.end)
            parent.has_entry |= sector.has_entry
    return count


@inner_kernel
def _unserved(sim: Sim, feeder: int, top: int, black: int, also_black: int) -> float:
    sector = sim.sectors[top]
    kw = customers = 0.0
    if sector.has_entry and (black < 0 or sector.end > top + 1):
        kw, customers = restore(sim, feeder, top, black, also_black)
    if sim.settings[0].by_customers:
        return sector.subtree_customers - customers
    return max(sector.subtree_kw - kw, 0.0)


@inner_kernel
def _stage_loss(sim: Sim, feeder: int, stage: int) -> float:
    total = 0.0
    for index in range(split_into_sectors(sim, feeder, stage)):
        sector = sim.sectors[index]
        if sector.inside_h > 0:
            total += sector.inside_h * _unserved(sim, feeder, index, index, -1)
        if sector.spanning_h > 0:
            total += sector.spanning_h * _unserved(sim, feeder, sector.parent, sector.parent, index)
        if sector.isolated_h > 0:
            total += sector.isolated_h * _unserved(sim, feeder, index, -1, -1)
    return total


@inner_kernel
def _stage_key(sim: Sim, feeder: int, stage_index: int) -> Key:
    """Stands for the new switches that change anything in this stage. An upgrade changes no late stage.

    The work limit is part of it, so that a hit gives only what this evaluation would have found itself.
    """
    span, stage = sim.grid.feeders[feeder], sim.grid.stages[stage_index]
    key = mix(mix(np.uint64(stage_index + 1)) + np.uint64(sim.settings[0].max_steps))
    if stage.new_switches_ready:
        for index in range(span.start, span.end):
            places = sim.placed[index] & ~sim.grid.stage_rows[stage.offset + index].standing
            if places:
                key += mix(sim.grid.buses[index].key + np.uint64(places))
        for entry in sim.grid.entries[span.entry_start : span.entry_end]:
            if sim.placed[entry.site] and entry.standing_h > stage.start_h:
                key += entry.key
    return key


@kernel
def feeder_value(sim: Sim, feeder: int) -> float:
    """What the faults of this feeder add to the objective, with the switches in `placed`."""
    span, tally, cache, total = sim.grid.feeders[feeder], sim.tally[0], sim.cached_values, 0.0
    for stage in range(span.stage_start, span.stage_end):
        key = _stage_key(sim, feeder, stage) if stage > span.stage_start and len(cache) else np.uint64(0)
        slot, cut_short = key & np.uint64(len(cache) - 1), tally.cut_short
        loss = cache[slot].value if key and cache[slot].key == key else _stage_loss(sim, feeder, stage)
        if key and tally.cut_short == cut_short:
            cache[slot].key, cache[slot].value = key, loss
        total += loss
    tally.feeders += 1
    return total * sim.settings[0].scale


@inner_kernel
def call_feeder_value(sim: Sim, feeder: int) -> float:
    """How other kernels call `feeder_value`."""
    return call_at(sim.settings[0].feeder_value_address, sim, feeder)


@inner_kernel
def cached_feeder_value(sim: Sim, feeder: int, switches_key: Key) -> float:
    """`switches_key` is the exclusive or of the keys of the new switches that touch the feeder."""
    if len(sim.cached_values) == 0:
        return call_feeder_value(sim, feeder)
    key = mix(switches_key + sim.grid.buses[sim.grid.feeders[feeder].start].key)
    slot = sim.cached_values[key & np.uint64(len(sim.cached_values) - 1)]
    if slot.key != key:
        slot.value, slot.key = call_feeder_value(sim, feeder), key
    return slot.value


@kernel
def plan_value(sim: Sim, plan: Ints) -> float:
    """A whole plan from scratch: every feeder, and the charges for its switches."""
    sim.placed[:] = 0
    total = 0.0
    for index in plan:
        candidate = sim.grid.candidates[index]
        sim.placed[candidate.site] |= candidate.place
        total += candidate.charge
    for feeder in range(len(sim.grid.feeders)):
        total += call_feeder_value(sim, feeder)
    return total
