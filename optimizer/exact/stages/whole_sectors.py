"""This module tightens the tree program by one fact: a sector on the way from a tie is fed whole or not at all.

A subtree's *path* is the fewest kW that any tie has to carry to feed its top sector, which is that sector and all
between it and the tie. The subtree is *blocked* at a level if no tie can carry its path. Only what lies below its top
sector can then come back. On small networks with a catalogue, that closes half to nine tenths of the gap.
docs/mathematics.md has the argument.
"""

from switchopt.exact.stages.closed import Closed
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
def _is_blocked(built: Subproblems, own: Subproblem, vertex: Vertex, subtree: Closed, level: int) -> bool:
    first = first_table_of(own, level, True)
    kw = table_at(built, own, first + STANDING_TIES, vertex)
    kw = max(kw, table_at(built, own, first + subtree.external, vertex)) if subtree.external != NO_TIE else kw
    kw = max(kw, table_at(built, own, first + LOOPS, vertex)) if subtree.loop < own.loops else kw
    return subtree.path_kw > kw


@inner_kernel
def restored_if_whole(built: Subproblems, own: Subproblem, vertex: Vertex, subtree: Closed) -> tuple[float, float]:
    """Return the most load that comes back in a closed subtree: as a mean over the levels, and at the highest one."""
    fed, blocked, blocked_share, at_peak = 0.0, 0.0, 0.0, 0.0
    for level in range(len(built.level_shares)):
        share = built.level_shares[level]
        load = most_restored(built, own, vertex, subtree.external, subtree.loop, first_table_of(own, level, False))
        if _is_blocked(built, own, vertex, subtree, level):
            load = min(load, subtree.peak_restorable) if level == 0 else load
            blocked, blocked_share = blocked + share * load, blocked_share + share
        else:
            fed += share * load
        at_peak = load if level == 0 else at_peak
    # The blocked levels have the highest loads, and so restore no more than the mean below the top sector.
    return fed + min(blocked, blocked_share * subtree.restorable), at_peak
