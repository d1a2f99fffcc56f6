"""Tighter tables for small feeders, from what the simulator restores with a device everywhere.

With the same buses off their normal supply, any restoration of any plan is also one of that finest plan. Where the
existing switches already make it the finest, the tables become exact.
"""

import numpy as np

from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import INSIDE_FAULT, ISOLATED_FAULT, Subproblem, Subproblems
from switchopt.models.kernels import inner_kernel, kernel
from switchopt.models.simulator.engine import Simulator, place_switches
from switchopt.models.simulator.scratch import SAME_WORTH, Sim
from switchopt.models.simulator.sectors import restore, split_into_sectors

_LEAST_STEPS = 2_000  # A restoration that gets fewer than these finds no better bound than the table has.


def simulate_caps(simulator: Simulator, built: Subproblems) -> None:
    """Lower the tables for faults inside a sector and for isolated faults, as far as a fixed amount of work allows."""
    grid, own = simulator.grid, built.subproblems
    numbers = np.flatnonzero(
        (own["is_limited"] > 0) & (own["spine_size"] > 0) & (grid.feeders["is_large"][own["feeder"]] == 0)
    )
    steps = SETTINGS.cap_steps // max(int(own["spine_size"][numbers].sum()) * len(grid.level_weights), 1)
    if len(numbers) and steps >= _LEAST_STEPS:
        sim = simulator.workspace(cache_mb=0, stop=simulator.stop, max_steps=min(steps, 100_000), tolerance=1e-3)
        place_switches(sim, np.arange(len(grid.candidates)))
        for number in numbers.tolist():
            _lower_tables(sim, built, number)


@inner_kernel
def _most_restored(sim: Sim, top: int, black: int) -> float:
    """A bound on what can be restored, as a mean over the levels."""
    weights, total, weight = sim.grid.level_weights, 0.0, 1e-300
    for level in range(len(weights)):
        sim.trial[0].level = level
        restore(sim, top, black)
        total, weight = total + weights[level] * (sim.trial[0].most + 2 * SAME_WORTH), weight + weights[level]
    return total / weight


@inner_kernel
def _lower(built: Subproblems, own: Subproblem, table: int, spine: int, most: float) -> None:
    position = own.first_table + table * own.spine_size + spine
    built.tables[position] = min(built.tables[position], own.tied_share * most)


@kernel
def _lower_tables(sim: Sim, built: Subproblems, number: int) -> None:
    own = built.subproblems[number]
    sim.settings[0].measure, start = own.measure, sim.grid.feeders[own.feeder].start
    for sector in range(split_into_sectors(sim, own.feeder, own.stage)):
        spine = built.vertices[own.first_vertex + sim.sectors[sector].top - start].spine
        if spine >= 0 and not sim.stop[0]:
            _lower(built, own, INSIDE_FAULT, spine, _most_restored(sim, sector, sector))
            _lower(built, own, ISOLATED_FAULT, spine, _most_restored(sim, sector, -1))
