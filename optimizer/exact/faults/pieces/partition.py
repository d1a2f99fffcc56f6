"""Sharing a dark area among the ties, by a dynamic program from the leaves up.

What is cut off a piece is a problem of its own, for the ties that end in it. So each spine sector needs only the best
of its subtree with the sector unfed, and the best with the sector at the top of a piece.
"""

import numpy as np

from switchopt.exact.faults.pieces.rows import fit_together
from switchopt.exact.faults.pieces.search import BEST, best_piece
from switchopt.exact.faults.pieces.space import Pieces
from switchopt.models.kernels import inner_kernel, kernel
from switchopt.models.simulator.admissibility import group_of, rest_is_admissible
from switchopt.models.simulator.scratch import Sim
from switchopt.models.simulator.sectors import restore


@inner_kernel
def _price(pieces: Pieces, sector: int) -> float:
    return pieces.sim.prices[pieces.sim.sectors[sector].top]


@inner_kernel
def _stand_alone(sim: Sim) -> bool:
    """Whether each piece of an admissible restoration would also be admissible by itself."""
    alone, before = True, 0
    for index in sim.usable[: sim.tally[0].usable_count]:
        entry = sim.grid.entries[index]
        group = group_of(sim, entry.group)
        alone &= not entry.internal and (group.inductive != 0 or (group.orderly != 0 and entry.group > before))
        before = entry.group
    return alone


@inner_kernel
def _find_effects(pieces: Pieces) -> None:
    """Cutting off buses without load changes nothing, unless they have a higher voltage limit or another voltage."""
    sim, subtrees, span = pieces.sim, pieces.subtrees, pieces.sim.grid.feeders[pieces.sim.trial[0].feeder]
    limits, has_ratios = sim.grid.min_v2[sim.trial[0].level], group_of(sim, 0).has_ratios
    for index in range(span.start + 1, span.end):
        bus = sim.grid.buses[index]
        if has_ratios or bus.kva or limits[index] > limits[bus.parent]:
            subtrees[sim.sector_of[index]].effect = sim.sector_of[index]
    for index in range(sim.sectors[0].end - 1, 0, -1):
        parent = sim.sectors[index].parent
        if subtrees[index].effect >= 0:
            subtrees[parent].effect = subtrees[index].effect if subtrees[parent].effect < 0 else parent


@kernel
def start_afresh(pieces: Pieces) -> None:
    """For the sectors and the level that the workspace has, with no tangents."""
    sim, subtrees, effort = pieces.sim, pieces.subtrees, pieces.effort[0]
    count, ways = sim.sectors[0].end, sim.tally[0].usable_count
    effort.way_count = ways if count < len(subtrees) and ways <= len(pieces.ways) and _stand_alone(sim) else 0
    if effort.way_count == 0:
        return
    for own in subtrees[:count]:
        own.ways, own.effect = 0, -1
        own.unfed_most = own.unfed_found = 0.0
        own.fed_most = own.fed_found = -np.inf
    _find_effects(pieces)
    for index in range(ways):
        way = pieces.ways[index]
        way.entry, way.learnt = sim.usable[index], 0
        sector = way.sector = sim.sector_of[sim.grid.entries[way.entry].bus]
        while sector >= 0:
            subtrees[sector].ways, sector = subtrees[sector].ways + 1, sim.sectors[sector].parent


@inner_kernel
def _list_cuts(pieces: Pieces, way: int, top: int, start: int, end: int, passed: int) -> None:
    """Of cuts with the same effect, only the cheapest."""
    own, sectors, subtrees, cuts = pieces.ways[way], pieces.sim.sectors, pieces.subtrees, pieces.cuts[way]
    for index in range(end - 1, start - 1, -1):
        subtree = subtrees[index]
        subtree.cuts_before = own.cut_count
        loss = sectors[index].subtree_worth + _price(pieces, index) - max(subtree.unfed_most, subtree.fed_most)
        before = subtrees[sectors[index].end - 1].cuts_before
        if subtree.effect < 0 or loss == np.inf:
            continue
        if own.cut_count > before and subtrees[cuts[own.cut_count - 1].sector].effect == subtree.effect:
            if cuts[own.cut_count - 1].loss <= loss:
                continue
            own.cut_count -= 1
        cut, own.cut_count = cuts[own.cut_count], own.cut_count + 1
        cut.loss, cut.sector, cut.before, cut.top, cut.passed = max(loss, 0.0), index, before, top, passed
    pieces.effort[0].steps_left -= max(end - start, 0) // 4


@inner_kernel
def _try_way(pieces: Pieces, way: int, top: int, need: float) -> None:
    """Only a piece that brings more than `need` matters."""
    sim, own, subtree, sector = pieces.sim, pieces.ways[way], pieces.subtrees[top], pieces.sim.sectors[top]
    if own.reached >= 0:
        _list_cuts(pieces, way, top, sim.sectors[own.reached].end, sector.end, own.reached)
    _list_cuts(pieces, way, top, top + 1, own.reached if own.reached >= 0 else sector.end, -1)
    own.reached, entry = top, sim.grid.entries[own.entry]
    whole = sector.subtree_worth - sim.prices[entry.site]
    if whole <= need:
        subtree.fed_most = max(subtree.fed_most, whole)
        return
    least_loss, count = best_piece(pieces, way, top, whole - need)
    subtree.fed_most = max(subtree.fed_most, whole - least_loss)
    own.is_spent = least_loss == np.inf and group_of(sim, entry.group).inductive
    for cut in pieces.chosen[BEST, : max(count, 0)]:
        rest = max(pieces.subtrees[cut].unfed_found, pieces.subtrees[cut].fed_found)
        whole -= sim.sectors[cut].subtree_worth + _price(pieces, cut) - rest
    if count >= 0 and whole > subtree.fed_found:
        subtree.fed_found, subtree.way, subtree.cut_count = whole, way, count
        for position in range(count):
            pieces.best_cuts[top, position] = pieces.chosen[BEST, position]


@inner_kernel
def _apart(pieces: Pieces, sector: int) -> tuple[float, float]:
    """The most and the best found in its subtree, if its parent is not fed."""
    own, price = pieces.subtrees[sector], _price(pieces, sector)
    return max(own.unfed_most, own.fed_most - price), max(own.unfed_found, own.fed_found - price)


@inner_kernel
def _solve(pieces: Pieces, root: int) -> None:
    sectors, subtrees, ways = pieces.sim.sectors, pieces.subtrees, pieces.ways[: pieces.effort[0].way_count]
    for inside in ways:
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
        need = own.unfed_found + (0.0 if own.ways < subtrees[root].ways else _price(pieces, index))
        for way in range(len(ways)):
            if index <= ways[way].sector < sectors[index].end and not ways[way].is_spent:
                _try_way(pieces, way, index, max(need, own.fed_found))
    subtrees[root].solved = pieces.effort[0].stamp


@inner_kernel
def _list_arc(pieces: Pieces, way: int, index: int) -> None:
    sim, own = pieces.sim, pieces.ways[way]
    arc, sim.trial[0].best_count = sim.best_arcs[sim.trial[0].best_count], sim.trial[0].best_count + 1
    arc.sector, arc.entry, behind = index, own.entry if index == own.sector else -1, index
    if index < own.sector < sim.sectors[index].end:  # power runs up from its child
        behind = index + 1
        while sim.sectors[behind].end <= own.sector:
            behind = sim.sectors[behind].end
    arc.bus = arc.tail = sim.sectors[behind].top


@inner_kernel
def _list_arcs(pieces: Pieces, root: int) -> None:
    """Of the best that was found. `Sim.pending` has, by sector, the way that feeds it or -1."""
    sim, is_cut = pieces.sim, pieces.labels
    is_cut[root : sim.sectors[root].end] = 0
    for index in range(root, sim.sectors[root].end):
        own, way = pieces.subtrees[index], sim.pending[sim.sectors[index].parent] if index > root else -1
        if way < 0 or is_cut[index]:
            is_fed = own.fed_found - (0.0 if is_cut[index] else _price(pieces, index)) > own.unfed_found
            way = own.way if is_fed else -1
            for cut in pieces.best_cuts[index, : own.cut_count if is_fed else 0]:
                is_cut[cut] = 1
        sim.pending[index] = way
        if way >= 0:
            _list_arc(pieces, way, index)


@kernel
def share_among_ties(pieces: Pieces, top: int) -> float:
    """As `restore_optimally` with prices. Subtrees that were solved under the same stamp are not solved again.

    If the best pieces do not fit together, they still give a bound, and the simulator's search takes over.
    """
    sim, trial = pieces.sim, pieces.sim.trial[0]
    trial.worth, trial.most, trial.best_count = 0.0, 0.0, 0
    for listing in range(2 * rest_is_admissible(sim, top)):
        index = top
        while index < sim.sectors[top].end and not (listing and trial.worth <= trial.need):
            sector = sim.sectors[index]
            if index <= trial.black < sector.end:
                index += 1
                continue
            if sector.on_spine and listing:
                _list_arcs(pieces, index)
            elif sector.on_spine:
                if pieces.subtrees[index].solved != pieces.effort[0].stamp:
                    _solve(pieces, index)
                most, found = _apart(pieces, index)
                trial.most, trial.worth = trial.most + most, trial.worth + found
            index = sector.end
    if trial.best_count and not fit_together(pieces, top):
        most = trial.most
        restore(sim, top, trial.black)
        trial.most = min(trial.most, most)
    return trial.worth
