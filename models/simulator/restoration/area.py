"""This module describes the dark area of one fault, and answers questions about its sectors and ties."""

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, Floats, Key, Keys, Record, inline_kernel, inner_kernel
from switchopt.models.simulator.grid.records import Entry, Feeder, Grid, Group, Sizes, mix
from switchopt.models.simulator.sectors import Partition

GRAY, FED, BLACK = 0, 1, 2  # the states of a sector in the dark area
SAME_WORTH = 1e-7  # Loads that are closer than this are equal, and their rank decides.


class Outage(Record):
    level: int
    top: int  # the sector that loses its normal supply, with all below it
    black: int  # the lowest black sector, or -1; all above it up to the top are black too


class Area(Bundle):
    """The dark area is the part of a partition that has lost its normal supply."""

    grid: Grid
    partition: Partition
    outage: Outage
    states: Bytes  # by sector
    routes: Keys  # by sector that is fed: the `Arc.route` of its supply
    prices: Floats  # by site: what a restoration pays to open the line or to close the tie


def area_for(partition: Partition, sizes: Sizes) -> Area:
    """Make room for the dark areas of a partition, with no prices."""
    states, routes = np.zeros(sizes.sectors, np.uint8), np.zeros(sizes.sectors, np.uint64)
    return Area(partition.grid, partition, Outage.single(), states, routes, np.zeros(sizes.sites))


@inner_kernel
def beats(worth: float, rank: float, best_worth: float, best_rank: float) -> bool:
    """Return whether a restoration with this worth and rank is better than the best."""
    return worth > best_worth + SAME_WORTH or (worth >= best_worth - SAME_WORTH and rank > best_rank)


@inner_kernel
def feeder_of(area: Area) -> Feeder:
    """Return the feeder that has the fault."""
    return area.grid.feeders[area.partition.header.feeder]


@inner_kernel
def group_of(area: Area, group: int) -> Group:
    """Return the feeder's group with this number."""
    return area.grid.groups[feeder_of(area).group_start + group]


@inner_kernel
def exceeds_headroom(area: Area, entry: int, entry_kw: float, group_kw: float) -> bool:
    """Return whether so much load through the entry, or so much through its group, is sure to break a limit."""
    level, group = area.outage.level, feeder_of(area).group_start + area.grid.entries[entry].group
    return entry_kw > area.grid.entry_headroom_kw[level, entry] or group_kw > area.grid.group_headroom_kw[level, group]


@inner_kernel
def end_of(area: Area) -> int:
    """Return the first sector after the dark area."""
    return area.partition.sectors[area.outage.top].end


@inner_kernel
def is_black(area: Area, sector: int) -> bool:
    """Return whether a sector of the dark area waits for the repair."""
    return sector <= area.outage.black < area.partition.sectors[sector].end


@inner_kernel
def is_gray(area: Area, sector: int) -> bool:
    """Return whether a sector is dark, healthy and not yet fed. A search keeps these states for the spine only."""
    return area.outage.top <= sector < end_of(area) and area.states[sector] == GRAY


@inner_kernel
def is_live(area: Area, entry: Entry) -> bool:
    """Return whether the entry's tail keeps its normal supply."""
    return not (entry.is_internal and area.outage.top <= area.partition.sector_of[entry.tail] < end_of(area))


@inline_kernel
def next_part(area: Area, sector: int) -> int:
    """Return the top of the first *part* from this sector on, or else the end of the area.

    A part is a healthy subtree that the black sectors cut off, and in which a usable tie ends.
    """
    sectors = area.partition.sectors
    while sector < end_of(area) and (is_black(area, sector) or not sectors[sector].on_spine):
        sector = sector + 1 if is_black(area, sector) else sectors[sector].end
    return sector


@inner_kernel
def darken(area: Area) -> None:
    """Make every sector of the area black or gray."""
    for sector in range(area.outage.top, end_of(area)):
        area.states[sector] = BLACK if is_black(area, sector) else GRAY


@inner_kernel
def context_key(area: Area, group: int) -> Key:
    """Return a key for the level and, in the feeder's own group, for what is left of the feeder."""
    key = mix(np.uint64(area.outage.level + 1))
    return key + mix(area.grid.buses[area.partition.sectors[area.outage.top].top].key + key) if group == 0 else key
