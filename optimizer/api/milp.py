"""The MILP as a model that users can change."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from switchopt.exact.milp_method import formulate, solve_linear
from switchopt.heuristics.multistart import Progress
from switchopt.instances.errors import InputError
from switchopt.instances.files import PathLike, replacing
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.question.problem import question
from switchopt.instances.question.study import Study
from switchopt.models.milp.solvers import check_solver
from switchopt.models.simulator.engine import Simulator
from switchopt.results.result import Result
from switchopt.runs.options import Options, clock_for
from switchopt.runs.run import Run, WarmStart


class Milp:
    """The Pyomo model of a problem, to inspect, extend, write out and solve.

    ``model.switch[id]`` is the binary for each candidate; forced switches have none. After a
    constraint is added, the bound and the status refer to the plans that meet it.

    With `lazy`, the model of a large network starts without the electrical limits, and `solve` adds them for
    the faults on which they bind. It is then much smaller, and at every moment a relaxation of the whole.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> milp = Milp("b4", k=2)
    >>> milp.model.mine = pyo.Constraint(expr=milp.model.switch["S5"] == 1)
    >>> "S5" in milp.solve().switches
    True
    """

    def __init__(
        self,
        network: NetworkLike,
        k: int | None = None,
        *,
        budget: float | None = None,
        study: Study = Study(),
        lazy: bool = False,
    ) -> None:
        self._simulator = Simulator(question(load_network(network), study, k, budget))
        self._formulation = formulate(self._simulator, lazy=lazy)

    @property
    def model(self) -> Any:
        return self._formulation.model

    def write(self, path: PathLike) -> None:
        """As an ``.lp`` or ``.mps`` file."""
        if Path(path).suffix.lower() not in (".lp", ".mps"):
            raise InputError(f"{path}: a model is written as .lp or .mps")
        with replacing(path) as scratch:
            labels = {"labeler": _unique_labeler()}
            self.model.write(str(scratch), format=scratch.suffix[1:].lower(), io_options=labels)

    def solve(
        self,
        *,
        warm_start: WarmStart = None,
        time_limit_s: float | None = None,
        gap: float = 0.0,
        solver: str = "highs",
        seed: int = 0,
        progress: Callable[[Progress], object] | None = None,
    ) -> Result:
        """The arguments are those of `solve`."""
        check_solver(solver)
        options = Options(seed=seed, time_limit_s=time_limit_s, gap=gap, solver=solver, progress=progress)
        with clock_for(time_limit_s, len(self._simulator.problem.network.buses)) as clock:
            return clock.run(lambda: solve_linear(Run(self._simulator, options, clock), warm_start, self._formulation))


def _unique_labeler() -> Callable[[Any], str]:
    """Readable names. Ids are the user's text, so two may come out alike once made safe for the format."""
    seen: Counter[str] = Counter()

    def label(component: Any) -> str:
        name = re.sub(r"[^A-Za-z0-9]+", "_", component.getname(fully_qualified=True))[:200].strip("_")
        seen[name] += 1
        return name if seen[name] == 1 else f"{name}__{seen[name]}"

    return label
