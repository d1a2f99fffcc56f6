"""Sharing the time between two arguments, by the progress that each makes.

Progress is measured against counted work and not seconds, so the order of the steps, and with it the plan, is the
same on any machine and with any number of workers.
"""

import bisect
import math
from collections.abc import Callable
from typing import Protocol

_LEADER_SHARE = 8.0  # the more promising one gets this many times the work of the other
_STUCK_SHARE = 0.15  # of one that is behind and makes no progress
_FAR_BEHIND = 10.0  # with this many times the gap, after a fair try, one cannot lead
_BEHIND, _LONG_TRY = 2.5, 200e6  # nor with this many, after that much work
_FIRST_TURNS = 12  # may bring no bound at all
_MEMORY = 0.3  # progress counts from where it had done this share of its work


class Argument(Protocol):
    work: int

    @property
    def bound(self) -> float: ...

    @property
    def finished(self) -> bool: ...

    def advance(self) -> None: ...


class Contender:
    """An argument that is set up at its first turn, which comes once the other has done `head_start` of work."""

    def __init__(self, name: str, start: Callable[[], Argument], work_per_unit: float, head_start: float = 0.0) -> None:
        self.name, self._start, self._work_per_unit, self.head_start = name, start, work_per_unit, head_start
        self._argument: Argument | None = None
        self._works: list[float] = []
        self._bounds: list[float] = []

    @property
    def finished(self) -> bool:
        return self._argument is not None and self._argument.finished

    @property
    def work(self) -> float:
        return self._works[-1] if self._works else 0.0

    @property
    def turns(self) -> int:
        return len(self._works)

    @property
    def bound(self) -> float:
        return self._bounds[-1] if self._bounds else 0.0

    def advance(self) -> None:
        self._argument = self._argument or self._start()
        self._argument.advance()
        self._works.append(self._argument.work * self._work_per_unit)
        self._bounds.append(self._argument.bound)

    def work_to_close(self, value: float, wanted_gap: float) -> float:
        """If its gap goes on shrinking by the same factor for the same work. The further it has to go, the less that
        can be trusted, so the estimate is multiplied by that ratio."""
        if len(self._works) < 2:
            return 0.0
        earlier = max(bisect.bisect_right(self._works, _MEMORY * self.work) - 1, 0)
        gap, earlier_gap = value - self._bounds[-1], value - self._bounds[earlier]
        if gap <= wanted_gap:
            return 0.0
        if earlier_gap <= gap * (1 + 1e-9):
            return math.inf
        rate = math.log(earlier_gap / gap) / max(self.work - self._works[earlier], 1.0)
        return math.log(gap / wanted_gap) / rate * gap / wanted_gap


def whose_turn(contenders: list[Contender], value: float, bound: float) -> Contender | None:
    """Given the best value and bound of all. None if they are all finished."""
    left = [contender for contender in contenders if not contender.finished]
    done = max((contender.work for contender in left), default=0.0)
    left = [contender for contender in left if contender.head_start <= done] or left
    wanted_gap = max((value - bound) / 10, 1e-300)

    def may_lead(one: Contender) -> bool:
        factor = _FAR_BEHIND if one.work < _LONG_TRY else _BEHIND
        return one.work < min(done / 4, _LONG_TRY) or value - one.bound <= factor * (value - bound)

    hopeful = list(filter(may_lead, left))
    leader = min(hopeful or left, key=lambda contender: contender.work_to_close(value, wanted_gap), default=None)

    def share(one: Contender) -> float:
        is_stuck = one.turns > _FIRST_TURNS and one.bound < bound and one.work_to_close(value, wanted_gap) == math.inf
        return _LEADER_SHARE if one is leader else _STUCK_SHARE if is_stuck else 1.0

    return min(left, key=lambda one: one.work / share(one), default=None)
