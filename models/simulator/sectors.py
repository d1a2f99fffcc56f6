"""This module cuts a feeder into sectors by the devices that are ready in one stage.

The *whole* of a sector is the sector with its laterals, which are the subtrees below it in which no usable tie ends.
The *rank* of a set of buses is its customers, plus the fraction of one that breaks the remaining ties.
"""

from collections.abc import Iterable

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import (
    Bundle,
    ByteGrid,
    Bytes,
    Ints,
    Key,
    Record,
    Records,
    inline_kernel,
    inner_kernel,
    kernel,
    slice_kernel,
)
from switchopt.models.simulator.grid.records import CLEARS, Feeder, Grid, Sizes, Stage, mix

LINE_IS_CLEARED, SUBTREE_IS_CLEARED = 1, 2  # the bits of `Devices.cleared`


class Devices(Bundle):
    """These are the new devices that stand on the grid."""

    grid: Grid
    placed: ByteGrid  # by speed and site: the place bits of the devices that are at least that quick
    guards: Bytes  # by site
    cleared: Bytes  # by bus: whether a recloser clears the temporary faults of its line, and those below it


class Sector(Record):
    key: Key  # stands for its buses
    whole_key: Key
    subtree_key: Key
    lateral_key: Key  # stands for how its laterals are cut into sectors
    shape_key: Key  # stands for how its subtree is
    kw: float
    kvar: float
    worth: float  # in the measure of the partition
    rank: float
    whole_kw: float
    whole_worth: float
    whole_rank: float
    subtree_kw: float
    subtree_worth: float
    subtree_rank: float
    credit_kvar: float  # by which it draws less than `Feeder.kvar_per_kw` would have it
    subtree_credit_kvar: float
    densest: float  # the most worth per kW of any sector in its subtree
    weightless_worth: float  # of the sectors there that draw no power
    inside_h: float  # the hours a year of the faults that blacken it alone
    spanning_h: float  # of those on the line above it that blacken its parent too
    isolated_h: float  # of those on the line above it that blacken neither
    top: int  # its first bus
    parent: int
    end: int  # one past the sectors below it
    on_spine: int


class Header(Record):
    """The first two fields say how a partition counts load, and the others what it holds at present."""

    measure: int
    breaks_ties: int  # whether ranks hold their fraction; hours of outage do not depend on it
    feeder: int
    usable_count: int
    ties_key: Key  # stands for the usable entries


class Partition(Bundle):
    """A partition is one feeder in one stage, with its sectors in depth-first order."""

    grid: Grid
    devices: Devices
    header: Header
    sector_of: Ints  # by bus
    sectors: Records[Sector]
    usable: Ints  # the entries that have a switch in this stage


def partition_for(grid: Grid, sizes: Sizes) -> Partition:
    """Make room for a partition, with no new devices."""
    placed, buses = np.zeros((sizes.speeds, sizes.sites), np.uint8), len(grid.buses)
    devices = Devices(grid, placed, np.zeros(sizes.sites, np.uint8), np.zeros(buses, np.uint8))
    sector_of, usable = np.zeros(buses, np.int64), np.zeros(sizes.entries, np.int64)
    return Partition(grid, devices, Header.single(), sector_of, Sector.zeros(sizes.sectors), usable)


def place_only(devices: Devices, candidates: Iterable[int]) -> None:
    """Let these candidates stand, and no others."""
    place_plan(devices, candidates if isinstance(candidates, np.ndarray) else np.fromiter(candidates, np.int64))


@kernel
def place_plan(devices: Devices, candidates: Ints) -> None:
    """Do the work of `place_only`, for kernels."""
    devices.guards[:] = 0
    for speed in range(len(devices.placed)):
        devices.placed[speed][:] = 0
    for index in candidates:
        candidate = devices.grid.candidates[index]
        devices.guards[candidate.site] |= candidate.guard
        for speed in range(candidate.speed, len(devices.placed)):
            devices.placed[speed, candidate.site] |= candidate.place


@inner_kernel
def toggle(devices: Devices, index: int) -> None:
    """Put a candidate in its place, or take it out."""
    candidate = devices.grid.candidates[index]
    devices.guards[candidate.site] ^= candidate.guard
    for speed in range(candidate.speed, len(devices.placed)):
        devices.placed[speed, candidate.site] ^= candidate.place


@kernel
def find_cleared(devices: Devices, feeder: int) -> None:
    """Work out which temporary faults of the feeder a recloser clears."""
    grid = devices.grid
    for bus in range(grid.feeders[feeder].start, grid.feeders[feeder].end):
        faults, parent = grid.faults[bus], grid.buses[bus].parent
        guard = devices.guards[bus] or faults.upper_guard
        on_line = guard == CLEARS if guard else parent >= 0 and devices.cleared[parent] & SUBTREE_IS_CLEARED != 0
        below = faults.lower_guard == CLEARS if faults.lower_guard else on_line
        devices.cleared[bus] = LINE_IS_CLEARED * on_line + SUBTREE_IS_CLEARED * below


@inline_kernel
def places_on(devices: Devices, stage: Stage, bus: int) -> int:
    """Return the place bits of the devices on the bus's line, existing and new, that are ready in the stage."""
    new = devices.placed[stage.speed, bus] if stage.speed >= 0 else 0
    return devices.grid.stage_rows[stage.offset + bus].standing | new


@inline_kernel
def _line_h(devices: Devices, span: Feeder, stage: Stage, bus: int) -> float:
    row = devices.grid.stage_rows[stage.offset + bus]
    lasts = span.has_temporary_faults and not devices.cleared[bus] & LINE_IS_CLEARED
    return row.line_h + (row.temporary_h if lasts else 0.0)


@inner_kernel
def _start_sector(sector: Sector, top: int, parent: int, end: int) -> None:
    sector.top, sector.parent, sector.end, sector.on_spine = top, parent, end, 0
    sector.key = sector.subtree_key = sector.whole_key = sector.lateral_key = sector.shape_key = 0
    sector.kw = sector.kvar = sector.worth = sector.rank = sector.whole_kw = sector.whole_worth = 0.0
    sector.whole_rank = sector.subtree_kw = sector.subtree_worth = sector.subtree_rank = 0.0
    sector.subtree_credit_kvar = sector.densest = sector.weightless_worth = 0.0
    sector.inside_h = sector.spanning_h = sector.isolated_h = 0.0


@inline_kernel
def _add_run(partition: Partition, span: Feeder, stage: Stage, own: int, first: int, line_h: float) -> int:
    """Add to a sector the first bus and those that follow it there, and return the next bus.

    This is the hottest loop of a search, so the sums stay in registers, and unsigned indices spare a test.
    """
    grid, sector, loads = partition.grid, partition.sectors[own], partition.grid.loads[partition.header.measure]
    kw, kvar, worth, rank, inside_h = sector.kw, sector.kvar, sector.worth, sector.rank, sector.inside_h
    key, top, breaks_ties, index = sector.key, sector.top, partition.header.breaks_ties, first
    while True:
        bus, partition.sector_of[np.uint64(index)] = grid.buses[np.uint64(index)], own
        kw, kvar, worth, key = kw + bus.kw, kvar + bus.kvar, worth + loads[np.uint64(index)], key + bus.key
        rank += bus.customers + breaks_ties * bus.preference
        inside_h += line_h + grid.stage_rows[np.uint64(stage.offset + index)].bus_h
        index += 1
        if index == span.end or grid.buses[np.uint64(index)].parent < top or places_on(partition.devices, stage, index):
            break
        line_h = _line_h(partition.devices, span, stage, index)
    sector.kw = kw
    sector.kvar = kvar
    sector.worth = worth
    sector.rank = rank
    sector.inside_h = inside_h
    sector.key = key
    return index


@inner_kernel
def _add_itself(sector: Sector, top_key: Key, span: Feeder) -> None:
    """Add a sector's own figures to the sums that the sectors below it have begun."""
    sector.shape_key += mix(top_key)
    sector.whole_key += sector.key
    sector.whole_kw += sector.kw
    sector.whole_worth += sector.worth
    sector.whole_rank += sector.rank
    sector.subtree_key += sector.key
    sector.subtree_kw += sector.kw
    sector.subtree_worth += sector.worth
    sector.subtree_rank += sector.rank
    sector.credit_kvar = max(span.kvar_per_kw * sector.kw - sector.kvar, 0.0) if span.credit_kvar > 0 else 0.0
    sector.subtree_credit_kvar += sector.credit_kvar
    if sector.kw > 0:
        sector.densest = max(sector.densest, sector.worth / sector.kw)
    else:
        sector.weightless_worth += sector.worth


@inner_kernel
def _add_child(parent: Sector, child: Sector) -> None:
    parent.end, parent.on_spine = max(parent.end, child.end), parent.on_spine | child.on_spine
    parent.densest = max(parent.densest, child.densest)
    parent.weightless_worth += child.weightless_worth
    parent.shape_key += child.shape_key
    parent.subtree_key += child.subtree_key
    parent.subtree_kw += child.subtree_kw
    parent.subtree_worth += child.subtree_worth
    parent.subtree_rank += child.subtree_rank
    parent.subtree_credit_kvar += child.subtree_credit_kvar
    if not child.on_spine:
        parent.lateral_key += child.shape_key
        parent.whole_key += child.whole_key
        parent.whole_kw += child.whole_kw
        parent.whole_worth += child.whole_worth
        parent.whole_rank += child.whole_rank


@inner_kernel
def _list_usable(partition: Partition, span: Feeder, stage: Stage) -> None:
    header = partition.header
    header.usable_count, header.ties_key = 0, 0
    for index in range(span.entry_start, span.entry_end):
        entry = partition.grid.entries[index]
        is_new = stage.speed >= 0 and partition.devices.placed[stage.speed, entry.site] != 0
        if is_new or entry.standing_h <= stage.start_h:
            partition.usable[header.usable_count] = index
            header.usable_count, header.ties_key = header.usable_count + 1, header.ties_key + entry.key
            partition.sectors[partition.sector_of[entry.bus]].on_spine = 1


@kernel
def split_into_sectors(partition: Partition, feeder: int, stage_index: int) -> int:
    """Fill the partition for this stage of the feeder, and return the number of sectors.

    A fault on a line between two sectors counts as *inside* one of them if a device shields the other, as *spanning*
    if nothing shields either, and as *isolated* if both are shielded.
    """
    grid, sectors = partition.grid, partition.sectors
    span, stage, partition.header.feeder = grid.feeders[feeder], grid.stages[stage_index], feeder
    count, bus = 0, span.start
    while bus < span.end:
        places, parent = places_on(partition.devices, stage, bus), grid.buses[bus].parent
        own = above = partition.sector_of[parent] if parent >= 0 else -1
        line_h = _line_h(partition.devices, span, stage, bus)
        if places:
            own, count, sector = count, count + 1, sectors[count]
            _start_sector(sector, bus, above, count)
            if places & UPSTREAM and places & DOWNSTREAM:
                sector.isolated_h, line_h = line_h, 0.0
            elif places & DOWNSTREAM:
                sectors[above].inside_h, line_h = sectors[above].inside_h + line_h, 0.0
            elif not places & UPSTREAM:
                sector.spanning_h, line_h = line_h, 0.0
        bus = _add_run(partition, span, stage, own, bus, line_h)

    _list_usable(partition, span, stage)
    for index in range(count - 1, -1, -1):
        _add_itself(sectors[index], grid.buses[sectors[index].top].key, span)
        if index:
            _add_child(sectors[sectors[index].parent], sectors[index])
    return count


@slice_kernel
def usable_entries(partition: Partition) -> Ints:
    """Return the entries that have a switch in the partition's stage."""
    return partition.usable[: partition.header.usable_count]
