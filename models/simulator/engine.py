"""The compiled simulator for one problem."""

import copy
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from switchopt.instances.question.places import ANYWHERE, MIDDLE
from switchopt.instances.question.problem import Problem
from switchopt.models.kernels import address_of
from switchopt.models.simulator import scratch
from switchopt.models.simulator.arrays import Node
from switchopt.models.simulator.greedy import restore_greedily
from switchopt.models.simulator.grid import GridBuilder, most_nodes
from switchopt.models.simulator.interruptions import count_interruptions
from switchopt.models.simulator.normal_state import LevelState
from switchopt.models.simulator.piece_loads import PieceLoad, bound_pieces
from switchopt.models.simulator.restoration import restore_optimally
from switchopt.models.simulator.scratch import TANGENTS, Sim
from switchopt.models.simulator.sectors import find_cleared
from switchopt.models.simulator.supplies import FeederSupply
from switchopt.models.simulator.values import feeder_value, plan_value
from switchopt.models.simulator.violations import Replay

T = TypeVar("T")

CACHE_MB = 128  # for each worker
# Choosing sectors that fit a rating is a knapsack problem. A step takes some tens of nanoseconds.
MAX_RESTORATION_STEPS = 100_000_000
SEARCH_STEPS = 100_000  # for the many plans that a heuristic tries
_SEARCH_TOLERANCE = 1e-3  # of a large feeder's worth
LEAST_STEPS_PER_BUS = 60  # even when time is up, so that some restoration is found
_SLOT_BYTES = 26  # a verdict and a value, and a little for the outcomes
_MOST_OUTCOMES, _MOST_COUNTED = 2**18, 2**22
_LEAST_VERDICTS = 2**17  # or fewer on a small network


@dataclass(frozen=True)
class Score:
    """A plan's objective. If a restoration was cut short, the true one lies between `least` and `value`."""

    value: float
    least: float
    cut_short: bool


def place_switches(sim: Sim, switches: Iterable[int]) -> None:
    """Add these candidates to the new devices that stand in a workspace."""
    chosen = sim.grid.candidates[switches if isinstance(switches, np.ndarray) else list(switches)]
    for speed, row in enumerate(sim.placed):
        np.bitwise_or.at(row, chosen["site"], (chosen["place"] * (chosen["speed"] <= speed)).astype(np.uint8))
    np.bitwise_or.at(sim.guards, chosen["site"], chosen["guard"].astype(np.uint8))


class Simulator:
    """Holds the grid. Each worker evaluates in a `workspace` of its own."""

    def __init__(self, problem: Problem, stop: np.ndarray | None = None) -> None:
        """Once `stop` is raised, it leaves out the bounds on ties that only make later work quicker or tighter."""
        self.problem, self.stop = problem, np.zeros(1, np.uint8) if stop is None else stop
        self.levels = [LevelState.of(problem, level.load_scale) for level in problem.demand.levels]
        self.peak = max(range(len(self.levels)), key=lambda level: self.levels[level].scale)
        self.notes = [note for level in self.levels for note in level.notes]
        builder = GridBuilder(problem, self.levels, self.stop)
        self.grid, self.order, self.index_of = builder.build(), builder.order, builder.index_of
        self.speeds = max(len(builder.speeds_h), 1)
        self._shared: dict[Callable, Any] = {}
        self._lock = threading.RLock()
        self._most_buses = int((self.grid.feeders["end"] - self.grid.feeders["start"]).max(initial=0)) + 2
        self.site_count = len(self.grid.buses) + len(problem.network.topology.ties)

    def for_problem(self, problem: Problem) -> "Simulator":
        """For the same network and study under another budget, at no cost."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def shared(self, build: Callable[["Simulator"], T]) -> T:
        """What `build` makes of this simulator. It is made once for all threads, and for all budgets."""
        with self._lock:
            if build not in self._shared:
                self._shared[build] = build(self)
            return self._shared[build]

    @cached_property
    def replays(self) -> list[Replay]:
        return [Replay(self.problem.network, level) for level in self.levels]

    @cached_property
    def at_site(self) -> np.ndarray:
        """By site: its candidates, and -1 in the other columns. With one kind of switch, these are the places."""
        sites, columns = self.grid.candidates["site"], self.grid.candidates["place"] // 2
        if self.problem.catalogue:
            order = np.argsort(sites, kind="stable")
            columns[order] = np.arange(len(sites)) - np.searchsorted(sites[order], sites[order])
        at_site = np.full((self.site_count, max(columns.max(initial=0) + 1, 3)), -1)
        at_site[sites, columns] = np.arange(len(sites))
        return at_site

    @cached_property
    def cleared_as_it_is(self) -> np.ndarray:
        """By bus of the grid: whether the existing devices clear the temporary faults of its line."""
        sim = self.workspace(cache_mb=0)
        for feeder in np.flatnonzero(self.grid.feeders["has_temporary_faults"]).tolist():
            find_cleared(sim, feeder)
        return sim.cleared & 1 > 0

    def can_change(self, feeder: int, stage: int) -> bool:
        """Whether any candidate bears on this stage of the feeder."""
        grid = self.grid
        span, timing = grid.feeders[feeder], grid.stages[stage]
        entries = grid.entries[span["entry_start"] : span["entry_end"]]
        at_ties = self.at_site[entries["site"][entries["standing_h"] > timing["start_h"]]]
        at_lines = self.at_site[span["start"] : span["end"]]
        ties, lines = (grid.candidates[found[found >= 0]] for found in (at_ties, at_lines))
        rows = grid.stage_rows[timing["offset"] + lines["site"]]
        adds = rows["standing"] & np.where(lines["place"] == MIDDLE, ANYWHERE, lines["place"]) == 0
        guards = (
            lines["guard"].any()
            and grid.stage_rows["temporary_h"][timing["offset"] + span["start"] : timing["offset"] + span["end"]].any()
        )
        return bool(
            guards or (adds & (lines["speed"] <= timing["speed"])).any() or (ties["speed"] <= timing["speed"]).any()
        )

    def workspace(
        self,
        *,
        cache_mb: float = CACHE_MB,
        greedy: bool = False,
        stop: np.ndarray | None = None,
        max_steps: int | None = None,
        tolerance: float = 0.0,
    ) -> Sim:
        """Once `stop` is raised, hard restorations are cut short, which may overstate values.

        With no `cache_mb`, no value is kept, and only the pieces of restorations are.
        """
        grid, demand = self.grid, self.problem.demand
        most = self._most_buses
        most_entries = int((grid.feeders["entry_end"] - grid.feeders["entry_start"]).max(initial=0)) + 2
        tangents = TANGENTS * int((grid.feeders["group_end"] - grid.feeders["group_start"]).max(initial=0))
        counts, nodes = bool(demand.per_interruption.any()), most_nodes(grid)
        settings = scratch.Settings.zeros(1)
        settings["by_customers"], settings["scale"], settings["counts_interruptions"] = (
            demand.by_customers,
            demand.scale,
            counts,
        )
        settings["momentary_h"], settings["breaks_ties"] = self.momentary_h, counts
        settings["tolerance"] = tolerance
        settings["hurried_steps"], settings["max_steps"] = self.steps_for(0), self.steps_for(max_steps)
        settings["restore_address"] = address_of(restore_greedily if greedy else restore_optimally)
        settings["feeder_value_address"] = address_of(feeder_value)
        settings["interruptions_address"] = address_of(count_interruptions) if counts else 0
        # Small networks get small tables, which stay in the CPU's cache.
        wanted = min(cache_mb * 2**20 / _SLOT_BYTES, 64 * len(grid.candidates) * most + 1)
        slots = 2 ** int(np.log2(wanted)) if wanted >= 1 else 0
        # The course of a search depends on the number of outcomes, which is therefore the same in every workspace.
        outcomes = min(_MOST_OUTCOMES, 2 ** int(2 * np.log2(most) + 2 + np.log2(len(grid.feeders) + 1)))
        visits = 2 ** min(12, int(2 * np.log2(most)))
        return Sim(
            grid=grid,
            settings=settings,
            trial=scratch.Trial.zeros(1),
            tally=scratch.Tally.zeros(1),
            placed=np.zeros((self.speeds, self.site_count), np.uint8),
            guards=np.zeros(self.site_count, np.uint8),
            cleared=np.zeros(len(grid.buses), np.uint8),
            prices=np.zeros(self.site_count),
            sector_of=np.zeros(len(grid.buses), np.int64),
            sectors=scratch.Sector.zeros(most),
            prospects=scratch.Prospect.zeros(most),
            spine=np.zeros(most, np.int64),
            usable=np.zeros(most_entries, np.int64),
            arcs=scratch.Arc.zeros(2 * most + most_entries),
            steps=scratch.Step.zeros(most),
            best_arcs=scratch.Arc.zeros(most),
            forest_arcs=scratch.Arc.zeros(most),
            detours=np.zeros((2, self.site_count)),
            group_bounds=scratch.GroupBound.zeros(most_entries),
            pending=np.zeros(most, np.int64),
            nodes=Node.zeros(nodes),
            node_of=np.zeros(len(grid.buses), np.int64),
            shedding=scratch.Shedding(
                laterals=scratch.Lateral.zeros(most),
                choices=scratch.Choice.zeros(most),
                tangents=scratch.Tangent.zeros(tangents),
                bus_slopes=scratch.Slope.grid(tangents, most),
                entry_slopes=scratch.Slope.grid(tangents, most_entries),
                sector_weights=scratch.SectorWeight.grid(tangents, most),
                spine_used=np.zeros((most, TANGENTS)),
                weighings=scratch.Weighing.grid(TANGENTS, most),
                used=np.zeros((most, TANGENTS)),
                sensitivities=scratch.Sensitivity.zeros(nodes),
                visits=scratch.Visit.zeros(visits),
                visit_used=np.zeros((visits, TANGENTS)),
                outcome=scratch.Outcome.zeros(1),
            ),
            counting=scratch.Counting(
                unit_of=np.zeros(most, np.int64),
                tops=np.zeros(most, np.int64),
                weights=np.zeros(most),
                times=np.zeros(counts * max(min(2 * most**2, _MOST_COUNTED), 2 * most)),
                is_off=np.zeros(most, np.uint8),
                cached_off=np.zeros(counts * scratch.OFF_WORDS * outcomes, np.uint64),
            ),
            cached_verdicts=np.zeros(max(slots, min(4 * outcomes, _LEAST_VERDICTS)), np.uint64),
            cached_outcomes=scratch.Outcome.zeros(outcomes),
            cached_values=scratch.CachedValue.zeros(slots),
            stop=np.zeros(1, np.uint8) if stop is None else stop,
        )

    def steps_for(self, steps: int | None) -> int:
        """The limit of a restoration that gets these steps beyond the least that it needs, or else the most."""
        least = LEAST_STEPS_PER_BUS * (self._most_buses + 32)
        return least + (MAX_RESTORATION_STEPS if steps is None else min(steps, MAX_RESTORATION_STEPS))

    def search_workspace(self, stop: np.ndarray, *, estimates: bool) -> Sim:
        """A workspace for the many plans that a search tries. It is rough where a feeder is large, and with
        `estimates` it does not simulate the dense stages at all."""
        is_large = self.grid.feeders["is_large"].any()
        sim = self.workspace(stop=stop, max_steps=SEARCH_STEPS, tolerance=_SEARCH_TOLERANCE if is_large else 0.0)
        if estimates and self.has_dense_stages:
            sim.settings["estimates"] = 1
            self.shared(Simulator._fill_estimates)
        return sim

    @cached_property
    def has_dense_stages(self) -> bool:
        return bool(self.grid.stages["dense_sectors"].any())

    @property
    def supplies(self) -> list[FeederSupply]:
        """By feeder, the most that its ties can restore."""
        return self.shared(Simulator._find_supplies)

    def _find_supplies(self) -> list[FeederSupply]:
        piece_kw, sim = self.grid.entry_rooms["max_kw"].copy(), self.workspace(cache_mb=0, stop=self.stop)
        bound_pieces(sim, piece_kw, PieceLoad.zeros(len(sim.nodes)))
        return [FeederSupply(self.grid, feeder, piece_kw) for feeder in range(len(self.grid.feeders))]

    def _fill_estimates(self) -> None:
        loads = self.grid.buses["customers" if self.problem.demand.by_customers else "worth"]
        for span, supply in zip(self.grid.feeders, self.supplies, strict=True):
            for stage in self.grid.stages[span["stage_start"] : span["stage_end"]]:
                if stage["dense_sectors"]:
                    rows = self.grid.stage_rows["restorable"][stage["offset"] + span["start"] :]
                    rows[: span["end"] - span["start"]] = supply.of_all(loads)

    @cached_property
    def typical_value(self) -> float:
        """Of the objective, for tolerances: roughly what it would be with no device at all."""
        grid, demand, faults = self.grid, self.problem.demand, self.grid.faults
        if not len(grid.feeders):
            return 0.0
        rates = faults["line_rate"] + faults["temporary_rate"] + faults["bus_rate"]
        hours = (
            faults["line_rate"] * faults["line_h"]
            + faults["temporary_rate"] * faults["temporary_h"]
            + faults["bus_rate"] * faults["bus_h"]
        )
        loads = demand.scale * grid.buses["customers" if demand.by_customers else "worth"]
        sums = np.add.reduceat(
            np.stack([hours, loads, rates, faults["per_interruption"]]), grid.feeders["start"], axis=1
        )
        return float(grid.level_weights.sum() * (sums[0] @ sums[1] + sums[2] @ sums[3]))

    @property
    def momentary_h(self) -> float:
        return (self.problem.study.momentary_min + 1e-9) / 60

    @cached_property
    def _uncached(self) -> Sim:
        return self.workspace(cache_mb=0)

    def value(self, plan: Iterable[int]) -> float:
        """The objective of a plan, from scratch. For one thread at a time."""
        return self.problem.base_charge + plan_value(self._uncached, np.fromiter(plan, np.int64))

    def score(self, plan: Iterable[int], sim: Sim | None = None) -> Score:
        sim = sim or self._uncached
        sim.tally["cut_short"] = sim.tally["overstated"] = 0
        value = self.problem.base_charge + plan_value(sim, np.fromiter(plan, np.int64))
        return Score(value, value - float(sim.tally["overstated"][0]), bool(sim.tally["cut_short"][0]))

    def buses_of(self, feeder: int) -> np.ndarray:
        """File positions, in the grid's order."""
        return self.order[self.grid.feeders["start"][feeder] : self.grid.feeders["end"][feeder]]
