"""Whether a piece is admissible: by the tangents that its way has learnt, and then by a load flow."""

import numpy as np

from switchopt.exact.faults.pieces.space import ROWS, SLOTS, Pieces
from switchopt.models.kernels import Ints, inner_kernel
from switchopt.models.simulator.admissibility import passes_load_flow
from switchopt.models.simulator.scratch import mix
from switchopt.models.simulator.tangents import derive_tangent
from switchopt.models.simulator.trees import add_feeders, add_piece

ADMISSIBLE, REJECTED = -1, -2  # the latter without a row that shows it
_FLOW_STEPS = 100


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
def _add_live_buses(pieces: Pieces, group: int, top: int) -> int:
    sim, trial = pieces.sim, pieces.sim.trial[0]
    return add_feeders(sim.grid, trial.level, sim.nodes, sim.node_of, trial.feeder, group, sim.sectors[top].top)


@inner_kernel
def _run_load_flow(pieces: Pieces, way: int, top: int, cuts: Ints) -> tuple[bool, int]:
    """All else in the feeder is thought of as fed without load, so that a tangent has weights for it too."""
    sim, entry, is_fed = pieces.sim, pieces.sim.grid.entries[pieces.ways[way].entry], pieces.labels
    is_fed[: sim.sectors[0].end], sim.tally[0].live_count = 0, _add_live_buses(pieces, entry.group, 0)
    count = add_piece(sim, sim.tally[0].live_count, entry, is_fed, 0)
    is_fed[top : sim.sectors[top].end] = 1
    for sector in cuts:
        is_fed[sector : sim.sectors[sector].end] = 0
    for node in sim.nodes[sim.tally[0].live_count : count]:
        if not is_fed[sim.sector_of[node.bus]]:
            node.kw = node.kvar = node.min_v2 = 0.0
    return passes_load_flow(sim, count, entry.group, -1.0), count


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
    sim, subtrees, row = pieces.sim, pieces.subtrees, _most_broken_row(pieces, way, top, cuts)
    if row >= 0:
        return row
    key = subtrees[top].keys_after - subtrees[sim.sectors[top].end].keys_after
    for sector in cuts:
        key -= subtrees[sector].keys_after - subtrees[sim.sectors[sector].end].keys_after
    key = mix(mix(key * sim.grid.entries[pieces.ways[way].entry].key) + np.uint64(sim.trial[0].level)) | np.uint64(1)
    slot = (key >> np.uint64(1)) & np.uint64(len(sim.cached_verdicts) - 1)
    pieces.effort[0].steps_left -= _FLOW_STEPS // 4  # for a hit too, so that no result depends on the cache
    if sim.cached_verdicts[slot] == key:
        return ADMISSIBLE
    passes, count = _run_load_flow(pieces, way, top, cuts)
    if passes:
        sim.cached_verdicts[slot] = key
        return ADMISSIBLE
    pieces.effort[0].steps_left -= 3 * _FLOW_STEPS
    row = _learn(pieces, way, count)
    return row if row >= 0 and _excess(pieces, way, top, cuts, row) > 0 else REJECTED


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
                _add_live_buses(pieces, group, top),
                pieces.effort[0].steps_left - _FLOW_STEPS,
            )
            for way in range(first, end):
                if pieces.labels[ways[way].sector] == way + 1:
                    count = add_piece(sim, count, sim.grid.entries[ways[way].entry], pieces.labels, way + 1)
            if not passes_load_flow(sim, count, group, -1.0):
                return False
        first = end
    return True
