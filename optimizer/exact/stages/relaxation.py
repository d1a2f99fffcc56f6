"""This module holds the subproblems of one problem, ready to be solved by any thread or any worker of a cluster."""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.builder import build_subproblems
from switchopt.exact.stages.caps import build_tight
from switchopt.exact.stages.contexts import set_contexts
from switchopt.exact.stages.lessons import NO_LESSONS, Lessons, blank_copy, write_lessons
from switchopt.exact.stages.passes import Passes, find_claims, passes_for, solve_subproblems
from switchopt.exact.stages.sharing import Sharing
from switchopt.exact.stages.subproblems import Subproblems
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Plan
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.restoration.state import Restorer


class Accuracy(NamedTuple):
    """This says how the subproblems are solved."""

    is_rough: bool = False  # This is often ten times as quick and nearly always the same, but gives no bound.
    is_tight: bool = False  # whether they have tight tables, bands and lessons, which is slower
    lessons: Mapping[int, Lessons] = {}  # by subproblem; only tight ones have any

    @property
    def rough(self) -> "Accuracy":
        """Give the rough accuracy for the same subproblems."""
        return self._replace(is_rough=True)

    @property
    def exact(self) -> "Accuracy":
        """Give the accuracy that proves a bound for the same subproblems."""
        return self._replace(is_rough=False)

    @property
    def lesson_keys(self) -> dict[int, bytes]:
        """Give what tells whether two accuracies have the same lessons."""
        return {number: own.key for number, own in self.lessons.items() if own.kept}

    def of_part(self, subproblems: range) -> "Accuracy":
        """Return it with the lessons of these subproblems alone, which is less to send to a worker."""
        return self._replace(lessons={number: own for number, own in self.lessons.items() if number in subproblems})


class Solution(NamedTuple):
    value: float  # of all the subproblems together; minus infinity if the time was up
    is_used: np.ndarray  # by copy of those subproblems
    reached: np.ndarray  # by subproblem: the value with those copies, which an exact solve may not prove in full
    work: int

    @classmethod
    def joined(cls, parts: Sequence["Solution"]) -> "Solution":
        """Return the solution of the subproblems of all these parts."""
        is_used = np.concatenate([np.zeros(0, bool), *(part.is_used for part in parts)])
        reached = np.concatenate([np.zeros(0), *(part.reached for part in parts)])
        return cls(math.fsum(part.value for part in parts), is_used, reached, sum(part.work for part in parts))


class Claims(NamedTuple):
    """This is what comes back after a fault in each sector of a solution. Both arrays go by the sector's top vertex."""

    restored: np.ndarray  # by level too, the highest first
    hours: np.ndarray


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
            return Solution(-np.inf, np.zeros(len(prices), bool), np.full(len(subproblems), np.inf), 0)
        passes = self._passes(subproblems, stop, accuracy)
        copies, values = self.copies_of(subproblems), np.zeros(len(subproblems))
        effort, passes.prices[copies] = passes.program.sets.effort, prices
        effort["work"], effort["is_rough"] = 0, accuracy.is_rough
        solve_subproblems(passes, subproblems.start, values)
        reached = np.where(values > -np.inf, passes.reached[subproblems], np.inf)
        return Solution(float(values.sum()), passes.is_used[copies] > 0, reached, int(effort["work"]))

    def value_of(self, feeder: int, switches: Plan, stop: np.ndarray, accuracy: Accuracy) -> float:
        """Return a feeder's value in its subproblems, with no more than these devices."""
        return sum(self.values_of(feeder, switches, stop, accuracy))

    def values_of(self, feeder: int, switches: Plan, stop: np.ndarray, accuracy: Accuracy) -> list[float]:
        """Return the same for each of its subproblems.

        They are exact. That takes no longer for so few devices, and a rough pass may leave a free loop unused.
        """
        values = []
        for number in self.subproblems_of(range(feeder, feeder + 1)):
            part = range(number, number + 1)
            is_there = np.isin(self.sharing.candidate_of[self.copies_of(part)], switches)
            values.append(self.solve(part, np.where(is_there, 0.0, np.inf), stop, accuracy.exact).value)
        return values

    def claims(self, number: int, is_used: np.ndarray, stop: np.ndarray, accuracy: Accuracy) -> Claims:
        """Return what a tight subproblem takes these copies to restore."""
        part = range(number, number + 1)
        passes = self._passes(part, stop, accuracy)
        passes.is_used[self.copies_of(part)], passes.program.sets.effort["is_rough"] = is_used, 0
        find_claims(passes, number)
        cutter, size = passes.program.cutter, self.built.subproblems["size"][number]
        return Claims(cutter.claims[:size].copy(), cutter.claimed_h[:size].copy())

    def _passes(self, subproblems: range, stop: np.ndarray, accuracy: Accuracy) -> Passes:
        """Return the calling thread's own room, with the lessons of these subproblems written in."""
        built, local = self.tight(stop) if accuracy.is_tight else self.built, self._local
        if getattr(local, "built", None) is not built:
            local.built, local.keys, local.passes = built, {}, passes_for(blank_copy(built), stop)
        if local.passes.program.stop is not stop:
            local.passes = local.passes.replaced(program=local.passes.program.replaced(stop=stop))
        for number in subproblems:
            if (lessons := accuracy.lessons.get(number, NO_LESSONS)).key != local.keys.get(number, NO_LESSONS.key):
                write_lessons(local.passes.program.built, number, lessons.kept)
                local.keys[number] = lessons.key
        return local.passes

    def restorer(self, stop: np.ndarray) -> Restorer:
        """Return the calling thread's own room for the restorations that lessons are learnt from."""
        if not hasattr(self._local, "restorer") or self._local.restorer.stop is not stop:
            self._local.restorer = self._simulator.restorer(stop)
        return self._local.restorer


def solve_part(search: Search, part: tuple[range, np.ndarray, Accuracy]) -> Solution:
    """Solve some subproblems at the prices of their copies, as the task of a worker."""
    subproblems, prices, accuracy = part
    return Relaxation.of(search).solve(subproblems, prices, search._state.stop, accuracy)


def solve_with_copies(search: Search, part: tuple[range, np.ndarray, Accuracy]) -> Solution:
    """Solve some subproblems exactly, with these copies for free and no others, as the task of a worker."""
    (subproblems, copies, accuracy), relaxation = part, Relaxation.of(search)
    own = relaxation.copies_of(subproblems)
    prices = np.full(own.stop - own.start, np.inf)
    prices[copies - own.start] = 0.0
    return relaxation.solve(subproblems, prices, search._state.stop, accuracy.exact)
