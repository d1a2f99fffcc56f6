"""These records hold the outline of one dark area with its supplies, and a restoration on it.

A *point* is a bus at which power can branch off or be switched, and carries the loads around it. A *link* is a run of
lines between two points, in one direction. Point 0 stands above the sources, and the source of each group follows it.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Floats, IntGrid, Key, Record, Records, inner_kernel
from switchopt.models.simulator.grid.records import RANDOM_STEP, Branch, Sizes, mix
from switchopt.models.simulator.restoration.area import Area, end_of

NONE = -1  # in place of a point, a link, a sector or an entry
# The rows of the feeds hold the restoration in hand, the one that the next move starts from, the best on the outline,
# the best that true load flows have admitted, and the one that feeds nothing.
IN_HAND, KEPT, BEST, CHECKED, NOTHING = range(5)


class Point(Record):
    kw: float
    kvar: float
    min_v2: float  # With less, some bus or line around it breaks a limit.
    v2: float  # in the last load flow that has fed it
    line_v2: float  # the same, before the ideal transformer of its link
    distance: float  # the least drop of its squared voltage by a kVA here, over any route
    bus: int
    sector: int  # NONE if it is live
    first_link: int  # of those that leave it


class Link(Record):
    branch: Branch
    tail: int
    head: int
    sector: int  # the one that it leads into, if it is a switch or a tie
    entry: int
    next_out: int  # the next link with the same tail
    next_in: int  # the next link into the same sector


class Block(Record):
    """A block is a sector of the dark area, as the outline knows it."""

    kva: float  # its load, in the direction of the whole area's
    min_v2: float  # the highest of its points
    first_link: int  # of those that lead into it
    shed_in: int  # the last move that has shed it, and will not feed it again
    walked_in: int  # the last move whose new path has passed it


class Stop(Record):
    """A stop is a point that is fed in the restoration in hand. Parents come first."""

    flow_kw: float  # as it arrives
    flow_kvar: float
    current2: float
    worth: float  # of all that it feeds
    spare_v2: float  # the least of all that it feeds
    drop_per_kva: float  # of its squared voltage, by load here
    room_kva: float  # about the most load that could be added here
    relief: float  # the share of a load here that bears on the worst broken limit
    point: int
    link: int
    parent: int
    group: int


class Opening(Record):
    """An opening is a link from a stop into a sector that is off."""

    merit: float
    room_kva: float
    link: int
    stop: int


class Lump(Record):
    """This is a bus while the outline is drawn. Its *run* is the lines from the point above down to it."""

    run: Branch
    kw: float  # with all below it that has no point
    kvar: float
    run_kw: float  # of all the buses of its run
    run_kvar: float
    kw_r: float  # the same, each times the resistance above it
    kvar_r: float
    min_v2: float
    ways: int  # the number of its branches that lead to a point, or at least 2 if it is to be one itself
    point: int  # its own, or else the one above its run


class Match(Record):
    """This matches a node of the true load flow to the outline."""

    stop: int  # the one that stands for it
    is_on_link: int  # whether its line is a part of that stop's link


class Tally(Record):
    random: Key
    kw_share: float  # of a kVA of the area's load
    kvar_share: float
    worth_per_kva: float
    room_worth: float  # what the room that the restoration in hand leaves unused adds to its score
    excess_kva: float  # about the load that has to go, to mend the worst broken limit
    worst: int  # the stop of that limit
    is_voltage: int  # whether that limits a voltage
    is_path_new: int  # whether the present move has walked from a sector that was off
    points: int  # This and the rest are counts.
    links: int
    stops: int
    openings: int
    moves: int
    steps: int


class Outline(Bundle):
    area: Area
    tally: Tally
    lumps: Records[Lump]  # by bus of the grid
    points: Records[Point]
    links: Records[Link]
    blocks: Records[Block]  # by sector
    feeds: IntGrid  # by row and sector: the link that feeds it, or NONE
    stops: Records[Stop]
    openings: Records[Opening]
    added_kva: Floats  # by group, since the last load flow
    matches: Records[Match]


def outline_for(area: Area, sizes: Sizes, *, is_used: bool) -> Outline:
    """Make room for the outlines of an area, which takes next to none unless it `is_used`."""
    points, sectors = is_used * (sizes.nodes + sizes.groups), is_used * sizes.sectors
    links, lumps = 2 * points + sizes.entries, Lump.zeros(is_used * len(area.grid.buses))
    return Outline(
        area, Tally.single(), lumps, Point.zeros(points), Link.zeros(links), Block.zeros(sectors),
        np.full((NOTHING + 1, sectors), NONE), Stop.zeros(points), Opening.zeros(links), np.zeros(sizes.groups),
        Match.zeros(points),
    )  # fmt: skip


@inner_kernel
def copy_feeds(outline: Outline, source: int, target: int) -> None:
    """Copy the restoration in one row of the feeds to another."""
    for sector in range(outline.area.outage.top, end_of(outline.area)):
        outline.feeds[target, sector] = outline.feeds[source, sector]


@inner_kernel
def random_share(outline: Outline) -> float:
    """Return the next random number between 0 and 1."""
    outline.tally.random += np.uint64(RANDOM_STEP)
    return (np.int64(mix(outline.tally.random) >> np.uint64(12)) + 0.5) / 2.0**52
