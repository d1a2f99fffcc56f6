"""The `kernel` decorators. A kernel is compiled once, for the types that its annotations give."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, cached_property
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar

import numba
from numba.extending import intrinsic

from switchopt.models.kernels import stopwatch
from switchopt.models.kernels.bundles import BundleType, numba_type
from switchopt.models.kernels.cache import CachedCode
from switchopt.models.kernels.internals import CPUDispatcher, compiler_lock
from switchopt.models.kernels.pipeline import KernelPipeline, left_to_callers, without_repeats

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, and so need no reference counts on their arrays.
OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INNER_OPTIONS = {"no_cpython_wrapper": True}
_NUMBA_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "ENABLE_AVX")

KERNELS: list["Kernel"] = []


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and that allocates nothing."""
    return function if numba.config.DISABLE_JIT else Kernel(function, inner=False)  # type: ignore[return-value]


def inner_kernel(function: Function) -> Function:
    """A `kernel` that only other kernels call. It is optimised as a part of each caller, and never by itself."""
    return function if numba.config.DISABLE_JIT else Kernel(function, inner=True)  # type: ignore[return-value]


def inline_kernel(function: Function) -> Function:
    """An `inner_kernel` that is always copied into its callers. For the short ones in the hottest loops."""
    return function if numba.config.DISABLE_JIT else Kernel(function, inner=True, inline=True)  # type: ignore[return-value]


def slice_kernel(function: Function) -> Function:
    """An `inner_kernel` that returns a part of an array. numba allows that only if it is pasted into its callers."""
    return function if numba.config.DISABLE_JIT else Kernel(function, inner=True, pasted=True)  # type: ignore[return-value]


class Kernel(CPUDispatcher):
    def __init__(self, function: Callable[..., Any], inner: bool, inline: bool = False, pasted: bool = False) -> None:
        self.inner, self.options = inner, OPTIONS | (INNER_OPTIONS if inner else {}) | {"forceinline": inline}
        self.pasted, self.options = pasted, self.options | ({"inline": "always"} if pasted else {})
        super().__init__(function, targetoptions=dict(self.options), pipeline_class=KernelPipeline)
        KERNELS.append(self)

    @cached_property
    def argument_types(self) -> tuple[Any, ...]:
        annotations = self.py_func.__annotations__
        return tuple(numba_type(annotations[name]) for name in annotations if name != "return")

    @cached_property
    def _used(self) -> dict[str, Any]:
        """The kernels and constants that it names."""
        known = self.py_func.__globals__
        return {name: known[name] for name in _names_in(self.py_func.__code__) if name in known}

    @cached_property
    def callees(self) -> list["Kernel"]:
        return [value for value in self._used.values() if isinstance(value, Kernel)]

    @cached_property
    def digest(self) -> str:
        """Of its code, types and options, and of all that it uses: numba would miss a change in a callee."""
        parts = [self.__module__, self.options, _instructions(self.py_func.__code__), _environment()]
        parts += [_describe(kind) for kind in self.argument_types]
        parts += [callee.digest for callee in self.callees]
        parts += [
            (name, self._read_of(own)) for name, own in self._used.items() if isinstance(own, (int, float, tuple))
        ]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]

    def _read_of(self, constant: Any) -> Any:
        """A record of settings counts only with the fields that this kernel reads."""
        names = _names_in(self.py_func.__code__)
        return (
            [item for item in constant._asdict().items() if item[0] in names]
            if hasattr(constant, "_fields")
            else constant
        )

    @cached_property
    def stored(self) -> CachedCode:
        return CachedCode(f"{self.__name__.lstrip('_')}-{self.digest}")

    @property
    def is_ready(self) -> bool:
        return self.pasted or bool(self.overloads) or (not self.inner and self.stored.read() is not None)

    def build(self) -> None:
        """Load or compile the machine code. Callers' arguments are converted to its types from then on."""
        if self.pasted or (self.overloads and not self._can_compile):
            return
        with stopwatch.paused(), compiler_lock:
            if self.overloads:
                return
            fresh = not self.is_ready
            if fresh:
                stopwatch.announce()
                for callee in self.callees:
                    callee.build()
            if not self.inner:
                self._cache = self.stored
            with without_repeats(), left_to_callers(self.py_func.__qualname__) if self.inner else nullcontext():
                self.compile(self.argument_types)
            self.disable_compile()
            if fresh:
                stopwatch.count(self.digest)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        self.build()
        return super().get_call_template(args, kws)

    def _compile_for_args(self, *_: Any) -> Any:
        self.build()
        return self


def _names_in(code: CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant))
    return [*code.co_names, *inner]


def _instructions(code: CodeType) -> tuple:
    constants = [_instructions(item) if isinstance(item, CodeType) else item for item in code.co_consts]
    return code.co_code, code.co_names, constants


def _describe(kind: Any) -> Any:
    return [(name, _describe(member)) for name, member in kind.members] if isinstance(kind, BundleType) else str(kind)


@cache
def _environment() -> list[Any]:
    """All else that shapes machine code: versions, the processor, numba's settings and this folder."""
    ours = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))
    settings = [repr(getattr(numba.config, name, None)) for name in _NUMBA_SETTINGS]
    processor = CPUDispatcher.targetdescr.target_context.codegen().magic_tuple()
    return [sys.implementation.cache_tag, numba.__version__, processor, settings, ours.hexdigest()]


@cache
def address_of(compiled: Any) -> int:
    """Where the machine code of a kernel is, for `call_at`."""
    compiled.build()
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
