"""Whether a piece is admissible: by the tangents that its way has learnt, and then by a load flow."""

import numpy as np

from switchopt.exact.faults.pieces.space import ROWS, SLOTS, Pieces
from switchopt.models.kernels import Ints, inner_kernel
from switchopt.models.simulator.admissibility import keep_verdict, known_verdict, passes_load_flow, steps_of_flow
from switchopt.models.simulator.scratch import mix
from switchopt.models.simulator.tangents import derive_tangent
from switchopt.models.simulator.trees import EVERY_ENTRY, add_live_buses, add_subtree

ADMISSIBLE, REJECTED = -1, -2  # the latter without a row that shows it


@inner_kernel
def weight_of(pieces: Pieces, way: int, sector: int, row: int) -> float:
    """Of the sector's subtree."""
    return pieces.weights_after[way, sector, row] - pieces.weights_after[way, pieces.sim.sectors[sector].end, row]


@inner_kernel
def _excess(pieces: Pieces, way: int, top: int, cuts: Ints, row: int) -> float:
    excess = weight_of(pieces, way, top, row) - pieces.budgets[way, row]
    for sector in cuts:
        excess -= weight_of(pieces, way, sector, row)
    return excess


@inner_kernel
def _most_broken_row(pieces: Pieces, way: int, top: int, cuts: Ints) -> int:
    worst, worst_share = ADMISSIBLE, 0.0
    for row in range(min(pieces.ways[way].learnt, ROWS)):
        excess = _excess(pieces, way, top, cuts, row)
        if excess > 0:
            share = excess / (abs(pieces.budgets[way, row]) + pieces.credits[way, row] + excess)
            if share > worst_share:
                worst, worst_share = row, share
    return worst


@inner_kernel
def _add_piece(pieces: Pieces, count: int, way: int, root: int) -> int:
    """The buses in the subtree of `root` that `labels` does not give to this way are thought of as fed without load."""
    sim = pieces.sim
    end = add_subtree(sim, count, sim.grid.entries[pieces.ways[way].entry], sim.sectors[root].top)
    for node in sim.nodes[count:end]:
        if pieces.labels[sim.sector_of[node.bus]] != way + 1:
            node.kw = node.kvar = node.min_v2 = 0.0
    return end


@inner_kernel
def _run_load_flow(pieces: Pieces, way: int, top: int, cuts: Ints) -> tuple[bool, int]:
    """Over the whole feeder, so that a tangent has weights for all of it."""
    sim, group, labels = pieces.sim, pieces.sim.grid.entries[pieces.ways[way].entry].group, pieces.labels
    labels[: sim.sectors[0].end] = 0
    labels[top : sim.sectors[top].end] = way + 1
    for sector in cuts:
        labels[sector : sim.sectors[sector].end] = 0
    count = _add_piece(pieces, add_live_buses(sim, 0, group, EVERY_ENTRY), way, 0)
    return passes_load_flow(sim, count, group, -1.0), count


@inner_kernel
def _unused_row(pieces: Pieces, way: int) -> int:
    own = pieces.ways[way]
    while True:
        row, own.learnt, is_used = own.learnt % ROWS, own.learnt + 1, False
        for slot in pieces.slots[way][: min(own.loaded, SLOTS)]:
            is_used |= slot.row == row
        if not is_used:
            return row


@inner_kernel
def _learn(pieces: Pieces, way: int, count: int) -> int:
    """From the load flow that has just failed."""
    sim, budget = pieces.sim, derive_tangent(pieces.sim, count)
    if budget == np.inf:
        return REJECTED
    row, weights, sectors = _unused_row(pieces, way), pieces.weights_after[way], sim.sectors[0].end
    weights[: sectors + 1, row] = 0.0
    for index in range(sim.tally[0].live_count, count):
        bus, mark = sim.nodes[index].bus, sim.shedding.sensitivities[index]
        load = sim.grid.buses[bus]
        weights[sim.sector_of[bus], row] += mark.own_kw * load.kw + mark.own_kvar * load.kvar + mark.if_fed
    credit = 0.0
    for sector in range(sectors - 1, -1, -1):
        credit += max(-weights[sector, row], 0.0)
        weights[sector, row] += weights[sector + 1, row]
    rounding = 1e-12 * (abs(weights[0, row]) + 2 * credit)
    pieces.budgets[way, row], pieces.credits[way, row] = budget + rounding, credit
    return row


@inner_kernel
def judge(pieces: Pieces, way: int, top: int, cuts: Ints) -> int:
    """A row that the piece breaks, or else ADMISSIBLE or REJECTED."""
    sim, row = pieces.sim, _most_broken_row(pieces, way, top, cuts)
    if row >= 0:
        return row
    key = sim.sectors[top].subtree_key
    for sector in cuts:
        key -= sim.sectors[sector].subtree_key
    key = mix(mix(key * sim.grid.entries[pieces.ways[way].entry].key) + np.uint64(sim.trial[0].level))
    pieces.effort[0].steps_left -= steps_of_flow(sim) // 4  # for a hit too, so that no result depends on the cache
    if known_verdict(sim, key) == 1:
        return ADMISSIBLE
    passes, count = _run_load_flow(pieces, way, top, cuts)
    if keep_verdict(sim, key, passes):
        return ADMISSIBLE
    pieces.effort[0].steps_left -= 3 * steps_of_flow(sim)
    row = _learn(pieces, way, count)
    return row if row >= 0 and _excess(pieces, way, top, cuts, row) > 0 else REJECTED


@inner_kernel
def _top_of(pieces: Pieces, way: int) -> int:
    top, sectors = pieces.ways[way].sector, pieces.sim.sectors
    while top and pieces.labels[sectors[top].parent] == way + 1:
        top = sectors[top].parent
    return top


@inner_kernel
def fit_together(pieces: Pieces, top: int) -> bool:
    """Whether the pieces in `Sim.best_arcs` do, where they share a supply with each other or with their own feeder."""
    sim, ways, first = pieces.sim, pieces.ways[: pieces.effort[0].way_count], 0
    pieces.labels[: sim.sectors[0].end] = 0
    for arc in sim.best_arcs[: sim.trial[0].best_count]:
        pieces.labels[arc.sector] = sim.pending[arc.sector] + 1
    while first < len(ways):
        group, end, used = sim.grid.entries[ways[first].entry].group, first, 0
        while end < len(ways) and sim.grid.entries[ways[end].entry].group == group:
            used, end = used + (pieces.labels[ways[end].sector] == end + 1), end + 1
        if used > (group > 0):
            count, pieces.effort[0].steps_left = (
                add_live_buses(sim, top, group, EVERY_ENTRY),
                pieces.effort[0].steps_left - steps_of_flow(sim),
            )
            for way in range(first, end):
                if pieces.labels[ways[way].sector] == way + 1:
                    count = _add_piece(pieces, count, way, _top_of(pieces, way))
            if not passes_load_flow(sim, count, group, -1.0):
                return False
        first = end
    return True
