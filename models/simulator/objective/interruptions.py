"""This module finds the part of the objective that counts interruptions, which depend on all stages of a fault.

It goes by the sectors of the last stage. A *unit* is the faults inside such a sector, or those on the line above it.
For each unit and sector, `Counting.times` has the hours that the sector can still be off before that counts. Once those
are used up, it has the negative of the time at which that happened, and a longer repair is an interruption.
"""

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bytes, Key, inner_kernel, kernel
from switchopt.models.simulator.grid.records import INTERRUPTIONS, Feeder, Stage, mix
from switchopt.models.simulator.objective.state import (
    OFF_WORDS,
    Counting,
    Evaluator,
    count_late_work,
    is_estimated,
    is_reusable,
)
from switchopt.models.simulator.restoration.area import Area, end_of, next_part
from switchopt.models.simulator.restoration.state import Restorer, restore, start_outage
from switchopt.models.simulator.restoration.whole import restores_all
from switchopt.models.simulator.sectors import LINE_IS_CLEARED, Partition, places_on, split_into_sectors

_PAIRS_PER_STEP = 8  # This many pairs of a unit and a sector count as one step of work.


@inner_kernel
def _isolate(partition: Partition, bus: int, places: int) -> tuple[int, int]:
    """Return the top sector and the lowest black one, for a fault on the bus's line with these devices."""
    own = partition.sector_of[bus]
    if not places or places & UPSTREAM:
        return own, -1 if places & DOWNSTREAM else own
    return partition.sectors[own].parent, partition.sectors[own].parent if places & DOWNSTREAM else own


@inner_kernel
def _restoration_key(area: Area, top: int, black: int) -> Key:
    """Return a key for the dark area with its sectors, the lowest black one, the usable ties and the level."""
    key = mix(area.partition.sectors[top].shape_key + np.uint64(area.outage.level)) + area.partition.header.ties_key
    return mix(key + np.uint64(black - top + 1 if black >= 0 else 0))


@inner_kernel
def _mark_fed(is_off: Bytes, restorer: Restorer, top: int, black: int) -> None:
    """Take the sectors that the best restoration feeds out of those that are off."""
    area, restorer.area.outage.black = restorer.area, black
    start_outage(restorer, top)
    if restores_all(restorer):
        root = next_part(area, top)
        while root < end_of(area):
            is_off[root : area.partition.sectors[root].end] = 0
            root = next_part(area, area.partition.sectors[root].end)
        return
    restorer.request.lists_arcs = 1
    restore(restorer, top, black)
    restorer.request.lists_arcs = 0
    for arc in restorer.best_arcs[: restorer.found.arc_count]:
        is_off[arc.sector] = 0


@inner_kernel
def _mark_off(evaluator: Evaluator, top: int, black: int) -> None:
    """Fill `is_off` for the dark area. The same restorations come again and again, so they are cached."""
    counting, restorer, sector = evaluator.counting, evaluator.restorer, evaluator.partition.sectors[top]
    is_off, key = counting.is_off[top : sector.end], _restoration_key(restorer.area, top, black)
    first = OFF_WORDS * np.int64(key % np.uint64(len(counting.cached_off) // OFF_WORDS))
    slot = counting.cached_off[first : first + OFF_WORDS]
    if slot[0] == key:
        for index in range(len(is_off)):
            is_off[index] = slot[1 + index // 64] >> np.uint64(index % 64) & np.uint64(1)
        return
    is_off[:] = 1
    if not sector.on_spine:
        return
    _mark_fed(counting.is_off, restorer, top, black)
    evaluator.tally.cut_short += restorer.found.is_cut_short
    if is_reusable(evaluator, restorer.found.is_cut_short != 0) and len(is_off) <= 64 * (OFF_WORDS - 1):
        slot[:] = 0
        slot[0] = key
        for index in range(len(is_off)):
            slot[1 + index // 64] |= np.uint64(is_off[index]) << np.uint64(index % 64)


@inner_kernel
def _add_stage(evaluator: Evaluator, stage: Stage, size: int, first_unit: int, end_unit: int) -> None:
    """Take the hours of this stage off the times of the sectors that these units leave off."""
    counting, partition, marked = evaluator.counting, evaluator.partition, (-1, -1)
    count_late_work(evaluator, (end_unit - first_unit) * size // _PAIRS_PER_STEP)
    for unit in range(first_unit, end_unit):
        bus = counting.tops[unit // 2]
        top, black = _isolate(partition, bus, places_on(evaluator.devices, stage, bus) if unit % 2 else 0)
        if (top, black) != marked:
            _mark_off(evaluator, top, black)
            marked = top, black
        for sector in range(size):
            at, now = (unit - first_unit) * size + sector, partition.sector_of[counting.tops[sector]]
            if counting.times[at] >= 0 and top <= now < partition.sectors[top].end and counting.is_off[now]:
                spare_h, hours = counting.times[at], stage.end_h - stage.start_h
                counting.times[at] = -(stage.start_h + spare_h) if hours > spare_h else spare_h - hours


@inner_kernel
def _interrupted(counting: Counting, row: int, size: int, rate: float, repair_h: float) -> float:
    weight = 0.0
    for sector in range(size if rate else 0):
        if 0 < -counting.times[row * size + sector] < repair_h:
            weight += counting.weights[sector]
    return rate * weight


@inner_kernel
def _add_faults(evaluator: Evaluator, span: Feeder, size: int, first_unit: int, end_unit: int) -> float:
    """Return what the faults of these units add, given their times."""
    counting, total = evaluator.counting, 0.0
    for bus in range(span.start, span.end):
        faults, line_unit = evaluator.grid.faults[bus], counting.unit_of[bus - span.start]
        if first_unit <= line_unit < end_unit:
            temporary_rate = 0.0 if evaluator.devices.cleared[bus] & LINE_IS_CLEARED else faults.temporary_rate
            total += _interrupted(counting, line_unit - first_unit, size, faults.line_rate, faults.line_h)
            total += _interrupted(counting, line_unit - first_unit, size, temporary_rate, faults.temporary_h)
        bus_unit = line_unit - line_unit % 2
        if first_unit <= bus_unit < end_unit:
            total += _interrupted(counting, bus_unit - first_unit, size, faults.bus_rate, faults.bus_h)
    return total


@inner_kernel
def _list_units(counting: Counting, partition: Partition, span: Feeder, size: int) -> None:
    for sector in range(size):
        counting.tops[sector], counting.weights[sector] = partition.sectors[sector].top, 0.0
    for bus in range(span.start, span.end):
        sector = partition.sector_of[bus]
        counting.unit_of[bus - span.start] = 2 * sector + (counting.tops[sector] == bus)
        counting.weights[sector] += partition.grid.loads[INTERRUPTIONS, bus]


@kernel
def count_interruptions(evaluator: Evaluator, feeder: int) -> float:
    """Return what the sustained interruptions of this feeder add to the objective."""
    grid, counting, objective = evaluator.grid, evaluator.counting, evaluator.objective
    span, end, total = grid.feeders[feeder], grid.feeders[feeder].stage_end, 0.0
    # Hardly anyone is first cut off in a late stage, so an estimate leaves the dense ones out.
    while end > span.stage_start and grid.stages[end - 1].start_h > objective.momentary_h:
        if not is_estimated(objective, grid.stages[end - 1]):
            break
        end -= 1
    if span.stage_start == end:
        return 0.0
    size = split_into_sectors(evaluator.partition, feeder, end - 1)
    _list_units(counting, evaluator.partition, span, size)

    # Without a tie, the levels differ only in their weight.
    batch, levels = len(counting.times) // size, len(grid.level_weights) if span.entry_end > span.entry_start else 1
    for level in range(levels):
        evaluator.restorer.area.outage.level, weight = level, 0.0
        for other in range(len(grid.level_weights)):
            weight += grid.level_weights[other] if other == level or levels == 1 else 0.0
        for first_unit in range(0, 2 * size, batch):
            end_unit = min(first_unit + batch, 2 * size)
            counting.times[: (end_unit - first_unit) * size] = objective.momentary_h
            for stage in range(span.stage_start, end):
                split_into_sectors(evaluator.partition, feeder, stage)
                _add_stage(evaluator, grid.stages[stage], size, first_unit, end_unit)
            total += weight * _add_faults(evaluator, span, size, first_unit, end_unit)
    return total
