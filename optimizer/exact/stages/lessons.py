"""This module defines the *lessons* of a tight subproblem, and writes them where the tree program reads them.

A table holds for every plan. A lesson is a lower figure that holds only for the plans without certain devices, which
are its *escapes*. Each label knows which lessons its devices have escaped, and the others limit what it restores.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.lesson_sets import add_lesson, unite
from switchopt.exact.stages.subproblems import INSIDE_FAULT, Subproblems, blocks_of
from switchopt.models.kernels import kernel


class Lesson(NamedTuple):
    """After a fault in a sector that starts at one of the `tops`, no more than `most` comes back at this level."""

    tops: np.ndarray  # vertices on one path, the highest first
    level: int  # from the highest
    most: float  # scaled as the tables are
    escapes: np.ndarray  # by copy of the subproblem: whether the lesson is void with it below that top


class Lessons(NamedTuple):
    """These are the lessons of one subproblem. Their key spares a worker from writing the same ones again."""

    kept: tuple[Lesson, ...]  # the oldest first
    key: bytes

    @classmethod
    def of(cls, kept: Sequence[Lesson]) -> "Lessons":
        """Return these lessons with their key."""
        contents = b"".join(np.asarray(part).tobytes() for lesson in kept for part in lesson)
        return cls(tuple(kept), hashlib.blake2b(contents).digest())


NO_LESSONS = Lessons.of(())


def blank_copy(built: Subproblems) -> Subproblems:
    """Return the subproblems with their own copy of each array that lessons are written into."""
    names = "subproblems", "vertices", "copies", "ceilings"
    return built.replaced(**{name: getattr(built, name).copy() for name in names})


def write_lessons(built: Subproblems, number: int, lessons: Sequence[Lesson]) -> None:
    """Give one subproblem these lessons in place of those that it has."""
    own = built.subproblems[number]
    vertices = built.vertices[own["first_vertex"] :][: own["size"]]
    copies = built.copies[own["first_copy"] : own["end_copy"]]
    vertices["own_lessons"] = copies["escapes"] = 0
    taken_off = np.zeros((len(built.level_shares), len(vertices)))
    for position, (tops, level, most, escapes) in enumerate(lessons):
        excess = np.maximum(blocks_of(built, own)[1][level, INSIDE_FAULT, vertices["spine"][tops]] - most, 0.0)
        taken_off[level, tops] = np.maximum(taken_off[level, tops], excess)
        penalty = built.level_shares[level] * (excess * vertices["widest_h"][tops]).max()
        built.ceilings[number, position] = most, penalty, level
        add_lesson(vertices["own_lessons"], tops, position)
        add_lesson(copies["escapes"], escapes, position)
    own["lesson_count"], vertices["most_learnt"] = len(lessons), (built.level_shares[:, None] * taken_off).sum(axis=0)
    hand_lessons_down(built, number)


@kernel
def hand_lessons_down(built: Subproblems, number: int) -> None:
    """Tell each vertex of a subproblem which lessons lie ahead of it, and what those can take off its sector."""
    own = built.subproblems[number]
    vertices = built.vertices[own.first_vertex : own.first_vertex + own.size]
    for vertex in vertices[1:]:
        parent = vertices[vertex.parent]
        unite(vertex.lessons_above, parent.lessons_above, parent.own_lessons)
        vertex.most_learnt = max(vertex.most_learnt, 0.0 if vertex.standing else parent.most_learnt)
