"""A batch of repetitions of one method: the task that a worker gets."""

from collections.abc import Sequence

import numpy as np

from switchopt.benchmarks.store import Record
from switchopt.heuristics.iscpr import default_starts, iscpr
from switchopt.heuristics.methods import Heuristic, Start, run_start
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Search
from switchopt.heuristics.workers import Workers
from switchopt.models.kernels.stopwatch import working_seconds

# The numbers of evaluations at which a search's value is sampled, for the figures.
TRACE_POINTS = np.unique(np.round(np.logspace(0, 7, 113)))


def repeat(search: Search, method: Heuristic | str, seed: int, numbers: Sequence[int]) -> Record | None:
    """A repetition is one start of a paper's method, or a whole run of iscpr. None if interrupted."""
    runs, trace = [], np.zeros(len(TRACE_POINTS))
    for number in numbers:
        began = working_seconds()
        if isinstance(method, Heuristic):
            start = run_start(search, method, seed, number)
            steps = np.vstack([[0, start.constructed_value], search._trace()])
            trace += steps[np.searchsorted(steps[:, 0], TRACE_POINTS, "right") - 1, 1]
        else:
            start = _run_iscpr(search, seed * 1_000_003 + number)
        runs.append(
            {
                "repetition": number,
                "constructed": start.constructed_value,
                "construction_evaluations": start.construction_evaluations,
                "value": start.best.value,
                "evaluations": start.evaluations,
                "seconds": working_seconds() - began,
            }
        )
    return None if search.out_of_time else {"runs": runs, "trace_sum": trace.tolist()}


def _run_iscpr(search: Search, seed: int) -> Start:
    workers = Workers.inside(search)
    tracker = Tracker(workers.simulator.problem, workers.clock)
    iscpr(workers, tracker, 0.1, seed, default_starts(workers.simulator.problem))
    return Start(tracker.incumbent, tracker.evaluations, 0.0, 0)
