"""This module finds the value of a feeder: what the faults of each sector leave unserved, by stage and level."""

from collections.abc import Iterable

import numpy as np

from switchopt.models.kernels import Ints, Key, call_at, inner_kernel, kernel
from switchopt.models.simulator.grid.records import Stage, mix
from switchopt.models.simulator.objective.estimate import estimated_restoration
from switchopt.models.simulator.objective.state import Evaluator, count_late_work, counted, is_estimated, is_reusable
from switchopt.models.simulator.restoration.state import restore
from switchopt.models.simulator.sectors import Devices, find_cleared, place_only, place_plan, split_into_sectors


@inner_kernel
def _loss(evaluator: Evaluator, stage: Stage, hours: float, top: int, black: int) -> float:
    """Return these hours times the load that an outage leaves off, summed over the levels with their weights."""
    if hours <= 0:
        return 0.0
    objective, restorer, sector = evaluator.objective, evaluator.restorer, evaluator.partition.sectors[top]
    found, outage, weights = restorer.found, restorer.area.outage, evaluator.grid.level_weights
    dark, total = counted(objective, sector.subtree_worth, sector.subtree_rank), 0.0
    simulates = sector.on_spine and (black < 0 or sector.end > top + 1)
    if simulates and is_estimated(objective, stage):
        outage.top, outage.black = top, black
        dark, simulates = max(dark - estimated_restoration(restorer.area, stage), 0.0), False
    for level in range(len(weights)):
        unserved = dark
        if simulates:
            outage.level = level
            restore(restorer, top, black)
            unserved = max(dark - counted(objective, found.worth, found.rank), 0.0)
            if found.is_cut_short:
                doubt = unserved if objective.by_customers else min(found.most - found.worth, unserved)
                evaluator.tally.cut_short += 1
                evaluator.tally.overstated += objective.scale * weights[level] * hours * doubt
        total += weights[level] * unserved
    return hours * total


@kernel
def stage_value(evaluator: Evaluator, feeder: int, stage_index: int) -> float:
    """Return what the hours of outage in one stage of the feeder add to the objective."""
    stage, total = evaluator.grid.stages[stage_index], 0.0
    for index in range(split_into_sectors(evaluator.partition, feeder, stage_index)):
        sector = evaluator.partition.sectors[index]
        total += _loss(evaluator, stage, sector.inside_h, index, index)
        total += _loss(evaluator, stage, sector.isolated_h, index, -1)
        total += _loss(evaluator, stage, sector.spanning_h, sector.parent, index)
    return total * evaluator.objective.scale


@inner_kernel
def _stage_key(devices: Devices, feeder: int, stage_index: int) -> Key:
    """Return a key for the new devices that change anything in this stage. An upgrade changes no late stage."""
    grid, key = devices.grid, mix(np.uint64(stage_index + 1))
    span, stage = grid.feeders[feeder], grid.stages[stage_index]
    if stage.speed >= 0:
        placed = devices.placed[stage.speed]
        for bus in range(span.start, span.end):
            if placed[bus]:
                change = (placed[bus] & ~grid.stage_rows[stage.offset + bus].standing) + 8 * devices.guards[bus]
                key += mix(grid.buses[bus].key + np.uint64(change)) if change else np.uint64(0)
        for entry in grid.entries[span.entry_start : span.entry_end]:
            if placed[entry.site] and entry.standing_h > stage.start_h:
                key += entry.key
    return key


@inner_kernel
def _cached_stage_value(evaluator: Evaluator, feeder: int, stage: int) -> float:
    cache, span, cut_short = evaluator.cached_values, evaluator.grid.feeders[feeder], evaluator.tally.cut_short
    is_cached = len(cache) > 0 and span.stage_end > span.stage_start + 1
    key = np.uint64(0)
    if is_cached:
        key = mix(_stage_key(evaluator.devices, feeder, stage) + np.uint64(evaluator.restorer.request.max_steps))
    slot = key & np.uint64(len(cache) - 1)
    if is_cached and cache[slot].key == key:
        return cache[slot].value
    value = stage_value(evaluator, feeder, stage)
    if is_cached and is_reusable(evaluator, evaluator.tally.cut_short > cut_short):
        cache[slot].key, cache[slot].value = key, value
    return value


@kernel
def feeder_value(evaluator: Evaluator, feeder: int) -> float:
    """Return what the faults of this feeder add to the objective, with the devices that stand."""
    span, tally, objective, total = evaluator.grid.feeders[feeder], evaluator.tally, evaluator.objective, 0.0
    if span.has_temporary_faults:
        find_cleared(evaluator.devices, feeder)
    if objective.scale:
        for stage in range(span.stage_start, span.stage_end):
            total += _cached_stage_value(evaluator, feeder, stage)
    if objective.interruptions_address:
        cut_short = tally.cut_short
        value = call_at(objective.interruptions_address, evaluator, feeder)
        total, tally.overstated = total + value, tally.overstated + (value if tally.cut_short > cut_short else 0.0)
    tally.feeders += 1
    count_late_work(evaluator, (span.end - span.start) * (span.stage_end - span.stage_start))
    return total


@inner_kernel
def call_feeder_value(evaluator: Evaluator, feeder: int) -> float:
    """Call `feeder_value` from another kernel, without compiling it into that one."""
    return call_at(evaluator.objective.value_address, evaluator, feeder)


@inner_kernel
def cached_feeder_value(evaluator: Evaluator, feeder: int, devices_key: Key) -> float:
    """Return the feeder's value, given the exclusive or of the keys of the new devices that touch it."""
    cache = evaluator.cached_values
    if len(cache) == 0:
        return call_feeder_value(evaluator, feeder)
    key = mix(devices_key + evaluator.grid.buses[evaluator.grid.feeders[feeder].start].key)
    slot = cache[key & np.uint64(len(cache) - 1)]
    if slot.key != key:
        slot.value, slot.key = call_feeder_value(evaluator, feeder), key
    return slot.value


@kernel
def plan_value(evaluator: Evaluator, plan: Ints) -> float:
    """Let just this plan stand, and return the values of all feeders plus the charges of its devices."""
    place_plan(evaluator.devices, plan)
    total = 0.0
    for index in plan:
        total += evaluator.grid.candidates[index].charge
    for feeder in range(len(evaluator.grid.feeders)):
        total += call_feeder_value(evaluator, feeder)
    return total


def value_of_stages(evaluator: Evaluator, plan: Iterable[int], stages: Iterable[tuple[int, int]]) -> float:
    """Let just this plan stand, and return what the hours of outage add in these pairs of a feeder and a stage."""
    place_only(evaluator.devices, plan)
    total = 0.0
    for feeder, stage in stages:
        find_cleared(evaluator.devices, feeder)
        total += stage_value(evaluator, feeder, stage)
    return total
