"""This module tabulates, for one tangent, the least loss at which the first so many cuts take a weight off a piece.

Each cut's weight is rounded up to whole cells, so a table is a lower bound. It holds only the cells that can be asked
for, since what the cuts must take off is at least the weight so far less the budget.
"""

import math

import numpy as np

from switchopt.exact.faults.pieces.state import Tables, weight_of
from switchopt.exact.faults.settings import SETTINGS
from switchopt.models.kernels import Floats, inner_kernel

_CELLS, _SPARE_CELLS = SETTINGS.cells, 3


@inner_kernel
def _table_of(tie: int, number: int) -> int:
    return SETTINGS.piece_tables * tie + number


@inner_kernel
def load_slot(tables: Tables, tie: int, row: int) -> None:
    """Give this tangent the tie's slot that has been loaded longest."""
    own, credit, budget = tables.ties[tie], tables.credits[tie, row], tables.budgets[tie, row]
    number, own.loaded = own.loaded % SETTINGS.piece_tables, own.loaded + 1
    slot, excess = tables.slots[tie, number], weight_of(tables, tie, own.root, row) - budget
    span = max(min(budget, excess) + 2 * credit, 1e-3 * (abs(budget) + abs(excess)), 1e-200)
    slot.row, slot.built, slot.cells_per_weight = row, 0, (_CELLS - _SPARE_CELLS) / span
    slot.most_fed = (budget + credit) * slot.cells_per_weight
    tables.losses[_table_of(tie, number), 0, :] = np.inf
    tables.losses[_table_of(tie, number), 0, 0], tables.offsets[_table_of(tie, number), 0] = 0.0, 0


@inner_kernel
def _copy_shifted(table: Floats, source: Floats, shift: int) -> None:
    start, end = min(max(-shift, 0), _CELLS), max(min(_CELLS - shift, _CELLS), 0)
    table[:start] = source[0]
    into, out_of = table[start:end], source[max(start + shift, 0) :]
    for cell in range(np.uint64(len(into))):
        into[cell] = out_of[cell]
    table[end:] = source[_CELLS - 1]


@inner_kernel
def _lower_to(cells: Floats, loss: float) -> None:
    for cell in range(np.uint64(len(cells))):
        cells[cell] = loss if loss < cells[cell] else cells[cell]


@inner_kernel
def _lower_shifted(table: Floats, source: Floats, shift: int, loss: float) -> None:
    start, end = min(max(-shift, 0), _CELLS), max(min(_CELLS - shift, _CELLS), 0)
    _lower_to(table[:start], source[0] + loss)
    into, out_of = table[start:end], source[max(start + shift, 0) :]
    for cell in range(np.uint64(len(into))):
        with_cut = out_of[cell] + loss
        into[cell] = with_cut if with_cut < into[cell] else into[cell]
    _lower_to(table[end:], source[_CELLS - 1] + loss)


@inner_kernel
def extend_tables(tables: Tables, tie: int, number: int) -> int:
    """Extend the tables of one slot to all the cuts that are listed, and return the steps that it took."""
    slot, after, first = tables.slots[tie, number], tables.weights_after[tie], tables.slots[tie, number].built
    losses, offsets = tables.losses[_table_of(tie, number)], tables.offsets[_table_of(tie, number)]
    for new in range(first + 1, tables.ties[tie].cut_count + 1):
        cut = tables.cuts[tie, new - 1]
        so_far = after[cut.sector, slot.row] - after[tables.area.partition.sectors[cut.top].end, slot.row]
        so_far += weight_of(tables, tie, cut.passed, slot.row) if cut.passed >= 0 else 0.0
        offsets[new] = max(math.floor(so_far * slot.cells_per_weight - slot.most_fed), 0)
        _copy_shifted(losses[new], losses[new - 1], offsets[new] - offsets[new - 1])
        cells = math.ceil(weight_of(tables, tie, cut.sector, slot.row) * slot.cells_per_weight)
        if cells > 0:
            _lower_shifted(losses[new], losses[cut.before], offsets[new] - cells - offsets[cut.before], cut.loss)
        # Rounding must not let the cuts take off more than there is, since the last cell stands for all beyond it.
        most = math.ceil((so_far + tables.credits[tie, slot.row]) * slot.cells_per_weight + 1e-6) - offsets[new]
        losses[new][max(most + 1, 1) :] = np.inf
        slot.built = new
    return (slot.built - first) * (_CELLS // 128)


@inner_kernel
def least_loss(tables: Tables, tie: int, number: int, cuts: int, need: float) -> float:
    """Look up the least loss at which the first so many cuts take off this need, which is in cells."""
    if need <= 0:
        return 0.0
    cell = min(max(math.ceil(need - 1e-7) - tables.offsets[_table_of(tie, number), cuts], 0), _CELLS - 1)
    return tables.losses[np.uint64(_table_of(tie, number)), np.uint64(cuts), np.uint64(cell)]
