"""This module keeps a heuristic's plan in reserve, for a time limit that may end the split by stage before it has one.

Setting that split up is mostly Python, and a heuristic is compiled code that releases the interpreter lock. So the two
hardly slow each other.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from switchopt.exact.settings import SETTINGS
from switchopt.heuristics.methods import Heuristic, Start, run_start
from switchopt.heuristics.search import Search
from switchopt.models.clock import Clock
from switchopt.runs.run import Run


@contextmanager
def heuristic_on_standby(run: Run) -> Iterator[None]:
    """Run one start of a heuristic beside this block if time is short, and offer its plan at the end.

    The time that the run has taken so far shows how large the network is, and how quick the machine.
    """
    if run.clock.remaining_s > SETTINGS.short_limit * run.clock.elapsed_s:
        yield
        return
    with run.clock.limited_to(None) as clock, ThreadPoolExecutor(1) as pool:
        pending = pool.submit(_start, run, clock)
        try:
            yield
        finally:
            clock.stop()
    start = pending.result()
    run.tracker.offer(start.best, start.evaluations, starts=1)


def _start(run: Run, clock: Clock) -> Start:
    heuristic = Heuristic("spl", "cm", beta=run.options.beta)
    return run_start(Search(run.simulator, clock.flag), heuristic, run.options.seed, 0)
