"""Which kernels a proof needs, so that they can be compiled side by side before it starts."""

import pkgutil
from functools import cache
from importlib import import_module

from switchopt.models.kernels.ahead import compile_ahead
from switchopt.models.kernels.compiler import KERNELS

_PACKAGES = (
    "switchopt.models.simulator",
    "switchopt.heuristics",
    "switchopt.exact.feeders",
    "switchopt.exact.faults",
    "switchopt.exact.stages",
)
# These are compiled when they are first called, since many runs never call them.
_SELDOM = (
    "construct_semi_greedily construct_randomly improve_exhaustively improve_by_sample restore_greedily "
    "count_interruptions find_responses add_up_wants share_out improve_prices share_among_ties start_afresh "
    "bound_pieces solve_subproblems set_contexts _lower_tables _find_tops"
).split()


@cache
def compile_kernels(*, everything: bool = False) -> int:
    """Returns how many were not in the cache."""
    for package in _PACKAGES:
        for module in pkgutil.iter_modules(import_module(package).__path__):
            import_module(f"{package}.{module.name}")
    return compile_ahead(
        kernel
        for package in _PACKAGES
        for kernel in KERNELS
        if kernel.__module__.startswith(package) and not kernel.inner and (everything or kernel.__name__ not in _SELDOM)
    )
