"""Tasks on a Dask cluster whose workers may come and go, and whose clocks need not agree with ours."""

import pickle
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, Self, TypeVar

from switchopt.instances.errors import InputError, import_extra
from switchopt.models.clock import Clock

T = TypeVar("T")

_CONNECT_TIMEOUT_S = 10
_WITHOUT_WORKERS_S = 20.0  # long enough for a nanny to restart one
_GRACE_S = 0.6  # for the tasks that are running when our clock stops
_TASKS_PER_THREAD = 4
_FETCHES_S = (1, 2, 4, 8, 16, 32)  # Each try to fetch a result gets longer, in case that is large.


class ClusterLostError(InputError):
    """No more results will come from the cluster."""


def in_order(futures: Iterator[Any], threads: Callable[[], int], wait: Callable[[Any], T]) -> Iterator[T]:
    """The results, drawing only as many futures as keep the threads busy."""
    running: deque[Any] = deque()
    try:
        while True:
            running.extend(islice(futures, max(_TASKS_PER_THREAD * threads() - len(running), 0)))
            if not running:
                return
            yield wait(running.popleft())
    finally:
        for future in running:
            with suppress(Exception):  # the scheduler may be gone
                future.cancel()


class Cluster:
    """A task is called with `shared`, and with a clock that stops at about the same time as ours."""

    def __init__(self, address: str, clock: Clock, shared: object) -> None:
        self._address, self._clock, self._job = address, clock, uuid.uuid4().hex
        self._distributed = import_extra("distributed", "dask")
        try:
            self._client = self._distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        try:
            self._client.wait_for_workers(1, timeout=6 * _CONNECT_TIMEOUT_S)
        except TimeoutError as error:
            self._client.close()
            raise InputError(f"the Dask scheduler at {address} has no workers") from error
        # As a task, and not as scattered data, the scheduler can make it again when its worker is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._shared = self._client.submit(pickle.loads, pickle.dumps(shared), pure=False)
        self._threads, self._asked_s, self._staffed_s = 1, -1e9, time.monotonic()
        self._given_up_s: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(Exception):
            self._client.close(timeout=2)

    def run(self, tasks: Iterable[Callable[[Any, Clock], T]]) -> Iterator[T]:
        """Raises `ClusterLostError` if the cluster goes, or still holds a result back when the clock has stopped."""
        return in_order(map(self._submit, tasks), lambda: max(self._count_threads(), 1), self._wait)

    def _lost(self, how: str = "was lost") -> ClusterLostError:
        return ClusterLostError(f"the Dask cluster at {self._address} {how}")

    def _submit(self, task: Callable) -> Any:
        try:
            return self._client.submit(_run, task, self._shared, self._job, self._clock.remaining_s, pure=False)
        except Exception as error:
            if self._client.status == "running":
                raise
            raise self._lost() from error

    def _count_threads(self) -> int:
        if time.monotonic() > self._asked_s + 1:
            try:
                self._threads = sum(self._client.nthreads(callback_timeout=_CONNECT_TIMEOUT_S).values())
            except Exception:  # a lost scheduler fails in many ways
                self._threads = 0
            self._asked_s = time.monotonic()
            self._staffed_s = self._asked_s if self._threads else self._staffed_s
        return self._threads

    def _check_hope(self) -> None:
        """Raise `ClusterLostError` once there is no point in waiting any longer."""
        if self._clock.expired:
            self._given_up_s = self._given_up_s or time.monotonic() + _GRACE_S
            if time.monotonic() > self._given_up_s:
                raise self._lost("did not answer in time")
        is_deserted = not self._count_threads() and time.monotonic() > self._staffed_s + _WITHOUT_WORKERS_S
        if is_deserted or self._client.status != "running":
            raise self._lost()

    def _wait(self, future: Any) -> Any:
        for fetch_s in _FETCHES_S:
            while not future.done():
                self._check_hope()
                with suppress(Exception):
                    future.exception(timeout=0.2)  # This waits on our own client, which is not the default one.
            if future.status == "error" and not isinstance(future.exception(), self._distributed.KilledWorker):
                return future.result()  # the task's own error
            try:
                return future.result(timeout=fetch_s)
            except TimeoutError:  # Its worker may just have died, and the scheduler then runs the task again.
                self._check_hope()
            except Exception as error:
                raise self._lost() from error
        raise self._lost()


_clocks: dict[str, Clock] = {}
_lock = threading.Lock()


def _run(task: Callable[[Any, Clock], T], shared: object, job: str, remaining_s: float) -> T:
    """A task may have waited in a queue, so the time left is the least that any task of the job has told of."""
    with _lock:
        if job not in _clocks:
            for old in list(_clocks)[:-8]:
                _clocks.pop(old).__exit__(None, None, None)
            _clocks[job] = Clock(remaining_s).__enter__()
        clock = _clocks[job]
        clock.limit_s = min(clock.limit_s, clock.elapsed_s + remaining_s)
        if remaining_s <= 0:
            clock.stop()
    return task(shared, clock)
