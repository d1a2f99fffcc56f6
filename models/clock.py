"""Time limits and interruption, as a flag that compiled loops can read."""

import ctypes
import math
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from types import TracebackType
from typing import Self, TypeVar

import numpy as np

from switchopt.models.kernels.stopwatch import working_seconds

T = TypeVar("T")

_LOOK_EVERY_S = 0.05  # The limit may be brought forward while the clock runs.
_AFTER_INTERRUPT_S = 0.8  # Ctrl-C leaves this long to score the plan in hand.
_LONG_JOB_S = 0.5  # Giving memory back takes some milliseconds, which only a job this long can spare.


def _give_memory_back() -> None:
    """Ask glibc to return what has been freed. It keeps that for each thread, so the jobs of a program would add up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class Clock:
    """Within a ``with`` block, `flag` is raised once the limit has passed. Compilation does not count."""

    def __init__(self, limit_s: float | None = None, flag: np.ndarray | None = None) -> None:
        self.limit_s = math.inf if limit_s is None else limit_s
        self.flag = np.zeros(1, np.uint8) if flag is None else flag
        self.interrupted = False
        self._started = working_seconds()
        self._portions: list[Clock] = []
        self._overtimes: list[Clock] = []
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        if self.limit_s <= 0:
            self.stop()
        elif self.limit_s < math.inf:
            threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._ended.set()

    def _watch(self) -> None:
        while not self._ended.wait(min(max(self.remaining_s, 0.002), _LOOK_EVERY_S)):
            if self.remaining_s <= 0:
                self.stop()
                return

    @property
    def elapsed_s(self) -> float:
        return working_seconds() - self._started

    @property
    def remaining_s(self) -> float:
        return 0.0 if self.expired else max(self.limit_s - self.elapsed_s, 0.0)

    @property
    def expired(self) -> bool:
        return bool(self.flag[0])

    def stop(self) -> None:
        self.flag[0] = 1
        for portion in self._portions:
            portion.stop()

    def interrupt(self) -> None:
        self.interrupted = True
        self.stop()
        for overtime in self._overtimes:
            overtime.stop()
        for portion in self._portions:
            portion.interrupt()

    def overtime(self, limit_s: float | None, reserve_s: float = 0.0) -> "Clock":
        """A clock for the work that follows this one's end. Ctrl-C stops it, or leaves it only a moment.

        It runs out early by the reserve, though by no more than half.
        """
        overtime = Clock(limit_s)
        self._overtimes.append(overtime)
        if self.interrupted:
            overtime.limit_s = min(overtime.limit_s, _AFTER_INTERRUPT_S)
        overtime.limit_s = max(overtime.limit_s - reserve_s, overtime.limit_s / 2)
        return overtime

    def portion(self, share: float) -> "Clock":
        return self.limited_to(share * self.remaining_s)

    def limited_to(self, limit_s: float | None) -> "Clock":
        """A clock with a limit of its own, which also stops when this one does."""
        portion = Clock(limit_s)
        self._portions.append(portion)
        if self.expired:
            portion.stop()
        return portion

    def run(self, job: Callable[[], T]) -> T:
        """Run a job so that Ctrl-C stops the clock and lets it return its best. A second Ctrl-C aborts.

        Python handles signals only between statements of the main thread, so the job gets another.
        """
        outcome: Future[T] = Future()
        is_guarded = threading.Event()  # The job waits for this, so that no Ctrl-C finds it running outside the try.

        def work() -> None:
            is_guarded.wait()
            try:
                outcome.set_result(job())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        while True:
            try:
                is_guarded.set()
                while not outcome.done():
                    wait([outcome], timeout=0.2)
                break
            except KeyboardInterrupt:
                if self.interrupted:
                    raise
                self.interrupt()
        if self.elapsed_s > _LONG_JOB_S:
            _give_memory_back()
        return outcome.result()
