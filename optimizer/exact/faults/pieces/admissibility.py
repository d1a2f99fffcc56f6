"""This module tests whether a piece is admissible: by the tangents that its tie has learnt, and then by a load flow."""

import numpy as np

from switchopt.exact.faults.pieces.state import NO_TIE, Pieces, Tables, has_slot, weight_of
from switchopt.exact.faults.settings import SETTINGS
from switchopt.models.kernels import Ints, inner_kernel
from switchopt.models.simulator.flow.tangents import derive_tangent
from switchopt.models.simulator.flow.trees import (
    EVERY_ENTRY,
    PASSES,
    Flow,
    add_subtree,
    known_verdict,
    passes,
    start_tree,
    test_and_keep,
)
from switchopt.models.simulator.grid.records import mix
from switchopt.models.simulator.restoration.admissibility import start_with_live_buses
from switchopt.models.simulator.restoration.area import feeder_of

ADMISSIBLE, REJECTED = -1, -2  # A piece is rejected if it fails, but no tangent shows that.


@inner_kernel
def _excess(tables: Tables, tie: int, top: int, cuts: Ints, row: int) -> float:
    excess = weight_of(tables, tie, top, row) - tables.budgets[tie, row]
    for sector in cuts:
        excess -= weight_of(tables, tie, sector, row)
    return excess


@inner_kernel
def _most_broken_row(tables: Tables, tie: int, top: int, cuts: Ints) -> int:
    worst, worst_share = ADMISSIBLE, 0.0
    for row in range(min(tables.ties[tie].learnt, SETTINGS.piece_tangents)):
        excess = _excess(tables, tie, top, cuts, row)
        share = excess / (abs(tables.budgets[tie, row]) + tables.credits[tie, row] + excess) if excess > 0 else 0.0
        if share > worst_share:
            worst, worst_share = row, share
    return worst


@inner_kernel
def _add_piece(flow: Flow, tables: Tables, fed_by: Ints, tie: int, root: int) -> None:
    """Add the subtree of `root`. Its buses that this tie does not feed are thought of as fed without load."""
    partition, first = tables.area.partition, flow.tree.count
    add_subtree(flow, flow.grid.entries[tables.ties[tie].entry], partition.sectors[root].top)
    for node in flow.nodes[first : flow.tree.count]:
        if fed_by[partition.sector_of[node.bus]] != tie:
            node.kw = node.kvar = node.min_v2 = 0.0


@inner_kernel
def _build_tree(pieces: Pieces, tie: int, top: int, cuts: Ints) -> None:
    """Build the piece's tree over the whole feeder, so that a tangent has weights for all of it."""
    area, sectors = pieces.tables.area, pieces.tables.area.partition.sectors
    pieces.fed_by[: sectors[0].end] = NO_TIE
    pieces.fed_by[top : sectors[top].end] = tie
    for sector in cuts:
        pieces.fed_by[sector : sectors[sector].end] = NO_TIE
    group = area.grid.entries[pieces.tables.ties[tie].entry].group
    start_tree(pieces.flow, area.partition.header.feeder, area.outage.level, group, sectors[0].top, EVERY_ENTRY)
    _add_piece(pieces.flow, pieces.tables, pieces.fed_by, tie, 0)


@inner_kernel
def _learn(tables: Tables, tie: int, flow: Flow) -> int:
    """Keep the tangent of the load flow that has just failed in the tie's oldest row without tables. Return that."""
    own, partition, budget = tables.ties[tie], tables.area.partition, derive_tangent(flow)
    if budget == np.inf:
        return REJECTED
    while has_slot(tables, tie, own.learnt % SETTINGS.piece_tangents):
        own.learnt += 1
    row, own.learnt = own.learnt % SETTINGS.piece_tangents, own.learnt + 1
    weights, sectors, credit = tables.weights_after[tie], partition.sectors[0].end, 0.0
    weights[: sectors + 1, row] = 0.0
    for node in range(flow.tree.live_count, flow.tree.count):
        bus, found = flow.nodes[node].bus, flow.sensitivities[node]
        load = flow.grid.buses[bus]
        weights[partition.sector_of[bus], row] += found.per_kw * load.kw + found.per_kvar * load.kvar + found.if_fed
    for sector in range(sectors - 1, -1, -1):
        credit += max(-weights[sector, row], 0.0)
        weights[sector, row] += weights[sector + 1, row]
    rounding = 1e-12 * (abs(weights[0, row]) + 2 * credit)
    tables.budgets[tie, row], tables.credits[tie, row] = budget + rounding, credit
    return row


@inner_kernel
def judge(pieces: Pieces, tie: int, top: int, cuts: Ints) -> int:
    """Return the row of a tangent that the piece breaks, or else ADMISSIBLE or REJECTED."""
    tables, area, row = pieces.tables, pieces.tables.area, _most_broken_row(pieces.tables, tie, top, cuts)
    if row >= 0:
        return row
    key, flow_steps = area.partition.sectors[top].subtree_key, feeder_of(area).flow_steps
    for sector in cuts:
        key -= area.partition.sectors[sector].subtree_key
    key = mix(mix(key * area.grid.entries[tables.ties[tie].entry].key) + np.uint64(area.outage.level))
    pieces.effort.steps_left -= flow_steps // 4  # A hit is charged too, so that no result depends on the cache.
    if known_verdict(pieces.flow, key) == PASSES:
        return ADMISSIBLE
    _build_tree(pieces, tie, top, cuts)
    if test_and_keep(pieces.flow, key, -1.0):
        return ADMISSIBLE
    pieces.effort.steps_left -= 3 * flow_steps
    row = _learn(tables, tie, pieces.flow)
    return row if row >= 0 and _excess(tables, tie, top, cuts, row) > 0 else REJECTED


@inner_kernel
def _is_in_use(pieces: Pieces, tie: int, group: int) -> bool:
    own = pieces.tables.ties[tie]
    return pieces.flow.grid.entries[own.entry].group == group and pieces.fed_by[own.sector] == tie


@inner_kernel
def _top_of(pieces: Pieces, tie: int) -> int:
    top, sectors = pieces.tables.ties[tie].sector, pieces.tables.area.partition.sectors
    while top and pieces.fed_by[sectors[top].parent] == tie:
        top = sectors[top].parent
    return top


@inner_kernel
def fit_together(pieces: Pieces) -> bool:
    """Return whether the pieces in `fed_by` fit where they share a supply, with each other or with their own feeder."""
    area, span = pieces.tables.area, feeder_of(pieces.tables.area)
    for group in range(span.group_end - span.group_start):
        sharers = 1 if group == 0 else 0
        for tie in range(pieces.effort.tie_count):
            sharers += _is_in_use(pieces, tie, group)
        if sharers < 2:
            continue
        start_with_live_buses(pieces.flow, area, group, EVERY_ENTRY)
        for tie in range(pieces.effort.tie_count):
            if _is_in_use(pieces, tie, group):
                _add_piece(pieces.flow, pieces.tables, pieces.fed_by, tie, _top_of(pieces, tie))
        pieces.effort.steps_left -= span.flow_steps
        if not passes(pieces.flow, -1.0):
            return False
    return True
