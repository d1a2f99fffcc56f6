"""This module lowers the tables of customers to the restorations that no plan can change.

A table holds the most customers that can come back, but the simulator restores the most kW. A restoration is *settled*
if it does as well with the existing devices as with a device everywhere. Any plan lies between those two, and so
restores just as many customers.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import INSIDE_FAULT, ISOLATED_FAULT, Subproblem, Subproblems, blocks_of
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import CUSTOMERS
from switchopt.models.simulator.plan.cases import Case, Isolation
from switchopt.models.simulator.plan.restorations import Restorations


class _Settled(NamedTuple):
    case: Case
    top: int  # the bus at which its outage starts
    customers: float  # that are restored


def lower_to_settled(simulator: Simulator, built: Subproblems, stop: np.ndarray) -> None:
    """Lower the tables for faults inside a sector and for isolated faults on small feeders, until the time is up."""
    every, feeders = built.subproblems, simulator.grid.feeders
    is_small = feeders["is_large"][every["feeder"]] == 0
    lowered = every[is_small & (every["measure"] == CUSTOMERS) & (every["spine_size"] > 0)]
    for feeder in np.unique(lowered["feeder"]).tolist():
        if stop[0]:
            return
        existing = Restorations(simulator, (), feeders=[feeder])
        finest = Restorations(simulator, range(len(simulator.grid.candidates)), feeders=[feeder])
        cases = [case for case in existing.hours if not _is_spanned(existing, case)]
        for own in lowered[lowered["feeder"] == feeder]:
            if own_cases := [case for case in cases if case.stage == own["stage"]]:
                _lower(simulator, built, own, _settled(existing, finest, own_cases, stop))


def _is_spanned(restorations: Restorations, case: Case) -> bool:
    """Return whether a fault that spans a device shares this case's table, although it has a restoration of its own."""
    sectors = restorations.partitions[case.stage].sectors
    return case.isolation.black in sectors["parent"][sectors["spanning_h"] > 0]


def _lower(simulator: Simulator, built: Subproblems, own: Subproblem, settled: Iterable[_Settled]) -> None:
    means, by_level = blocks_of(built, own)
    by_level, row_of = by_level.copy(), np.argsort(simulator.levels_from_highest)
    vertices, start = built.vertices[own["first_vertex"] :], simulator.grid.feeders["start"][own["feeder"]]
    for case, top, customers in settled:
        if (spine := vertices["spine"][top - start]) >= 0:
            table = ISOLATED_FAULT if case.isolation.black < 0 else INSIDE_FAULT
            by_level[row_of[case.level], table, spine] = own["tied_share"] * customers
    for table in (INSIDE_FAULT, ISOLATED_FAULT):
        means[table] = np.minimum(means[table], built.level_shares @ by_level[:, table])


def _settled(existing: Restorations, finest: Restorations, cases: list[Case], stop: np.ndarray) -> Iterator[_Settled]:
    """Yield the settled ones among these cases of the existing devices, which are all of one stage."""
    stage, partition = cases[0].stage, existing.partitions[cases[0].stage]
    sectors, start = partition.sectors, existing.simulator.grid.feeders["start"][partition.feeder]
    tops = sectors["top"][[case.isolation.top for case in cases]].tolist()
    finest_tops = finest.partitions[stage].sector_of[np.subtract(tops, start)].tolist()
    finest_cases = [
        Case(stage, case.level, Isolation(top, -1 if case.isolation.black < 0 else top, -1))
        for case, top in zip(cases, finest_tops, strict=True)
    ]
    least, most = _served(existing, cases, stop), _served(finest, finest_cases, stop)
    for position in np.flatnonzero(np.isclose(least, most, rtol=1e-12, atol=0).all(axis=1)).tolist():
        yield _Settled(cases[position], tops[position], least[position, 1])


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
