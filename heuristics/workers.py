"""Where starts run: in this thread, in a pool of threads, or on a Dask cluster.

A task depends on its arguments alone and results come back in order, so the place makes no difference.
The kernels release the interpreter lock, which lets threads use every core.
"""

import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from switchopt.heuristics.clock import Clock
from switchopt.heuristics.search import Search
from switchopt.instances.errors import InputError, import_extra
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator.engine import Simulator

T = TypeVar("T")
Task = Callable[[Search], T]

_CONNECT_TIMEOUT_S = 10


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


class _Pool(Workers):
    def __init__(self, simulator: Simulator, clock: Clock, submit: Callable[..., Any], width: int) -> None:
        super().__init__(simulator, clock)
        self._submit, self._width = submit, width

    def run(self, tasks: Iterable[Task[T]]) -> Iterator[T]:
        futures = (self._submit(self, task) for task in tasks)
        running = deque(islice(futures, 4 * self._width))
        try:
            while running:
                yield running.popleft().result()
                running.extend(islice(futures, 1))
        finally:
            for future in running:
                future.cancel()


@contextmanager
def open_workers(simulator: Simulator, clock: Clock, jobs: int, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is not None:
        with _connect(scheduler) as client:
            problem = client.scatter([simulator.problem], hash=False)[0]
            job = uuid.uuid4().hex

            def submit(_: Workers, task: Task) -> Any:
                deadline = time.time() + clock.remaining_s
                return client.submit(_run_remotely, problem, job, deadline, partial(task), pure=False)

            yield _Pool(simulator, clock, submit, max(sum(client.nthreads().values()), 1))
    elif jobs > 1:
        with ThreadPoolExecutor(jobs) as pool:
            yield _Pool(simulator, clock, lambda own, task: pool.submit(lambda: task(own.search)), jobs)
    else:
        yield Workers(simulator, clock)


def _connect(scheduler: str) -> Any:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    try:
        client.wait_for_workers(1, timeout=6 * _CONNECT_TIMEOUT_S)
    except TimeoutError as error:
        client.close()
        raise InputError(f"the Dask scheduler at {scheduler} has no workers") from error
    return client


_remote = threading.local()


def _run_remotely(problem: Problem, job: str, deadline: float, task: Task[T]) -> T:
    """Each thread of a Dask worker keeps its search, and so its caches, for as long as the job is the same."""
    if getattr(_remote, "job", None) != job:
        _remote.search, _remote.job = Search(Simulator(problem), Clock().flag), job
    with Clock(deadline - time.time(), _remote.search._state.sim.stop):
        return task(_remote.search)
