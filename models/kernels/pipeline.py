"""This module takes the steps out of numba's compilation that do nothing for a kernel."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from switchopt.models.kernels.internals import Builtin, Codegen, CodeLibrary, CompilerBase, PassBuilder

# Kernels have no closures, `with` blocks, literal types or expressions of whole arrays.
_NEEDLESS_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
    "dead_branch_prune",
    "rewrite_semantic_constants",
}

_signatures: dict[tuple, Any] = {}  # by function and argument types


class KernelPipeline(CompilerBase):
    """This is numba's own pipeline without the passes for features that kernels do not use."""

    def define_pipelines(self) -> list[Any]:
        manager = PassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [step for step in manager.passes if step[0].name() not in _NEEDLESS_PASSES]
        manager.finalize()
        return [manager]


@contextmanager
def left_to_callers(name: str) -> Iterator[None]:
    """While the kernel of this name compiles, skip optimising it and making machine code that nothing would run."""
    optimise, finish = CodeLibrary._optimize_final_module, CodeLibrary._finalize_final_module
    find, set_env = CodeLibrary.get_pointer_to_function, Codegen.set_env

    def no_pointer(own: Any, symbol: str) -> int:
        # The library must be closed now. Otherwise its first caller would close it, and do all that work after all.
        own._ensure_finalized()
        return 0 if own.name == name else find(own, symbol)

    with (
        patch.object(Codegen, "set_env", lambda own, symbol, env: name in symbol or set_env(own, symbol, env)),
        patch.multiple(
            CodeLibrary,
            _optimize_final_module=lambda own: own.name == name or optimise(own),
            _finalize_final_module=lambda own: setattr(own, "_finalized", True) if own.name == name else finish(own),
            get_pointer_to_function=no_pointer,
        ),
    ):
        yield


@contextmanager
def without_repeats() -> Iterator[None]:
    """While a kernel compiles, type each kind of call only once, and do not optimise functions that have no body."""
    optimise, resolve = CodeLibrary._optimize_functions, Builtin.get_call_type

    def only_definitions(own: Any, module: Any) -> None:
        module.data_layout = own._codegen._data_layout
        optimise(own, SimpleNamespace(functions=[each for each in module.functions if not each.is_declaration]))

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = (function, *arguments)
        if keywords or key not in _signatures:
            signature = resolve(function, context, arguments, keywords)
            return signature if keywords else _signatures.setdefault(key, signature)
        return _signatures[key]

    with (
        patch.object(CodeLibrary, "_optimize_functions", only_definitions),
        patch.object(Builtin, "get_call_type", remembered),
    ):
        yield
