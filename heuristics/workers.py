"""Where starts run: in this thread, in a pool of threads, or on a Dask cluster.

A task depends on its arguments alone and results come back in order, so the place makes no difference.
The kernels release the interpreter lock, which lets threads use every core.
"""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from switchopt.heuristics.cluster import Cluster, ClusterLostError, in_order
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator

T = TypeVar("T")
Item = TypeVar("Item")
Task = Callable[[Search], T]

_MOST_BATCHES = 48  # More tasks than this cost more to hand out than they gain in balance.


class Workers:
    """Runs tasks in the calling thread."""

    def __init__(self, simulator: Simulator, clock: Clock) -> None:
        self.simulator, self.clock = simulator, clock
        self.lost = ""  # what has become of the cluster, if it is gone
        self._local = threading.local()

    @classmethod
    def inside(cls, search: Search) -> "Workers":
        """For a task that is itself a whole run."""
        workers = cls(search._simulator, Clock(flag=search._state.stop))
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

    def map(self, task: Callable[[Search, Item], T], items: Iterable[Item]) -> list[T]:
        """The results for all the items. Once a cluster is `lost`, this process does the work itself."""
        items = list(items)
        size = max(math.ceil(len(items) / _MOST_BATCHES), 1)
        if not self.lost and len(items) > 1:
            batches = (partial(_run_batch, task, items[first : first + size]) for first in range(0, len(items), size))
            try:
                return [result for results in self.run(batches) for result in results]
            except ClusterLostError as error:
                self.lost = str(error)
        return _run_batch(task, items, self.search)


def _run_batch(task: Callable[[Search, Item], T], items: list[Item], search: Search) -> list[T]:
    return [task(search, item) for item in items]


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
        _remote.search, _remote.clock = Search(Simulator(problem, clock.flag), clock.flag), clock
    return task(_remote.search)
