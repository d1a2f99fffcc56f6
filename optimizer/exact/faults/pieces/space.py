"""One worker's space for pieces.

A *piece* is what one tie feeds: the subtree of a sector on the path up from the tie, less the subtrees that are
*cut* off. A *way* is a tie with what is known about its pieces.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, FloatCube, FloatGrid, IntGrid, Record, RecordGrid, Records
from switchopt.models.simulator.arrays import Node
from switchopt.models.simulator.scratch import Sim

ROWS = 24  # tangents that a way keeps
SLOTS = 6  # of those, how many have tables at a time
CELLS = 512  # in a table
_MOST_SECTORS, _MOST_WAYS = 1000, 8


class Way(Record):
    entry: int
    sector: int  # that the tie ends in
    learnt: int  # tangents so far
    # The rest is for the scenario in hand.
    root: int  # the highest sector that it may reach
    reached: int  # the top of the subtree whose cuts are listed; -1 for none
    cut_count: int
    loaded: int  # slots so far
    is_spent: int  # no higher piece is admissible


class Subtree(Record):
    """Of a sector. Each value is the worth restored less prices, as the `most` there can be and as it is `found`."""

    unfed_most: float
    unfed_found: float
    fed_most: float
    fed_found: float
    way: int  # of the best piece with this top
    cut_count: int
    solved: int  # the scenario's stamp
    ways: int  # how many end in it
    effect: int  # the lowest sector whose cut has the same effect on the load flow; -1 if that is none
    cuts_before: int  # while cuts are listed


class Cut(Record):
    """A subtree that a piece may leave out. They are listed from the tie up, each after those within it."""

    loss: float  # its worth and its price, less the most that other ties can restore of it
    sector: int
    before: int  # how many cuts precede those within it
    top: int  # the sector on the path that it hangs from
    passed: int  # the child of that on the path, if this one comes after it in the grid; else -1


class Slot(Record):
    row: int
    built: int  # tables
    per_weight: float  # cells
    first: float  # the most weight that can be fed, in cells


class Frame(Record):
    """A node of the search for a piece: the cuts from `left` on are decided."""

    loss: float
    other_bound: float  # of the branch that comes second
    left: int
    tried: int
    cuts: int  # whether its present branch makes the cut
    is_tested: int


class Effort(Record):
    tolerance: float
    steps_left: int
    stamp: int
    way_count: int  # 0 if this stage cannot be solved by pieces


class Pieces(Bundle):
    sim: Sim
    effort: Records[Effort]
    ways: Records[Way]
    subtrees: Records[Subtree]
    best_cuts: IntGrid  # by the top of a piece: the sectors that it cuts off
    chosen: IntGrid  # the sectors of the cuts in hand, and of the best so far
    labels: Bytes  # by sector
    weights_after: FloatCube  # by way, sector and row: of that sector and all later ones
    budgets: FloatGrid  # by way and row
    credits: FloatGrid  # the sum of the negative weights, as a positive number
    cuts: RecordGrid[Cut]
    slots: RecordGrid[Slot]
    tables: FloatCube  # by way and slot, number of cuts, and cell
    offsets: IntGrid  # the cell that each table starts at
    frames: Records[Frame]
    needs: FloatGrid  # by frame and slot: the weight that is still to be cut off, in cells


def pieces_for(sim: Sim) -> Pieces:
    sectors, ways = min(len(sim.sectors), _MOST_SECTORS) + 1, min(len(sim.usable), _MOST_WAYS)
    return Pieces(
        # Pieces that are checked together each bring the whole subtree of their top.
        sim=sim.replaced(nodes=Node.zeros(len(sim.nodes) + ways * len(sim.sectors))),
        effort=Effort.zeros(1),
        ways=Way.zeros(ways),
        subtrees=Subtree.zeros(sectors),
        best_cuts=np.empty((sectors, sectors), np.int64),
        chosen=np.zeros((2, sectors), np.int64),
        labels=np.zeros(sectors, np.uint8),
        weights_after=np.zeros((ways, sectors, ROWS)),
        budgets=np.zeros((ways, ROWS)),
        credits=np.zeros((ways, ROWS)),
        cuts=Cut.grid(ways, sectors),
        slots=Slot.grid(ways, SLOTS),
        tables=np.empty((ways * SLOTS, sectors, CELLS)),
        offsets=np.zeros((ways * SLOTS, sectors), np.int64),
        frames=Frame.zeros(sectors + 1),
        needs=np.zeros((sectors + 1, SLOTS)),
    )
