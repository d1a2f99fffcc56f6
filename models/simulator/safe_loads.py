"""For each tie, a load that is sure to break no limit. docs/mathematics.md has the argument."""

import math

import numpy as np

from switchopt.models.kernels import Bundle, Record, Records, inner_kernel, kernel
from switchopt.models.simulator.arrays import Entry, Grid

_MARGIN = 1e-9
_LOWEST_FLOOR_PU = 0.75  # above half the source voltage, the sweep is sure to contract


class _Profile(Record):
    """Of a bus."""

    below_kva: float  # the sum of |load| in its subtree
    path_z: float  # of |z| from the source
    path_drop: float  # of |z| * below_kva from the source
    max_current: float


class _Extremes(Record):
    """The worst over a feeder, or over all the feeders of a source."""

    kva: float
    drop: float
    loading: float
    path_z: float
    least_current: float


class _Survey(Bundle):
    grid: Grid
    level: int
    profile: Records[_Profile]
    of_feeder: Records[_Extremes]
    of_source: Records[_Extremes]


def set_safe_loads(grid: Grid, level: int, source_kva: np.ndarray, v_min_pu: float) -> None:
    """`source_kva` is the load of each source's own bus."""
    survey = _Survey(
        grid,
        level,
        _Profile.zeros(len(grid.buses)),
        _Extremes.zeros(len(grid.feeders)),
        _Extremes.zeros(len(source_kva)),
    )
    survey.of_source["kva"] = source_kva
    _set_usage(survey, max(v_min_pu, _LOWEST_FLOOR_PU))


@inner_kernel
def _measure(survey: _Survey, feeder: int) -> None:
    grid, profile = survey.grid, survey.profile
    span, worst = grid.feeders[feeder], survey.of_feeder[feeder]
    for index in range(span.end - 1, span.start - 1, -1):
        profile[index].below_kva += grid.buses[index].kva
        if index > span.start:
            profile[grid.buses[index].parent].below_kva += profile[index].below_kva
    worst.kva, worst.least_current = profile[span.start].below_kva, np.inf
    for index in range(span.start, span.end):
        bus, own, line = grid.buses[index], profile[index], grid.branches[survey.level, 2 * grid.buses[index].line]
        own.path_z, own.max_current = math.hypot(line.r, line.x), math.sqrt(line.max_current2)
        own.path_drop = own.path_z * own.below_kva
        if bus.parent >= 0:
            own.path_z += profile[bus.parent].path_z
            own.path_drop += profile[bus.parent].path_drop
        worst.path_z, worst.drop = max(worst.path_z, own.path_z), max(worst.drop, own.path_drop)
        worst.loading, worst.least_current = (
            max(worst.loading, own.below_kva / own.max_current),
            min(worst.least_current, own.max_current),
        )
    overall = survey.of_source[span.source]
    overall.kva += worst.kva
    overall.drop, overall.loading = max(overall.drop, worst.drop), max(overall.loading, worst.loading)


@inner_kernel
def _safe_kva(survey: _Survey, entry: Entry, own: _Extremes, floor: float, spare_drop: float) -> float:
    profile, tie = survey.profile, survey.grid.branches[survey.level, entry.branch]
    z = math.hypot(tie.r, tie.x) + profile[entry.bus].path_z + own.path_z
    kva = min(math.sqrt(tie.max_current2), own.least_current) * floor
    bus = entry.tail
    if bus >= 0:
        z += profile[bus].path_z
    while bus >= 0:
        kva = min(kva, profile[bus].max_current * floor - profile[bus].below_kva)
        bus = survey.grid.buses[bus].parent
    return min(kva, spare_drop / z)


@inner_kernel
def _set_group(survey: _Survey, feeder: int, group: int, lowest_pu: float) -> None:
    """Take the voltage floor that proves the most load safe."""
    grid, span, own = survey.grid, survey.grid.feeders[feeder], survey.of_feeder[feeder]
    index = grid.groups[span.group_start + group].source
    source, overall = grid.sources[survey.level, index], survey.of_source[index]
    v_pu, drop, loading = math.sqrt(source.v2), 0.0, 0.0
    if source.max_kva < np.inf:
        drop, loading = overall.drop, overall.loading
    elif group == 0:
        drop, loading = own.drop, own.loading
    for entry in grid.entries[span.entry_start : span.entry_end]:
        if entry.group == group and entry.tail_feeder >= 0:
            drop, loading = (
                max(drop, survey.of_feeder[entry.tail_feeder].drop),
                max(loading, survey.of_feeder[entry.tail_feeder].loading),
            )

    best_kva = -1.0
    for attempt in range(16):
        floor = v_pu - (v_pu - max(lowest_pu, v_pu * _LOWEST_FLOOR_PU)) * 0.75**attempt
        spare_drop, spare_kva = (v_pu - floor) * floor - drop, source.max_kva * floor / v_pu - overall.kva
        if min(spare_drop, spare_kva, floor - loading, v_pu - lowest_pu) <= 0:
            continue
        for commit in range(2):
            total_kva = 0.0
            for position in range(span.entry_start, span.entry_end):
                if grid.entries[position].group == group:
                    kva = min(_safe_kva(survey, grid.entries[position], own, floor, spare_drop), spare_kva)
                    total_kva += min(kva, own.kva)
                    if commit:
                        grid.entry_rooms[survey.level, position].usage = (1 + _MARGIN) / kva
            if total_kva <= best_kva:
                break
            if commit:
                best_kva, grid.group_rooms[survey.level, span.group_start + group].usage = total_kva, 0.0


@kernel
def _set_usage(survey: _Survey, lowest_pu: float) -> None:
    grid = survey.grid
    for feeder in range(len(grid.feeders)):
        _measure(survey, feeder)
    for feeder in range(len(grid.feeders)):
        span = grid.feeders[feeder]
        for group in range(span.group_end - span.group_start):
            if not grid.groups[span.group_start + group].has_ratios:
                _set_group(survey, feeder, group, lowest_pu)
