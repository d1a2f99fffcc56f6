"""Compiling many kernels at once, on several cores. numba holds a lock, so the helpers are processes."""

import gc
import os
import subprocess
import tempfile
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from switchopt.instances.processes import command_for
from switchopt.models.kernels import cache, stopwatch
from switchopt.models.kernels.compiler import Kernel

_MAX_HELPERS = 4


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_ahead(wanted: Iterable[object]) -> int:
    """Fill the cache with these kernels, and return how many were missing. Neighbours should share callees."""
    missing = [kernel for kernel in wanted if isinstance(kernel, Kernel) and not kernel.is_ready]
    if not missing:
        return 0
    count = min(available_cores(), len(missing), _MAX_HELPERS)
    with stopwatch.paused(), tempfile.TemporaryDirectory() as claims:
        stopwatch.announce()
        stopwatch.expected.update(_needed_for(missing))
        helpers = [_start_helper(claims, order) for order in _orders(missing, count)]
        for helper in helpers:
            helper.join()
        for kernel in missing:  # This loads them, and compiles any that no helper did.
            kernel.build()
        for digest in stopwatch.expected - stopwatch.compiled:
            stopwatch.count(digest)
    return len(missing)


def _needed_for(kernels: Sequence[Kernel]) -> set[str]:
    pending = [kernel for kernel in kernels if not kernel.is_ready]
    return {kernel.digest for kernel in pending}.union(*(_needed_for(kernel.callees) for kernel in pending))


def _orders(kernels: Sequence[Kernel], helpers: int) -> list[list[Kernel]]:
    """Return the order in which each helper tries the kernels, so that the helpers meet each other late."""
    if helpers < 2:
        return []
    ends = [len(kernels) * (at + 1) // (helpers - 1) for at in range(helpers - 1)]
    return [list(kernels), *([*kernels[end:], *kernels[:end]][::-1] for end in ends)]


def _start_helper(claims: str, kernels: Sequence[Kernel]) -> threading.Thread:
    names = [f"{kernel.__module__}:{kernel.__name__}" for kernel in kernels]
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
    """In a helper, compile each named kernel that no other helper has claimed, and print the digests that are done."""
    gc.disable()  # This process ends soon, so collecting its garbage would only cost time.
    for name in names:
        module, _, function = name.partition(":")
        kernel = getattr(import_module(module), function)
        with suppress(FileExistsError):
            Path(claims, kernel.digest).touch(exist_ok=False)
            kernel.build()
            print(*stopwatch.compiled, sep="\n", flush=True)
    os._exit(0)  # Taking numba's objects apart would keep the user waiting.
