"""This module lists the scenarios of a problem, and the resources that their columns use.

A *scenario* is the faults at one place in one stage, at one load level. A *resource* is something that a plan may
provide, such as a device on a line that is ready in that stage. The candidates that would do are its *providers*.
"""

from collections.abc import Iterator

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel, slice_kernel
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import BLOCKS, CLEARS, INTERRUPTIONS
from switchopt.models.simulator.grid.stages import rates_and_repairs_h

# These are the kinds of resource at a site. The last is there if none of its providers is, and the others if one is.
DEVICE, UPPER_DEVICE, LOWER_DEVICE, NON_RECLOSER, UPPER_NON_RECLOSER, RECLOSER, NO_FUSE = range(7)
KINDS = 7


class Scenario(Record):
    weight: float  # from unserved load to the objective
    worst: float  # its cost if the whole feeder is off
    feeder: int
    stage: int
    level: int
    measure: int
    bus: int
    on_line: int  # whether the bus's line fails, and not the bus
    can_clear: int  # whether it is of temporary faults, which a plan may clear or leave


class Split(Bundle):
    scenarios: Records[Scenario]  # sorted by stage, measure and level
    provider_start: Ints  # by resource
    providers: Ints
    speeds: int


@inner_kernel
def resource_of(split: Split, speed: int, kind: int, site: int) -> int:
    """Return the number of the resource of this kind at a site, which must be at least so quick."""
    return (site * split.speeds + speed) * KINDS + kind


@inner_kernel
def site_of(split: Split, resource: int) -> int:
    """Return the site of a resource."""
    return resource // (split.speeds * KINDS)


@slice_kernel
def providers_of(split: Split, resource: int) -> Ints:
    """Return the candidates that provide a resource."""
    return split.providers[split.provider_start[resource] : split.provider_start[resource + 1]]


def build_split(simulator: Simulator) -> tuple[Split, list[tuple[int, int]]]:
    """Return the split, and the feeders and stages that no candidate changes, whose hours need no scenarios."""
    constant, parts, demand = list[tuple[int, int]](), [Scenario.zeros(0)], simulator.problem.demand
    for feeder, span in enumerate(simulator.grid.feeders):
        for stage in range(span["stage_start"], span["stage_end"]) if demand.scale else ():
            if simulator.can_change(feeder, stage):
                parts += _of_hours(simulator, feeder, stage)
            else:
                constant.append((feeder, stage))
        if demand.per_interruption.any():
            parts += _of_interruptions(simulator, feeder)
    (resources, providers), sizes = _providers(simulator), simulator.sizes
    order = np.argsort(resources, kind="stable")
    starts = np.searchsorted(resources[order], np.arange(sizes.sites * sizes.speeds * KINDS + 1))
    return Split(np.concatenate(parts), starts, providers[order], sizes.speeds), constant  # type: ignore[arg-type]


def _providers(simulator: Simulator) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair of a resource and one of its providers, as two arrays."""
    candidates, speeds, pairs = simulator.grid.candidates, simulator.sizes.speeds, []
    on_line, places, guards = candidates["site"] < len(simulator.grid.buses), candidates["place"], candidates["guard"]
    for speed in range(speeds):
        is_ready = candidates["speed"] <= speed
        kinds = {
            DEVICE: is_ready,
            UPPER_DEVICE: is_ready & on_line & (places == UPSTREAM),
            LOWER_DEVICE: is_ready & on_line & (places == DOWNSTREAM),
        }
        kinds[NON_RECLOSER] = kinds[DEVICE] & (guards != CLEARS)
        kinds[UPPER_NON_RECLOSER] = kinds[UPPER_DEVICE] & (guards != CLEARS)
        kinds |= {RECLOSER: guards == CLEARS, NO_FUSE: guards == BLOCKS} if speed == 0 else {}
        for kind, provides in kinds.items():
            found = np.flatnonzero(provides)
            pairs.append(((candidates["site"][found] * speeds + speed) * KINDS + kind, found))
    return np.concatenate([pair[0] for pair in pairs]), np.concatenate([pair[1] for pair in pairs])


def _of_hours(simulator: Simulator, feeder: int, stage: int) -> Iterator[Records[Scenario]]:
    span, offset = simulator.grid.feeders[feeder], simulator.grid.stages[stage]["offset"]
    rows = simulator.grid.stage_rows[offset + span["start"] : offset + span["end"]]
    hours = simulator.problem.demand.scale * np.stack([rows["line_h"], rows["temporary_h"], rows["bus_h"]])
    return _scenarios(simulator, feeder, stage, simulator.measure, hours, is_limited=True)


def _of_interruptions(simulator: Simulator, feeder: int) -> Iterator[Records[Scenario]]:
    """Count as interrupted whoever is off throughout a stage that is longer than a momentary outage.

    So is whoever could not be served by the end of a momentary outage even without limits.
    """
    grid, momentary_h, span = simulator.grid, simulator.momentary_h, simulator.grid.feeders[feeder]
    rates, repairs_h = rates_and_repairs_h(grid.faults[span["start"] : span["end"]])
    for stage in range(span["stage_start"], span["stage_end"]):
        start_h, end_h = grid.stages[stage]["start_h"], grid.stages[stage]["end_h"]
        if start_h <= momentary_h < end_h:
            is_long = np.minimum(repairs_h, end_h) - start_h > momentary_h
            short_rates = rates * ~is_long * (repairs_h > momentary_h)
            yield from _scenarios(simulator, feeder, stage, INTERRUPTIONS, rates * is_long, is_limited=True)
            yield from _scenarios(simulator, feeder, stage, INTERRUPTIONS, short_rates, is_limited=False)


def _scenarios(
    simulator: Simulator, feeder: int, stage: int, measure: int, weights: np.ndarray, *, is_limited: bool
) -> Iterator[Records[Scenario]]:
    """Yield the scenarios of each level, for these weights by kind of fault and bus."""
    grid, span = simulator.grid, simulator.grid.feeders[feeder]
    by_kind = _merged_faults(simulator, feeder, stage, weights)
    buses, kinds = np.nonzero(by_kind)
    entries = grid.entries[span["entry_start"] : span["entry_end"]]
    at_ties, timing = simulator.at_site[entries["site"]], grid.stages[stage]
    can_buy = (grid.candidates["speed"][at_ties[at_ties >= 0]] <= timing["speed"]).any()
    has_limits = is_limited and (can_buy or (entries["standing_h"] <= timing["start_h"]).any())
    levels = enumerate(grid.level_weights) if has_limits else [(len(grid.level_weights), grid.level_weights.sum())]
    for level, level_weight in levels:
        if level_weight:
            found = Scenario.zeros(len(buses))
            found["feeder"], found["stage"], found["level"], found["measure"] = feeder, stage, level, measure
            found["bus"], found["on_line"], found["can_clear"] = span["start"] + buses, kinds < 2, kinds == 1
            found["weight"] = level_weight * by_kind[buses, kinds]
            found["worst"] = found["weight"] * grid.loads[measure, span["start"] : span["end"]].sum()
            yield found


def _merged_faults(simulator: Simulator, feeder: int, stage: int, weights: np.ndarray) -> np.ndarray:
    """Return the weights by bus and kind of fault, with those that no device can part at their sector's top."""
    grid, timing = simulator.grid, simulator.grid.stages[stage]
    start, end = grid.feeders[feeder]["start"], grid.feeders[feeder]["end"]
    offered, (permanent, temporary, of_bus) = simulator.at_site[start:end], weights
    if not np.append(grid.candidates["guard"], 0)[offered].any():  # No plan changes which faults are cleared.
        permanent, temporary = permanent + temporary * ~simulator.cleared_as_it_is[start:end], 0 * temporary
    can_part = (np.append(grid.candidates["speed"], simulator.sizes.speeds)[offered] <= timing["speed"]).any(axis=1)
    can_part |= grid.stage_rows["standing"][timing["offset"] + start : timing["offset"] + end] > 0
    tops, parents = list(range(end - start)), (grid.buses["parent"][start:end] - start).tolist()
    for bus in np.flatnonzero(~can_part).tolist():
        tops[bus] = tops[parents[bus]]
    inside = np.bincount(tops, of_bus + permanent * ~can_part, end - start)
    return np.stack([permanent * can_part, temporary, inside], axis=1)
