"""The best piece with a given top, by branch and bound over its cuts. The tables give the bounds."""

import numpy as np

from switchopt.exact.faults.pieces.rows import ADMISSIBLE, judge, weight_of
from switchopt.exact.faults.pieces.space import SLOTS, Pieces
from switchopt.exact.faults.pieces.tables import extend_tables, least_loss, load_slot
from switchopt.models.kernels import inner_kernel
from switchopt.models.simulator.scratch import SAME_WORTH

IN_HAND, BEST = 0, 1  # the rows of `Pieces.chosen`
_LEAST_STEPS_PER_CUT = 4  # enough for a few dives, even when the steps are used up


@inner_kernel
def _begin(pieces: Pieces, way: int, top: int) -> float:
    """Returns a bound on the loss."""
    own, frame, bound = pieces.ways[way], pieces.frames[0], 0.0
    frame.loss, frame.left, frame.tried, frame.is_tested = 0.0, own.cut_count, 0, 0
    for number in range(min(own.loaded, SLOTS)):
        slot = pieces.slots[way, number]
        extend_tables(pieces, way, number)
        need = (weight_of(pieces, way, top, slot.row) - pieces.budgets[way, slot.row]) * slot.per_weight
        pieces.needs[0, number], bound = need, max(bound, least_loss(pieces, SLOTS * way + number, frame.left, need))
    return bound


@inner_kernel
def _list_chosen(pieces: Pieces, way: int, depth: int) -> int:
    count = 0
    for frame in pieces.frames[:depth]:
        if frame.cuts:
            pieces.chosen[IN_HAND, count], count = pieces.cuts[way, frame.left - 1].sector, count + 1
    return count


@inner_kernel
def _has_slot(pieces: Pieces, way: int, row: int) -> bool:
    found = False
    for slot in pieces.slots[way][: min(pieces.ways[way].loaded, SLOTS)]:
        found |= slot.row == row
    return found


@inner_kernel
def _order_branches(pieces: Pieces, way: int, depth: int, slots: int) -> float:
    """Choose the more promising one to go first. Returns its bound."""
    frame = pieces.frames[depth]
    cut, if_fed, if_cut = pieces.cuts[way, frame.left - 1], 0.0, 0.0
    for number in range(slots):
        slot, need, table = pieces.slots[way, number], pieces.needs[depth, number], SLOTS * way + number
        if_fed = max(if_fed, least_loss(pieces, table, frame.left - 1, need))
        need -= weight_of(pieces, way, cut.sector, slot.row) * slot.per_weight
        if_cut = max(if_cut, least_loss(pieces, table, cut.before, need))
    if_fed, if_cut = frame.loss + if_fed, frame.loss + cut.loss + if_cut
    frame.cuts, frame.other_bound = if_cut < if_fed, max(if_fed, if_cut)
    return min(if_fed, if_cut)


@inner_kernel
def _descend(pieces: Pieces, way: int, depth: int, slots: int) -> None:
    frame, after = pieces.frames[depth], pieces.frames[depth + 1]
    cut = pieces.cuts[way, frame.left - 1]
    after.loss, after.left = (frame.loss + cut.loss, cut.before) if frame.cuts else (frame.loss, frame.left - 1)
    after.tried, after.is_tested = 0, not frame.cuts
    for number in range(slots):
        slot = pieces.slots[way, number]
        taken = weight_of(pieces, way, cut.sector, slot.row) * slot.per_weight if frame.cuts else 0.0
        pieces.needs[depth + 1, number] = pieces.needs[depth, number] - taken


@inner_kernel
def _keeps_rows(pieces: Pieces, depth: int, slots: int) -> bool:
    keeps = True
    for number in range(slots):
        keeps &= pieces.needs[depth, number] <= 0
    return keeps


@inner_kernel
def best_piece(pieces: Pieces, way: int, top: int, ceiling: float) -> tuple[float, int]:
    """A floor under its loss, and how many cuts the best one with a loss under `ceiling` has; -1 if none was found."""
    own, effort, best_count, loads_left = pieces.ways[way], pieces.effort[0], -1, 2 * SLOTS
    last_step = min(effort.steps_left // 2, effort.steps_left - _LEAST_STEPS_PER_CUT * own.cut_count - 1000)
    root_bound, floor, depth = _begin(pieces, way, top), np.inf, 0
    if root_bound >= ceiling - effort.tolerance:
        return root_bound, -1
    while depth >= 0:
        frame, slots, bound = pieces.frames[depth], min(own.loaded, SLOTS), np.inf
        if frame.tried == 0 and not frame.is_tested and _keeps_rows(pieces, depth, slots):
            count = _list_chosen(pieces, way, depth)
            row = judge(pieces, way, top, pieces.chosen[IN_HAND, :count])
            if row == ADMISSIBLE:
                for position in range(count):
                    pieces.chosen[BEST, position] = pieces.chosen[IN_HAND, position]
                ceiling, best_count, floor, frame.tried = frame.loss, count, min(floor, frame.loss), 2
            elif row >= 0 and loads_left and not _has_slot(pieces, way, row):
                load_slot(pieces, way, row)
                root_bound, depth, loads_left = max(root_bound, _begin(pieces, way, top)), 0, loads_left - 1
                floor = ceiling if best_count >= 0 else np.inf
                continue
        if frame.tried == 0 and frame.left:
            bound, effort.steps_left = _order_branches(pieces, way, depth, slots), effort.steps_left - 1
        elif frame.tried == 1:
            bound, frame.cuts = frame.other_bound, 1 - frame.cuts
        else:
            depth -= 1
            continue
        frame.tried += 1
        if (
            max(bound, root_bound) < ceiling - effort.tolerance - SAME_WORTH
            and effort.steps_left > last_step
            and not pieces.sim.stop[0]
        ):
            _descend(pieces, way, depth, slots)
            depth += 1
        else:
            floor = min(floor, bound)
    return max(floor, root_bound), best_count
