"""Compiling many kernels at once, on several cores. numba holds a lock, so the helpers are processes."""

import os
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from switchopt.instances.processes import command_for
from switchopt.models.kernels import cache, stopwatch
from switchopt.models.kernels.compiler import Kernel

_MAX_HELPERS = 3


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_ahead(wanted: Iterable[object]) -> int:
    """Fill the cache with these kernels, and return how many were missing. Neighbours should share callees."""
    missing = [kernel for kernel in wanted if isinstance(kernel, Kernel) and not kernel.is_ready]
    if not missing:
        return 0
    count = min(available_cores() - 1, len(missing) - 1, _MAX_HELPERS)
    with stopwatch.paused(), tempfile.TemporaryDirectory() as claims:
        stopwatch.announce()
        stopwatch.expected.update(_needed_for(missing))
        helpers = [_start_helper(claims, missing, len(missing) * (count - at) // count) for at in range(count)]
        _build_unclaimed(claims, missing)
        for helper in helpers:
            helper.join()
        for kernel in missing:  # in case a helper failed
            kernel.build()
        for digest in stopwatch.expected - stopwatch.compiled:
            stopwatch.count(digest)
    return len(missing)


def _needed_for(kernels: Sequence[Kernel]) -> set[str]:
    pending = [kernel for kernel in kernels if not kernel.is_ready]
    return {kernel.digest for kernel in pending}.union(*(_needed_for(kernel.callees) for kernel in pending))


def _build_unclaimed(claims: str, kernels: Iterable[Kernel], after: Callable[[], object] = lambda: None) -> None:
    for kernel in kernels:
        with suppress(FileExistsError):
            Path(claims, kernel.digest).touch(exist_ok=False)
            kernel.build()
            after()


def _start_helper(claims: str, kernels: Sequence[Kernel], end: int) -> threading.Thread:
    """It works backwards from `end`, so that it meets the others late."""
    names = [f"{kernel.__module__}:{kernel.__name__}" for kernel in reversed([*kernels[end:], *kernels[:end]])]
    command = command_for(_help, claims, *names)
    settings = {"SWITCHOPT_CACHE": str(cache.folders()[-1])}

    def follow() -> None:
        pipes: dict = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with suppress(OSError), subprocess.Popen(command, env=os.environ | settings, text=True, **pipes) as helper:
            for line in helper.stdout or ():
                stopwatch.count(line.strip())

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    return thread


def _help(claims: str, *names: str) -> None:
    kernels = (getattr(import_module(name.partition(":")[0]), name.partition(":")[2]) for name in names)
    _build_unclaimed(claims, kernels, lambda: print(*stopwatch.compiled, sep="\n", flush=True))
