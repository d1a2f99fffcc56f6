"""This module changes the restoration on an outline, and then sheds and feeds sectors until it just fits."""

import math

import numpy as np

from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.restoration.area import end_of
from switchopt.models.simulator.restoration.outline.flow import drop_per_kva, find_relief, find_room, kva_of, run_flow
from switchopt.models.simulator.restoration.outline.records import (
    IN_HAND,
    NONE,
    Opening,
    Outline,
    copy_feeds,
    random_share,
)
from switchopt.models.simulator.settings import SETTINGS

_TINY, _HUGE = 1e-9, 1e9  # These keep merits finite and above zero, where there is no load or no limit.
_LAST_RESORT = 1e-3  # of the merit of shedding a sector that the move has just fed
_COPIES_PER_STEP = 8  # of a sector's feed


@inner_kernel
def start_move(outline: Outline, row: int) -> None:
    """Take the restoration in this row of the feeds in hand, and forget what the last move has shed and walked."""
    copy_feeds(outline, row, IN_HAND)
    outline.tally.moves, outline.tally.is_path_new = outline.tally.moves + 1, 0
    outline.tally.steps += 1 + (end_of(outline.area) - outline.area.outage.top) // _COPIES_PER_STEP


@inner_kernel
def _noise(outline: Outline) -> float:
    return 1 + SETTINGS.merit_noise * random_share(outline)


@inner_kernel
def _sector_before(outline: Outline, link: int) -> int:
    """Return the sector that a link comes from, or NONE if that is a live bus."""
    return outline.points[outline.links[link].tail].sector


@inner_kernel
def _is_walked(outline: Outline, sector: int) -> bool:
    return sector != NONE and outline.blocks[sector].walked_in == outline.tally.moves


@inner_kernel
def _shed(outline: Outline, sector: int) -> None:
    """Switch a sector off with all that it feeds. The present move will not feed that sector again."""
    area, feeds, has_shed = outline.area, outline.feeds[IN_HAND], True
    feeds[sector], outline.blocks[sector].shed_in = NONE, outline.tally.moves
    while has_shed:
        has_shed = False
        for own in range(area.outage.top, end_of(area)):
            before = NONE if feeds[own] == NONE else _sector_before(outline, feeds[own])
            if before != NONE and feeds[before] == NONE:
                feeds[own], has_shed = NONE, True


@inner_kernel
def _shed_one(outline: Outline) -> bool:
    """Shed the sector that does the most for the worst broken limit, for its worth. Return whether there is any."""
    tally, best, best_merit = outline.tally, NONE, 0.0
    find_relief(outline)
    for stop in outline.stops[1 : tally.stops]:
        sector = outline.links[stop.link].sector
        if sector != NONE and stop.relief > 0 and (stop.relief == np.inf or stop.worth > 0):
            merit = _noise(outline) * min(stop.relief * (kva_of(stop) + _TINY), tally.excess_kva) / (stop.worth + _TINY)
            merit *= _LAST_RESORT if tally.is_path_new and _is_walked(outline, sector) else 1.0
            if merit > best_merit:
                best, best_merit = sector, merit
    if best != NONE:
        _shed(outline, best)
    return best != NONE


@inner_kernel
def _rate(outline: Outline, opening: Opening) -> None:
    """Give an opening its room, and a merit if its sector fits in that. A load weighs less in more room."""
    link, stop, tally = outline.links[opening.link], outline.stops[opening.stop], outline.tally
    block, v2 = outline.blocks[link.sector], outline.points[link.tail].v2
    spare_v2, drop = link.branch.most_ratio2 * v2 - block.min_v2, stop.drop_per_kva + drop_per_kva(outline, link.branch)
    opening.room_kva = min(stop.room_kva, spare_v2 / drop, math.sqrt(link.branch.max_current2 * abs(v2)))
    opening.merit = 0.0
    if block.kva <= opening.room_kva and block.shed_in != tally.moves:
        density = (outline.area.partition.sectors[link.sector].worth + _TINY) / max(block.kva, _TINY)
        opening.merit = _noise(outline) * density * min(max(stop.room_kva, _TINY), _HUGE)


@inner_kernel
def _list_fitting(outline: Outline) -> int:
    """Move the openings that fit to the front, and return their number. Note what the most room of any is worth."""
    tally, openings, count, room_kva = outline.tally, outline.openings, 0, 0.0
    find_room(outline)
    for opening in openings[: tally.openings]:
        _rate(outline, opening)
        room_kva = max(room_kva, opening.room_kva)
        if opening.merit > 0:
            openings[count], count = opening, count + 1
    most_worth = SETTINGS.most_room_share * outline.stops[0].worth
    tally.room_worth = SETTINGS.room_credit * min(room_kva * tally.worth_per_kva, most_worth)
    return count


@inner_kernel
def _feed_some(outline: Outline) -> bool:
    """Feed the sectors that seem to fit, the best first. Return whether there are any."""
    openings, feeds, fitting = outline.openings, outline.feeds[IN_HAND], _list_fitting(outline)
    outline.added_kva[:] = 0.0
    for left in range(fitting, 0, -1):
        best = 0
        for position in range(left):
            best = position if openings[position].merit > openings[best].merit else best
        sector, group = outline.links[openings[best].link].sector, outline.stops[openings[best].stop].group
        if feeds[sector] == NONE and outline.added_kva[group] + outline.blocks[sector].kva <= openings[best].room_kva:
            feeds[sector] = openings[best].link
            outline.added_kva[group] += max(outline.blocks[sector].kva, 0.0)
        openings[best] = openings[left - 1]
    return fitting > 0


@inner_kernel
def settle(outline: Outline) -> float:
    """Shed sectors until the limits are kept, feed others until none fits, and return the worth that is then served."""
    run_flow(outline)
    while (outline.tally.worst != NONE and _shed_one(outline)) or _feed_some(outline):
        run_flow(outline)
    return outline.stops[0].worth


@inner_kernel
def _is_fed_apart(outline: Outline, sector: int) -> bool:
    """Return whether the sector is fed, and not by way of the path that is being walked."""
    while sector != NONE:
        if outline.feeds[IN_HAND, sector] == NONE or _is_walked(outline, sector):
            return False
        sector = _sector_before(outline, outline.feeds[IN_HAND, sector])
    return True


@inner_kernel
def _link_into(outline: Outline, sector: int, barred: int, is_direct: bool) -> int:
    """Draw a link into a sector that does not come from the path being walked. A direct walk prefers short routes."""
    chosen, least, index = NONE, np.inf, outline.blocks[sector].first_link
    while index != NONE:
        tail = outline.points[outline.links[index].tail]
        if index != barred and tail.distance < np.inf and not _is_walked(outline, tail.sector):
            length = _noise(outline) * (tail.distance if is_direct else 1.0)
            if length < least:
                chosen, least = index, length
        index = outline.links[index].next_in
    return chosen


@inner_kernel
def _feed_anew(outline: Outline, sector: int, is_direct: bool) -> bool:
    """Feed a sector by walking back to one that is fed, or directly to a live tie. Return whether that succeeds."""
    barred = NONE if is_direct else outline.feeds[IN_HAND, sector]
    while True:
        outline.blocks[sector].walked_in = outline.tally.moves
        link = _link_into(outline, sector, barred, is_direct)
        if link == NONE:
            return False
        outline.feeds[IN_HAND, sector], sector = link, _sector_before(outline, link)
        if sector == NONE or (not is_direct and _is_fed_apart(outline, sector)):
            return True


@inner_kernel
def _random_sector(outline: Outline, is_by_worth: bool) -> int:
    """Draw a sector of the dark area, with equal chances or in proportion to its worth."""
    area, share = outline.area, random_share(outline)
    sectors, top = area.partition.sectors, area.outage.top
    if not is_by_worth:
        return top + int(share * (end_of(area) - top))
    left = share * sectors[top].subtree_worth
    for sector in range(top, end_of(area)):
        left -= sectors[sector].worth
        if left <= 0:
            return sector
    return top


@inner_kernel
def try_move(outline: Outline) -> float:
    """Shed a random sector or feed it in a new way. Return the worth once that has settled, or minus infinity."""
    sector = _random_sector(outline, random_share(outline) < SETTINGS.by_worth_share)
    outline.tally.is_path_new = outline.feeds[IN_HAND, sector] == NONE
    if not outline.tally.is_path_new and random_share(outline) < SETTINGS.shed_share:
        _shed(outline, sector)
    elif not _feed_anew(outline, sector, random_share(outline) < SETTINGS.direct_share):
        return -np.inf
    return settle(outline)
