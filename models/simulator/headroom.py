"""Two safe bounds for each tie, which decide most restorations without a load flow.

More than `max_kw` is sure to break a limit, and a `usage` of at most 1 is sure to break none.
docs/mathematics.md has both arguments.
"""

import math

import numpy as np

from switchopt.models.kernels import Record, Records, inner_kernel, kernel
from switchopt.models.simulator.arrays import Entry, Grid, Node


class _Profile(Record):
    """Of a bus."""

    below_kva: float  # the sum of |load| in its subtree
    path_z: float  # of |z| from the source
    path_drop: float  # of |z| * below_kva from the source
    v2_margin: float  # the least in its subtree


class _Extremes(Record):
    """The worst over a feeder, or over all the feeders of a source."""

    kva: float
    drop: float
    loading: float
    path_z: float
    least_current: float
    kvar_per_kw: float


_MARGIN = 1e-9
_LOWEST_FLOOR_PU = 0.75  # above half the source voltage, the sweep is sure to contract


def set_headroom(grid: Grid, normal: Records[Node], source_kva: np.ndarray, v_min_pu: float, inductive: bool) -> None:
    """Fill in the bounds. `normal` has each bus's node in the normal state; `source_kva` each |own load|."""
    profile = _Profile.zeros(len(grid.buses))
    of_feeder, of_source = _Extremes.zeros(len(grid.feeders)), _Extremes.zeros(len(grid.sources))
    of_source["kva"], profile["v2_margin"] = source_kva, math.inf
    _survey(grid, normal, profile, of_feeder, of_source)
    grid.entries["max_kw"] = grid.groups["max_kw"] = math.inf
    if (grid.branches["least_ratio2"] != 1).any():  # both arguments are for lines alone
        grid.groups["base_usage"] = math.inf
        return
    if inductive:
        _set_max_kw(grid, normal, profile, of_feeder)
    _set_usage(grid, profile, of_feeder, of_source, max(v_min_pu, _LOWEST_FLOOR_PU))


@kernel
def _survey(
    grid: Grid,
    normal: Records[Node],
    profile: Records[_Profile],
    of_feeder: Records[_Extremes],
    of_source: Records[_Extremes],
) -> None:
    for index in range(len(grid.buses) - 1, -1, -1):
        bus, own = grid.buses[index], profile[index]
        own.below_kva += bus.kva
        own.v2_margin = min(own.v2_margin, normal[index].v2 - bus.min_v2)
        if bus.parent >= 0:
            profile[bus.parent].below_kva += own.below_kva
            profile[bus.parent].v2_margin = min(profile[bus.parent].v2_margin, own.v2_margin)
    for feeder in range(len(grid.feeders)):
        span, worst = grid.feeders[feeder], of_feeder[feeder]
        worst.kva, worst.least_current, worst.kvar_per_kw = profile[span.start].below_kva, np.inf, 1e6
        for index in range(span.start, span.end):
            bus, own = grid.buses[index], profile[index]
            own.path_z = math.hypot(bus.r, bus.x)
            own.path_drop = own.path_z * own.below_kva
            if bus.parent >= 0:
                own.path_z += profile[bus.parent].path_z
                own.path_drop += profile[bus.parent].path_drop
            worst.path_z, worst.drop = max(worst.path_z, own.path_z), max(worst.drop, own.path_drop)
            worst.loading = max(worst.loading, own.below_kva / math.sqrt(bus.max_current2))
            worst.least_current = min(worst.least_current, math.sqrt(bus.max_current2))
            if bus.kw > 0:
                worst.kvar_per_kw = min(worst.kvar_per_kw, bus.kvar / bus.kw)
        overall = of_source[span.source]
        overall.kva += worst.kva
        overall.drop, overall.loading = max(overall.drop, worst.drop), max(overall.loading, worst.loading)


@inner_kernel
def _room_kw(kw: float, kvar: float, kvar_per_kw: float, max_kva2: float) -> float:
    """The largest p with (kw + p)^2 + (kvar + kvar_per_kw * p)^2 <= max_kva2, rounded up a little."""
    if max_kva2 == np.inf:
        return np.inf
    square, half_linear = 1 + kvar_per_kw**2, kw + kvar_per_kw * kvar
    spare = max(max_kva2 * (1 + _MARGIN) - kw**2 - kvar**2, 0.0)
    return (math.sqrt(half_linear**2 + square * spare) - half_linear) / square * (1 + _MARGIN) + _MARGIN


@kernel
def _set_max_kw(grid: Grid, normal: Records[Node], profile: Records[_Profile], of_feeder: Records[_Extremes]) -> None:
    for feeder in range(len(grid.feeders)):
        span, ratio = grid.feeders[feeder], of_feeder[feeder].kvar_per_kw
        for index in range(span.entry_start, span.entry_end):
            entry = grid.entries[index]
            group = grid.groups[span.group_start + entry.group]
            source = grid.sources[group.source]
            freed = entry.group == 0  # the faulted feeder may have shed all of its load
            room = _room_kw(source.kw - span.kw * freed, source.kvar - span.kvar * freed, ratio, source.max_kva**2)
            if source.max_kva < np.inf:
                group.max_kw = room
            drop_per_kw = 0.0
            bus = entry.tail
            while bus >= 0:
                drop_per_kw += 2 * (grid.buses[bus].r + ratio * grid.buses[bus].x)
                bus = grid.buses[bus].parent
            tail_v2 = source.v2 if entry.internal or entry.tail < 0 else normal[entry.tail].v2
            room = min(room, _room_kw(0.0, 0.0, ratio, entry.max_current2 * tail_v2))
            to_entry = drop_per_kw + 2 * (entry.r + ratio * entry.x)
            room = min(room, _voltage_room_kw(tail_v2 - grid.buses[entry.bus].min_v2, to_entry))
            bus = entry.tail
            while bus >= 0:
                line, before = grid.buses[bus], normal[bus]
                if entry.internal:
                    line_room = _room_kw(0.0, 0.0, ratio, line.max_current2 * source.v2)
                else:
                    line_room = _room_kw(before.flow_kw, before.flow_kvar, ratio, line.max_current2 * before.v2)
                    room = min(room, _voltage_room_kw(profile[bus].v2_margin, drop_per_kw))
                room = min(room, line_room)
                if line.parent < 0 and source.max_kva == np.inf:
                    group.max_kw = line_room
                drop_per_kw -= 2 * (line.r + ratio * line.x)
                bus = line.parent
            entry.max_kw = room


@inner_kernel
def _voltage_room_kw(v2_margin: float, drop_per_kw: float) -> float:
    return (max(v2_margin, 0.0) + _MARGIN) / drop_per_kw if drop_per_kw > 1e-18 else np.inf


@kernel
def _set_usage(
    grid: Grid,
    profile: Records[_Profile],
    of_feeder: Records[_Extremes],
    of_source: Records[_Extremes],
    lowest_pu: float,
) -> None:
    """For each group, take the voltage floor that proves the most load safe."""
    for feeder in range(len(grid.feeders)):
        span = grid.feeders[feeder]
        for group in range(span.group_end - span.group_start):
            index = grid.groups[span.group_start + group].source
            source = grid.sources[index]
            v_pu, drop, loading = math.sqrt(source.v2), 0.0, 0.0
            if source.max_kva < np.inf:
                drop, loading = of_source[index].drop, of_source[index].loading
            elif group == 0:
                drop, loading = of_feeder[feeder].drop, of_feeder[feeder].loading
            for entry in grid.entries[span.entry_start : span.entry_end]:
                if entry.group == group and entry.tail_feeder >= 0:
                    drop = max(drop, of_feeder[entry.tail_feeder].drop)
                    loading = max(loading, of_feeder[entry.tail_feeder].loading)

            best_kva, grid.groups[span.group_start + group].base_usage = -1.0, np.inf
            for attempt in range(16):
                floor = v_pu - (v_pu - max(lowest_pu, v_pu * _LOWEST_FLOOR_PU)) * 0.75**attempt
                spare_drop = (v_pu - floor) * floor - drop
                spare_kva = source.max_kva * floor / v_pu - of_source[index].kva
                if min(spare_drop, spare_kva, floor - loading, v_pu - lowest_pu) <= 0:
                    continue
                for commit in (False, True):
                    total_kva = 0.0
                    for entry in grid.entries[span.entry_start : span.entry_end]:
                        if entry.group == group:
                            kva = _safe_kva(grid, profile, entry, of_feeder[feeder], floor, spare_drop)
                            total_kva += min(kva, spare_kva, of_feeder[feeder].kva)
                            if commit:
                                entry.usage_per_kva = (1 + _MARGIN) / min(kva, spare_kva)
                    if total_kva <= best_kva:
                        break
                    if commit:
                        best_kva, grid.groups[span.group_start + group].base_usage = total_kva, 0.0


@inner_kernel
def _safe_kva(
    grid: Grid, profile: Records[_Profile], entry: Entry, own: _Extremes, floor: float, spare_drop: float
) -> float:
    z = math.hypot(entry.r, entry.x) + profile[entry.bus].path_z + own.path_z
    kva = min(math.sqrt(entry.max_current2), own.least_current) * floor
    bus = entry.tail
    if bus >= 0:
        z += profile[bus].path_z
    while bus >= 0:
        kva = min(kva, math.sqrt(grid.buses[bus].max_current2) * floor - profile[bus].below_kva)
        bus = grid.buses[bus].parent
    return min(kva, spare_drop / z)
