"""This module makes the *tight* subproblems, whose tables are dearer to find and lower than the first ones.

The linear program of divisible restoration lowers the tables where the most hours are at stake. On small feeders, they
then fall to what the simulator restores with a device everywhere. With the same buses off their normal supply, any
restoration of any plan is also one of that finest plan. Last, `settled.py` lowers the tables of customers.
"""

from collections.abc import Iterator

import numpy as np

from switchopt.exact.stages.builder import build_subproblems
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.settled import lower_to_settled
from switchopt.exact.stages.subproblems import INSIDE_FAULT, ISOLATED_FAULT, Subproblem, Subproblems, Vertex
from switchopt.exact.stages.tie_tables import StageTies, TieTables
from switchopt.models.kernels import Records, inner_kernel, kernel
from switchopt.models.simulator.capacity.tables import Ask, FeederSupply
from switchopt.models.simulator.capacity.tightening import Stake, tightened
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.restoration.area import SAME_WORTH
from switchopt.models.simulator.restoration.state import Restorer, restore
from switchopt.models.simulator.sectors import place_only, split_into_sectors
from switchopt.models.simulator.settings import SETTINGS as SIMULATOR


def build_tight(simulator: Simulator, first: Subproblems, stop: np.ndarray) -> Subproblems:
    """Return the same subproblems with tight tables, and with tables for each load level."""
    grid, sizes, supplies = simulator.grid, simulator.sizes, simulator.supplies
    stakes = (stake for own in _with_ties(simulator, first, supplies, stop) for stake in own.stakes())
    supplies = tightened(grid, sizes, supplies, stakes, SETTINGS.tightening_steps, stop)
    built = build_subproblems(simulator, supplies)
    _simulate_caps(simulator, built, stop)
    lower_to_settled(simulator, built, stop)
    return built


class _Exposure:
    """This knows, by bus, the fault hours that the figures of one subproblem may count for."""

    def __init__(self, tables: TieTables, own: Subproblem, vertices: Records[Vertex]) -> None:
        self._tables, self._feeder = tables, int(own["feeder"])
        self._every = Ask(tables.ties.usable, tables.ties.usable, int(own["measure"]))
        widest_h = own["tied_share"] * vertices["widest_h"]
        self._above_h = np.where(vertices["parent"] < 0, 0.0, widest_h[vertices["parent"]])  # of the sector above it
        self._top_h = np.where(vertices["standing"] > 0, widest_h, self._above_h)  # of a sector that starts at it
        branches = np.bincount(vertices["parent"][1:], vertices["spine"][1:] >= 0, len(vertices))
        self._fork_h = ((branches > 1) | (vertices["ends_loop"] > 0)) * widest_h  # of its own, where ways to ties meet

    def stakes(self) -> Iterator[Stake]:
        """Ask for all ties, and if any can be bought also for the existing ones and for each external one."""
        yield Stake(self._feeder, self._every._replace(is_at_top=True), self._top_h)
        yield from self._stakes(self._every, np.maximum(self._top_h, self._above_h), self._fork_h)
        ties = self._tables.ties
        sets = [ties.is_standing, *self._tables.externals] if ties.is_offered.any() else []
        for members in sets:
            ask = self._every._replace(members=members)
            yield from self._stakes(ask, self._above_h / len(sets), self._fork_h / len(sets))

    def _stakes(self, ask: Ask, hours: np.ndarray, black_h: np.ndarray) -> list[Stake]:
        return [Stake(self._feeder, ask, hours), Stake(self._feeder, ask._replace(is_black=True), black_h)]


def _with_ties(
    simulator: Simulator, built: Subproblems, supplies: list[FeederSupply], stop: np.ndarray
) -> Iterator[_Exposure]:
    """Yield the subproblems in which ties meet limits, until the time is up."""
    for own in built.subproblems[(built.subproblems["is_limited"] > 0) & (built.subproblems["spine_size"] > 0)]:
        if not stop[0]:
            ties = StageTies.of(simulator, int(own["feeder"]), int(own["stage"]))
            tables = TieTables(simulator, supplies[own["feeder"]], own, ties)
            yield _Exposure(tables, own, built.vertices[own["first_vertex"] :][: own["size"]])


def _simulate_caps(simulator: Simulator, built: Subproblems, stop: np.ndarray) -> None:
    """Lower the tables for faults inside a sector and for isolated faults, as far as a fixed amount of work allows."""
    grid, own = simulator.grid, built.subproblems
    is_small = grid.feeders["is_large"][own["feeder"]] == 0
    numbers = np.flatnonzero(is_small & (own["is_limited"] > 0) & (own["spine_size"] > 0))
    steps = SETTINGS.cap_steps // max(int(own["spine_size"][numbers].sum()) * len(grid.level_weights), 1)
    if not len(numbers) or steps < SETTINGS.least_cap_steps:
        return
    # Most restorations need little, so what they leave goes to further passes, for the hard ones.
    earlier_work, work = 0, _lower_all(simulator, built, numbers, steps, stop)
    while earlier_work < work <= SETTINGS.cap_steps / SETTINGS.cap_growth:
        steps *= SETTINGS.cap_growth
        earlier_work, work = work, _lower_all(simulator, built, numbers, steps, stop)


def _lower_all(simulator: Simulator, built: Subproblems, numbers: np.ndarray, steps: int, stop: np.ndarray) -> int:
    """Make one pass over these subproblems with these steps for each restoration, and return the work."""
    restorer = simulator.restorer(stop, max_steps=steps)
    restorer.request["tolerance_share"] = SIMULATOR.search_tolerance
    place_only(restorer.area.partition.devices, np.arange(len(simulator.grid.candidates)))
    for number in numbers.tolist():
        lower_tables(built, number, restorer)
    return int(restorer.meter["work"])


@inner_kernel
def _lower(built: Subproblems, own: Subproblem, position: int, restorer: Restorer, top: int, black: int) -> None:
    """Lower one entry of the tables to a bound on this restoration, as a mean over the levels."""
    weights, total, weight = restorer.area.grid.level_weights, 0.0, 1e-300
    for level in range(len(weights)):
        restorer.area.outage.level = level
        restore(restorer, top, black)
        total, weight = total + weights[level] * (restorer.found.most + 2 * SAME_WORTH), weight + weights[level]
    built.tables[position] = min(built.tables[position], own.tied_share * total / weight)


@kernel
def lower_tables(built: Subproblems, number: int, restorer: Restorer) -> None:
    """Lower the tables of one subproblem, until the time is up."""
    own, partition = built.subproblems[number], restorer.area.partition
    partition.header.measure, start = own.measure, partition.grid.feeders[own.feeder].start
    for sector in range(split_into_sectors(partition, own.feeder, own.stage)):
        spine = built.vertices[own.first_vertex + partition.sectors[sector].top - start].spine
        if spine >= 0 and not restorer.stop[0]:
            _lower(built, own, own.first_table + INSIDE_FAULT * own.spine_size + spine, restorer, sector, sector)
            _lower(built, own, own.first_table + ISOLATED_FAULT * own.spine_size + spine, restorer, sector, -1)
