"""Where should the next k switches go, and how far from the best possible is that answer?

The names here are the public API. Each is imported on first use, so that importing the package, or
asking the command line for help, loads neither numba nor Pyomo.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from switchopt.benchmarks.campaign import benchmark
    from switchopt.budget_curve import Curve, curve
    from switchopt.evaluation import Evaluation, evaluate, explain
    from switchopt.heuristics.methods import Heuristic
    from switchopt.heuristics.multistart import Progress
    from switchopt.heuristics.search import Search
    from switchopt.instances.errors import InputError
    from switchopt.instances.generator import generate_network
    from switchopt.instances.graphs import from_networkx, to_networkx
    from switchopt.instances.loading import load_network, save_network
    from switchopt.instances.network import Bus, Device, Line, Network
    from switchopt.instances.pandapower_export import add_to_pandapower
    from switchopt.instances.pandapower_import import Assumptions, from_pandapower
    from switchopt.instances.study import Study
    from switchopt.linear import Milp
    from switchopt.plan_files import load_plan
    from switchopt.plots import plot_curve, plot_network
    from switchopt.report.page import write_report
    from switchopt.result import Result
    from switchopt.solving import assess, solve
    from switchopt.validator import Validation, validate

__version__ = "0.1.0"

_HOMES = {
    "benchmarks.campaign": "benchmark",
    "budget_curve": "Curve curve",
    "evaluation": "Evaluation evaluate explain",
    "heuristics.methods": "Heuristic",
    "heuristics.multistart": "Progress",
    "heuristics.search": "Search",
    "instances.errors": "InputError",
    "instances.generator": "generate_network",
    "instances.graphs": "from_networkx to_networkx",
    "instances.loading": "load_network save_network",
    "instances.network": "Bus Device Line Network",
    "instances.pandapower_export": "add_to_pandapower",
    "instances.pandapower_import": "Assumptions from_pandapower",
    "instances.study": "Study",
    "linear": "Milp",
    "plan_files": "load_plan",
    "plots": "plot_curve plot_network",
    "report.page": "write_report",
    "result": "Result",
    "solving": "assess solve",
    "validator": "Validation validate",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = [
    "Assumptions", "Bus", "Curve", "Device", "Evaluation", "Heuristic", "InputError", "Line", "Milp", "Network",
    "Progress", "Result", "Search", "Study", "Validation", "add_to_pandapower", "assess", "benchmark", "curve",
    "evaluate", "explain", "from_networkx", "from_pandapower", "generate_network", "load_network", "load_plan",
    "plot_curve", "plot_network", "save_network", "solve", "to_networkx", "validate", "write_report",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'switchopt' has no attribute {name!r}")
    return getattr(import_module(f"switchopt.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
