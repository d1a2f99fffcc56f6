"""These records hold the subproblems of the split by stage.

A *subproblem* is one stage of one feeder, and counts either its hours of outage or its interruptions. In the second
case a fault's "hours" are its rate. A subproblem has a *copy* of each candidate that can change it, and pays a share of
that candidate's price if it uses the copy. Its *spine* is the buses that have a tie below them. A tie that can be
bought is a *loop* if both its ends are in the feeder, and else *external*.
"""

import math

import numpy as np

from switchopt.exact.stages.lesson_sets import LessonSet
from switchopt.models.kernels import Bundle, Floats, Record, RecordGrid, Records, inline_kernel, inner_kernel

# A *table* has, by bus of the spine, the most load that can come back in the bus's subtree. A *block* has one for all
# ties, for the existing ones, for the loops, for a fault in the bus's own sector, and for a fault that is isolated on
# its line. Two follow for each external tie, the strongest first: for it with all weaker ones, and for it alone.
# Those two hold only what they add to the existing ties.
# The first block has means over the load levels, and the second such means for when the bus itself is black. In a tight
# subproblem with limits, each level follows with those two.
ALL_TIES, STANDING_TIES, LOOPS, INSIDE_FAULT, ISOLATED_FAULT, FIRST_EXTERNAL = range(6)
ANYHOW, IF_BLACK = range(2)  # the kinds of block
MEAN = -1  # in place of a level
NO_TIE = -1  # in place of the table of an external tie


class Subproblem(Record):
    """A subproblem's vertices, offers and tables are ranges of the arrays of `Subproblems`."""

    exposure: float  # its fault hours times its load, which is its value with no device at all
    temporary_exposure: float  # the part of that from temporary faults
    tied_share: float  # Ties are ready for at most this share of any fault's hours, and the tables are scaled by it.
    number: int
    feeder: int
    stage: int
    measure: int
    is_limited: int  # whether the electrical limits count
    has_temporary_faults: int
    first_vertex: int
    size: int
    levels: int  # that have blocks of their own
    lesson_count: int
    first_copy: int
    end_copy: int
    first_offer: int
    end_offer: int
    first_table: int
    spine_size: int
    tables: int  # in a block
    first_several: int  # The tables for several ties before this one are no lower than the one for all.
    loops: int


class Vertex(Record):
    """A vertex is a bus with the line above it. Other buses go by their offset in the feeder.

    Its *widest* sector is the one that holds it if no device is bought.
    """

    line_h: float
    temporary_h: float
    bus_h: float
    load: float
    below: float  # the load of its subtree
    branches_most: float  # the sum of the tables of its branches, at the level in hand
    capped: float  # `most_capped` at that level
    widest_load: float  # the load below the top of its widest sector
    widest_h: float  # the fault hours of that sector
    most_capped: float  # the most that the tables, from here to that top, take off what its branches can restore
    most_learnt: float  # the most that lessons take off besides
    parent: int
    end: int
    has_loop_end: int  # whether a tie within the feeder leads into its subtree
    standing: int  # the place bits of the existing devices that are ready
    upper_guard: int
    lower_guard: int
    first_copy: int
    end_copy: int
    spine: int  # its position in the tables, or -1 if no tie can feed it
    is_capped: int  # whether its branches can together take more than the ties can bring
    ends_loop: int  # whether both ends of a loop meet here
    may_end_loop: int  # whether that happens anywhere from here to the top of its widest sector
    own_lessons: LessonSet  # for a sector that starts here
    lessons_above: LessonSet  # the same, for all the vertices above it


class Copy(Record):
    candidate: int
    subproblem: int
    position: int  # of its vertex, or of its offer after all vertices
    place: int
    guard: int
    escapes: LessonSet  # the lessons that do not hold for a plan with it


class Ceiling(Record):
    """A ceiling is what one of the lessons of `lessons.py` lets come back."""

    most: float
    penalty: float  # the most that this can add to the value
    level: int  # from the highest


class Offer(Record):
    """An offer is a tie that can be bought, as a way into the feeder."""

    bus: int
    table: int  # of an external tie; ALL_TIES if it alone brings all that ties can, and -1 for a loop
    meets_at: int  # the lowest bus that has both ends of a loop below it
    loop: int  # the rank of that bus among those of the subproblem's loops, the highest first
    first_copy: int
    end_copy: int


class Subproblems(Bundle):
    subproblems: Records[Subproblem]
    vertices: Records[Vertex]
    copies: Records[Copy]
    offers: Records[Offer]
    tables: Floats
    level_shares: Floats  # the highest load first
    ceilings: RecordGrid[Ceiling]  # by subproblem and lesson


def blocks_of(built: Subproblems, own: Subproblem) -> tuple[np.ndarray, np.ndarray]:
    """Return views of the first block of a tight subproblem with limits, and of the same block for each level."""
    shape = 2 + 2 * own["levels"], own["tables"], own["spine_size"]
    blocks = built.tables[own["first_table"] :][: math.prod(shape)].reshape(shape)
    return blocks[0], blocks[2::2]


@inner_kernel
def table_at(built: Subproblems, own: Subproblem, table: int, vertex: Vertex) -> float:
    """Look a vertex up in one of the subproblem's tables."""
    return built.tables[own.first_table + table * own.spine_size + vertex.spine] if vertex.spine >= 0 else 0.0


@inner_kernel
def first_table_of(own: Subproblem, level: int, kind: int) -> int:
    """Return the number at which the tables of one block start."""
    return (kind if level == MEAN else 2 + 2 * level + kind) * own.tables


@inline_kernel
def with_external(own: Subproblem, one: int, other: int) -> int:
    """Return the table for two choices of external ties together."""
    if one == NO_TIE or other == NO_TIE:
        return max(one, other)
    several = min(one, other) - (min(one, other) - FIRST_EXTERNAL) % 2
    return several if several >= own.first_several else ALL_TIES


@inline_kernel
def holds_external(external: int, other: int) -> bool:
    """Return whether one choice of external ties has all of the other's."""
    has_all, is_several = external == ALL_TIES, (external - FIRST_EXTERNAL) & 1 == 0 and external != NO_TIE
    needs_none = other == NO_TIE
    return has_all or (is_several and external < other) or needs_none or external == other


@inner_kernel
def most_restored(built: Subproblems, own: Subproblem, vertex: Vertex, external: int, loop: int, first: int) -> float:
    """Return the most load that the existing ties and these can restore below the vertex, by the `first` tables on."""
    load = table_at(built, own, first + STANDING_TIES, vertex)
    load += table_at(built, own, first + external, vertex) if external != NO_TIE else 0.0
    load += table_at(built, own, first + LOOPS, vertex) if loop < own.loops else 0.0
    return min(load, table_at(built, own, first + ALL_TIES, vertex))
