"""How kernels are compiled: once, with a notice, into a cache that follows their source."""

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

from switchopt.instances.errors import log

Function = TypeVar("Function", bound=Callable[..., Any])

_digest_by_module: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counting on its arrays."""
    return _compile(function, _nrt=False)


def inline_kernel(function: Function) -> Function:
    """A `kernel` that is too small and too hot to pay for passing a bundle of arrays.

    Only other kernels can call it: leaving out the wrapper for Python halves the time to compile.
    """
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def _compile(function: Function, **options: bool) -> Function:
    # numba would not notice a change in a kernel that this one calls from another file.
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_root() / _source_digest(function))
    try:
        options |= {"cache": True, "nogil": True, "no_cfunc_wrapper": True}
        compiled = numba.njit(error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = before
    # Left alone, numba compiles a kernel again for each constant that a caller passes.
    if resolve := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda args, kwargs: resolve(tuple(map(unliteral, args)), kwargs)
    return compiled


def address_of(compiled: Any, *arguments: Any) -> int:
    """Where the machine code of a kernel is. It must only ever be called with the types of `arguments`."""
    if not compiled.overloads:
        compiled.compile(tuple(map(numba.typeof, arguments)))
    (result,) = compiled.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def call_at(_: Any, address: Any, bundle: Any, index: Any) -> Any:
    """In a kernel, call the kernel `(bundle, index) -> float` at an `address_of`.

    A direct call makes numba copy and optimise the callee, with all that it calls, once more for each
    caller up the chain. For the simulator, that would triple the time to compile the searches.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention, types = context.call_conv, signature.args[1:]
        function_type = convention.get_function_type(signature.return_type, types)
        function = builder.inttoptr(arguments[0], function_type.as_pointer())
        return convention.call_function(builder, function, signature.return_type, types, arguments[1:])[1]

    return numba.float64(numba.int64, bundle, numba.int64), generate


def _source_digest(function: Callable[..., Any]) -> str:
    if function.__module__ not in _digest_by_module:
        called = {getattr(value, "__module__", None) for value in function.__globals__.values()}
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        digest.update(Path(__file__).with_name("arrays.py").read_bytes())
        for module in sorted(_digest_by_module.keys() & called):
            digest.update(_digest_by_module[module].encode())
        _digest_by_module[function.__module__] = digest.hexdigest()[:16]
    return _digest_by_module[function.__module__]


@cache
def _cache_root() -> Path:
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    try:
        root = Path(os.environ.get("SWITCHOPT_CACHE") or Path(usual or Path.home() / ".cache") / "switchopt")
        root.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return Path(tempfile.mkdtemp(prefix="switchopt-"))
    return root


class _CompileWatch(event.Listener):
    """Announces real compilation, and times all of it, loading from the cache too."""

    def __init__(self) -> None:
        self.announced = False
        self.depth = 0
        self.seconds = 0.0
        self.since = 0.0

    def on_start(self, started: Any) -> None:
        if started.kind == "numba:compiler_lock":
            self.since = self.since if self.depth else time.perf_counter()
            self.depth += 1
        elif not self.announced and started.data["dispatcher"].py_func.__module__ in _digest_by_module:
            self.announced = True
            log.warning(
                "compiling the parts in use to machine code: this happens once, takes up to a minute, and is cached"
            )

    def on_end(self, ended: Any) -> None:
        if ended.kind == "numba:compiler_lock":
            if self.depth == 1:
                self.seconds += time.perf_counter() - self.since
            self.depth -= 1


_watch = _CompileWatch()
event.register("numba:compile", _watch)
event.register("numba:compiler_lock", _watch)


def working_seconds() -> float:
    """A clock that stands still during compilation, so that time limits and timings leave it out."""
    return (_watch.since if _watch.depth else time.perf_counter()) - _watch.seconds
