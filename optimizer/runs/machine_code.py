"""This module lists the kernels that each part of a solve needs, so that they can be compiled side by side."""

import pkgutil
from functools import cache
from importlib import import_module

from switchopt.models.kernels.ahead import compile_ahead
from switchopt.models.kernels.compiler import KERNELS

# The order matters: one helper works forwards and the others backwards, and neighbours share their callees.
_PACKAGES = {
    "usual": ("models.simulator.restoration", "models.simulator", "heuristics", "exact.feeders"),
    "stages": ("exact.stages", "models.simulator.capacity", "models.simulator.divisible", "models.simulator.grid"),
    "faults": ("exact.faults",),
}
# These are no part of the usual solve, and are compiled when they are first called.
_SELDOM = (
    "construct_semi_greedily construct_randomly improve_exhaustively improve_by_sample restore_greedily "
    "anneal count_interruptions bound_pieces lower_joint_kw find_tops "
    "start_routes add_routes add_shortcuts find_tangent"
).split()


@cache
def compile_kernels(part: str = "usual", *, everything: bool = False) -> int:
    """Compile the kernels of the usual solve, or of the split by `stages` or `faults`. Return how many were missing."""
    packages = [f"switchopt.{name}" for own in (_PACKAGES if everything else [part]) for name in _PACKAGES[own]]
    for package in packages:
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
            import_module(module.name)
    left_out = _SELDOM if part == "usual" and not everything else []
    wanted = (kernel for package in packages for kernel in KERNELS if kernel.__module__.startswith(package))
    return compile_ahead(dict.fromkeys(own for own in wanted if not own.inner and own.__name__ not in left_out))
