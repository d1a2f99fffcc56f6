"""This module draws the outline of a dark area and of the feeders that its live ties draw on.

A subtree without a point becomes a load, with its losses and the voltage that it needs. The loads along a run go to its
two ends, in the shares that leave its voltage drop as it is.
"""

import math

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.grid.records import Branch, Entry
from switchopt.models.simulator.restoration.area import Area, darken, end_of, feeder_of, group_of, is_gray
from switchopt.models.simulator.restoration.outline.flow import drop_per_kva
from switchopt.models.simulator.restoration.outline.records import (
    CHECKED,
    IN_HAND,
    NONE,
    NOTHING,
    Lump,
    Outline,
    copy_feeds,
)
from switchopt.models.simulator.sectors import usable_entries

_IS_POINT = 2  # as a `Lump.ways`


@inner_kernel
def _dark_sector_of(area: Area, bus: int) -> int:
    """Return the sector of a bus if that is in the dark area, and else NONE."""
    top = area.partition.sectors[area.outage.top].top
    return area.partition.sector_of[bus] if top <= bus < area.grid.buses[top].end else NONE


@inner_kernel
def can_feed(area: Area, entry: Entry) -> bool:
    """Return whether the entry leads into a gray sector, from a live bus or from another gray sector."""
    sector = _dark_sector_of(area, entry.bus)
    tail_sector = _dark_sector_of(area, entry.tail)
    return is_gray(area, sector) and sector != tail_sector and (tail_sector == NONE or is_gray(area, tail_sector))


@inner_kernel
def _add_point(outline: Outline, bus: int, kw: float, kvar: float, min_v2: float) -> int:
    point, outline.tally.points = outline.points[outline.tally.points], outline.tally.points + 1
    point.kw, point.kvar, point.min_v2, point.v2, point.bus, point.first_link = kw, kvar, min_v2, 1.0, bus, NONE
    point.sector, point.line_v2, point.distance = _dark_sector_of(outline.area, bus), 1.0, np.inf
    return outline.tally.points - 1


@inner_kernel
def _add_link(outline: Outline, tail: int, head: int, branch: Branch, entry: int) -> None:
    index, outline.tally.links = outline.tally.links, outline.tally.links + 1
    link, start, sector = outline.links[index], outline.points[tail], outline.points[head].sector
    link.branch = branch
    link.tail, link.head, link.entry, link.sector = tail, head, entry, NONE if sector == start.sector else sector
    link.next_out, start.first_link = start.first_link, index
    if link.sector != NONE:
        block = outline.blocks[sector]
        link.next_in, block.first_link = block.first_link, index


@inner_kernel
def _has_ratio(branch: Branch) -> bool:
    return branch.least_ratio2 != 1 or branch.most_ratio2 != 1


@inner_kernel
def _start_lumps(outline: Outline, feeder: int) -> None:
    """Give each bus its own load, and make a point of the head and of the ends of the ties that can feed."""
    area, grid, span = outline.area, outline.area.grid, outline.area.grid.feeders[feeder]
    for bus in range(span.start, span.end):
        lump = outline.lumps[bus]
        lump.kw, lump.kvar, lump.min_v2 = grid.buses[bus].kw, grid.buses[bus].kvar, grid.min_v2[area.outage.level, bus]
        lump.ways = _IS_POINT * (bus == span.start)
    for index in usable_entries(area.partition):
        entry = grid.entries[index]
        for bus in (entry.bus, entry.tail):
            if span.start <= bus < span.end and can_feed(area, entry):
                outline.lumps[bus].ways = _IS_POINT


@inner_kernel
def _hang_on(parent: Lump, lump: Lump, line: Branch) -> None:
    """Add a subtree without a point to the bus above it. Its losses are those at the nominal voltage."""
    kva2 = lump.kw**2 + lump.kvar**2
    line_v2 = max(lump.min_v2 / line.most_ratio2, kva2 / line.max_current2)
    parent.min_v2 = max(parent.min_v2, line_v2 + 2 * (line.r * lump.kw + line.x * lump.kvar))
    parent.kw, parent.kvar = parent.kw + lump.kw + line.r * kva2, parent.kvar + lump.kvar + line.x * kva2


@inner_kernel
def _gather_lumps(outline: Outline, feeder: int) -> None:
    """Find the other points from the leaves up: the ends of switches and ratios, and where the ways to points fork."""
    area, span = outline.area, outline.area.grid.feeders[feeder]
    for bus in range(span.end - 1, span.start, -1):
        own, sector = area.grid.buses[bus], _dark_sector_of(area, bus)
        lump, parent = outline.lumps[bus], outline.lumps[own.parent]
        line = area.grid.branches[area.outage.level, 2 * own.line]
        is_switched = sector != _dark_sector_of(area, own.parent)
        if is_switched and not is_gray(area, _dark_sector_of(area, own.parent)):
            lump.ways += _IS_POINT
        elif is_switched or (lump.ways and _has_ratio(line)):
            lump.ways, parent.ways = lump.ways + _IS_POINT, parent.ways + _IS_POINT
        elif lump.ways:
            parent.ways += 1
        else:
            _hang_on(parent, lump, line)


@inner_kernel
def _extend_run(lump: Lump, parent: Lump, line: Branch) -> None:
    """Start the run of a bus with its own line, and add that of its parent unless the parent is a point."""
    lump.run, lump.point, lump.run_kw, lump.run_kvar = line, parent.point, lump.kw, lump.kvar
    lump.kw_r = lump.kvar_r = 0.0
    if parent.ways < _IS_POINT:
        lump.run.r, lump.run.x = parent.run.r + line.r, parent.run.x + line.x
        lump.run.max_current2 = min(parent.run.max_current2, line.max_current2)
        lump.run_kw, lump.run_kvar = lump.kw + parent.run_kw, lump.kvar + parent.run_kvar
        lump.kw_r, lump.kvar_r = parent.kw_r, parent.kvar_r
    lump.kw_r, lump.kvar_r = lump.kw_r + lump.kw * lump.run.r, lump.kvar_r + lump.kvar * lump.run.r


@inner_kernel
def _end_run(outline: Outline, bus: int) -> None:
    """Make a point of the bus, share the loads of its run with the point above, and link the two."""
    area, lump = outline.area, outline.lumps[bus]
    upper, above, r = lump.point, outline.points[lump.point], lump.run.r
    kw, kvar = (lump.kw_r / r, lump.kvar_r / r) if r > 0 else (lump.run_kw, lump.run_kvar)
    above.kw, above.kvar = above.kw + lump.run_kw - kw, above.kvar + lump.run_kvar - kvar
    lump.point = _add_point(outline, bus, kw, kvar, lump.min_v2)
    _add_link(outline, upper, lump.point, lump.run, NONE)
    if above.sector != NONE and area.partition.sectors[outline.points[lump.point].sector].on_spine:
        back = area.grid.branches[area.outage.level, 2 * area.grid.buses[bus].line + 1]
        _add_link(outline, lump.point, upper, back if _has_ratio(lump.run) else lump.run, NONE)


@inner_kernel
def _add_feeder(outline: Outline, feeder: int, group: int) -> None:
    """Draw the live and the gray buses of a feeder, which then no longer counts as a constant load on its source."""
    area, span, source = outline.area, outline.area.grid.feeders[feeder], outline.points[1 + group]
    level, normal = area.outage.level, area.grid.feeder_loads[area.outage.level, feeder]
    source.kw, source.kvar = source.kw - normal.kw, source.kvar - normal.kvar
    _start_lumps(outline, feeder)
    _gather_lumps(outline, feeder)
    for bus in range(span.start, span.end):
        own, lump, sector = area.grid.buses[bus], outline.lumps[bus], _dark_sector_of(area, bus)
        if not lump.ways or (sector != NONE and not is_gray(area, sector)):
            continue
        line = area.grid.branches[level, 2 * own.line]
        if own.parent < 0 or (sector != NONE and not is_gray(area, _dark_sector_of(area, own.parent))):
            lump.point = _add_point(outline, bus, lump.kw, lump.kvar, lump.min_v2)
            if sector == NONE:
                _add_link(outline, 1 + group, lump.point, line, NONE)
            continue
        _extend_run(lump, outline.lumps[own.parent], line)
        if lump.ways >= _IS_POINT:
            _end_run(outline, bus)


@inner_kernel
def _add_sources(outline: Outline) -> None:
    """Hang each group's source below point 0, behind an ideal transformer that has its voltage and its capacity."""
    area, span = outline.area, feeder_of(outline.area)
    _add_point(outline, NONE, 0.0, 0.0, 0.0)
    for group in range(span.group_end - span.group_start):
        source = area.grid.sources[area.outage.level, group_of(area, group).source]
        branch = outline.links[outline.tally.links].branch
        branch.r, branch.x, branch.max_current2, branch.set_v2 = 0.0, 0.0, source.max_kva**2, 0.0
        branch.least_ratio2 = branch.most_ratio2 = source.v2
        _add_link(outline, 0, _add_point(outline, NONE, source.kw, source.kvar, 0.0), branch, NONE)


@inner_kernel
def _add_ties(outline: Outline) -> None:
    """Link the ties that can feed, and draw each other feeder that they draw on. Its ties follow each other."""
    area, last_added = outline.area, NONE
    for index in usable_entries(area.partition):
        entry = area.grid.entries[index]
        if not can_feed(area, entry):
            continue
        if not entry.is_internal and entry.tail_feeder != NONE and entry.tail_feeder != last_added:
            last_added = entry.tail_feeder
            _add_feeder(outline, last_added, entry.group)
        tail = 1 + entry.group if entry.tail == NONE else outline.lumps[entry.tail].point
        branch = area.grid.branches[area.outage.level, entry.branch]
        _add_link(outline, tail, outline.lumps[entry.bus].point, branch, index)


@inner_kernel
def _weigh_blocks(outline: Outline) -> None:
    """Measure each sector's load in the direction of the area's, without its capacitors."""
    area, tally, kw, kvar = outline.area, outline.tally, 1e-300, 0.0
    for sector in area.partition.sectors[area.outage.top : end_of(area)]:
        kw, kvar = kw + sector.kw, kvar + max(sector.kvar, 0.0)
    tally.kw_share, tally.kvar_share = kw / math.hypot(kw, kvar), kvar / math.hypot(kw, kvar)
    tally.worth_per_kva = area.partition.sectors[area.outage.top].subtree_worth / math.hypot(kw, kvar)
    for point in outline.points[: tally.points]:
        if point.sector != NONE:
            block = outline.blocks[point.sector]
            block.kva += tally.kw_share * point.kw + tally.kvar_share * point.kvar
            block.min_v2 = max(block.min_v2, point.min_v2)


@inner_kernel
def _measure_distances(outline: Outline) -> None:
    """Find the shortest routes as Bellman and Ford do, going through the links forwards and backwards in turn."""
    points, count, has_changed, outline.points[0].distance = outline.points, outline.tally.links, True, 0.0
    while has_changed:
        has_changed = False
        for position in range(2 * count):
            link = outline.links[min(position, 2 * count - 1 - position)]
            distance = points[link.tail].distance + abs(drop_per_kva(outline, link.branch))
            if distance < points[link.head].distance:
                points[link.head].distance, has_changed = distance, True


@inner_kernel
def draw_outline(outline: Outline, seed: int) -> None:
    """Draw the outline of the area's outage, with nothing restored."""
    area, tally = outline.area, outline.tally
    tally.points, tally.links, tally.moves, tally.steps, tally.random = 0, 0, 0, 0, np.uint64(seed)
    darken(area)
    for sector in range(area.outage.top, end_of(area)):
        block = outline.blocks[sector]
        block.kva, block.min_v2, block.first_link = 0.0, 0.0, NONE
        block.shed_in = block.walked_in = NONE
    for row in (IN_HAND, CHECKED):
        copy_feeds(outline, NOTHING, row)
    _add_sources(outline)
    _add_feeder(outline, area.partition.header.feeder, 0)
    _add_ties(outline)
    _weigh_blocks(outline)
    _measure_distances(outline)
