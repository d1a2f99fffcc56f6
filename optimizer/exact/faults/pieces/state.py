"""This module holds one worker's room for pieces.

Each tie keeps its newest tangents as *rows*. A few of those are loaded into *slots*, which have tables.
"""

import numpy as np

from switchopt.exact.faults.settings import SETTINGS
from switchopt.models.kernels import (
    Bundle,
    Bytes,
    FloatCube,
    FloatGrid,
    IntGrid,
    Ints,
    Record,
    RecordGrid,
    Records,
    inner_kernel,
)
from switchopt.models.simulator.flow.trees import Flow, flow_for
from switchopt.models.simulator.grid.records import Sizes
from switchopt.models.simulator.restoration.area import Area
from switchopt.models.simulator.restoration.state import Restorer

NO_TIE = -1


class Tie(Record):
    """A tie is a usable entry, with what is known of its pieces. The last five fields are for the scenario in hand."""

    entry: int
    sector: int  # that it ends in
    learnt: int  # its tangents so far
    root: int  # the highest sector that it may reach
    reached: int  # the top of the subtree whose cuts are listed; -1 for none
    cut_count: int
    loaded: int  # its slots so far
    is_spent: int  # whether no higher piece is admissible


class Subtree(Record):
    """This is the subtree of a sector. It has the `most` worth less prices that there can be, and the best `found`."""

    unfed_most: float  # with the sector itself off
    unfed_found: float
    fed_most: float  # with the sector at the top of a piece
    fed_found: float
    tie: int  # of the best such piece
    cut_count: int
    solved: int  # the serial number of the search that has solved it
    tie_count: int  # that end in it
    effect: int  # the lowest sector whose cut has the same effect on the load flow; -1 if it has none
    cuts_before: int  # while cuts are listed


class Cut(Record):
    """A cut is a subtree that a piece may leave out. They are listed from the tie up, each after those within it."""

    loss: float  # its worth and its price, less the most that other ties can restore of it
    sector: int
    before: int  # how many cuts precede those within it
    top: int  # the sector on the path that it hangs from
    passed: int  # the child of that on the path, if this cut comes after it in the grid; else -1


class Slot(Record):
    row: int
    built: int  # how many cuts its tables hold
    cells_per_weight: float
    most_fed: float  # the most weight that can be fed, in cells


class Frame(Record):
    """A frame is a node of the search for a piece, in which the cuts from `left` on are decided."""

    loss: float
    other_bound: float  # of the branch that comes second
    left: int
    tried: int
    cuts: int  # whether its present branch makes the cut
    is_tested: int


class Effort(Record):
    steps_left: int
    serial: int  # It rises whenever the prices change.
    tie_count: int  # 0 if this stage cannot be solved by pieces


class Tables(Bundle):
    """These are the ties with their tangents, their cuts, and the tables that bound the loss of those."""

    area: Area
    ties: Records[Tie]
    weights_after: FloatCube  # by tie, sector and row: of that sector and all later ones
    budgets: FloatGrid  # by tie and row
    credits: FloatGrid  # the same: the sum of the negative weights, as a positive number
    cuts: RecordGrid[Cut]  # by tie
    slots: RecordGrid[Slot]  # by tie
    losses: FloatCube  # by slot of any tie, number of cuts, and cell
    offsets: IntGrid  # the cell that each of those tables starts at


class Pieces(Bundle):
    restorer: Restorer
    flow: Flow
    tables: Tables
    effort: Effort
    subtrees: Records[Subtree]
    best_cuts: IntGrid  # by the top of a piece: the sectors that it cuts off
    cuts_in_hand: Ints  # while a piece is sought
    cuts_found: Ints
    fed_by: Ints  # by sector: a tie, or NO_TIE
    is_cut: Bytes
    frames: Records[Frame]
    needs: FloatGrid  # by frame and slot: the weight that is still to be cut off, in cells


def pieces_for(restorer: Restorer, sizes: Sizes) -> Pieces:
    """Make room for the pieces of this restorer's outages."""
    most, ties = min(sizes.sectors, SETTINGS.most_sectors) + 1, min(sizes.entries, SETTINGS.most_ties)
    rows, slots = SETTINGS.piece_tangents, SETTINGS.piece_tables
    tables = Tables(
        restorer.area, Tie.zeros(ties), np.zeros((ties, most, rows)), np.zeros((ties, rows)), np.zeros((ties, rows)),
        Cut.grid(ties, most), Slot.grid(ties, slots), np.empty((ties * slots, most, SETTINGS.cells)),
        np.zeros((ties * slots, most), np.int64),
    )  # fmt: skip
    # Pieces that are checked together each bring the whole subtree of their top.
    flow = flow_for(restorer.area.grid, sizes.nodes + ties * sizes.sectors).replaced(verdicts=restorer.flow.verdicts)
    in_hand, found, fed_by = np.zeros((3, most), np.int64)
    return Pieces(
        restorer, flow, tables, Effort.single(), Subtree.zeros(most), np.empty((most, most), np.int64), in_hand, found,
        fed_by, np.zeros(most, np.uint8), Frame.zeros(most + 1), np.zeros((most + 1, slots)),
    )  # fmt: skip


@inner_kernel
def weight_of(tables: Tables, tie: int, sector: int, row: int) -> float:
    """Return the weight of a sector's subtree under one of the tie's tangents."""
    end = tables.area.partition.sectors[sector].end
    return tables.weights_after[tie, sector, row] - tables.weights_after[tie, end, row]


@inner_kernel
def slot_count(tables: Tables, tie: int) -> int:
    """Return how many of the tie's slots are loaded."""
    return min(tables.ties[tie].loaded, SETTINGS.piece_tables)


@inner_kernel
def has_slot(tables: Tables, tie: int, row: int) -> bool:
    """Return whether this tangent of the tie has tables."""
    found = False
    for number in range(slot_count(tables, tie)):
        found |= tables.slots[tie, number].row == row
    return found
