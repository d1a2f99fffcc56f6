"""The subproblems of one problem, ready to be solved by any thread or by any worker of a cluster."""

import threading
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.caps import simulate_caps
from switchopt.exact.stages.labels import space_for
from switchopt.exact.stages.program import Cut, Program, solve_subproblems, states_of
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.sharing import Sharing
from switchopt.exact.stages.subproblems import build_subproblems, set_contexts
from switchopt.heuristics.search import Search
from switchopt.models.simulator.engine import Simulator


class Solution(NamedTuple):
    value: float  # of all the subproblems together; minus infinity if the time was up
    is_used: np.ndarray  # by copy of those subproblems
    work: int


class Relaxation:
    """The subproblems of a feeder follow each other, the earliest stage first, and so do their copies."""

    def __init__(self, simulator: Simulator) -> None:
        self.built = built = build_subproblems(simulator)
        simulate_caps(simulator, built)
        set_contexts(built)
        self.sharing, self.count = Sharing(simulator, built), len(built.subproblems)
        self._first_copies = np.searchsorted(built.copies["subproblem"], np.arange(self.count + 1)).tolist()
        self._first_subproblems = np.searchsorted(
            built.subproblems["feeder"], np.arange(self.sharing.feeders + 1)
        ).tolist()
        self._local = threading.local()

    @staticmethod
    def of(search: Search) -> "Relaxation":
        """The one that all the threads of this process share."""
        return search._simulator.shared(Relaxation)

    def subproblems_of(self, feeders: range) -> range:
        return range(self._first_subproblems[feeders.start], self._first_subproblems[feeders.stop])

    def copies_of(self, subproblems: range) -> slice:
        return slice(self._first_copies[subproblems.start], self._first_copies[subproblems.stop])

    def solve(self, subproblems: range, prices: np.ndarray, stop: np.ndarray, *, is_rough: bool = False) -> Solution:
        """Solve these subproblems, given the prices of their copies. A rough solution's value is no bound."""
        program, copies, values = self._program(stop), self.copies_of(subproblems), np.zeros(len(subproblems))
        program.prices[copies], program.is_used[copies], program.space.effort["work"] = prices, 0, 0
        program.space.effort["is_rough"] = is_rough
        solve_subproblems(program, subproblems.start, values)
        return Solution(float(values.sum()), program.is_used[copies] > 0, int(program.space.effort["work"][0]))

    def _program(self, stop: np.ndarray) -> Program:
        """The calling thread's own."""
        if not hasattr(self._local, "program"):
            built, count = self.built, len(self.built.copies)
            space = space_for(states_of(built), len(built.offers))
            space.effort["width"] = SETTINGS.width
            pending = np.zeros(count + len(built.offers) * int(built.subproblems["size"].max(initial=0)) + 2, np.int64)
            self._local.program = Program(
                built, space, np.zeros(count), np.zeros(count, np.uint8), Cut.zeros(1), pending, stop
            )
        if self._local.program.stop is not stop:
            self._local.program = self._local.program.replaced(stop=stop)
        return self._local.program


def solve_part(search: Search, part: tuple[range, np.ndarray], is_rough: bool) -> Solution:
    """The task of a worker: some subproblems, with the prices of their copies."""
    return Relaxation.of(search).solve(*part, search._state.sim.stop, is_rough=is_rough)
