"""This module bounds a hard restoration by the program of its dark area."""

import numpy as np

from switchopt.models.simulator.divisible.branching import Care
from switchopt.models.simulator.divisible.program import Checkpoint, Divisible, Request, bound_divisible
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import WORTH, Grid
from switchopt.models.simulator.plan.cases import Case, StageSectors


def ceiling_of(
    simulator: Simulator,
    partition: StageSectors,
    case: Case,
    stop: np.ndarray,
    care: Care = Care(),
    checkpoint: Checkpoint | None = None,
) -> Divisible:
    """Solve the program for one case, or go on with it."""
    grid, situation = simulator.grid, _situation_of(simulator.grid, partition, case)
    return bound_divisible(grid, simulator.sizes, Request(situation, grid.loads[WORTH], care, checkpoint), stop)


def _situation_of(grid: Grid, partition: StageSectors, case: Case) -> Situation:
    """Return the case's dark area. A sector that is too heavy for each of the live ties is as good as black."""
    span, top = grid.feeders[partition.feeder], int(partition.sectors["top"][case.isolation.top])
    dark, entries = np.arange(top, grid.buses["end"][top]), np.arange(span["entry_start"], span["entry_end"])
    usable = entries[np.isin(grid.entries["line"][entries], partition.usable_ties)]
    live = usable[np.isin(grid.entries["bus"][usable], dark) & ~np.isin(grid.entries["tail"][usable], dark)]
    sectors = partition.sector_of[dark - span["start"]]
    most_kw = grid.entry_headroom_kw[case.level, live].max(initial=0)
    gray = dark[~np.isin(sectors, case.isolation[1:]) & (partition.sectors["kw"][sectors] <= most_kw * (1 + 1e-9))]
    sector_of = np.zeros(len(grid.buses), int)
    sector_of[dark] = sectors
    return Situation.of_gray(grid, partition.feeder, case.level, top, gray, live, usable)._replace(sector_of=sector_of)
