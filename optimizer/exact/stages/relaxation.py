"""This module holds the subproblems of one problem, ready to be solved by any thread or any worker of a cluster."""

import threading
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.builder import build_subproblems
from switchopt.exact.stages.caps import build_tight
from switchopt.exact.stages.contexts import set_contexts
from switchopt.exact.stages.passes import Passes, passes_for, solve_subproblems
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.sharing import Sharing
from switchopt.exact.stages.subproblems import Subproblems
from switchopt.heuristics.search import Search
from switchopt.models.simulator.engine import Simulator


class Accuracy(NamedTuple):
    """This says how the subproblems are solved."""

    is_rough: bool = False  # This is often ten times as quick and nearly always the same, but gives no bound.
    is_tight: bool = False  # whether they have tight tables and whole sectors, which is slower
    whole_work: int = SETTINGS.whole_work  # the most that whole sectors get, as a multiple of a divisible pass

    @classmethod
    def roughest(cls, *, is_tight: bool) -> "Accuracy":
        """Return the accuracy that steps start with."""
        return cls(True, is_tight, SETTINGS.rough_whole_work)

    @property
    def exact(self) -> "Accuracy":
        """Give the accuracy that proves a bound for the same subproblems."""
        return Accuracy(is_tight=self.is_tight)

    @property
    def finer(self) -> "Accuracy":
        """Give the next accuracy on the way to the exact one."""
        whole_work = SETTINGS.rough_growth * self.whole_work
        return (
            self._replace(whole_work=whole_work) if self.is_tight and whole_work < SETTINGS.whole_work else self.exact
        )


class Solution(NamedTuple):
    value: float  # of all the subproblems together; minus infinity if the time was up
    is_used: np.ndarray  # by copy of those subproblems
    work: int


class Relaxation:
    """The subproblems of a feeder follow each other, the earliest stage first, and so do their copies."""

    def __init__(self, simulator: Simulator) -> None:
        self.built = built = build_subproblems(simulator)
        self._simulator, self._lock = simulator.snapshot(), threading.Lock()
        self._tight: Subproblems | None = None
        set_contexts(built)
        self.sharing, self.count, self._local = Sharing(simulator, built), len(built.subproblems), threading.local()
        self.has_ties = bool(built.subproblems["spine_size"].any())
        feeders = np.arange(self.sharing.feeders + 1)
        self._first_copies = np.searchsorted(built.copies["subproblem"], np.arange(self.count + 1)).tolist()
        self._first_subproblems = np.searchsorted(built.subproblems["feeder"], feeders).tolist()

    @staticmethod
    def of(search: Search) -> "Relaxation":
        """Return the relaxation that all the threads of this process share."""
        return search._simulator.shared(Relaxation)

    def subproblems_of(self, feeders: range) -> range:
        """Return the subproblems of these feeders."""
        return range(self._first_subproblems[feeders.start], self._first_subproblems[feeders.stop])

    def copies_of(self, subproblems: range) -> slice:
        """Return the copies of these subproblems."""
        return slice(self._first_copies[subproblems.start], self._first_copies[subproblems.stop])

    def tight(self, stop: np.ndarray) -> Subproblems:
        """Return the tight subproblems. The first call makes them, and lowers their tables until `stop` is raised."""
        with self._lock:
            if self._tight is None:
                self._tight = build_tight(self._simulator, self.built, stop)
                set_contexts(self._tight)
            return self._tight

    def forget_tight(self) -> None:
        """Let the next call for the tight subproblems make them afresh."""
        self._tight = None

    def solve(self, subproblems: range, prices: np.ndarray, stop: np.ndarray, accuracy: Accuracy) -> Solution:
        """Solve these subproblems, given the prices of their copies."""
        if stop[0]:  # A worker that was set up so late may not even have all the subproblems.
            return Solution(-np.inf, np.zeros(len(prices), bool), 0)
        built = self.tight(stop) if accuracy.is_tight else self.built
        passes, copies, values = self._passes(built, stop), self.copies_of(subproblems), np.zeros(len(subproblems))
        effort, passes.prices[copies] = passes.program.sets.effort, prices
        effort["work"], effort["is_rough"] = 0, accuracy.is_rough
        solve_subproblems(passes, subproblems.start, accuracy.whole_work, values)
        return Solution(float(values.sum()), passes.is_used[copies] > 0, int(effort["work"]))

    def _passes(self, built: Subproblems, stop: np.ndarray) -> Passes:
        """Return the calling thread's own room."""
        if not hasattr(self._local, "passes") or self._local.passes.program.built is not built:
            self._local.passes = passes_for(built, SETTINGS.width, stop)
        if (passes := self._local.passes).program.stop is not stop:
            self._local.passes = passes.replaced(program=passes.program.replaced(stop=stop))
        return self._local.passes


def solve_part(search: Search, part: tuple[range, np.ndarray], accuracy: Accuracy) -> Solution:
    """Solve some subproblems at the prices of their copies, as the task of a worker."""
    return Relaxation.of(search).solve(*part, search._state.stop, accuracy)
