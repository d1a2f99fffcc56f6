"""HiGHS, through an LP file, since Pyomo's own interfaces hide its callbacks and capture the terminal."""

import math
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from pyomo.repn.plugins.lp_writer import LPWriter

from switchopt.instances.errors import InputError
from switchopt.models.milp.outcome import Controls, Outcome, Start

_ACCEPTED = re.compile(r"MIP start solution is feasible|Assessing feasibility of MIP solution.*: feasible")


def solve_with_highs(model: Any, controls: Controls, start: Start) -> Outcome:
    began = time.perf_counter()
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "model.lp"), Path(folder, "log.txt")
        with path.open("w", encoding="utf-8") as file:
            variables = LPWriter().write(model, file).symbol_map.bySymbol
        # Checking the answer takes about as long as writing the model did.
        deadline = began + controls.time_limit_s - (time.perf_counter() - began)
        if highs.readModel(str(path)) == highspy.HighsStatus.kError:
            raise InputError("HiGHS cannot read the model: it must be linear, with finite figures")
        columns = [variables.get(name) for name in highs.getLp().col_names_]

        for interrupt in (highs.cbMipInterrupt, highs.cbSimplexInterrupt):
            interrupt.subscribe(lambda event: event.interrupt(controls.should_stop()))
        if start:
            _complete_start(highs, columns, start, (deadline - time.perf_counter()) / 2)
        highs.cbMipInterrupt.subscribe(lambda event: controls.on_bound(event.data_out.mip_dual_bound))
        # A start that HiGHS rejects raises no error. Only its log tells, and some versions send that to no callback.
        highs.setOptionValue("log_file", str(log))
        try:
            _run(highs, controls.gap, deadline - time.perf_counter())
        finally:
            highs.setOptionValue("log_file", "")
        accepted = bool(_ACCEPTED.search(log.read_text(errors="replace"))) if start else None

    status, info = highs.getModelStatus(), highs.getInfo()
    if status == highspy.HighsModelStatus.kInfeasible:
        return Outcome(None, math.inf, True, accepted)
    finished, objective = status == highspy.HighsModelStatus.kOptimal, None
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        objective = info.objective_function_value
        for variable, value in zip(columns, highs.getSolution().col_value, strict=True):
            if variable is not None:
                variable.set_value(value, skip_validation=True)
    if info.mip_node_count < 0:  # there was no integer variable, or no time to begin
        return Outcome(objective, info.objective_function_value if finished else -math.inf, finished, accepted)
    return Outcome(objective, info.mip_dual_bound, finished, accepted)


def _run(highs: Any, gap: float, seconds: float) -> None:
    highs.setOptionValue("mip_rel_gap", gap)
    highs.setOptionValue("time_limit", max(seconds, 0.01))
    highs.run()


def _complete_start(highs: Any, columns: list[Any], start: Start, seconds: float) -> None:
    """Solve with the start's variables fixed, and hand over the whole solution."""
    wanted, lp = {id(variable): value for variable, value in start}, highs.getLp()
    fixed = np.array([index for index, variable in enumerate(columns) if id(variable) in wanted], np.int32)
    values = np.array([wanted[id(columns[index])] for index in fixed], float)
    lower, upper = np.array(lp.col_lower_)[fixed], np.array(lp.col_upper_)[fixed]
    highs.changeColsBounds(len(fixed), fixed, values, values)
    _run(highs, 1e-3, seconds)
    solution = highs.getSolution()
    found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    completed = np.array(solution.col_value)
    highs.changeColsBounds(len(fixed), fixed, lower, upper)
    highs.clearSolver()
    if found:
        highs.setSolution(len(completed), np.arange(len(completed), dtype=np.int32), completed)
