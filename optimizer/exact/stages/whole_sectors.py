"""This module tightens the tree program by one fact: a sector is fed whole or not at all.

A closed subtree is *blocked* at a level if no tie can carry its top sector and its path. Only what lies below that
sector can then come back. If no tie can carry the hurdle as well, the load behind it stays off while the top sector is
fed. `shapes.py` defines paths and hurdles, and docs/mathematics.md has the argument.
"""

from switchopt.exact.stages.closed import Closed
from switchopt.exact.stages.shapes import Shape, band_of, raise_bands, restorable_in
from switchopt.exact.stages.subproblems import (
    ANYHOW,
    IF_BLACK,
    INSIDE_FAULT,
    LOOPS,
    NO_TIE,
    ONE_TIE_KW,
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
    first = first_table_of(own, level, ONE_TIE_KW)
    kw = table_at(built, own, first + STANDING_TIES, vertex)
    kw = max(kw, table_at(built, own, first + subtree.external, vertex)) if subtree.external != NO_TIE else kw
    return max(kw, table_at(built, own, first + LOOPS, vertex)) if subtree.loop < own.loops else kw


@inner_kernel
def _restored_at(built: Subproblems, own: Subproblem, vertex: Vertex, subtree: Closed, level: int) -> float:
    shape, below_top = subtree.shape, restorable_in(subtree.shape, band_of(own, level))
    divisible = most_restored(built, own, vertex, subtree.external, subtree.loop, first_table_of(own, level, ANYHOW))
    needed_kw, tie_kw = shape.sector_kw + shape.path_kw, _one_tie_kw(built, own, vertex, subtree, level)
    if needed_kw > tie_kw:
        return min(divisible, below_top)
    if needed_kw + shape.hurdle_kw > tie_kw:
        return min(divisible, max(below_top, own.tied_share * (vertex.below - shape.behind_hurdle)))
    return divisible


@inner_kernel
def restore_whole_sectors(shape: Shape, built: Subproblems, own: Subproblem, vertex: Vertex, subtree: Closed) -> float:
    """Give this shape the most load that comes back in a closed subtree, by band. Return the mean over the levels."""
    mean = shape.high_restorable = shape.middle_restorable = shape.low_restorable = 0.0
    for level in range(own.levels):
        load = _restored_at(built, own, vertex, subtree, level)
        mean += built.level_shares[level] * load
        raise_bands(shape, band_of(own, level), load)
    return mean


@inner_kernel
def cap_bands(shape: Shape, built: Subproblems, own: Subproblem, vertex: Vertex, external: int, loop: int) -> float:
    """Hold an open sector's bands to the tables for this bus when it is black. Return the mean over the levels."""
    bands = shape.high_restorable, shape.middle_restorable, shape.low_restorable
    mean = shape.high_restorable = shape.middle_restorable = shape.low_restorable = 0.0
    for level in range(own.levels):
        most = most_restored(built, own, vertex, external, loop, first_table_of(own, level, IF_BLACK))
        load = min(bands[band_of(own, level)], most)
        mean += built.level_shares[level] * load
        raise_bands(shape, band_of(own, level), load)
    return mean


@inner_kernel
def most_inside(shape: Shape, built: Subproblems, own: Subproblem, vertex: Vertex) -> float:
    """Return the mean of the most that comes back after a fault in the sector that starts at this vertex."""
    mean = 0.0
    for level in range(own.levels):
        most = table_at(built, own, first_table_of(own, level, ANYHOW) + INSIDE_FAULT, vertex)
        mean += built.level_shares[level] * min(restorable_in(shape, band_of(own, level)), most)
    return mean
