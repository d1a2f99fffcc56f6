"""This module runs the load flow of an outline, and estimates from it where load has to go and where more would fit."""

import math

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.grid.records import Branch
from switchopt.models.simulator.restoration.outline.records import IN_HAND, NONE, Outline, Stop

_MOST_SWEEPS, _SETTLED_V2 = 4, 1e-3  # The sweeps start from the last voltages, so one or two are usually enough.
_COLLAPSED_V2 = 0.5  # Losses are taken at no lower voltage, which keeps them finite far beyond the limits.
_TRACE_KVA = 1e-6  # A limit is kept if less than this has to go.


@inner_kernel
def _list_stops(outline: Outline) -> None:
    """List the points that are fed, and the openings."""
    tally, stops, sectors = outline.tally, outline.stops, outline.area.partition.sectors
    feeds = outline.feeds[IN_HAND]
    stops[0].point, stops[0].parent, count, openings, position = 0, 0, 1, 0, 0
    while position < count:
        stop = stops[position]
        index, before = outline.points[stop.point].first_link, stops[stop.parent].point
        while index != NONE:
            link = outline.links[index]
            is_used = link.head != before if link.sector == NONE else feeds[link.sector] == index
            if is_used:
                new, count = stops[count], count + 1
                new.point, new.link, new.parent = link.head, index, position
                new.group = stop.group if position else link.head - 1
                new.worth = 0.0 if link.sector == NONE else sectors[link.sector].worth
            elif link.sector != NONE and feeds[link.sector] == NONE:
                outline.openings[openings].link, outline.openings[openings].stop = index, position
                openings += 1
            index = link.next_out
        position += 1
    tally.stops, tally.openings = count, openings


@inner_kernel
def _sweep(outline: Outline) -> float:
    """Sweep back and forth once, and return the largest change of a squared voltage."""
    stops, points, count, change = outline.stops, outline.points, outline.tally.stops, 0.0
    for stop in stops[:count]:
        stop.flow_kw, stop.flow_kvar = points[stop.point].kw, points[stop.point].kvar
    for position in range(count - 1, 0, -1):
        stop = stops[position]
        parent, branch = stops[stop.parent], outline.links[stop.link].branch
        stop.current2 = (stop.flow_kw**2 + stop.flow_kvar**2) / max(points[stop.point].line_v2, _COLLAPSED_V2)
        parent.flow_kw += stop.flow_kw + branch.r * stop.current2
        parent.flow_kvar += stop.flow_kvar + branch.x * stop.current2
    for stop in stops[1:count]:
        link = outline.links[stop.link]
        branch = link.branch
        drop = 2 * (branch.r * stop.flow_kw + branch.x * stop.flow_kvar) + (branch.r**2 + branch.x**2) * stop.current2
        point, line_v2 = points[stop.point], points[link.tail].v2 - drop
        change, point.line_v2 = max(change, abs(line_v2 - point.line_v2)), line_v2
        point.v2 = min(max(branch.set_v2, branch.least_ratio2 * line_v2), branch.most_ratio2 * line_v2)
    outline.tally.steps += count
    return change


@inner_kernel
def kva_of(stop: Stop) -> float:
    """Return the power that arrives at a stop."""
    return math.sqrt(stop.flow_kw**2 + stop.flow_kvar**2)


@inner_kernel
def drop_per_kva(outline: Outline, branch: Branch) -> float:
    """Return by how much a kVA of the area's load lowers the squared voltage along a branch."""
    return 2 * (branch.r * outline.tally.kw_share + branch.x * outline.tally.kvar_share)


@inner_kernel
def _note_excess(outline: Outline, position: int, kva: float, is_voltage: bool) -> None:
    tally = outline.tally
    if kva > tally.excess_kva:
        tally.excess_kva, tally.worst, tally.is_voltage = kva, position, is_voltage


@inner_kernel
def _find_worst(outline: Outline) -> None:
    """Give each stop the room of its own line and its own spare voltage, and find the limit that is broken the most."""
    stops, tally = outline.stops, outline.tally
    tally.excess_kva, tally.worst, stops[0].drop_per_kva = _TRACE_KVA, NONE, 1e-300
    for position in range(1, tally.stops):
        stop = stops[position]
        branch, point = outline.links[stop.link].branch, outline.points[stop.point]
        stop.drop_per_kva = stops[stop.parent].drop_per_kva + drop_per_kva(outline, branch)
        stop.room_kva = math.sqrt(branch.max_current2 * max(point.line_v2, _COLLAPSED_V2)) - kva_of(stop)
        stop.spare_v2 = point.v2 - point.min_v2
        _note_excess(outline, position, -stop.room_kva, False)
        if stop.spare_v2 < 0:
            _note_excess(outline, position, -stop.spare_v2 / stop.drop_per_kva, True)


@inner_kernel
def run_flow(outline: Outline) -> None:
    """Run the load flow of the restoration in hand. Each stop then knows the worth and the spare voltage behind it."""
    stops = outline.stops
    _list_stops(outline)
    for _ in range(_MOST_SWEEPS):
        if _sweep(outline) < _SETTLED_V2:
            break
    _find_worst(outline)
    stops[0].worth, stops[0].spare_v2 = 0.0, np.inf
    for position in range(outline.tally.stops - 1, 0, -1):
        stop = stops[position]
        parent, branch = stops[stop.parent], outline.links[stop.link].branch
        point = outline.points[stop.point]
        unused_v2 = branch.most_ratio2 * point.line_v2 - point.v2  # of a regulator's range
        parent.worth, parent.spare_v2 = parent.worth + stop.worth, min(parent.spare_v2, stop.spare_v2 + unused_v2)
    outline.tally.steps += outline.tally.stops


@inner_kernel
def find_room(outline: Outline) -> None:
    """Lower the room of each stop to what the lines above it and the voltages beside it allow."""
    stops = outline.stops
    stops[0].room_kva = np.inf
    for stop in stops[1 : outline.tally.stops]:
        stop.room_kva = min(stop.room_kva, stops[stop.parent].room_kva, max(stop.spare_v2, 1e-200) / stop.drop_per_kva)
    outline.tally.steps += (outline.tally.stops + outline.tally.openings) // 2


@inner_kernel
def find_relief(outline: Outline) -> None:
    """Give each stop its relief. That is infinite if the broken limit lies behind it."""
    stops, tally = outline.stops, outline.tally
    for stop in stops[: tally.stops]:
        stop.relief = 0.0
    position, tally.steps = tally.worst, tally.steps + tally.stops // 2
    while position:
        stops[position].relief, position = np.inf, stops[position].parent
    for stop in stops[1 : tally.stops]:
        parent = stops[stop.parent]
        if stop.relief == 0 and parent.relief < np.inf:
            stop.relief = parent.relief
        elif stop.relief == 0 and tally.is_voltage:
            stop.relief = parent.drop_per_kva / stops[tally.worst].drop_per_kva
        elif stop.relief == 0:
            stop.relief = stop.parent == tally.worst
