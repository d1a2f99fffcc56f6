"""Where should the next k switches go, and how far from the best possible is that answer?

The names here are the public API. Each is imported on first use, so that importing the package, or
asking the command line for help, loads neither numba nor Pyomo.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from switchopt.api.calibrate import Calibration, calibrate
    from switchopt.api.curve import Curve, curve
    from switchopt.api.milp import Milp
    from switchopt.api.schedule import schedule
    from switchopt.api.sensitivity import sensitivity
    from switchopt.api.solve import assess, solve
    from switchopt.api.validate import Validation, validate
    from switchopt.benchmarks.campaign import benchmark
    from switchopt.heuristics.methods import Heuristic
    from switchopt.heuristics.multistart import Progress
    from switchopt.heuristics.search import Search
    from switchopt.instances.errors import InputError
    from switchopt.instances.examples.generator import generate_network
    from switchopt.instances.formats.assumptions import Assumptions
    from switchopt.instances.formats.graphs import from_networkx, to_networkx
    from switchopt.instances.formats.opendss.reader import from_opendss
    from switchopt.instances.formats.pandapower.export import add_to_pandapower
    from switchopt.instances.formats.pandapower.reader import from_pandapower
    from switchopt.instances.loading import load_catalogue, load_network, save_network
    from switchopt.instances.network import Bus, Device, Item, Level, Line, Network
    from switchopt.instances.network.records import Observation
    from switchopt.instances.question.study import Study
    from switchopt.report.export import export_result
    from switchopt.report.page import write_report
    from switchopt.report.plots import plot_curve, plot_network
    from switchopt.results.evaluation import evaluate, explain
    from switchopt.results.indices import Evaluation
    from switchopt.results.plan_files import load_plan
    from switchopt.results.result import Result
    from switchopt.results.risks import Risks, risks
    from switchopt.results.schedule import Schedule
    from switchopt.results.sensitivity import Sensitivity

__version__ = "0.2.0"

_HOMES = {
    "api.calibrate": "Calibration calibrate",
    "api.curve": "Curve curve",
    "api.milp": "Milp",
    "api.schedule": "schedule",
    "api.sensitivity": "sensitivity",
    "api.solve": "assess solve",
    "api.validate": "Validation validate",
    "benchmarks.campaign": "benchmark",
    "heuristics.methods": "Heuristic",
    "heuristics.multistart": "Progress",
    "heuristics.search": "Search",
    "instances.errors": "InputError",
    "instances.examples.generator": "generate_network",
    "instances.formats.assumptions": "Assumptions",
    "instances.formats.graphs": "from_networkx to_networkx",
    "instances.formats.opendss.reader": "from_opendss",
    "instances.formats.pandapower.export": "add_to_pandapower",
    "instances.formats.pandapower.reader": "from_pandapower",
    "instances.loading": "load_catalogue load_network save_network",
    "instances.network": "Bus Device Item Level Line Network",
    "instances.network.records": "Observation",
    "instances.question.study": "Study",
    "report.export": "export_result",
    "report.page": "write_report",
    "report.plots": "plot_curve plot_network",
    "results.evaluation": "evaluate explain",
    "results.indices": "Evaluation",
    "results.plan_files": "load_plan",
    "results.result": "Result",
    "results.risks": "Risks risks",
    "results.schedule": "Schedule",
    "results.sensitivity": "Sensitivity",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = [
    "Assumptions", "Bus", "Calibration", "Curve", "Device", "Evaluation", "Heuristic", "InputError", "Item", "Level",
    "Line", "Milp", "Network", "Observation", "Progress", "Result", "Risks", "Schedule", "Search", "Sensitivity",
    "Study", "Validation", "add_to_pandapower", "assess", "benchmark", "calibrate", "curve", "evaluate", "explain",
    "export_result", "from_networkx", "from_opendss", "from_pandapower", "generate_network", "load_catalogue",
    "load_network", "load_plan", "plot_curve", "plot_network", "risks", "save_network", "schedule", "sensitivity",
    "solve", "to_networkx", "validate", "write_report",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'switchopt' has no attribute {name!r}")
    return getattr(import_module(f"switchopt.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
