"""This module shares a dark area among the ties, by a dynamic program from the leaves up.

What is cut off a piece is a problem of its own, for the ties that end in it. So each spine sector needs only the best
of its subtree with the sector unfed, and the best with the sector at the top of a piece.
"""

import numpy as np

from switchopt.exact.faults.pieces.admissibility import fit_together
from switchopt.exact.faults.pieces.search import best_piece
from switchopt.exact.faults.pieces.state import NO_TIE, Pieces, Subtree
from switchopt.models.kernels import Records, inner_kernel, kernel
from switchopt.models.simulator.restoration.admissibility import rest_is_admissible
from switchopt.models.simulator.restoration.area import Area, end_of, feeder_of, group_of, next_part
from switchopt.models.simulator.restoration.state import Restorer, restore, start_outage
from switchopt.models.simulator.sectors import usable_entries


@inner_kernel
def _price_above(area: Area, sector: int) -> float:
    return area.prices[area.partition.sectors[sector].top]


@inner_kernel
def _stand_alone(area: Area) -> bool:
    """Return whether each piece of an admissible restoration would also be admissible by itself."""
    alone, earlier_group = True, 0
    for index in usable_entries(area.partition):
        entry = area.grid.entries[index]
        group, is_only_tie = group_of(area, entry.group), entry.group > earlier_group
        alone &= not entry.is_internal and (group.is_inductive != 0 or (group.has_inductive_lines != 0 and is_only_tie))
        earlier_group = entry.group
    return alone


@inner_kernel
def _find_effects(subtrees: Records[Subtree], area: Area) -> None:
    """Find the cuts that are alike. Buses without load matter only by a higher voltage limit or another voltage."""
    partition, span, limits = area.partition, feeder_of(area), area.grid.min_v2[area.outage.level]
    for index in range(span.start + 1, span.end):
        bus = area.grid.buses[index]
        if group_of(area, 0).has_ratios or bus.kw or bus.kvar or limits[index] > limits[bus.parent]:
            subtrees[partition.sector_of[index]].effect = partition.sector_of[index]
    for index in range(partition.sectors[0].end - 1, 0, -1):
        parent = partition.sectors[index].parent
        if subtrees[index].effect >= 0:
            subtrees[parent].effect = subtrees[index].effect if subtrees[parent].effect < 0 else parent


@kernel
def start_afresh(pieces: Pieces) -> None:
    """Prepare for the sectors and the level that the restorer has at present, with no tangents."""
    area, subtrees, partition = pieces.tables.area, pieces.subtrees, pieces.tables.area.partition
    count, ties = partition.sectors[0].end, partition.header.usable_count
    applies = count < len(subtrees) and ties <= len(pieces.tables.ties) and _stand_alone(area)
    pieces.effort.tie_count = ties if applies else 0
    if pieces.effort.tie_count == 0:
        return
    for own in subtrees[:count]:
        own.tie_count, own.effect = 0, -1
        own.unfed_most, own.unfed_found, own.fed_most, own.fed_found = 0.0, 0.0, -np.inf, -np.inf
    _find_effects(subtrees, area)
    for index in range(ties):
        tie = pieces.tables.ties[index]
        tie.entry, tie.learnt = partition.usable[index], 0
        sector = tie.sector = partition.sector_of[area.grid.entries[tie.entry].bus]
        while sector >= 0:
            subtrees[sector].tie_count, sector = subtrees[sector].tie_count + 1, partition.sectors[sector].parent


@inner_kernel
def _list_cuts(pieces: Pieces, tie: int, top: int, start: int, end: int, passed: int) -> None:
    """List the cuts among these sectors. Of those with the same effect, only the cheapest is kept."""
    area, own, subtrees, cuts = pieces.tables.area, pieces.tables.ties[tie], pieces.subtrees, pieces.tables.cuts[tie]
    for index in range(end - 1, start - 1, -1):
        subtree, sector = subtrees[index], area.partition.sectors[index]
        subtree.cuts_before = own.cut_count
        loss = sector.subtree_worth + _price_above(area, index) - max(subtree.unfed_most, subtree.fed_most)
        before = subtrees[sector.end - 1].cuts_before
        if subtree.effect < 0 or loss == np.inf:
            continue
        if own.cut_count > before and subtrees[cuts[own.cut_count - 1].sector].effect == subtree.effect:
            if cuts[own.cut_count - 1].loss <= loss:
                continue
            own.cut_count -= 1
        cut, own.cut_count = cuts[own.cut_count], own.cut_count + 1
        cut.loss, cut.sector, cut.before, cut.top, cut.passed = max(loss, 0.0), index, before, top, passed
    pieces.effort.steps_left -= max(end - start, 0) // 4


@inner_kernel
def _try_tie(pieces: Pieces, tie: int, top: int, need: float) -> None:
    """Find the tie's best piece with this top. Only one that brings more than the need matters."""
    area, own, subtree = pieces.tables.area, pieces.tables.ties[tie], pieces.subtrees[top]
    sectors, entry = area.partition.sectors, area.grid.entries[own.entry]
    if own.reached >= 0:
        _list_cuts(pieces, tie, top, sectors[own.reached].end, sectors[top].end, own.reached)
    _list_cuts(pieces, tie, top, top + 1, own.reached if own.reached >= 0 else sectors[top].end, -1)
    own.reached, uncut = top, sectors[top].subtree_worth - area.prices[entry.site]
    if uncut <= need:
        subtree.fed_most = max(subtree.fed_most, uncut)
        return
    least_loss, count = best_piece(pieces, tie, top, uncut - need)
    subtree.fed_most, worth = max(subtree.fed_most, uncut - least_loss), uncut
    own.is_spent = least_loss == np.inf and group_of(area, entry.group).is_inductive
    for cut in pieces.cuts_found[: max(count, 0)]:
        by_others = max(pieces.subtrees[cut].unfed_found, pieces.subtrees[cut].fed_found)
        worth -= sectors[cut].subtree_worth + _price_above(area, cut) - by_others
    if count >= 0 and worth > subtree.fed_found:
        subtree.fed_found, subtree.tie, subtree.cut_count = worth, tie, count
        for position in range(count):
            pieces.best_cuts[top, position] = pieces.cuts_found[position]


@inner_kernel
def _apart(pieces: Pieces, sector: int) -> tuple[float, float]:
    """Return the most and the best found in the sector's subtree, if its parent is not fed."""
    own, price = pieces.subtrees[sector], _price_above(pieces.tables.area, sector)
    return max(own.unfed_most, own.fed_most - price), max(own.unfed_found, own.fed_found - price)


@inner_kernel
def _solve_part(pieces: Pieces, root: int) -> None:
    area, subtrees, ties = pieces.tables.area, pieces.subtrees, pieces.tables.ties[: pieces.effort.tie_count]
    sectors = area.partition.sectors
    for inside in ties:
        if root <= inside.sector < sectors[root].end:
            inside.root, inside.reached, inside.cut_count, inside.loaded, inside.is_spent = root, -1, 0, 0, 0
    for index in range(sectors[root].end - 1, root - 1, -1):
        if not sectors[index].on_spine:
            continue
        own, child = subtrees[index], index + 1
        own.unfed_most, own.unfed_found, own.fed_most, own.fed_found = 0.0, 0.0, -np.inf, -np.inf
        while child < sectors[index].end:
            most, found = _apart(pieces, child)
            own.unfed_most, own.unfed_found, child = own.unfed_most + most, own.unfed_found + found, sectors[child].end
        # The device above it is paid for anyway only if another tie may feed its parent.
        need = own.unfed_found + (0.0 if own.tie_count < subtrees[root].tie_count else _price_above(area, index))
        for tie in range(len(ties)):
            if index <= ties[tie].sector < sectors[index].end and not ties[tie].is_spent:
                _try_tie(pieces, tie, index, max(need, own.fed_found))
    subtrees[root].solved = pieces.effort.serial


@inner_kernel
def _list_arc(restorer: Restorer, index: int, entry: int, entered: int) -> None:
    """List the arc into a sector of the piece whose entry ends in the sector `entered`."""
    sectors, arc, below = restorer.area.partition.sectors, restorer.best_arcs[restorer.found.arc_count], index
    if index < entered < sectors[index].end:  # Power runs up from a child.
        below = index + 1
        while sectors[below].end <= entered:
            below = sectors[below].end
    arc.sector, arc.entry, arc.bus, arc.tail = index, entry if index == entered else -1, sectors[below].top, -1
    restorer.found.arc_count += 1


@inner_kernel
def _list_part(pieces: Pieces, root: int) -> None:
    """Fill `fed_by` with the best pieces found in this part, and list their arcs."""
    area, sectors = pieces.tables.area, pieces.tables.area.partition.sectors
    pieces.is_cut[root : sectors[root].end] = 0
    for index in range(root, sectors[root].end):
        own, tie = pieces.subtrees[index], pieces.fed_by[sectors[index].parent] if index > root else NO_TIE
        if tie == NO_TIE or pieces.is_cut[index]:
            is_top = own.fed_found - (0.0 if pieces.is_cut[index] else _price_above(area, index)) > own.unfed_found
            tie = own.tie if is_top else NO_TIE
            for cut in pieces.best_cuts[index, : own.cut_count if is_top else 0]:
                pieces.is_cut[cut] = 1
        pieces.fed_by[index] = tie
        if tie != NO_TIE:
            _list_arc(pieces.restorer, index, pieces.tables.ties[tie].entry, pieces.tables.ties[tie].sector)


@inner_kernel
def _list_restoration(pieces: Pieces) -> None:
    area = pieces.tables.area
    pieces.fed_by[: area.partition.sectors[0].end] = NO_TIE
    root = next_part(area, area.outage.top)
    while root < end_of(area):
        _list_part(pieces, root)
        root = next_part(area, area.partition.sectors[root].end)


@kernel
def share_among_ties(pieces: Pieces, top: int) -> float:
    """Do what `restore_optimally` does with prices. Parts that were solved at these prices are not solved again.

    If the best pieces do not fit together, they still give a bound, and the simulator's search takes over.
    """
    restorer, area, found = pieces.restorer, pieces.restorer.area, pieces.restorer.found
    start_outage(restorer, top)
    root = next_part(area, top) if rest_is_admissible(pieces.flow, area) else end_of(area)
    while root < end_of(area):
        if pieces.subtrees[root].solved != pieces.effort.serial:
            _solve_part(pieces, root)
        most, worth = _apart(pieces, root)
        found.most, found.worth = found.most + most, found.worth + worth
        root = next_part(area, area.partition.sectors[root].end)
    if found.worth > restorer.request.need:
        _list_restoration(pieces)
    if found.arc_count and not fit_together(pieces):
        most = found.most
        restore(restorer, top, area.outage.black)
        found.most = min(found.most, most)
    return found.worth
