"""This module finds what the rest of each vertex's sector can be at most, which tells how far labels can differ."""

from switchopt.exact.stages.subproblems import (
    ALL_TIES,
    ANYHOW,
    IF_BLACK,
    INSIDE_FAULT,
    MEAN,
    STANDING_TIES,
    Subproblem,
    Subproblems,
    Vertex,
    first_table_of,
    table_at,
)
from switchopt.models.kernels import Records, inner_kernel, kernel


@inner_kernel
def _find_widest(vertices: Records[Vertex]) -> None:
    """Add up each subtree, and give each vertex the figures of its widest sector."""
    for offset in range(len(vertices) - 1, -1, -1):
        vertex = vertices[offset]
        own_h = vertex.line_h + vertex.temporary_h
        vertex.below, vertex.widest_h = vertex.below + vertex.load, vertex.widest_h + vertex.bus_h + own_h
        if vertex.parent >= 0:
            parent = vertices[vertex.parent]
            parent.below += vertex.below
            parent.widest_h += own_h if vertex.standing else vertex.widest_h
    for vertex in vertices:
        parent = vertices[max(vertex.parent, 0)]
        vertex.widest_load, vertex.may_end_loop = vertex.below, vertex.ends_loop
        if not vertex.standing:
            vertex.widest_load, vertex.widest_h = parent.widest_load, parent.widest_h
            vertex.may_end_loop |= parent.may_end_loop


@inner_kernel
def _find_capped(built: Subproblems, own: Subproblem, vertices: Records[Vertex], level: int) -> None:
    """Find what the tables of one level can take off, from each vertex to the top of its widest sector."""
    first, black = first_table_of(own, level, ANYHOW), first_table_of(own, level, IF_BLACK)
    for vertex in vertices:
        vertex.branches_most = 0.0
    for vertex in vertices[1:]:
        vertices[vertex.parent].branches_most += table_at(built, own, first + ALL_TIES, vertex)
    for vertex in vertices:
        if_black = table_at(built, own, black + ALL_TIES, vertex)
        sure = table_at(built, own, black + STANDING_TIES, vertex) if vertex.ends_loop else if_black
        vertex.is_capped |= vertex.branches_most > if_black * (1 + 1e-9)
        vertex.capped = vertex.branches_most - min(if_black, sure, table_at(built, own, first + INSIDE_FAULT, vertex))
        if not vertex.standing:
            unclaimed = table_at(built, own, first + ALL_TIES, vertex) - vertex.branches_most
            vertex.capped = max(vertex.capped, vertices[vertex.parent].capped - unclaimed)


@kernel
def set_contexts(built: Subproblems) -> None:
    """Fill in the vertices of all subproblems."""
    for own in built.subproblems:
        vertices = built.vertices[own.first_vertex : own.first_vertex + own.size]
        _find_widest(vertices)
        for level in range(own.levels):
            _find_capped(built, own, vertices, level)
            for vertex in vertices:
                vertex.most_capped += built.level_shares[level] * max(vertex.capped, 0.0)
        _find_capped(built, own, vertices, MEAN)
        for vertex in vertices:
            vertex.most_capped = max(vertex.most_capped, vertex.capped)
