"""This module keeps the lessons of one subproblem during a study.

A lesson speaks of copies and of scaled loads, as the tree program does. A *note* says the same in terms of sites and
of the simulator's loads.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.learning.layout import Layout
from switchopt.exact.stages.lesson_sets import MOST_LESSONS
from switchopt.exact.stages.lessons import Lesson, Lessons


class Case(NamedTuple):
    """A case is the faults of a sector at one level."""

    top: int
    level: int  # from the highest


class Scope(NamedTuple):
    """A scope holds the sectors that start at one of the `tops`, in the plans that have only allowed devices below."""

    tops: np.ndarray  # on one path, the highest first
    is_allowed: np.ndarray

    def without(self, lines: np.ndarray, layout: Layout) -> "Scope":
        """Return it without the devices on the lines above these vertices."""
        return self._replace(is_allowed=self.is_allowed & ~layout.sites_at(lines))

    def holds(self, other: "Scope", layout: Layout) -> bool:
        """Return whether it has all the sectors of the other."""
        is_missing = other.is_allowed & ~self.is_allowed & ~layout.is_moot
        has_tops = bool(np.isin(other.tops, self.tops).all())
        return has_tops and not (is_missing & layout.sites_below(int(other.tops[0]))).any()


class Note(NamedTuple):
    """No more than the `most` comes back in this scope."""

    scope: Scope
    most: float


class Notebook:
    def __init__(self, layout: Layout, scale: float, lessons: Lessons) -> None:
        """The lessons have the simulator's loads times the `scale`."""
        self._layout, self._scale, self._kept = layout, scale, list(lessons.kept)

    @property
    def lessons(self) -> Lessons:
        """Give all that it holds."""
        return Lessons.of(self._kept)

    def notes_on(self, case: Case) -> Iterator[Note]:
        """Yield what it knows of this case, the latest first."""
        for lesson in reversed(self._kept):
            if lesson.level == case.level and case.top in lesson.tops:
                yield Note(self._scope_of(lesson), lesson.most / self._scale)

    def keep(self, level: int, note: Note, tolerance: float) -> None:
        """Keep a note unless a lesson implies it. Forget those that it implies to within this load, and the oldest."""
        layout, most, others = self._layout, self._scale * note.most, list[Lesson]()
        for lesson in self._kept:
            if lesson.level == level and np.isin(lesson.tops, note.scope.tops).any():
                scope = self._scope_of(lesson)
                if lesson.most <= most and scope.holds(note.scope, layout):
                    return
                if lesson.most >= most - self._scale * tolerance and note.scope.holds(scope, layout):
                    continue
            others.append(lesson)
        escapes = ~(note.scope.is_allowed | layout.is_moot)[layout.site_of_copy]
        self._kept = [*others, Lesson(note.scope.tops, level, most, escapes)][-MOST_LESSONS:]

    def _scope_of(self, lesson: Lesson) -> Scope:
        return Scope(lesson.tops, ~self._layout.sites_of(lesson.escapes))
