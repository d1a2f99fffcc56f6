"""This module sets the simulator up for one problem, and gives each worker the room to evaluate plans in."""

import copy
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from switchopt.instances.question.places import ANYWHERE, MIDDLE
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.kernels import address_of
from switchopt.models.simulator.capacity.headroom import set_headroom
from switchopt.models.simulator.capacity.safe_loads import Distance, set_safe_loads
from switchopt.models.simulator.capacity.tables import FeederSupply, find_supplies
from switchopt.models.simulator.flow.normal_state import Electrics, LevelState
from switchopt.models.simulator.flow.trees import flow_for
from switchopt.models.simulator.flow.violations import Replay
from switchopt.models.simulator.grid.builder import build_grid
from switchopt.models.simulator.grid.numbering import Numbering
from switchopt.models.simulator.grid.records import CUSTOMERS, INTERRUPTIONS, WORTH, Sizes
from switchopt.models.simulator.grid.stages import rates_and_repairs_h
from switchopt.models.simulator.objective.interruptions import count_interruptions
from switchopt.models.simulator.objective.state import OFF_WORDS, CachedValue, Counting, Evaluator, Objective, Tally
from switchopt.models.simulator.objective.values import feeder_value, plan_value, value_of_stages
from switchopt.models.simulator.restoration.greedy import restore_greedily
from switchopt.models.simulator.restoration.outline.annealing import anneal
from switchopt.models.simulator.restoration.search import restore_optimally
from switchopt.models.simulator.restoration.state import Restorer, restorer_for
from switchopt.models.simulator.sectors import LINE_IS_CLEARED, find_cleared, partition_for
from switchopt.models.simulator.settings import SETTINGS

T = TypeVar("T")

_SLOT_BYTES = 26  # A slot of the caches holds a verdict and a value, and a little goes to the outcomes.
_MOST_TIMES = 2**22  # in `Counting.times`


@dataclass(frozen=True)
class Score:
    """This is a plan's objective. If a restoration was cut short, the true one lies between `least` and `value`."""

    value: float
    least: float
    cut_short: bool


class Simulator:
    """The simulator holds the grid. Each worker has an `evaluator` or a `restorer` of its own."""

    def __init__(self, problem: Problem, stop: np.ndarray | None = None) -> None:
        """Once `stop` is raised, it leaves out the bounds on ties that only make later work quicker or tighter."""
        self.problem, self.stop = problem, np.zeros(1, np.uint8) if stop is None else stop
        electrics = Electrics.of(problem.network)
        self.levels = [LevelState.of(problem, electrics, level.load_scale) for level in problem.demand.levels]
        self.peak = int(self.levels_from_highest[0])
        self.notes = [note for level in self.levels for note in level.notes]
        self.measure = CUSTOMERS if problem.demand.by_customers else WORTH  # of the hours of outage
        numbering = Numbering(problem)
        self.order, self.index_of = numbering.order, numbering.index_of
        self.grid = build_grid(problem, numbering, electrics.branches)
        self.sizes = Sizes.of(self.grid, len(problem.network.topology.ties), len(numbering.speeds_h))
        flow, halvings = flow_for(self.grid, self.sizes.nodes), SETTINGS.halvings
        for index, level in enumerate(self.levels):
            level.write_into(self.grid, index, numbering)
            set_headroom(flow, index, SETTINGS.few_halvings if problem.given else halvings, self.stop)
            set_safe_loads(flow, Distance.zeros(self.sizes.sectors), index, self.stop)
        self._shared: dict[Callable, Any] = {}
        self._lock = threading.RLock()

    def for_problem(self, problem: Problem) -> "Simulator":
        """Return a simulator for the same network and study under another budget, at no cost."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def shared(self, build: Callable[["Simulator"], T]) -> T:
        """Return what `build` makes of this simulator. It is made once for all threads, and for all budgets."""
        with self._lock:
            if build not in self._shared:
                self._shared[build] = build(self)
            return self._shared[build]

    def snapshot(self) -> "Simulator":
        """Return a copy for a shared object to keep. Keeping this one would make a cycle, which holds memory long."""
        other = copy.copy(self)
        other._shared = dict(self._shared)
        return other

    def steps_for(self, steps: int | None) -> int:
        """Return the limit of a restoration that gets these steps beyond the least that it needs, or else the most."""
        least = SETTINGS.least_steps_per_bus * (self.sizes.sectors + 32)
        return least + (SETTINGS.most_steps if steps is None else min(steps, SETTINGS.most_steps))

    def restorer(
        self, stop: np.ndarray | None = None, *, max_steps: int | None = None, cache_mb: float = 0, greedy: bool = False
    ) -> Restorer:
        """Make room for one worker's restorations. Once `stop` is raised, hard ones are cut short."""
        # The course of a search depends on the number of outcomes, which is therefore the same for every worker.
        outcomes = min(SETTINGS.most_outcomes, _power_of_two(4 * self.sizes.sectors**2 * (len(self.grid.feeders) + 1)))
        verdicts = max(self._cache_slots(cache_mb), min(4 * outcomes, SETTINGS.most_outcomes // 2))
        stop = np.zeros(1, np.uint8) if stop is None else stop
        restorer = restorer_for(partition_for(self.grid, self.sizes), self.sizes, outcomes, verdicts, stop)
        request = restorer.request
        request["hurried_steps"], request["max_steps"] = self.steps_for(0), self.steps_for(max_steps)
        request["most_late_work"] = np.inf
        request["annealing_factor"] = 1
        request["restore_address"] = address_of(restore_greedily if greedy else restore_optimally)
        request["annealing_address"] = address_of(anneal) if self.has_large_feeders and not greedy else 0
        return restorer

    def evaluator(
        self, stop: np.ndarray | None = None, *, max_steps: int | None = None, cache_mb: float = SETTINGS.cache_mb
    ) -> Evaluator:
        """Make room for one worker's values. With no `cache_mb`, it keeps restorations but no values."""
        restorer, demand, most = self.restorer(stop, max_steps=max_steps, cache_mb=cache_mb), self.problem.demand, 0
        partition = restorer.area.partition
        objective = Objective.single(scale=demand.scale, momentary_h=self.momentary_h)
        objective["by_customers"], objective["value_address"] = self.measure == CUSTOMERS, address_of(feeder_value)
        if demand.per_interruption.any():
            objective["interruptions_address"] = address_of(count_interruptions)
            partition.header["breaks_ties"], most = 1, self.sizes.sectors
        counting = Counting(
            unit_of=np.zeros(most, np.int64),
            tops=np.zeros(most, np.int64),
            weights=np.zeros(most),
            times=np.zeros(max(min(2 * most**2, _MOST_TIMES), 2 * most)),
            is_off=np.zeros(most, np.uint8),
            cached_off=np.zeros(most and OFF_WORDS * len(restorer.outcomes), np.uint64),
        )
        parts = partition.devices, partition, restorer, objective, Tally.single(), counting
        return Evaluator(self.grid, *parts, CachedValue.zeros(self._cache_slots(cache_mb)), restorer.stop)

    def rough_evaluator(self, stop: np.ndarray) -> Evaluator:
        """Make an evaluator for a few plans, which simulates each restoration with the work that a search gives it."""
        return self.evaluator(stop, cache_mb=0, max_steps=SETTINGS.search_steps)

    def _cache_slots(self, cache_mb: float) -> int:
        """Small networks get small tables, which stay in the processor's cache."""
        wanted = min(int(cache_mb * 2**20 / _SLOT_BYTES), 64 * len(self.grid.candidates) * self.sizes.sectors + 1)
        return wanted and _power_of_two(wanted)

    def search_evaluator(self, stop: np.ndarray, *, estimates: bool) -> Evaluator:
        """Make an evaluator for the many plans that a search tries.

        It is rough where a feeder is large, and with `estimates` it does not simulate the dense stages at all.
        """
        cache_mb = SETTINGS.large_cache_mb if self.has_large_feeders else SETTINGS.cache_mb
        evaluator = self.evaluator(stop, max_steps=SETTINGS.search_steps, cache_mb=cache_mb)
        evaluator.restorer.request["tolerance_share"] = SETTINGS.search_tolerance * self.has_large_feeders
        evaluator.restorer.request["most_late_work"] = SETTINGS.most_late_work
        if estimates and self.has_dense_stages:
            evaluator.objective["estimates"] = 1
            self.shared(Simulator._fill_estimates)
        return evaluator

    def _fill_estimates(self) -> None:
        for span, supply in zip(self.grid.feeders, self.supplies, strict=True):
            stages = self.grid.stages[span["stage_start"] : span["stage_end"]]
            if offsets := stages["offset"][stages["dense_sectors"] > 0].tolist():
                every = np.ones(len(supply.entries), bool)
                table = self.level_shares @ supply.anywhere([every], every, self.measure)[0]
                self.grid.stage_rows["restorable"][np.add.outer(offsets, np.arange(span["start"], span["end"]))] = table

    @cached_property
    def _uncached(self) -> Evaluator:
        return self.evaluator(cache_mb=0)

    def value(self, plan: Iterable[int]) -> float:
        """Return the objective of a plan, from scratch. Only one thread may call this at a time."""
        return self.score(plan).value

    def score(self, plan: Iterable[int], evaluator: Evaluator | None = None) -> Score:
        """Return the objective of a plan, with the range that cut-short restorations leave."""
        evaluator = evaluator or self._uncached
        evaluator.tally["cut_short"] = evaluator.tally["overstated"] = 0
        value = self.problem.base_charge + plan_value(evaluator, np.fromiter(plan, np.int64))
        return Score(value, value - float(evaluator.tally["overstated"]), bool(evaluator.tally["cut_short"]))

    def least_value_of_stages(self, stages: Iterable[tuple[int, int]], evaluator: Evaluator) -> float:
        """Return a lower bound on the value of these pairs of a feeder and a stage, with no new devices."""
        evaluator.tally["overstated"] = 0.0
        return value_of_stages(evaluator, (), stages) - float(evaluator.tally["overstated"])

    @cached_property
    def has_large_feeders(self) -> bool:
        """Say whether any feeder is large."""
        return bool(self.grid.feeders["is_large"].any())

    @cached_property
    def has_dense_stages(self) -> bool:
        """Say whether any stage is dense."""
        return bool(self.grid.stages["dense_sectors"].any())

    @property
    def level_shares(self) -> np.ndarray:
        """Give each load level's share of the faults, as the objective weighs them."""
        return self.grid.level_weights / (self.grid.level_weights.sum() or 1.0)

    @property
    def momentary_h(self) -> float:
        """Give the longest outage that is no interruption."""
        return (self.problem.study.momentary_min + 1e-9) / 60

    @property
    def levels_from_highest(self) -> np.ndarray:
        """Give the numbers of the levels, the highest load first."""
        return np.argsort([-level.scale for level in self.levels], kind="stable")

    @property
    def supplies(self) -> list[FeederSupply]:
        """Give, by feeder, the most that its ties can restore."""
        return self.shared(Simulator._find_supplies)

    def _find_supplies(self) -> list[FeederSupply]:
        return find_supplies(self.grid, self.sizes, self.stop)

    @cached_property
    def replays(self) -> list[Replay]:
        """Give, by level, what tells the limits that a restoration breaks."""
        return [Replay(self.problem.network, level) for level in self.levels]

    @cached_property
    def at_site(self) -> np.ndarray:
        """Give, by site, its candidates, and -1 in the other columns. With one kind of switch, columns are places."""
        sites, columns = self.grid.candidates["site"], self.grid.candidates["place"] // 2
        if self.problem.catalogue:
            order = np.argsort(sites, kind="stable")
            columns[order] = np.arange(len(sites)) - np.searchsorted(sites[order], sites[order])
        at_site = np.full((self.sizes.sites, max(columns.max(initial=0) + 1, 3)), -1)
        at_site[sites, columns] = np.arange(len(sites))
        return at_site

    @cached_property
    def cleared_as_it_is(self) -> np.ndarray:
        """Say, by bus of the grid, whether the existing devices clear the temporary faults of its line."""
        devices = partition_for(self.grid, self.sizes).devices
        for feeder in np.flatnonzero(self.grid.feeders["has_temporary_faults"]).tolist():
            find_cleared(devices, feeder)
        return devices.cleared & LINE_IS_CLEARED > 0

    def can_change(self, feeder: int, stage: int) -> bool:
        """Return whether any candidate bears on this stage of the feeder."""
        grid, span, timing = self.grid, self.grid.feeders[feeder], self.grid.stages[stage]
        entries = grid.entries[span["entry_start"] : span["entry_end"]]
        at_ties = self.at_site[entries["site"][entries["standing_h"] > timing["start_h"]]]
        at_lines = self.at_site[span["start"] : span["end"]]
        ties, lines = (grid.candidates[found[found >= 0]] for found in (at_ties, at_lines))
        rows = grid.stage_rows[timing["offset"] + span["start"] : timing["offset"] + span["end"]]
        standing = rows["standing"][lines["site"] - span["start"]]
        cuts = standing & np.where(lines["place"] == MIDDLE, ANYWHERE, lines["place"]) == 0
        is_ready = (cuts & (lines["speed"] <= timing["speed"])).any() or (ties["speed"] <= timing["speed"]).any()
        return bool(is_ready or (lines["guard"].any() and rows["temporary_h"].any()))

    @cached_property
    def typical_value(self) -> float:
        """Give a scale for tolerances, which is roughly the objective with no device at all."""
        grid, (rates, repairs_h) = self.grid, rates_and_repairs_h(self.grid.faults)
        if not len(grid.feeders):
            return 0.0
        hourly = self.problem.demand.scale * grid.loads[self.measure]
        by_bus = np.stack([(rates * repairs_h).sum(axis=0), hourly, rates.sum(axis=0), grid.loads[INTERRUPTIONS]])
        sums = np.add.reduceat(by_bus, grid.feeders["start"], axis=1)
        return float(grid.level_weights.sum() * (sums[0] @ sums[1] + sums[2] @ sums[3]))

    def by_feeder(self, plan: Plan) -> list[Plan]:
        """Return for each feeder the devices of this plan that touch it. A tie between two feeders touches both."""
        parts = [list[int]() for _ in self.grid.feeders]
        for index, sides in zip(plan, self.grid.candidates[["feeder", "other"]][list(plan)].tolist(), strict=True):
            for feeder in {*sides} - {-1}:
                parts[feeder].append(index)
        return [tuple(part) for part in parts]

    def buses_of(self, feeder: int) -> np.ndarray:
        """Return the file positions of a feeder's buses, in the grid's order."""
        return self.order[self.grid.feeders["start"][feeder] : self.grid.feeders["end"][feeder]]


def _power_of_two(most: int) -> int:
    return 1 << (most.bit_length() - 1)
