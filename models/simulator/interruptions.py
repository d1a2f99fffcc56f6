"""The part of the objective that counts interruptions. Those depend on all the stages of a fault together."""

import numpy as np

from switchopt.models.kernels import Key, inner_kernel, kernel
from switchopt.models.simulator.scratch import OFF_WORDS, Sim, mix
from switchopt.models.simulator.sectors import isolate, places_on, restore, split_into_sectors
from switchopt.models.simulator.values import is_estimated


@inner_kernel
def _restoration_key(sim: Sim, top: int, black: int) -> Key:
    """Stands for the dark area, how it is cut into sectors, the lowest black one, the usable ties and the level."""
    key = mix(sim.sectors[top].shape_key + np.uint64(sim.trial[0].level)) + sim.tally[0].ties_key
    return mix(key + np.uint64(black - top + 1 if black >= 0 else 0))


@inner_kernel
def _mark_off(sim: Sim, top: int, black: int) -> None:
    """Fill `is_off` for the dark area. The same restorations come again and again, so the exact ones are cached."""
    is_off, key = sim.counting.is_off[top : sim.sectors[top].end], _restoration_key(sim, top, black)
    first = OFF_WORDS * np.int64(key % np.uint64(len(sim.counting.cached_off) // OFF_WORDS))
    slot, one = sim.counting.cached_off[first : first + OFF_WORDS], np.uint64(1)
    if slot[0] == key:
        for index in range(len(is_off)):
            is_off[index] = slot[1 + index // 64] >> np.uint64(index % 64) & one
        return
    is_off[:] = 1
    if not sim.sectors[top].on_spine:
        return
    sim.trial[0].listing = 1
    restore(sim, top, black)
    sim.trial[0].listing = 0
    sim.tally[0].cut_short += sim.trial[0].gave_up
    for arc in sim.best_arcs[: sim.trial[0].best_count]:
        is_off[arc.sector - top] = 0
    if not sim.trial[0].gave_up and len(is_off) <= 64 * (OFF_WORDS - 1):
        slot[:] = 0
        slot[0] = key
        for index in range(len(is_off)):
            slot[1 + index // 64] |= np.uint64(is_off[index]) << np.uint64(index % 64)


@inner_kernel
def _add_stage(sim: Sim, stage_index: int, size: int, first_unit: int, end_unit: int) -> None:
    counting, stage, last = sim.counting, sim.grid.stages[stage_index], (-1, -1)
    for unit in range(first_unit, end_unit):
        bus = counting.tops[unit // 2]
        top, black = isolate(sim, bus, places_on(sim, stage_index, bus) if unit % 2 else 0)
        if (top, black) != last:
            _mark_off(sim, top, black)
            last = top, black
        for sector in range(size):
            at, now = (unit - first_unit) * size + sector, sim.sector_of[counting.tops[sector]]
            if counting.times[at] >= 0 and top <= now < sim.sectors[top].end and counting.is_off[now]:
                spare_h = counting.times[at]
                is_used_up = stage.end_h - stage.start_h > spare_h
                counting.times[at] = (
                    -(stage.start_h + spare_h) if is_used_up else spare_h - (stage.end_h - stage.start_h)
                )


@inner_kernel
def _interrupted(sim: Sim, row: int, size: int, rate: float, repair_h: float) -> float:
    weight = 0.0
    for sector in range(size if rate else 0):
        if 0 < -sim.counting.times[row * size + sector] < repair_h:
            weight += sim.counting.weights[sector]
    return rate * weight


@kernel
def count_interruptions(sim: Sim, feeder: int) -> float:
    """A unit is the faults inside a sector of the last stage, or those on the line above it.

    For each unit and sector, `times` has the hours that the sector can still be off before that counts. Once
    those are used up, it has the negative of the time at which that happened: a longer repair is an interruption.
    """
    span, counting, grid = sim.grid.feeders[feeder], sim.counting, sim.grid
    stage_end = span.stage_end
    # Hardly anyone is first cut off in a late stage, so an estimate leaves the dense ones out.
    while (
        stage_end > span.stage_start
        and is_estimated(sim, stage_end - 1)
        and grid.stages[stage_end - 1].start_h > sim.settings[0].momentary_h
    ):
        stage_end -= 1
    if span.stage_start == stage_end:
        return 0.0
    size, total = split_into_sectors(sim, feeder, stage_end - 1), 0.0
    for sector in range(size):
        counting.tops[sector], counting.weights[sector] = sim.sectors[sector].top, 0.0
    for bus in range(span.start, span.end):
        sector = sim.sector_of[bus]
        counting.unit_of[bus - span.start] = 2 * sector + (counting.tops[sector] == bus)
        counting.weights[sector] += grid.faults[bus].per_interruption

    batch, levels = len(counting.times) // size, len(grid.level_weights) if span.entry_end > span.entry_start else 1
    for level in range(levels):
        sim.trial[0].level, weight = level, 0.0
        for other in range(len(grid.level_weights)):
            weight += grid.level_weights[other] if other == level or levels == 1 else 0.0
        for first in range(0, 2 * size, batch):
            end = min(first + batch, 2 * size)
            for at in range((end - first) * size):
                counting.times[at] = sim.settings[0].momentary_h
            for stage in range(span.stage_start, stage_end):
                split_into_sectors(sim, feeder, stage)
                _add_stage(sim, stage, size, first, end)
            for bus in range(span.start, span.end):
                faults, unit = grid.faults[bus], counting.unit_of[bus - span.start]
                if first <= unit < end:
                    temporary_rate = 0.0 if sim.cleared[bus] & 1 else faults.temporary_rate
                    total += weight * _interrupted(sim, unit - first, size, faults.line_rate, faults.line_h)
                    total += weight * _interrupted(sim, unit - first, size, temporary_rate, faults.temporary_h)
                if first <= unit - unit % 2 < end:
                    total += weight * _interrupted(sim, unit - unit % 2 - first, size, faults.bus_rate, faults.bus_h)
    return total
