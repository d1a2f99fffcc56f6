"""This module lowers the tables of customers to the restorations that no plan can change.

A table holds the most customers that can come back, but the simulator restores the most kW. A restoration is *settled*
if it does as well with the existing devices as with a device everywhere. Any plan lies between those two, and so
restores just as many customers.
"""

import math
from collections.abc import Iterator

import numpy as np

from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import INSIDE_FAULT, ISOLATED_FAULT, Subproblem, Subproblems
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import CUSTOMERS
from switchopt.models.simulator.plan.cases import Case, Isolation
from switchopt.models.simulator.plan.restorations import Restorations


def lower_to_settled(simulator: Simulator, built: Subproblems, stop: np.ndarray) -> None:
    """Lower the tables for faults inside a sector and for isolated faults on small feeders, until the time is up."""
    every, feeders = built.subproblems, simulator.grid.feeders
    is_small = feeders["is_large"][every["feeder"]] == 0
    for own in every[is_small & (every["measure"] == CUSTOMERS) & (every["spine_size"] > 0)]:
        if not stop[0]:
            _lower(simulator, built, own, stop)


def _lower(simulator: Simulator, built: Subproblems, own: Subproblem, stop: np.ndarray) -> None:
    shape = 2 + 2 * len(simulator.levels), own["tables"], own["spine_size"]
    tables = built.tables[own["first_table"] :][: math.prod(shape)].reshape(shape)
    by_level, row_of = tables[2::2].copy(), np.argsort(simulator.levels_from_highest)
    vertices, start = built.vertices[own["first_vertex"] :], simulator.grid.feeders["start"][own["feeder"]]
    for case, top, customers in _settled(simulator, int(own["feeder"]), int(own["stage"]), stop):
        if (spine := vertices["spine"][top - start]) >= 0:
            table = ISOLATED_FAULT if case.isolation.black < 0 else INSIDE_FAULT
            by_level[row_of[case.level], table, spine] = own["tied_share"] * customers
    for table in (INSIDE_FAULT, ISOLATED_FAULT):
        tables[0, table] = np.minimum(tables[0, table], built.level_shares @ by_level[:, table])


def _settled(simulator: Simulator, feeder: int, stage: int, stop: np.ndarray) -> Iterator[tuple[Case, int, float]]:
    """Yield each settled case of the existing devices in this stage, with its top bus and its customers."""
    existing = Restorations(simulator, (), feeders=[feeder])
    sectors, start = existing.partitions[stage].sectors, simulator.grid.feeders["start"][feeder]
    # A fault that spans a device shares the table of the sector above it, but has a restoration of its own.
    spanned = set(sectors["parent"][sectors["spanning_h"] > 0].tolist())
    cases = [case for case in existing.hours if case.stage == stage and case.isolation.black not in spanned]
    if not cases:
        return
    finest = Restorations(simulator, range(len(simulator.grid.candidates)), feeders=[feeder])
    tops = sectors["top"][[case.isolation.top for case in cases]].tolist()
    finest_tops = finest.partitions[stage].sector_of[np.subtract(tops, start)].tolist()
    finest_cases = [
        Case(stage, case.level, Isolation(top, -1 if case.isolation.black < 0 else top, -1))
        for case, top in zip(cases, finest_tops, strict=True)
    ]
    least, most = _served(existing, cases, stop), _served(finest, finest_cases, stop)
    for position in np.flatnonzero(np.isclose(least, most, rtol=1e-12, atol=0).all(axis=1)).tolist():
        yield cases[position], tops[position], least[position, 1]


def _served(restorations: Restorations, cases: list[Case], stop: np.ndarray) -> np.ndarray:
    """Return by case the worth and the customers that are restored, which are not a number if they are in doubt."""
    restorations.keep_only(cases)
    restorations.solve(stop, SETTINGS.settling_steps, jobs=1)
    served = np.full((len(cases), 2), np.nan)
    for position, case in enumerate(cases):
        if (found := restorations.of(case)).is_exact:
            served[position] = (
                found.worth,
                restorations.partitions[case.stage].sectors["rank"][found.arcs["sector"]].sum(),
            )
    return served
