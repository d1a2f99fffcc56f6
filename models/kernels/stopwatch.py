"""Time that leaves compilation out, and word to the user while it goes on."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from switchopt.instances.errors import log

# Its records carry `done` and `total`, for a progress bar.
progress_log = logging.getLogger("switchopt.compiling")

compiled: set[str] = set()  # the digests of the kernels that this process has compiled
expected: set[str] = set()  # and of those that it is waiting for

_lock = threading.Lock()
_depth, _paused_at, _paused_s, _announced = 0, 0.0, 0.0, False


def working_seconds() -> float:
    """A clock that stands still during compilation, so that time limits and timings leave it out."""
    with _lock:
        return (_paused_at if _depth else time.perf_counter()) - _paused_s


@contextmanager
def paused() -> Iterator[None]:
    global _depth, _paused_at, _paused_s
    with _lock:
        _paused_at, _depth = _paused_at if _depth else time.perf_counter(), _depth + 1
    try:
        yield
    finally:
        with _lock:
            _depth -= 1
            _paused_s += 0.0 if _depth else time.perf_counter() - _paused_at


def announce() -> None:
    global _announced
    if not _announced:
        _announced = True
        log.warning("compiling the parts in use to machine code: this happens once, and is cached")


def count(digest: str) -> None:
    fresh = digest not in compiled
    compiled.add(digest)
    if fresh and digest in expected:
        done, total = len(expected & compiled), len(expected)
        progress_log.info("compiled %d of %d kernels", done, total, extra={"done": done, "total": total})
