"""This module keeps the lessons that all nodes of a search share, and hands out the studies that add to them."""

from collections import defaultdict
from itertools import cycle, islice

import numpy as np

from switchopt.exact.stages.learning.study import Assignment, Memo, Studied
from switchopt.exact.stages.lessons import NO_LESSONS, Lessons
from switchopt.exact.stages.proposals import Proposals
from switchopt.exact.stages.relaxation import Relaxation
from switchopt.exact.stages.settings import SETTINGS


class Curriculum:
    """It goes round the subproblems in which ties meet limits, the most exposed first."""

    def __init__(self, relaxation: Relaxation) -> None:
        every = relaxation.built.subproblems[np.argsort(-relaxation.built.subproblems["exposure"], kind="stable")]
        numbers = every["number"][every["spine_size"] * every["is_limited"] > 0].tolist()
        self._relaxation, self._turns, self._memos = relaxation, cycle(numbers), defaultdict[int, Memo](Memo)
        self._needs = dict.fromkeys(numbers, 1.0)  # They weigh the shares of the work.
        self.lessons: dict[int, Lessons] = {}  # by subproblem

    @property
    def is_empty(self) -> bool:
        """Say whether there is nothing to study."""
        return not self._needs

    def next_assignments(self, prices: np.ndarray, bound: float, target: float) -> list[Assignment]:
        """Return the studies for one burst at these prices of all copies, the longest first.

        The nearer the bound is to its target, the smaller are the flaws that they look for.
        """
        gap = target - bound
        numbers = islice(self._turns, min(len(self._needs), SETTINGS.most_studies))
        needs = {number: self._needs[number] for number in sorted(numbers, key=lambda number: -self._needs[number])}
        return [
            Assignment(
                number,
                prices[self._relaxation.copies_of(range(number, number + 1))],
                self.lessons.get(number, NO_LESSONS),
                self._memos[number],
                least_gain=SETTINGS.least_flaw * gap,
                least_excess=min(SETTINGS.least_excess, SETTINGS.excess_per_gap * gap / target),
                steps=int(SETTINGS.study_steps * min(need / sum(needs.values()), SETTINGS.most_study_share)),
            )
            for number, need in needs.items()
        ]

    def with_blend(self, assignment: Assignment, proposals: Proposals) -> Assignment:
        """Let a study start with the proposals in the blend. At the best prices, all are as cheap as the cheapest."""
        own = self._relaxation.copies_of(range(assignment.number, assignment.number + 1))
        copies = np.arange(own.start, own.stop)
        return assignment._replace(blended=[np.isin(copies, held) for held in proposals.in_blend(assignment.number)])

    def take(self, assignment: Assignment, studied: Studied) -> None:
        """Keep what a study has learnt. One that was still learning when its steps ran out gets more the next time."""
        self.lessons = self.lessons | {assignment.number: studied.lessons}
        self._memos[assignment.number] = studied.memo
        is_behind = studied.gain > 0 and studied.work >= assignment.steps
        self._needs[assignment.number] = 1.0 if is_behind else SETTINGS.idle_need
