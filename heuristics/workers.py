"""Where starts run: in this thread, in a pool of threads, or on a Dask cluster.

A task depends on its arguments alone and results come back in order, so the place makes no difference.
The kernels release the interpreter lock, which lets threads use every core.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from switchopt.heuristics.clock import Clock
from switchopt.heuristics.cluster import Cluster, in_order
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator.engine import Simulator

T = TypeVar("T")
Task = Callable[[Search], T]


class Workers:
    """Runs tasks in the calling thread."""

    def __init__(self, simulator: Simulator, clock: Clock) -> None:
        self.simulator, self.clock = simulator, clock
        self._local = threading.local()

    @classmethod
    def inside(cls, search: Search) -> "Workers":
        """For a task that is itself a whole run."""
        workers = cls(search._simulator, Clock(flag=search._state.sim.stop))
        workers._local.search = search
        return workers

    @property
    def search(self) -> Search:
        """The calling thread's own."""
        if not hasattr(self._local, "search"):
            self._local.search = Search(self.simulator, self.clock.flag)
        return self._local.search

    def run(self, tasks: Iterable[Task[T]]) -> Iterator[T]:
        """The results in order. It draws tasks only as needed, so there may be endlessly many."""
        return (task(self.search) for task in tasks)


class _Spread(Workers):
    def __init__(self, simulator: Simulator, clock: Clock, run: Callable[[Workers, Iterable[Task]], Iterator]) -> None:
        super().__init__(simulator, clock)
        self._run = run

    def run(self, tasks: Iterable[Task[T]]) -> Iterator[T]:
        return self._run(self, tasks)


@contextmanager
def open_workers(simulator: Simulator, clock: Clock, jobs: int, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is not None:
        with Cluster(scheduler, clock, simulator.problem) as cluster:
            yield _Spread(simulator, clock, lambda _, tasks: cluster.run(partial(_with_search, task) for task in tasks))
    elif jobs > 1:
        with ThreadPoolExecutor(jobs) as pool:

            def run(own: Workers, tasks: Iterable[Task]) -> Iterator:
                futures = (pool.submit(lambda task: task(own.search), task) for task in tasks)
                return in_order(futures, lambda: jobs, Future.result)

            yield _Spread(simulator, clock, run)
    else:
        yield Workers(simulator, clock)


_remote = threading.local()


def _with_search(task: Task[T], problem: Problem, clock: Clock) -> T:
    """Each thread of a Dask worker keeps its search, and so its caches, for as long as the job is the same."""
    if getattr(_remote, "clock", None) is not clock:
        _remote.search, _remote.clock = Search(Simulator(problem), clock.flag), clock
    return task(_remote.search)
