"""This module tightens the tree program by one fact: a sector is fed whole or not at all.

A closed subtree is *blocked* at a level if no tie can carry its top sector and its path. Only what lies below that
sector can then come back. If no tie can carry the hurdle as well, the load behind it stays off while the top sector is
fed. `shapes.py` defines paths and hurdles, and docs/mathematics.md has the argument.
"""

from switchopt.exact.stages.closed import Closed
from switchopt.exact.stages.shapes import Shape
from switchopt.exact.stages.subproblems import (
    LOOPS,
    NO_TIE,
    STANDING_TIES,
    Subproblem,
    Subproblems,
    Vertex,
    first_table_of,
    most_restored,
    table_at,
)
from switchopt.models.kernels import inner_kernel


@inner_kernel
def _one_tie_kw(built: Subproblems, own: Subproblem, vertex: Vertex, subtree: Closed, level: int) -> float:
    """Return the most kW that any one of the subtree's ties can carry."""
    first = first_table_of(own, level, True)
    kw = table_at(built, own, first + STANDING_TIES, vertex)
    kw = max(kw, table_at(built, own, first + subtree.external, vertex)) if subtree.external != NO_TIE else kw
    return max(kw, table_at(built, own, first + LOOPS, vertex)) if subtree.loop < own.loops else kw


@inner_kernel
def _restored_at(built: Subproblems, own: Subproblem, vertex: Vertex, subtree: Closed, level: int) -> float:
    shape, band = subtree.shape, 3 * level // len(built.level_shares)
    below_top = shape.high_restorable if band == 0 else shape.middle_restorable if band == 1 else shape.low_restorable
    divisible = most_restored(built, own, vertex, subtree.external, subtree.loop, first_table_of(own, level, False))
    needed_kw, tie_kw = shape.sector_kw + shape.path_kw, _one_tie_kw(built, own, vertex, subtree, level)
    if needed_kw > tie_kw:
        return min(divisible, below_top)
    if needed_kw + shape.hurdle_kw > tie_kw:
        return min(divisible, max(below_top, own.tied_share * (vertex.below - shape.behind_hurdle)))
    return divisible


@inner_kernel
def restore_whole_sectors(shape: Shape, built: Subproblems, own: Subproblem, vertex: Vertex, subtree: Closed) -> float:
    """Give this shape the most load that comes back in a closed subtree, by band. Return the mean over the levels."""
    mean, levels = 0.0, len(built.level_shares)
    shape.high_restorable = shape.middle_restorable = shape.low_restorable = 0.0
    for level in range(levels):
        load, band = _restored_at(built, own, vertex, subtree, level), 3 * level // levels
        mean += built.level_shares[level] * load
        shape.high_restorable = max(shape.high_restorable, load * (band == 0))
        shape.middle_restorable = max(shape.middle_restorable, load * (band <= 1))
        shape.low_restorable = max(shape.low_restorable, load)
    return mean
