"""The scenarios of a problem, and the resources that their responses use.

A *scenario* is the faults at one place in one stage, at one load level. A *resource* is something that a plan
may provide, such as a device on a line that is ready in that stage.
"""

from collections.abc import Iterator

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel
from switchopt.models.simulator.arrays import BLOCKS, CLEARS
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.scratch import CUSTOMERS, INTERRUPTIONS, WORTH

# The kinds of resource at a site. All but the last are there if one of their providers is, and that one if none is.
DEVICE, UPPER_DEVICE, LOWER_DEVICE, RECLOSER, NO_FUSE = range(5)
KINDS = 5


class Scenario(Record):
    weight: float  # from unserved load to the objective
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
    sites: int


@inner_kernel
def resource_of(split: Split, speed: int, kind: int, site: int) -> int:
    return (site * (len(split.provider_start) // (split.sites * KINDS)) + speed) * KINDS + kind


def build_split(simulator: Simulator) -> tuple[Split, list[tuple[int, int]]]:
    """Also the feeders and stages that no candidate changes, which have no scenarios for their hours."""
    constant: list[tuple[int, int]] = []
    parts = [Scenario.zeros(0)]
    for feeder, span in enumerate(simulator.grid.feeders):
        for stage in range(span["stage_start"], span["stage_end"] if simulator.problem.demand.scale else 0):
            if simulator.can_change(feeder, stage):
                parts += _of_hours(simulator, feeder, stage)
            else:
                constant.append((feeder, stage))
        if simulator.problem.demand.per_interruption.any():
            parts += _of_interruptions(simulator, feeder)
    resources, providers = _providers(simulator)
    order = np.argsort(resources, kind="stable")
    starts = np.searchsorted(resources[order], np.arange(simulator.site_count * simulator.speeds * KINDS + 1))
    return Split(np.concatenate(parts), starts, providers[order], simulator.site_count), constant  # type: ignore[arg-type]


def _providers(simulator: Simulator) -> tuple[np.ndarray, np.ndarray]:
    candidates, pairs = simulator.grid.candidates, []
    on_line, places, guards = candidates["site"] < len(simulator.grid.buses), candidates["place"], candidates["guard"]
    for speed in range(simulator.speeds):
        ready = candidates["speed"] <= speed
        kinds = {
            DEVICE: ready,
            UPPER_DEVICE: ready & on_line & (places == UPSTREAM),
            LOWER_DEVICE: ready & on_line & (places == DOWNSTREAM),
        }
        kinds |= {RECLOSER: guards == CLEARS, NO_FUSE: guards == BLOCKS} if speed == 0 else {}
        for kind, provides in kinds.items():
            found = np.flatnonzero(provides)
            pairs.append(((candidates["site"][found] * simulator.speeds + speed) * KINDS + kind, found))
    return np.concatenate([pair[0] for pair in pairs]), np.concatenate([pair[1] for pair in pairs])


def _of_hours(simulator: Simulator, feeder: int, stage: int) -> Iterator[Records[Scenario]]:
    grid, demand = simulator.grid, simulator.problem.demand
    span, offset = grid.feeders[feeder], grid.stages[stage]["offset"]
    rows = grid.stage_rows[offset + span["start"] : offset + span["end"]]
    hours = demand.scale * np.stack([rows["line_h"], rows["temporary_h"], rows["bus_h"]])
    return _scenarios(simulator, feeder, stage, CUSTOMERS if demand.by_customers else WORTH, hours, limited=True)


def _of_interruptions(simulator: Simulator, feeder: int) -> Iterator[Records[Scenario]]:
    """Whoever is off throughout a stage that is longer than a momentary outage is interrupted. So is whoever
    could not be served by the end of a momentary outage even without limits."""
    grid, momentary_h = simulator.grid, simulator.momentary_h
    span = grid.feeders[feeder]
    faults = grid.faults[span["start"] : span["end"]]
    rates = np.stack([faults["line_rate"], faults["temporary_rate"], faults["bus_rate"]])
    repairs_h = np.stack([faults["line_h"], faults["temporary_h"], faults["bus_h"]])
    for stage in range(span["stage_start"], span["stage_end"]):
        start_h, end_h = grid.stages[stage]["start_h"], grid.stages[stage]["end_h"]
        if start_h <= momentary_h < end_h:
            is_long = np.minimum(repairs_h, end_h) - start_h > momentary_h
            yield from _scenarios(simulator, feeder, stage, INTERRUPTIONS, rates * is_long, limited=True)
            yield from _scenarios(
                simulator, feeder, stage, INTERRUPTIONS, rates * ~is_long * (repairs_h > momentary_h), limited=False
            )


def _scenarios(
    simulator: Simulator, feeder: int, stage: int, measure: int, weights: np.ndarray, *, limited: bool
) -> Iterator[Records[Scenario]]:
    """`weights` are by bus, for its line's permanent and temporary faults and for its own."""
    grid, span = simulator.grid, simulator.grid.feeders[feeder]
    start, end, timing = span["start"], span["end"], grid.stages[stage]
    offered = simulator.at_site[start:end]
    speeds, guards = (
        np.append(grid.candidates[name], none)[offered] for name, none in (("speed", simulator.speeds), ("guard", 0))
    )
    ready = (speeds <= timing["speed"]).any(axis=1)
    if not guards.any():
        weights = np.stack(
            [weights[0] + weights[1] * ~simulator.cleared_as_it_is[start:end], 0 * weights[1], weights[2]]
        )

    # Faults that no device can part are one scenario, at the top bus of their sector.
    can_part = ready | (grid.stage_rows["standing"][timing["offset"] + start : timing["offset"] + end] > 0)
    tops, parents = list(range(end - start)), (grid.buses["parent"][start:end] - start).tolist()
    for bus in np.flatnonzero(~can_part).tolist():
        tops[bus] = tops[parents[bus]]
    inside = np.bincount(tops, weights[2] + weights[0] * ~can_part, end - start)
    by_kind = np.stack([weights[0] * can_part, weights[1], inside], axis=1)
    buses, kinds = np.nonzero(by_kind)

    entries = grid.entries[span["entry_start"] : span["entry_end"]]
    at_ties = simulator.at_site[entries["site"]]
    has_ties = (entries["standing_h"] <= timing["start_h"]).any() or (
        grid.candidates["speed"][at_ties[at_ties >= 0]] <= timing["speed"]
    ).any()
    levels = (
        enumerate(grid.level_weights) if limited and has_ties else [(len(grid.level_weights), grid.level_weights.sum())]
    )
    for level, level_weight in levels:
        found = Scenario.zeros(len(buses) if level_weight else 0)
        if len(found):
            found["feeder"], found["stage"], found["level"], found["measure"] = feeder, stage, level, measure
            found["bus"], found["on_line"], found["can_clear"] = start + buses, kinds < 2, kinds == 1
            found["weight"] = level_weight * by_kind[buses, kinds]
        yield found
