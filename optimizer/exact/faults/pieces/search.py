"""This module finds the best piece with a given top, by branch and bound over its cuts under the tables."""

import numpy as np

from switchopt.exact.faults.pieces.admissibility import ADMISSIBLE, judge
from switchopt.exact.faults.pieces.state import Pieces, Tables, has_slot, slot_count, weight_of
from switchopt.exact.faults.pieces.tables import extend_tables, least_loss, load_slot
from switchopt.exact.faults.settings import SETTINGS
from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.restoration.area import SAME_WORTH

_LEAST_STEPS_PER_CUT = 4  # That is enough for a few dives, even when the steps are used up.


@inner_kernel
def _cells_of(tables: Tables, tie: int, number: int, sector: int) -> float:
    slot = tables.slots[tie, number]
    return weight_of(tables, tie, sector, slot.row) * slot.cells_per_weight


@inner_kernel
def _begin(pieces: Pieces, tie: int, top: int) -> float:
    """Make the first frame, and return a bound on the loss."""
    tables, frame, bound = pieces.tables, pieces.frames[0], 0.0
    frame.loss, frame.left, frame.tried, frame.is_tested = 0.0, tables.ties[tie].cut_count, 0, 0
    for number in range(slot_count(tables, tie)):
        slot = tables.slots[tie, number]
        pieces.effort.steps_left -= extend_tables(tables, tie, number)
        need = (weight_of(tables, tie, top, slot.row) - tables.budgets[tie, slot.row]) * slot.cells_per_weight
        pieces.needs[0, number], bound = need, max(bound, least_loss(tables, tie, number, frame.left, need))
    return bound


@inner_kernel
def _list_cuts_in_hand(pieces: Pieces, tie: int, depth: int) -> int:
    count = 0
    for frame in pieces.frames[:depth]:
        if frame.cuts:
            pieces.cuts_in_hand[count], count = pieces.tables.cuts[tie, frame.left - 1].sector, count + 1
    return count


@inner_kernel
def _order_branches(pieces: Pieces, tie: int, depth: int, slots: int) -> float:
    """Let the more promising branch of a frame go first, and return its bound."""
    tables, frame = pieces.tables, pieces.frames[depth]
    cut, if_fed, if_cut = tables.cuts[tie, frame.left - 1], 0.0, 0.0
    for number in range(slots):
        need = pieces.needs[depth, number]
        if_fed = max(if_fed, least_loss(tables, tie, number, frame.left - 1, need))
        if_cut = max(
            if_cut, least_loss(tables, tie, number, cut.before, need - _cells_of(tables, tie, number, cut.sector))
        )
    if_fed, if_cut = frame.loss + if_fed, frame.loss + cut.loss + if_cut
    frame.cuts, frame.other_bound = if_cut < if_fed, max(if_fed, if_cut)
    return min(if_fed, if_cut)


@inner_kernel
def _descend(pieces: Pieces, tie: int, depth: int, slots: int) -> None:
    frame, after = pieces.frames[depth], pieces.frames[depth + 1]
    cut = pieces.tables.cuts[tie, frame.left - 1]
    after.loss, after.left = (frame.loss + cut.loss, cut.before) if frame.cuts else (frame.loss, frame.left - 1)
    after.tried, after.is_tested = 0, not frame.cuts
    for number in range(slots):
        taken = _cells_of(pieces.tables, tie, number, cut.sector) if frame.cuts else 0.0
        pieces.needs[depth + 1, number] = pieces.needs[depth, number] - taken


@inner_kernel
def _needs_no_more(pieces: Pieces, depth: int, slots: int) -> bool:
    keeps = True
    for number in range(slots):
        keeps &= pieces.needs[depth, number] <= 0
    return keeps


@inner_kernel
def best_piece(pieces: Pieces, tie: int, top: int, ceiling: float) -> tuple[float, int]:
    """Return a floor under the loss, and the number of `cuts_found` for the best piece under the ceiling, or -1."""
    tables, effort, margin = pieces.tables, pieces.effort, pieces.restorer.request.tolerance / 2
    least_steps = _LEAST_STEPS_PER_CUT * tables.ties[tie].cut_count + 1000
    last_step, loads_left = min(effort.steps_left // 2, effort.steps_left - least_steps), 2 * SETTINGS.piece_tables
    root_bound, floor, depth, best_count = _begin(pieces, tie, top), np.inf, 0, -1
    if root_bound >= ceiling - margin:
        return root_bound, -1
    while depth >= 0:
        frame, slots = pieces.frames[depth], slot_count(tables, tie)
        if frame.tried == 0 and not frame.is_tested and _needs_no_more(pieces, depth, slots):
            count = _list_cuts_in_hand(pieces, tie, depth)
            row = judge(pieces, tie, top, pieces.cuts_in_hand[:count])
            if row == ADMISSIBLE:
                for position in range(count):
                    pieces.cuts_found[position] = pieces.cuts_in_hand[position]
                ceiling, best_count, floor, frame.tried = frame.loss, count, min(floor, frame.loss), 2
            elif row >= 0 and loads_left and not has_slot(tables, tie, row):  # The search starts again under that row.
                load_slot(tables, tie, row)
                root_bound, depth, loads_left = max(root_bound, _begin(pieces, tie, top)), 0, loads_left - 1
                floor = ceiling if best_count >= 0 else np.inf
                continue
        if frame.tried == 0 and frame.left:
            bound, effort.steps_left = _order_branches(pieces, tie, depth, slots), effort.steps_left - 1
        elif frame.tried == 1:
            bound, frame.cuts = frame.other_bound, 1 - frame.cuts
        else:
            depth -= 1
            continue
        frame.tried += 1
        has_time = effort.steps_left > last_step and not pieces.restorer.stop[0]
        if has_time and max(bound, root_bound) < ceiling - margin - SAME_WORTH:
            _descend(pieces, tie, depth, slots)
            depth += 1
        else:
            floor = min(floor, bound)
    return max(floor, root_bound), best_count
