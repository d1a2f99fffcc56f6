"""The value of a feeder: what the faults of each sector leave unserved, in each stage and at each level."""

import numpy as np

from switchopt.models.kernels import Ints, Key, call_at, inner_kernel, kernel
from switchopt.models.simulator.estimate import estimated_loss
from switchopt.models.simulator.scratch import Sim, mix
from switchopt.models.simulator.sectors import find_cleared, restore, split_into_sectors


@inner_kernel
def _simulated_loss(sim: Sim, hours: float, top: int, black: int) -> float:
    """The load that stays off, summed over the levels with their weights."""
    sector, trial, tally, weights = sim.sectors[top], sim.trial[0], sim.tally[0], sim.grid.level_weights
    by_customers, total = sim.settings[0].by_customers, 0.0
    for level in range(len(weights)):
        unserved = np.floor(sector.subtree_rank) if by_customers else sector.subtree_worth
        if sector.on_spine and (black < 0 or sector.end > top + 1):
            trial.level = level
            restore(sim, top, black)
            unserved = max(unserved - (np.floor(trial.rank) if by_customers else trial.worth), 0.0)
            if trial.gave_up:
                doubt = unserved if by_customers else min(trial.most - trial.worth, unserved)
                tally.cut_short += 1
                tally.overstated += sim.settings[0].scale * weights[level] * hours * doubt
        total += weights[level] * unserved
    return total


@inner_kernel
def is_estimated(sim: Sim, stage: int) -> bool:
    return sim.settings[0].estimates != 0 and sim.grid.stages[stage].dense_sectors != 0


@inner_kernel
def _loss(sim: Sim, stage: int, hours: float, top: int, black: int) -> float:
    if hours <= 0:
        return 0.0
    return hours * (
        estimated_loss(sim, stage, top, black) if is_estimated(sim, stage) else _simulated_loss(sim, hours, top, black)
    )


@kernel
def stage_value(sim: Sim, feeder: int, stage: int) -> float:
    total = 0.0
    for index in range(split_into_sectors(sim, feeder, stage)):
        sector = sim.sectors[index]
        total += _loss(sim, stage, sector.inside_h, index, index) + _loss(sim, stage, sector.isolated_h, index, -1)
        if index:
            total += _loss(sim, stage, sector.spanning_h, sector.parent, index)
    return total * sim.settings[0].scale


@inner_kernel
def _stage_key(sim: Sim, feeder: int, stage_index: int) -> Key:
    """Stands for the new devices that change anything in this stage. An upgrade changes no late stage."""
    span, stage = sim.grid.feeders[feeder], sim.grid.stages[stage_index]
    key = mix(mix(np.uint64(stage_index + 1)) + np.uint64(sim.settings[0].max_steps))
    if stage.speed >= 0:
        placed = sim.placed[stage.speed]
        for index in range(span.start, span.end):
            if placed[index]:
                change = (placed[index] & ~sim.grid.stage_rows[stage.offset + index].standing) + 8 * sim.guards[index]
                key += mix(sim.grid.buses[index].key + np.uint64(change)) if change else np.uint64(0)
        for entry in sim.grid.entries[span.entry_start : span.entry_end]:
            if placed[entry.site] and entry.standing_h > stage.start_h:
                key += entry.key
    return key


@kernel
def feeder_value(sim: Sim, feeder: int) -> float:
    """What the faults of this feeder add to the objective, with the devices in `placed`."""
    span, tally, settings, cache, total = (
        sim.grid.feeders[feeder],
        sim.tally[0],
        sim.settings[0],
        sim.cached_values,
        0.0,
    )
    if span.has_temporary_faults:
        find_cleared(sim, feeder)
    for stage in range(span.stage_start, span.stage_end if settings.scale else span.stage_start):
        key = _stage_key(sim, feeder, stage) if span.stage_end > span.stage_start + 1 and len(cache) else np.uint64(0)
        slot, cut_short = key & np.uint64(len(cache) - 1), tally.cut_short
        value = cache[slot].value if key and cache[slot].key == key else stage_value(sim, feeder, stage)
        # A search asks for no range, and so may keep what was cut short before the time was up.
        if key and (tally.cut_short == cut_short or (settings.estimates and not sim.stop[0])):
            cache[slot].key, cache[slot].value = key, value
        total += value
    if settings.counts_interruptions:
        cut_short = tally.cut_short
        value = call_at(settings.interruptions_address, sim, feeder)
        total, tally.overstated = total + value, tally.overstated + (value if tally.cut_short > cut_short else 0.0)
    tally.feeders += 1
    return total


@inner_kernel
def call_feeder_value(sim: Sim, feeder: int) -> float:
    """How other kernels call `feeder_value`."""
    return call_at(sim.settings[0].feeder_value_address, sim, feeder)


@inner_kernel
def cached_feeder_value(sim: Sim, feeder: int, switches_key: Key) -> float:
    """`switches_key` is the exclusive or of the keys of the new devices that touch the feeder."""
    if len(sim.cached_values) == 0:
        return call_feeder_value(sim, feeder)
    key = mix(switches_key + sim.grid.buses[sim.grid.feeders[feeder].start].key)
    slot = sim.cached_values[key & np.uint64(len(sim.cached_values) - 1)]
    if slot.key != key:
        slot.value, slot.key = call_feeder_value(sim, feeder), key
    return slot.value


@inner_kernel
def toggle(sim: Sim, index: int) -> None:
    """Put a candidate in its place, or take it out."""
    candidate = sim.grid.candidates[index]
    for speed in range(candidate.speed, len(sim.placed)):
        sim.placed[speed, candidate.site] ^= candidate.place
    sim.guards[candidate.site] ^= candidate.guard


@inner_kernel
def clear_sites(sim: Sim, start: int, end: int) -> None:
    for site in range(start, end):
        sim.guards[site] = 0
        for speed in range(len(sim.placed)):
            sim.placed[speed, site] = 0


@kernel
def plan_value(sim: Sim, plan: Ints) -> float:
    """A whole plan from scratch: every feeder, and the charges for its devices."""
    clear_sites(sim, 0, len(sim.guards))
    total = 0.0
    for index in plan:
        toggle(sim, index)
        total += sim.grid.candidates[index].charge
    for feeder in range(len(sim.grid.feeders)):
        total += call_feeder_value(sim, feeder)
    return total
