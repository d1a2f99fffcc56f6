"""For one tangent: the least loss at which the first so many cuts can take a given weight off a piece.

Each cut's weight is rounded up to whole cells, so a table is a lower bound. It holds only the cells that can be
asked for, since what the cuts must take off is at least the weight so far less the budget.
"""

import math

import numpy as np

from switchopt.exact.faults.pieces.rows import weight_of
from switchopt.exact.faults.pieces.space import CELLS, SLOTS, Pieces
from switchopt.models.kernels import Floats, inner_kernel

_SPARE_CELLS = 3


@inner_kernel
def load_slot(pieces: Pieces, way: int, row: int) -> None:
    """Give the row the slot that has been loaded longest."""
    own, credit = pieces.ways[way], pieces.credits[way, row]
    number, own.loaded, budget = own.loaded % SLOTS, own.loaded + 1, pieces.budgets[way, row]
    slot, excess = pieces.slots[way, number], weight_of(pieces, way, own.root, row) - budget
    span = max(min(budget, excess) + 2 * credit, 1e-3 * (abs(budget) + abs(excess)), 1e-200)
    slot.row, slot.built, slot.per_weight = row, 0, (CELLS - _SPARE_CELLS) / span
    slot.first = (budget + credit) * slot.per_weight
    pieces.tables[SLOTS * way + number, 0, :] = np.inf
    pieces.tables[SLOTS * way + number, 0, 0], pieces.offsets[SLOTS * way + number, 0] = 0.0, 0


@inner_kernel
def _copy_shifted(table: Floats, source: Floats, shift: int) -> None:
    start, end = min(max(-shift, 0), CELLS), max(min(CELLS - shift, CELLS), 0)
    table[:start] = source[0]
    into, out_of = table[start:end], source[max(start + shift, 0) :]
    for cell in range(np.uint64(len(into))):
        into[cell] = out_of[cell]
    table[end:] = source[CELLS - 1]


@inner_kernel
def _lower_to(cells: Floats, loss: float) -> None:
    for cell in range(np.uint64(len(cells))):
        cells[cell] = loss if loss < cells[cell] else cells[cell]


@inner_kernel
def _lower_shifted(table: Floats, source: Floats, shift: int, loss: float) -> None:
    start, end = min(max(-shift, 0), CELLS), max(min(CELLS - shift, CELLS), 0)
    _lower_to(table[:start], source[0] + loss)
    into, out_of = table[start:end], source[max(start + shift, 0) :]
    for cell in range(np.uint64(len(into))):
        with_cut = out_of[cell] + loss
        into[cell] = with_cut if with_cut < into[cell] else into[cell]
    _lower_to(table[end:], source[CELLS - 1] + loss)


@inner_kernel
def extend_tables(pieces: Pieces, way: int, number: int) -> None:
    """Of this slot, to all the cuts that are listed."""
    slot, tables, offsets = (
        pieces.slots[way, number],
        pieces.tables[SLOTS * way + number],
        pieces.offsets[SLOTS * way + number],
    )
    after = pieces.weights_after[way]
    while slot.built < pieces.ways[way].cut_count:
        cut, new = pieces.cuts[way, slot.built], slot.built + 1
        so_far = after[cut.sector, slot.row] - after[pieces.sim.sectors[cut.top].end, slot.row]
        so_far += weight_of(pieces, way, cut.passed, slot.row) if cut.passed >= 0 else 0.0
        offsets[new] = max(math.floor(so_far * slot.per_weight - slot.first), 0)
        _copy_shifted(tables[new], tables[slot.built], offsets[new] - offsets[slot.built])
        cells = math.ceil(weight_of(pieces, way, cut.sector, slot.row) * slot.per_weight)
        if cells > 0:
            _lower_shifted(tables[new], tables[cut.before], offsets[new] - cells - offsets[cut.before], cut.loss)
        # Rounding must not let the cuts take off more than there is, since the last cell stands for all beyond it.
        most = math.ceil((so_far + pieces.credits[way, slot.row]) * slot.per_weight + 1e-6) - offsets[new]
        tables[new][max(most + 1, 1) :] = np.inf
        slot.built, pieces.effort[0].steps_left = new, pieces.effort[0].steps_left - CELLS // 128


@inner_kernel
def least_loss(pieces: Pieces, table: int, cuts: int, need: float) -> float:
    """`need` is in cells."""
    if need <= 0:
        return 0.0
    cell = min(max(math.ceil(need - 1e-7) - pieces.offsets[table, cuts], 0), CELLS - 1)
    return pieces.tables[np.uint64(table), np.uint64(cuts), np.uint64(cell)]
