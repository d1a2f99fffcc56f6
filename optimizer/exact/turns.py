"""This module shares the time between the splits, by the progress that each makes.

Progress is measured against counted work and not seconds. The order of the steps, and with it the plan, is therefore
the same on any machine and with any number of workers.
"""

import bisect
import math
from collections.abc import Callable
from typing import Protocol

from switchopt.exact.settings import SETTINGS


class Split(Protocol):
    """A split is a search that raises its `bound` with each `advance`, until it is `finished`."""

    work: int

    @property
    def bound(self) -> float: ...

    @property
    def finished(self) -> bool: ...

    def advance(self) -> None: ...


class Contender:
    """A contender is a split that is set up at its first turn, once another has done `head_start` of work."""

    def __init__(self, name: str, start: Callable[[], Split], work_per_unit: float, head_start: float = 0.0) -> None:
        self.name, self._start, self._work_per_unit, self.head_start = name, start, work_per_unit, head_start
        self._split: Split | None = None
        self._works: list[float] = []
        self._bounds: list[float] = []

    @property
    def finished(self) -> bool:
        """Say whether the split can do no more."""
        return self._split is not None and self._split.finished

    @property
    def work(self) -> float:
        """Give its work so far."""
        return self._works[-1] if self._works else 0.0

    @property
    def bound(self) -> float:
        """Give its own bound so far."""
        return self._bounds[-1] if self._bounds else -math.inf

    def advance(self) -> None:
        """Give the split a turn."""
        self._split = self._split or self._start()
        self._split.advance()
        self._works.append(self._split.work * self._work_per_unit)
        self._bounds.append(self._split.bound)

    def work_to_close(self, value: float, wanted_gap: float) -> float:
        """Estimate the work until its gap is as wanted, if that goes on shrinking by the same factor for the same work.

        The further it has to go, the less that can be trusted, so the estimate is multiplied by that ratio.
        """
        if len(self._works) < 2:
            return 0.0
        earlier = max(bisect.bisect_right(self._works, SETTINGS.memory * self.work) - 1, 0)
        gap, earlier_gap = value - self._bounds[-1], value - self._bounds[earlier]
        if gap <= wanted_gap:
            return 0.0
        if earlier_gap <= gap * (1 + 1e-9):
            return math.inf
        rate = math.log(earlier_gap / gap) / max(self.work - self._works[earlier], 1.0)
        return math.log(gap / wanted_gap) / rate * gap / wanted_gap


def whose_turn(contenders: list[Contender], value: float, bound: float) -> Contender | None:
    """Return the contender that goes next, given the best value and bound of all, or None if all are finished.

    The leader is the one that would take the least work to cut the present gap to a tenth. If none could do so in the
    foreseeable future, it is the one with the best bound.
    """
    left = [contender for contender in contenders if not contender.finished]
    done = max((contender.work for contender in left), default=0.0)
    left = [contender for contender in left if contender.head_start <= done] or left
    wanted_gap, horizon = max((value - bound) / 10, 1e-300), SETTINGS.horizon * done
    leader = min(left, key=lambda one: (min(one.work_to_close(value, wanted_gap), horizon), -one.bound), default=None)
    return min(left, key=lambda one: one.work / (SETTINGS.leader_share if one is leader else 1.0), default=None)
